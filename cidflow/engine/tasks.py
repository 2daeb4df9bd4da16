"""The tasks that run on workers. Each may run twice, or late, and do no harm.

Arrays travel through the store; a task returns only a small report, even when it fails.
"""

import copy
import functools
import math
import os
import time
import traceback
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cidflow.clusters import interrupts, scratch
from cidflow.core.clock import working_time
from cidflow.core.errors import CidflowError, InputError, ScratchSpaceError
from cidflow.core.filesystem import TRANSIENT_ERRNOS, path_exists
from cidflow.core.version import __version__, code_identifier
from cidflow.engine.meter import Meter, Tags
from cidflow.sources.base import Probe, RunInterruptedError, SliceContext, SliceFunction
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.model_entry import SnapshotSchema
from cidflow.store.run_files import RunFiles
from cidflow.store.snapshots import EncodedSnapshot, Snapshots

BUNDLE_SECONDS = 0.15

_LEASE_CHECK_SECONDS = 2.0
_LEASE_UNSEEN = "it does not see the driver's lease"
_PLUMBING = tuple(
    f"cidflow.{name}"
    for name in ("engine", "sources", "models.protocol", "models.custom", "models.fields")
)


@dataclass(frozen=True)
class Order:
    """What every task is told."""

    lease: Path | None
    """That of the store that it works for, if any."""
    version: str
    """The driver's version, which is all that a worker of an earlier release compares."""
    code: str = field(default_factory=code_identifier, kw_only=True)
    """The identifier of the driver's code."""


@dataclass(frozen=True)
class Errand(Order):
    """The order for an `answer` task."""

    question: Probe


@dataclass(frozen=True)
class SliceOrder(Order):
    """The order for a `simulate` task; see `SliceContext`."""

    files: RunFiles
    times: dict[float, int]
    make: SliceFunction
    rebuild: frozenset[float]
    latest: float
    seconds: float
    passing: frozenset[float]
    meter: Meter | None
    tags: Tags
    """The last two are for the snapshots that are `passing`."""


@dataclass(frozen=True)
class Batch(Order):
    """The order for a `compress` task."""

    files: RunFiles
    times: dict[float, int]
    meter: Meter


@dataclass
class Report:
    values: dict[float, dict[str, float]] = field(default_factory=dict)
    """By time: the observables of snapshots now in the store, or what was measured of them."""
    damaged: dict[float, str] = field(default_factory=dict)
    lost: dict[float, str] = field(default_factory=dict)
    answer: Any = None
    form: SnapshotSchema | None = None
    particles: int = 0
    """The most in any snapshot that was measured."""
    remarks: list[str] = field(default_factory=list)
    seconds: float = 0.0
    seconds_left: float = math.nan
    error: str | None = None
    disk_full: bool = False
    """The store's disk is full."""
    lease_unseen: bool = False
    scratch_full: bool = False
    """The worker has no temporary space, as `unfit` explains."""
    interrupted: bool = False
    unfit: str | None = None
    """Why the worker could not do the task, where that is none of the run's fault."""
    worker: str = ""


_Order = TypeVar("_Order", bound=Order)


def run_bundle(
    function: Callable[[Any], Report], orders: Sequence[Order], full_scratch: Collection[str] = ()
) -> list[Report]:
    """Short tasks of one kind as one, since each costs Dask some milliseconds.

    If they turn out not to be short, there are fewer reports than orders. The workers listed in
    `full_scratch` decline the tasks, which Dask may hand them because they are idle.
    """
    from distributed import get_worker

    if get_worker().address in full_scratch:
        return [Report(unfit="its temporary folder is full") for _ in orders]
    deadline, reports = time.monotonic() + 2 * BUNDLE_SECONDS, []
    for order in orders:
        reports.append(function(order))
        reports[-1].worker = get_worker().address
        if time.monotonic() > deadline:
            break
    return reports


def _task(work: Callable[[_Order, Report], None]) -> Callable[[_Order], Report]:
    """Turn whatever happens into a report."""

    @functools.wraps(work)
    def task(order: _Order) -> Report:
        # It can reach a new worker before the pool has vetted that, or outlive its driver.
        if order.version != __version__ or order.code != code_identifier():
            return Report(unfit=f"it has cidflow {code_identifier()}")
        if order.lease and not os.access(order.lease, os.F_OK):
            return Report(unfit=_LEASE_UNSEEN, lease_unseen=True)
        report, started = Report(), working_time()
        try:
            work(order, report)
        except RunInterruptedError:
            report.interrupted = True
        except Exception as error:
            explained = type(error) is CidflowError  # A traceback would only hide its message.
            report.error = str(error) if explained else _traceback(error)
            _assign_blame(error, order.lease, report)
        if order.lease and not os.access(order.lease, os.F_OK):  # It may have failed for that.
            report.unfit, report.lease_unseen = _LEASE_UNSEEN, True
        report.seconds = working_time() - started
        return report

    return task


