"""The tasks that run on workers. Each may run twice, or late, and do no harm.

Arrays travel through the store; a task returns only a small report, even when it fails.
"""

import errno
import functools
import math
import os
import time
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from cidflow.clusters import interrupts
from cidflow.core.clock import working_time
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.version import __version__
from cidflow.engine.endings import is_disk_full
from cidflow.engine.measuring import Recipe, measure
from cidflow.sources.base import Interrupted, Maker, Question, Slice
from cidflow.store.chunks import DamagedChunk
from cidflow.store.entries import Form
from cidflow.store.runs import RunFiles

BUNDLE_SECONDS = 0.15

_LEASE_CHECK_SECONDS = 2.0
_PLUMBING = tuple(
    f"cidflow.{name}"
    for name in ("engine", "sources", "models.protocol", "models.custom", "models.fields")
)
_MACHINE_ERRORS = (errno.EIO, errno.ESTALE, errno.EROFS, errno.ENOTCONN)


@dataclass(frozen=True)
class Order:
    """What every task is told."""

    lease: Path | None
    """That of the store that it works for, if any."""
    version: str


@dataclass(frozen=True)
class Errand(Order):
    """The order for an `answer` task."""

    question: Question


@dataclass(frozen=True)
class SliceOrder(Order):
    """The order for a `simulate` task; see `Slice`."""

    files: RunFiles
    times: dict[float, int]
    make: Maker
    rebuild: frozenset[float]
    latest: float
    seconds: float


@dataclass(frozen=True)
class Batch(Order):
    """The order for a `compress` task."""

    files: RunFiles
    times: dict[float, int]
    recipes: dict[str, Recipe]
    """The variables to compute. ``cid`` brings ``cid_raw`` and ``factors`` with it."""
    labels: tuple[str, dict[str, Any]]
    """The name of the control, and the attributes of the model's snapshots."""


@dataclass
class Report:
    values: dict[float, dict[str, float]] = field(default_factory=dict)
    """By time: the observables of snapshots now in the store, or what was measured of them."""
    damaged: dict[float, str] = field(default_factory=dict)
    lost: dict[float, str] = field(default_factory=dict)
    answer: Any = None
    form: Form | None = None
    particles: int = 0
    """The most in any snapshot that was measured."""
    remarks: list[str] = field(default_factory=list)
    seconds: float = 0.0
    seconds_left: float = math.nan
    error: str | None = None
    disk_full: bool = False
    interrupted: bool = False
    unfit: str | None = None
    """Why the worker could not do the task, where that is none of the run's fault."""
    worker: str = ""


_Order = TypeVar("_Order", bound=Order)


def run_bundle(function: Callable[[Any], Report], orders: Sequence[Order]) -> list[Report]:
    """Short tasks of one kind as one, since each costs Dask some milliseconds.

    If they turn out not to be short, there are fewer reports than orders.
    """
    from distributed import get_worker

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
        if order.version != __version__:
            return Report(unfit=f"it has cidflow {__version__}")
        if order.lease and not os.access(order.lease, os.F_OK):
            return Report(unfit="it does not see the driver's lease")
        report, started = Report(), working_time()
        try:
            work(order, report)
        except Interrupted:
            report.interrupted = True
        except Exception as error:
            explained = type(error) is CidflowError  # A traceback would only hide its message.
            report.error = str(error) if explained else _traceback(error)
            report.disk_full = is_disk_full(error)
            if isinstance(error, OSError) and error.errno in _MACHINE_ERRORS:
                report.unfit = str(error)
        report.seconds = working_time() - started
        return report

    return task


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
        report.answer = error


@_task
def simulate(order: SliceOrder, report: Report) -> None:
    """Have a run's source make the snapshots that fall due, for a while."""
    lease, started, interruptions = order.lease, working_time(), interrupts.count()
    assert lease is not None
    lease_seen = started

    def must_stop() -> bool:
        nonlocal lease_seen
        now = working_time()
        if now - started > order.seconds or interrupts.count() != interruptions:
            return True
        if now - lease_seen < _LEASE_CHECK_SECONDS:
            return False
        lease_seen = now
        return not lease.exists()

    given = order.files, order.times, order.rebuild, order.latest, order.seconds
    work = Slice(*given, must_stop, lease.exists, report.values, report.lost)
    try:
        order.make(work)
    finally:
        report.seconds_left, report.form = work.seconds_left, work.form
        report.remarks = list(dict.fromkeys(work.remarks))


@_task
def compress(order: Batch, report: Report) -> None:
    """Measure snapshots that are in the store."""
    files, (control, attrs) = order.files, order.labels
    timeless = not any(isinstance(recipe, bytes) for recipe in order.recipes.values())
    previous, values = None, {}
    for moment, index in order.times.items():
        try:
            snapshot = files.snapshots.read(files.index(index))
        except DamagedChunk as error:
            report.damaged[moment] = f"{error.path} is {error.problem}"
            continue
        if snapshot != previous or not timeless:  # An absorbed run repeats itself.
            arrays = files.snapshots.decode(snapshot)
            place = {control: files.value, "time": moment, "seed": files.seed}
            values = measure(order.recipes, arrays, files.snapshots.fields, place, attrs)
            previous = snapshot
            report.particles = max(report.particles, len(arrays.get("positions", ())))
        report.values[moment] = values
