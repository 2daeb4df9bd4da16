"""A plan's schedule: which task comes next, and what to make of its report or its loss."""

import dataclasses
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

from cidflow.core.axes import Axes
from cidflow.core.version import __version__
from cidflow.engine.endings import DiskFull
from cidflow.engine.tasks import Batch, Report, Slice, compress, simulate
from cidflow.models.registry import pickled
from cidflow.progress.costs import Costs
from cidflow.progress.tally import Progress
from cidflow.store import notes
from cidflow.store.results import Point, block, positions
from cidflow.store.runs import RunFiles
from cidflow.store.writer import StoreWriter
from cidflow.sweep.plan import Method, Plan

_FIRST_SLICE_SECONDS = 2.0  # Short, to learn early what each run costs. Later ones grow.
_SHORTEST_RETRY_SECONDS = 0.05
_BATCH_SITES = 2**25
_ATTEMPTS = 3
_DEATHS = 8

Observed = dict[float, dict[str, float] | None]
"""Snapshots to measure: the observables of each by time, or None if it has a result already."""


@dataclass(frozen=True)
class _Series:
    """What the runs of one model share."""

    label: str
    model: bytes | None
    """None if nothing is to be simulated."""
    row: int
    sites: int
    snapshot_index: dict[float, int]
    result_index: dict[float, int]


@dataclass(slots=True, eq=False)
class _Run:
    series: _Series
    value: float
    seed: int
    value_index: int
    seed_index: int
    missing: int
    """The snapshots that still lack a value."""
    slice_seconds: float
    to_simulate: list[float] | None = None
    """Filled in when the run's turn first comes."""
    simulating: bool = True
    """Whether a slice is queued or running."""
    rebuild: frozenset[float] = frozenset()
    rebuilds: int = 0
    in_flight: int = 0
    failed: bool = False
    # Setbacks since the last task that went well:
    errors: int = 0
    kills: int = 0
    deaths: int = 0

    def point(self, moment: float) -> Point:
        return self.series.row, self.value_index, self.series.result_index[moment], self.seed_index


@dataclass(frozen=True, eq=False)
class Task:
    function: Callable[[Any], Report]
    order: Slice | Batch
    run: _Run
    observed: Observed = field(default_factory=dict)

    @property
    def suspect(self) -> bool:
        """Whether its run may be what killed a worker."""
        return self.run.kills > 0

    @property
    def name(self) -> tuple[str, str]:
        """As Dask's dashboard shows it: the group, then the run."""
        run = self.run
        return f"{self.function.__name__}-{run.series.label}", f"{run.value:g} seed={run.seed}"