def _assign_blame(error: Exception, lease: Path | None, report: Report) -> None:
    """Note in the report if the fault lies with the store or the worker, and not with the run."""
    no_space = scratch.find_space_error(error)
    if isinstance(no_space, OSError) and _arose_in_store(no_space, lease):
        report.disk_full = True
    elif no_space is not None:
        report.scratch_full, report.unfit = True, str(scratch.scratch_error(no_space))
    elif isinstance(error, OSError) and (
        error.errno in TRANSIENT_ERRNOS or _is_in_store(error.filename, lease)
    ):
        report.unfit = str(error)
    elif scratch.temporary_folder_is_full():  # Libraries report that in many ways of their own.
        report.scratch_full = True
        report.unfit = f"{ScratchSpaceError(scratch.temporary_folder())} (a task raised {error!r})"


def _is_in_store(filename: object, lease: Path | None) -> bool:
    return lease is not None and Path(str(filename)).is_relative_to(lease.parents[1])


def _arose_in_store(error: OSError, lease: Path | None) -> bool:
    """An error from writing to an open file names no file. The code that raised it then tells."""
    if _is_in_store(error.filename, lease) or _is_in_store(error.filename2, lease):
        return True
    frames = traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    return lease is not None and any(name.startswith("cidflow.store.") for name in modules)


def _traceback(error: Exception) -> str:
    """Without the frames that every task begins with."""
    frames = error.__traceback__
    while frames and frames.tb_frame.f_globals.get("__name__", "").startswith(_PLUMBING):
        frames = frames.tb_next
    if isinstance(error, OSError):  # Where that arose is what matters.
        frames = error.__traceback__
    return "".join(traceback.format_exception(type(error), error, frames))


@_task
def answer(order: Errand, report: Report) -> None:
    """Answer a question. That bad input keeps it from doing so is an answer too."""
    try:
        report.answer = order.question()
    except InputError as error:
        if scratch.find_space_error(error):  # A reader had no room for its temporary files.
            raise
        report.answer = error


@_task
def simulate(order: SliceOrder, report: Report) -> None:
    """Have a run's source make the snapshots that fall due, for a while."""
    lease, started, interruptions = order.lease, working_time(), interrupts.count()
    assert lease is not None
    lease_seen, meter = started, copy.copy(order.meter)

    def is_wanted() -> bool:
        try:
            return path_exists(lease)
        except OSError:  # Nor can anything be written just now, and the work may be worth much.
            return interrupts.count() == interruptions

    def measure(moment: float, snapshots: Snapshots, snapshot: EncodedSnapshot) -> dict[str, float]:
        assert meter is not None
        return order.tags.put_on(meter.measure(moment, snapshots, snapshot))

    def must_stop() -> bool:
        nonlocal lease_seen
        now = working_time()
        if now - started > order.seconds or interrupts.count() != interruptions:
            return True
        if now - lease_seen < _LEASE_CHECK_SECONDS:
            return False
        lease_seen = now
        return not is_wanted()

    given = order.files, order.times, order.rebuild, order.latest, order.seconds
    passing = order.passing, measure, frozenset(order.tags.keys.values())
    work = SliceContext(*given, must_stop, is_wanted, *passing, report.values, report.lost)
    try:
        order.make(work)
    finally:
        report.seconds_left, report.form = work.seconds_left, work.form
        report.remarks = list(dict.fromkeys(work.remarks))


@_task
def compress(order: Batch, report: Report) -> None:
    """Measure snapshots that are in the store."""
    files, meter = order.files, copy.copy(order.meter)
    for moment, index in order.times.items():
        try:
            snapshot = files.snapshots.read(files.index(index))
        except DamagedChunkError as error:
            report.damaged[moment] = f"{error.path} is {error.problem}"
        else:
            report.values[moment] = meter.measure(moment, files.snapshots, snapshot)
            report.particles = meter.particles
