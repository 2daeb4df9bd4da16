"""A sweep's schedule: which task comes next, and what to make of its report or its loss."""

import heapq
import itertools
import math
import random
import time
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from cidflow._version import __version__
from cidflow.engine.endings import DiskFull
from cidflow.engine.progress import Progress
from cidflow.engine.tasks import Order, Report, Slice, compress, simulate
from cidflow.models.registry import pickled
from cidflow.store import notes
from cidflow.store.results import block, positions
from cidflow.store.runs import RunFiles
from cidflow.store.writer import StoreWriter
from cidflow.sweep.sweep import Part, Sweep

_FIRST_SLICE_SECONDS = 2.0  # Short, to learn early what each run costs. Later ones double.
_SHORTEST_RETRY_SECONDS = 0.05
_BATCH_SITES = 2**25
_ATTEMPTS = 3
_DEATHS = 8


@dataclass
class _Series:
    """What the runs of one model share."""

    part: Part
    model: bytes
    row: int
    sites: int
    snapshot_index: dict[float, int]
    result_index: dict[float, int]
    untried: int = 0
    estimated: int = 0
    estimated_seconds: float = 0.0


@dataclass(slots=True, eq=False)
class _Run:
    series: _Series
    value: float
    seed: int
    value_index: int
    seed_index: int
    missing: int
    """The snapshots that have no result yet."""
    slice_seconds: float
    to_simulate: list[float] | None = None
    """Filled in at the run's first slice."""
    simulating: bool = True
    """Whether a slice is queued or running."""
    rebuild: frozenset[float] = frozenset()
    in_flight: int = 0
    # Setbacks since the last task that went well:
    errors: int = 0
    kills: int = 0
    deaths: int = 0
    rebuilds: int = 0
    failed: bool = False


@dataclass(frozen=True, eq=False)
class Task:
    function: Callable[[Any], Report]
    order: Order
    run: _Run
    observables: dict[float, dict[str, float]] = field(default_factory=dict)

    @property
    def name(self) -> tuple[str, str]:
        """As Dask's dashboard shows it: the group, then the run."""
        part = self.run.series.part
        return (
            f"{self.function.__name__}-{part.label}",
            f"{part.model.control}={self.run.value:g} seed={self.run.seed}",
        )


