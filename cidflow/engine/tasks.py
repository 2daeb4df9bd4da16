"""The tasks that run on workers: `simulate`, `compress` and `probe`.

Each takes a small spec and returns a small result, even when it fails. Snapshots go to the store
and never pass through the driver. Any task may run twice, or late, without doing harm.
"""

import copy
import functools
import os
import time
import traceback
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Generic, TypeVar

from cidflow.clusters import interrupts, scratch
from cidflow.core.clock import working_time
from cidflow.core.errors import CidflowError, InputError, ScratchSpaceError
from cidflow.core.filesystem import TRANSIENT_ERRNOS, path_exists
from cidflow.core.version import code_identifier
from cidflow.engine.meter import Meter
from cidflow.sources.base import Probe, RunInterruptedError, SliceFunction
from cidflow.sources.slice_context import SliceContext, SliceOutput, SliceRequest
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.run_files import RunFiles

BUNDLE_SECONDS = 0.15
"""Short tasks are sent to Dask in bundles that take about this long."""

_LEASE_CHECK_SECONDS = 2.0
_LEASE_UNSEEN = "it does not see the driver's lease"

_FRAMEWORK_MODULES = tuple(
    f"cidflow.{name}"
    for name in ("engine", "sources", "models.protocol", "models.custom", "models.fields")
)
"""The modules through which a task reaches the user's code. A traceback leaves them out."""

_Output = TypeVar("_Output")


@dataclass(frozen=True, kw_only=True)
class TaskSpec:
    """What every task is told."""

    lease: Path | None
    """The lease of the task's driver, or None if the task has no store."""
    code: str = field(default_factory=code_identifier)
    """The identifier of the driver's code. A worker with other code declines the task."""


@dataclass(frozen=True, kw_only=True)
class ProbeSpec(TaskSpec):
    """The input of a `probe` task."""

    probe: Probe


@dataclass(frozen=True, kw_only=True)
class SliceSpec(TaskSpec):
    """The input of a `simulate` task."""

    run_slice: SliceFunction
    request: SliceRequest
    meter: Meter


@dataclass(frozen=True, kw_only=True)
class BatchSpec(TaskSpec):
    """The input of a `compress` task."""

    files: RunFiles
    times: dict[float, int]
    """The times of the snapshots to measure, with the index of each in the store."""
    meter: Meter


@dataclass
class BatchOutput:
    """What a `compress` task found."""

    measured: dict[float, dict[str, float]] = field(default_factory=dict)
    """The value of each variable, by time."""
    damaged: dict[float, str] = field(default_factory=dict)
    """Why a snapshot could not be read, by time."""
    particles: int = 0
    """The largest number of particles in the measured snapshots."""


@dataclass
class TaskResult(Generic[_Output]):
    """How a task ended, and what it produced."""

    output: _Output | None = None
    """It may be partial, or None, if the task failed."""
    seconds: float = 0.0
    worker: str = ""
    """The address of the worker."""
    error: str | None = None
    """The message or the traceback, if the task raised an exception."""
    interrupted: bool = False
    """Whether something outside the run, such as a walltime, stopped the task."""
    disk_full: bool = False
    """Whether the store's disk is full."""
    unfit: str | None = None
    """Why the worker could not do the task, if the fault is the worker's and not the run's."""
    lease_unseen: bool = False
    """Whether the worker is unfit because it does not see the driver's lease."""
    scratch_full: bool = False
    """Whether the worker is unfit because its temporary folder is full."""


_Spec = TypeVar("_Spec", bound=TaskSpec)


def run_bundle(
    function: Callable[[Any], TaskResult[Any]],
    specs: Sequence[TaskSpec],
    full_scratch: Collection[str] = (),
) -> list[TaskResult[Any]]:
    """Run several short tasks of one kind as one Dask task, since each costs some milliseconds.

    If they turn out not to be short, fewer results than specs are returned. The workers listed in
    `full_scratch` decline the tasks, which Dask may hand to them because they are idle.
    """
    from distributed import get_worker

    address = get_worker().address
    if address in full_scratch:
        return [TaskResult(unfit="its temporary folder is full") for _ in specs]
    deadline = time.monotonic() + 2 * BUNDLE_SECONDS
    results = []
    for spec in specs:
        result = function(spec)
        result.worker = address
        results.append(result)
        if time.monotonic() > deadline:
            break
    return results


def _task(
    work: Callable[[_Spec, TaskResult[_Output]], None],
) -> Callable[[_Spec], TaskResult[_Output]]:
    """Make a task from a function that fills in a result. The task itself never raises."""

    @functools.wraps(work)
    def task(spec: _Spec) -> TaskResult[_Output]:
        # A task can reach a new worker before the pool has checked it, or outlive its driver.
        if spec.code != code_identifier():
            return TaskResult(unfit=f"it has cidflow {code_identifier()}")
        if not _sees_lease(spec):
            return TaskResult(unfit=_LEASE_UNSEEN, lease_unseen=True)
        result = TaskResult[_Output]()
        started = working_time()
        try:
            work(spec, result)
        except RunInterruptedError:
            result.interrupted = True
        except Exception as error:
            # A plain CidflowError explains itself, and a traceback would only hide its message.
            result.error = str(error) if type(error) is CidflowError else _format_traceback(error)
            _assign_blame(error, spec.lease, result)
        if not _sees_lease(spec):  # If the task failed, this may be why.
            result.unfit, result.lease_unseen = _LEASE_UNSEEN, True
        result.seconds = working_time() - started
        return result

    return task


