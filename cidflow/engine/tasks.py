"""The two tasks that run on workers. Either may run twice, or late, and do no harm.

Arrays travel through the store; a task returns only a small report, even when it fails.
"""

import errno
import functools
import math
import os
import pickle
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.clusters import interrupts
from cidflow.core.version import __version__
from cidflow.engine.endings import is_disk_full
from cidflow.measure.estimators import estimate
from cidflow.measure.quantization import count_in_bins
from cidflow.models.base import WORK_PER_SECOND, Model, State
from cidflow.store.checkpoints import Checkpoint, Written
from cidflow.store.chunks import DamagedChunk
from cidflow.store.runs import Encoded, RunFiles
from cidflow.sweep.plan import Method

BUNDLE_SECONDS = 0.15

_MOST_MOVES = 2**22  # A kernel returns, and can be stopped, after this much work.
_LEASE_CHECK_SECONDS = 2.0
_DURABLE_SECONDS = 1.0  # A checkpoint that took longer to reach is worth an fsync.

_MACHINE_ERRORS = (errno.EIO, errno.ESTALE, errno.EROFS, errno.ENOTCONN)


@dataclass(frozen=True)
class Order:
    """What every task is told."""

    files: RunFiles
    lease: Path
    version: str
    times: dict[float, int]
    """The times to work on, rising, and the index of each in the store."""


@dataclass(frozen=True)
class Slice(Order):
    """The order for a `simulate` task."""

    model: bytes
    """Pickled, so that the scheduler never has to import a user's class."""
    rebuild: frozenset[float]
    """Times whose snapshots must be made again although a checkpoint vouches for them."""
    seconds: float


@dataclass(frozen=True)
class Batch(Order):
    """The order for a `compress` task."""

    methods: dict[str, Method]
    """The variables to compute. ``cid`` brings ``cid_raw`` and ``factors`` with it."""


@dataclass
class Report:
    values: dict[float, dict[str, float]] = field(default_factory=dict)
    """By time: the observables of snapshots now in the store, or what was measured of them."""
    damaged: dict[float, str] = field(default_factory=dict)
    seconds: float = 0.0
    seconds_left: float = math.nan
    """How much longer the run would take at the pace of this slice."""
    error: str | None = None
    disk_full: bool = False
    unfit: str | None = None
    """Why the worker could not do the task, where that is none of the run's fault."""
    worker: str = ""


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


def simulate(order: Slice) -> Report:
    """Go on from the run's checkpoint for a while, writing the snapshots that fall due."""
    if why := _unfit(order):
        return Report(unfit=why)
    with _reporting() as report:
        _Simulation(order, report).run()
    return report


def compress(order: Batch) -> Report:
    """Measure snapshots that are in the store."""
    if why := _unfit(order):
        return Report(unfit=why)
    with _reporting() as report:
        previous, values = None, {}
        for moment, index in order.times.items():
            try:
                snapshot = order.files.read_snapshot(index)
            except DamagedChunk as error:
                report.damaged[moment] = f"{error.path} is {error.problem}"
                continue
            if snapshot != previous:  # An absorbed run repeats itself.
                previous, values = snapshot, _measure(order, snapshot)
            report.values[moment] = values
    return report


def _measure(order: Batch, snapshot: Encoded) -> dict[str, float]:
    values: dict[str, float] = {}
    for name, method in order.methods.items():
        if method.bins is None:
            grid = order.files.decode(snapshot, "grid")
        else:
            positions = order.files.decode(snapshot, "positions")
            box = order.files.fields["positions"].attrs["box"]
            grid = count_in_bins(positions[~np.isnan(positions[:, 0])], box, method.bins)
        result = estimate(grid, method.estimator, method.scan)
        values |= vars(result) if name == "cid" else {name: result.cid}
    return values


def _unfit(order: Order) -> str | None:
    """A task can reach a new worker before the pool has vetted it, or outlive its driver."""
    if order.version != __version__:
        return f"it has cidflow {__version__}"
    return None if os.access(order.lease, os.F_OK) else "it does not see the driver's lease"