class Schedule:
    """It records results and failures in the store, and knows nothing of Dask."""

    def __init__(self, sweep: Sweep, store: StoreWriter, slice_seconds: float) -> None:
        self.failures: list[notes.Failure] = []
        self.in_flight = 0
        self._sweep, self._store, self._slice_seconds = sweep, store, slice_seconds
        self._slices: list[tuple[tuple[float, float], int, _Run]] = []
        self._batches: deque[Task] = deque()
        self._delayed: list[tuple[float, int, Task]] = []
        self._order = itertools.count()
        self._running: set[_Run] = set()
        self._seconds_left: dict[_Run, float] = {}
        self._count: Counter[str] = Counter()
        self._series: list[_Series] = []
        for part in sweep._parts:
            self._plan(part)
        heapq.heapify(self._slices)
        self._other_failures = [f for f in notes.read_failures(store.root) if not self._includes(f)]
        notes.write_failures(store.root, self._other_failures)

    @property
    def unfinished(self) -> int:
        """The number of runs that are neither done nor given up."""
        return self._count["runs"] - self._count["runs_done"] - len(self.failures)

    @property
    def finished(self) -> bool:
        return not (self.unfinished or self.in_flight or self._batches)

    def next_task(self, longest: float = math.inf) -> Task | None:
        """The most urgent task, of `longest` seconds at most; None if all must wait."""
        while self._delayed and self._delayed[0][0] < time.monotonic():
            self._requeue(heapq.heappop(self._delayed)[-1])
        while self._slices and self._slices[0][-1].failed:
            heapq.heappop(self._slices)
        if self._batches:
            task = self._batches.popleft()
        elif self._slices:
            task = self._slice(heapq.heappop(self._slices)[-1], longest)
        else:
            return None
        self.in_flight += 1
        task.run.in_flight += 1
        self._running.add(task.run)
        return task

    def on_report(self, task: Task, report: Report) -> None:
        run = self._returned(task)
        if report.disk_full:
            raise DiskFull(self._store.root)
        if report.unfit:
            self._retry(task)
            return
        if isinstance(task.order, Slice):
            self._on_slice(run, task.order, report)
        elif not report.error:
            self._on_batch(run, task, report)
        if not report.error:
            if isinstance(task.order, Slice) or not run.simulating:  # else a slice may be failing
                run.errors = run.kills = run.deaths = 0
            return
        run.errors += 1
        if run.errors >= _ATTEMPTS:
            self._give_up(run, report.error)
        else:
            self._retry(task)

    def on_death(self, task: Task, deaths: int) -> None:
        """The task was lost with its worker, `deaths` times over.

        Most deaths are none of the run's doing. Each shortens its next slice, so that it gets on
        even where workers never live long, and only a run that still gets nowhere is given up.
        """
        run = self._returned(task)
        run.kills, run.deaths = run.kills + 1, run.deaths + deaths
        shortest = min(_SHORTEST_RETRY_SECONDS, run.slice_seconds)
        run.slice_seconds = max(run.slice_seconds / 4, shortest)
        if run.deaths >= _DEATHS and run.kills >= _ATTEMPTS:
            self._give_up(
                run,
                f"Its worker died {run.deaths} times in a row during {task.name[0]}, with no "
                "traceback. The run may need more memory than a worker has, or crash the process.",
            )
        else:
            self._retry(task)

    def progress(self) -> Progress:
        untried = sum(
            series.untried * series.estimated_seconds / series.estimated
            for series in self._series
            if series.estimated
        )
        known = any(series.estimated for series in self._series) or not self.unfinished
        return Progress(
            runs=self._count["runs"],
            runs_done=self._count["runs_done"],
            runs_running=sum(not run.failed for run in self._running),
            runs_failed=len(self.failures),
            snapshots=self._count["snapshots"],
            snapshots_done=self._count["snapshots_done"],
            core_seconds_left=untried + sum(self._seconds_left.values()) if known else None,
        )

    def _plan(self, part: Part) -> None:
        manifest, axes = self._store.manifest, part.axes
        value_indices, time_indices, seed_indices = positions(manifest.axes, axes)
        snapshot_indices = positions(manifest.models[part.label].axes, axes)[1]
        series = _Series(
            part,
            pickled(part.model, [part.model]),
            list(manifest.models).index(part.label),
            math.prod(part.model.shape),
            dict(zip(axes.times, snapshot_indices, strict=True)),
            dict(zip(axes.times, time_indices, strict=True)),
        )
        self._series.append(series)
        missing = (~self._store.results.done[block(manifest, part.label, axes)]).sum(axis=1)
        series.untried = int(np.count_nonzero(missing))
        self._count.update(
            runs=axes.runs,
            runs_done=axes.runs - series.untried,
            snapshots=axes.snapshots,
            snapshots_done=axes.snapshots - int(missing.sum()),
        )
        first = min(_FIRST_SLICE_SECONDS, self._slice_seconds)
        for i, j in np.argwhere(missing).tolist():
            value, seed = axes.controls[i], axes.seeds[j]
            left = int(missing[i, j])
            run = _Run(series, value, seed, value_indices[i], seed_indices[j], left, first)
            # Untried runs go first, by a guess at their cost; then the rest, by measured cost.
            guess = series.sites * (1 + axes.times[-1]) * value
            self._slices.append(((0, -guess), next(self._order), run))

    def _includes(self, failure: notes.Failure) -> bool:
        return any(
            part.label == failure.model
            and failure.value in part.axes.controls
            and failure.seed in part.axes.seeds
            for part in self._sweep._parts
        )

    def _slice(self, run: _Run, longest: float) -> Task:
        series, label = run.series, run.series.part.label
        if run.to_simulate is None:
            done = self._store.results.done[series.row, run.value_index, :, run.seed_index].tolist()
            run.to_simulate = [t for t, index in series.result_index.items() if not done[index]]
        files = RunFiles.of(
            self._store.root, label, self._store.manifest.models[label], run.value, run.seed
        )
        times = {moment: series.snapshot_index[moment] for moment in run.to_simulate}
        seconds = min(run.slice_seconds, longest)
        return Task(
            simulate,
            Slice(
                files,
                self._store.lease.path,
                __version__,
                times,
                series.model,
                run.rebuild,
                seconds,
            ),
            run,
        )

    def _returned(self, task: Task) -> _Run:
        self.in_flight -= 1
        task.run.in_flight -= 1
        if not task.run.in_flight:
            self._running.discard(task.run)
        return task.run

    def _on_slice(self, run: _Run, order: Slice, report: Report) -> None:
        written = list(report.values)
        size = max(1, _BATCH_SITES // run.series.sites)
        for start in range(0, len(written), size):
            observables = {
                moment: report.values[moment] for moment in written[start : start + size]
            }
            times = {moment: order.times[moment] for moment in observables}
            batch = Order(order.files, self._store.lease.path, __version__, times)
            self._batches.append(Task(compress, batch, run, observables))
        run.to_simulate = [t for t in run.to_simulate or () if t not in report.values]
        run.rebuild = run.rebuild.difference(report.values)
        if report.error or run.failed:
            return
        self._note_cost(run, report)
        run.slice_seconds = min(2 * run.slice_seconds, self._slice_seconds)
        run.simulating = False
        self._queue_slice(run)

    def _note_cost(self, run: _Run, report: Report) -> None:
        left = report.seconds_left if run.to_simulate else 0.0
        if math.isnan(left):  # The clock has not started: a warm-up.
            left = self._seconds_left.get(run, report.seconds)
        if run not in self._seconds_left and run.series.untried:
            run.series.untried -= 1
            run.series.estimated += 1
            run.series.estimated_seconds += report.seconds + left
        self._seconds_left[run] = left

    def _on_batch(self, run: _Run, task: Task, report: Report) -> None:
        series = run.series
        for moment, measured in report.values.items():
            point = (series.row, run.value_index, series.result_index[moment], run.seed_index)
            self._store.results.record(point, {**task.observables[moment], **measured})
        run.missing -= len(report.values)
        self._count["snapshots_done"] += len(report.values)
        if not run.missing and not run.failed:
            self._count["runs_done"] += 1
            self._seconds_left.pop(run, None)
        if report.damaged:
            run.rebuilds += 1
            if run.rebuilds > _ATTEMPTS * len(series.result_index):
                self._give_up(run, f"Written again and again, {min(report.damaged.values())}.")
            run.to_simulate = sorted([*(run.to_simulate or ()), *report.damaged])
            run.rebuild = run.rebuild.union(report.damaged)
            self._queue_slice(run)

    def _queue_slice(self, run: _Run) -> None:
        if run.to_simulate and not run.simulating:
            run.simulating = True
            rank = (1, -self._seconds_left.get(run, 0.0))
            heapq.heappush(self._slices, (rank, next(self._order), run))

    def _retry(self, task: Task) -> None:
        # A random pause parts a run that kills workers from those that it took down with it.
        pause = random.SystemRandom().uniform(0, 0.5)
        heapq.heappush(self._delayed, (time.monotonic() + pause, next(self._order), task))

    def _requeue(self, task: Task) -> None:
        if isinstance(task.order, Slice):
            task.run.simulating = False
            self._queue_slice(task.run)
        elif not task.run.failed:
            self._batches.append(task)

    def _give_up(self, run: _Run, traceback: str) -> None:
        if run.failed or not run.missing:
            return
        run.failed = True
        if self._seconds_left.pop(run, None) is None and run.series.untried:
            run.series.untried -= 1
        self.failures.append(notes.Failure(run.series.part.label, run.value, run.seed, traceback))
        notes.write_failures(self._store.root, self._other_failures + self.failures)