class Schedule:
    """It records results and failures in the store, and knows nothing of Dask."""

    def __init__(self, plan: Plan, store: StoreWriter, slice_seconds: float) -> None:
        self.plan = plan
        self.failures: list[notes.Failure] = []
        self.in_flight = 0
        self._store, self._slice_seconds = store, slice_seconds
        self._slices: list[tuple[tuple[float, float], int, _Run]] = []
        self._batches: deque[Task] = deque()
        self._delayed: list[tuple[float, int, Task]] = []
        self._order = itertools.count()
        self._running: set[_Run] = set()
        self._costs, self._random = Costs(), random.Random()
        self._count: Counter[str] = Counter()
        for part in plan.parts:
            self._add(part.label, part.axes, pickled(part.model, [part.model]))
        for label in plan.stored:
            self._add(label, store.manifest.models[label].axes, None)
        heapq.heapify(self._slices)
        failures = {(f.model, f.value, f.seed): f for f in notes.read_failures(store.root)}
        for *_, run in self._slices:  # These are tried again.
            failures.pop((run.series.label, run.value, run.seed), None)
        self._other_failures = [dataclasses.replace(f, earlier=True) for f in failures.values()]
        notes.write_failures(store.root, self._other_failures)

    @property
    def unfinished(self) -> int:
        """The number of runs that are neither done nor given up."""
        return self._count["runs"] - self._count["runs_done"] - len(self.failures)

    @property
    def finished(self) -> bool:
        return not (self.unfinished or self.in_flight or self._batches)

    def next_task(self, shortest: float = 0.0, longest: float = math.inf) -> Task | None:
        """The most urgent task, with a slice within these seconds; None if all must wait."""
        while self._delayed and self._delayed[0][0] < time.monotonic():
            self._requeue(heapq.heappop(self._delayed)[-1])
        task = None
        while task is None and (self._batches or self._slices):
            if self._batches:
                task = self._batches.popleft()
            else:
                task = self._slice(heapq.heappop(self._slices)[-1], shortest, longest)
        if task is not None:
            self.in_flight += 1
            task.run.in_flight += 1
            self._running.add(task.run)
        return task

    def put_back(self, task: Task) -> None:
        """Return a task that was never started."""
        self._returned(task)
        self._requeue(task)

    def on_report(self, task: Task, report: Report) -> None:
        run = self._returned(task)
        if report.disk_full:
            raise DiskFull(self._store.root)
        if report.unfit:
            self._retry(task)
            return
        if isinstance(task.order, Slice):
            self._on_slice(run, report)
        elif not report.error:
            self._on_batch(run, task.observed, report)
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
        run.slice_seconds = max(run.slice_seconds / 8, shortest)
        if run.deaths >= _DEATHS and run.kills >= _ATTEMPTS:
            self._give_up(
                run,
                f"Its worker died {run.deaths} times in a row during {task.name[0]}, with no "
                "traceback. The run may need more memory than a worker has, or crash the process.",
            )
        else:
            self._retry(task)

    def progress(self) -> Progress:
        return Progress(
            runs=self._count["runs"],
            runs_done=self._count["runs_done"],
            runs_running=sum(not run.failed for run in self._running),
            runs_failed=len(self.failures),
            snapshots=self._count["snapshots"],
            snapshots_done=self._count["snapshots_done"],
            core_seconds_left=self._costs.total(),
        )

    def _add(self, label: str, axes: Axes, model: bytes | None) -> None:
        manifest, results = self._store.manifest, self._store.results
        stored, index = manifest.models[label], block(manifest, label, axes)
        value_indices, time_indices, seed_indices = positions(manifest.axes, axes)
        series = _Series(
            label,
            model,
            list(manifest.models).index(label),
            math.prod(stored.fields["grid"].shape),
            dict(zip(axes.times, positions(stored.axes, axes)[1], strict=True)),
            dict(zip(axes.times, time_indices, strict=True)),
        )
        wanted = np.ones(axes.shape, bool) if model else results.done[index]
        missing = (wanted & results.lacking(index, self.plan.methods)).sum(axis=1)
        runs, snapshots = int(wanted.any(axis=1).sum()), int(wanted.sum())
        self._costs.expect(label, int(np.count_nonzero(missing)))
        self._count.update(
            runs=runs,
            runs_done=runs - int(np.count_nonzero(missing)),
            snapshots=snapshots,
            snapshots_done=snapshots - int(missing.sum()),
        )
        first = min(_FIRST_SLICE_SECONDS, self._slice_seconds)
        for i, j in np.argwhere(missing).tolist():
            value, seed, left = axes.controls[i], axes.seeds[j], int(missing[i, j])
            run = _Run(series, value, seed, value_indices[i], seed_indices[j], left, first)
            # Untried runs go first, by a guess at their cost; then the rest, by measured cost.
            guess = series.sites * (1 + axes.times[-1]) * value
            self._slices.append(((0, -guess), next(self._order), run))

    def _slice(self, run: _Run, shortest: float, longest: float) -> Task | None:
        if run.to_simulate is None:
            self._begin(run)
        if run.failed or not (run.series.model and run.to_simulate):
            run.simulating = False
            return None
        # Slices that all ended at once would queue for the driver.
        wanted = run.slice_seconds if run.kills else max(run.slice_seconds, shortest)
        seconds = min(wanted, longest, self._slice_seconds) * self._random.uniform(0.75, 1)
        order = Slice(*self._basics(run, run.to_simulate), run.series.model, run.rebuild, seconds)
        return Task(simulate, order, run)

    def _begin(self, run: _Run) -> None:
        """Sort a run's times into those to simulate and those that only want measuring."""
        series, results = run.series, self._store.results
        index = (series.row, run.value_index, slice(None), run.seed_index)
        done, lacking = results.done[index].tolist(), results.lacking(index, self.plan.methods)
        indices = series.result_index.items()
        run.to_simulate = [t for t, i in indices if not done[i]] if series.model else []
        self._queue_batches(run, {t: None for t, i in indices if done[i] and lacking[i]})

    def _basics(self, run: _Run, times: Any) -> tuple[RunFiles, Any, str, dict[float, int]]:
        store, label = self._store, run.series.label
        files = RunFiles.of(store.root, label, store.manifest.models[label], run.value, run.seed)
        return (
            files,
            store.lease.path,
            __version__,
            {t: run.series.snapshot_index[t] for t in times},
        )

    def _queue_batches(self, run: _Run, observed: Observed) -> None:
        times, size = list(observed), max(1, _BATCH_SITES // run.series.sites)
        for start in range(0, len(times), size):
            share = {moment: observed[moment] for moment in times[start : start + size]}
            methods = {} if None in share.values() else {"cid": Method()}
            order = Batch(*self._basics(run, share), methods | self.plan.methods)
            self._batches.append(Task(compress, order, run, share))

    def _queue_slice(self, run: _Run) -> None:
        if run.to_simulate and not run.simulating:
            run.simulating = True
            left = self._costs.left(run)
            rank = (0, -math.inf) if left is None else (1, -left)
            heapq.heappush(self._slices, (rank, next(self._order), run))

    def _returned(self, task: Task) -> _Run:
        self.in_flight -= 1
        task.run.in_flight -= 1
        if not task.run.in_flight:
            self._running.discard(task.run)
        return task.run

    def _on_slice(self, run: _Run, report: Report) -> None:
        self._queue_batches(run, dict(report.values))
        run.to_simulate = [t for t in run.to_simulate or () if t not in report.values]
        run.rebuild = run.rebuild.difference(report.values)
        if report.error or run.failed:
            return
        left = report.seconds_left if run.to_simulate else 0.0
        self._costs.learn(run.series.label, run, report.seconds, left)
        run.slice_seconds = min(4 * run.slice_seconds, self._slice_seconds)
        run.simulating = False
        self._queue_slice(run)

    def _on_batch(self, run: _Run, observed: Observed, report: Report) -> None:
        for moment, measured in report.values.items():
            self._store.results.record(run.point(moment), {**(observed[moment] or {}), **measured})
        run.missing -= len(report.values)
        self._count["snapshots_done"] += len(report.values)
        if not run.missing and not run.failed:
            self._count["runs_done"] += 1
            self._costs.drop(run.series.label, run)
        if report.damaged:
            for moment in report.damaged:
                self._store.results.forget(run.point(moment))
            run.rebuilds += 1
            if not run.series.model or run.rebuilds > _ATTEMPTS * len(run.series.result_index):
                self._give_up(run, f"{min(report.damaged.values())}; run its sweep to rebuild it")
            run.to_simulate = sorted([*(run.to_simulate or ()), *report.damaged])
            run.rebuild = run.rebuild.union(report.damaged)
            self._queue_slice(run)

    def _retry(self, task: Task) -> None:
        # A random pause parts a run that kills workers from those that it took down with it.
        pause = self._random.uniform(0, 0.5)
        heapq.heappush(self._delayed, (time.monotonic() + pause, next(self._order), task))

    def _requeue(self, task: Task) -> None:
        if isinstance(task.order, Slice):
            task.run.simulating = False
            self._queue_slice(task.run)
        elif not task.run.failed:
            self._batches.appendleft(task)

    def _give_up(self, run: _Run, traceback: str) -> None:
        if run.failed or not run.missing:
            return
        run.failed = True
        self._costs.drop(run.series.label, run)
        self.failures.append(notes.Failure(run.series.label, run.value, run.seed, traceback))
        notes.write_failures(self._store.root, self._other_failures + self.failures)