@_task
def simulate(spec: SliceSpec, result: TaskResult[SliceOutput]) -> None:
    """Advance a run for one slice, and store and measure the snapshots that fall due."""
    assert spec.lease is not None
    timer = _SliceTimer(spec.lease, spec.request.seconds)
    result.output = SliceOutput()
    context = SliceContext(
        request=spec.request,
        output=result.output,
        measure=copy.copy(spec.meter).measure,
        must_stop=timer.must_stop,
        may_write=timer.may_write,
    )
    spec.run_slice(context)


@_task
def compress(spec: BatchSpec, result: TaskResult[BatchOutput]) -> None:
    """Measure snapshots that are already in the store."""
    snapshots, meter = spec.files.snapshots, copy.copy(spec.meter)
    output = result.output = BatchOutput()
    for moment, index in spec.times.items():
        try:
            arrays = snapshots.decode(snapshots.read(spec.files.index(index)))
        except DamagedChunkError as error:
            output.damaged[moment] = f"{error.path} is {error.problem}"
            continue
        output.measured[moment] = meter.measure(moment, arrays, snapshots.fields)
        output.particles = max(output.particles, len(arrays.get("positions", ())))


@_task
def probe(spec: ProbeSpec, result: TaskResult[Any]) -> None:
    """Call a function on a worker. If it rejects its input, the InputError is the output."""
    try:
        result.output = spec.probe()
    except InputError as error:
        if scratch.find_space_error(error):  # A reader had no room for its temporary files.
            raise
        result.output = error


class _SliceTimer:
    """Tells a source when its slice is over, and whether its driver is still there."""

    def __init__(self, lease: Path, seconds: float) -> None:
        self._lease = lease
        self._lease_checked_at = working_time()
        self._deadline = self._lease_checked_at + seconds
        self._interrupts_at_start = interrupts.count()

    def may_write(self) -> bool:
        """Return whether the driver's lease still exists."""
        try:
            return path_exists(self._lease)
        except OSError:
            # Nothing can be written at this moment anyway, and the work may be worth keeping.
            return not self._is_interrupted()

    def must_stop(self) -> bool:
        """Return whether the time is up, the driver has asked to stop, or the driver has gone."""
        now = working_time()
        if now > self._deadline or self._is_interrupted():
            return True
        if now - self._lease_checked_at < _LEASE_CHECK_SECONDS:
            return False
        self._lease_checked_at = now
        return not self.may_write()

    def _is_interrupted(self) -> bool:
        return interrupts.count() != self._interrupts_at_start


def _sees_lease(spec: TaskSpec) -> bool:
    return spec.lease is None or os.access(spec.lease, os.F_OK)


def _assign_blame(error: Exception, lease: Path | None, result: TaskResult[Any]) -> None:
    """Note in the result if the fault lies with the store or the worker, and not with the run."""
    space_error = scratch.find_space_error(error)
    if isinstance(space_error, OSError) and _arose_in_store(space_error, lease):
        result.disk_full = True
    elif space_error is not None:
        result.scratch_full = True
        result.unfit = str(scratch.scratch_error(space_error))
    elif isinstance(error, OSError) and (
        error.errno in TRANSIENT_ERRNOS or _is_in_store(error.filename, lease)
    ):
        result.unfit = str(error)
    elif scratch.temporary_folder_is_full():  # Libraries report that in many ways of their own.
        result.scratch_full = True
        result.unfit = f"{ScratchSpaceError(scratch.temporary_folder())} (a task raised {error!r})"


def _is_in_store(filename: object, lease: Path | None) -> bool:
    return lease is not None and Path(str(filename)).is_relative_to(lease.parents[1])


def _arose_in_store(error: OSError, lease: Path | None) -> bool:
    """Return whether the error came from a file of the store.

    An error from writing to an open file names no file, so the code that raised it decides.
    """
    if _is_in_store(error.filename, lease) or _is_in_store(error.filename2, lease):
        return True
    frames = traceback.walk_tb(error.__traceback__)
    modules = (frame.f_globals.get("__name__", "") for frame, _ in frames)
    return lease is not None and any(name.startswith("cidflow.store.") for name in modules)


def _format_traceback(error: Exception) -> str:
    """Format a traceback from the user's code on. That of an OSError is given in full."""
    frames = error.__traceback__
    if not isinstance(error, OSError):
        while frames and frames.tb_frame.f_globals.get("__name__", "").startswith(
            _FRAMEWORK_MODULES
        ):
            frames = frames.tb_next
    return "".join(traceback.format_exception(type(error), error, frames))