@contextmanager
def _reporting() -> Iterator[Report]:
    report, started = Report(), time.monotonic()
    try:
        yield report
    except Exception as error:
        report.error, report.disk_full = traceback.format_exc(), is_disk_full(error)
        if isinstance(error, OSError) and error.errno in _MACHINE_ERRORS:
            report.unfit = str(error)
    report.seconds = time.monotonic() - started


@functools.lru_cache(maxsize=64)
def _unpickled(model: bytes) -> Model:
    return pickle.loads(model)


class _Simulation:
    """One slice of one run."""

    def __init__(self, order: Slice, report: Report) -> None:
        self._order, self._report, self._files = order, report, order.files
        self._model = _unpickled(order.model)
        self._started = self._lease_seen = time.monotonic()
        self._interruptions = interrupts.count()
        self._budget = int(min(max(order.seconds * WORK_PER_SECOND, 1), _MOST_MOVES))
        self._checkpoints: list[Checkpoint] = order.files.load_checkpoints()
        self._written: Written = {}
        for checkpoint in self._checkpoints:
            self._written |= checkpoint.written
        self._final: tuple[Encoded, dict[str, float]] | None = None

    def run(self) -> None:
        due = []
        for moment in self._order.times:
            if moment in self._written and moment not in self._order.rebuild:
                self._report.values[moment] = self._written[moment]
            else:
                due.append(moment)
        if not due:
            return
        state = None
        for moment in due:
            state = self._latest(state, moment)
            if not self._reach(state, moment, due[-1]) or not self._order.lease.exists():
                break
            self._write_snapshot(state, moment)
            if moment != due[-1] and self._must_stop():
                break
        else:
            state = self._latest(state, math.inf)
        assert state is not None
        self._save(state)

    def _latest(self, state: State | None, moment: float) -> State:
        """The most advanced state at hand that has not passed `moment`.

        There is a choice only when a sweep adds times before a checkpoint.
        """
        states = [checkpoint.state for checkpoint in self._checkpoints]
        states = [other for other in states if other.clock <= moment and other is not state]
        if state is not None:
            states.insert(0, state)
        if not states:
            return self._model._start(self._files.value, self._files.seed)
        return max(states, key=lambda state: state.moves)

    def _reach(self, state: State, moment: float, last: float) -> bool:
        started, clock = time.monotonic(), state.clock
        while True:
            reached = state.absorbed or self._model._advance(state, moment, self._budget)
            if state.absorbed:
                self._report.seconds_left = 0.0
            elif state.clock > clock:
                pace = (time.monotonic() - started) / (state.clock - clock)
                self._report.seconds_left = pace * max(last - state.clock, 0)
            if reached or self._must_stop():
                return reached

    def _must_stop(self) -> bool:
        now = time.monotonic()
        if now - self._started > self._order.seconds or self._interruptions != interrupts.count():
            return True
        if now - self._lease_seen < _LEASE_CHECK_SECONDS:
            return False
        self._lease_seen = now
        return not self._order.lease.exists()

    def _write_snapshot(self, state: State, moment: float) -> None:
        if self._final is None:
            snapshot = self._model._observe(state)
            chunks, observables = self._files.encode(snapshot.arrays), snapshot.observables
            if state.absorbed:
                self._final = chunks, observables
        else:
            chunks, observables = self._final
        self._files.write_snapshot(self._order.times[moment], chunks)
        self._written[moment] = self._report.values[moment] = observables

    def _save(self, state: State) -> None:
        """Checkpoint, now that the snapshots are written, and drop what that makes useless."""
        if not self._order.lease.exists():
            return
        durable = time.monotonic() - self._started > _DURABLE_SECONDS
        saved = self._files.save_checkpoint(state, self._written, durable=durable)
        for checkpoint in self._checkpoints:
            if checkpoint.path != saved and checkpoint.state.moves <= state.moves:
                checkpoint.path.unlink(missing_ok=True)
