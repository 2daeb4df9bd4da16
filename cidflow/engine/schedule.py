"""A plan's schedule: which task comes next, and what to make of its report."""

import heapq
import math
from collections import Counter, defaultdict, deque
from collections.abc import Sequence
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, runs_to_blocks
from cidflow.core.errors import CidflowError
from cidflow.core.version import __version__
from cidflow.engine import task_queue
from cidflow.engine.discovery import Surveys
from cidflow.engine.errors import DiskFullError
from cidflow.engine.journal import Journal
from cidflow.engine.meter import Meter, Tags, recipe_of
from cidflow.engine.run_state import Run, unfinished_runs
from cidflow.engine.task_queue import Task, TaskQueue
from cidflow.engine.tasks import Batch, Errand, Report, SliceOrder, compress, simulate
from cidflow.engine.thinning import Thinning
from cidflow.progress.costs import Costs
from cidflow.progress.tally import Progress
from cidflow.sources.base import Source
from cidflow.store import status_files
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import BROKEN_RUN_ADVICE
from cidflow.store.writer import StoreWriter
from cidflow.sweep.measurements import Compression, FilmRate
from cidflow.sweep.plan import Plan

_BATCH_SITES = 2**25
_FUNCTION_BATCH = 4  # A user's function may take any time, and a kill loses a batch.

_CANNOT_REBUILD = f"a program cannot make it again. To finish the run, {BROKEN_RUN_ADVICE}"

Observed = dict[float, dict[str, float] | None]
"""Snapshots to measure: the observables of each by time, or None if it has a result already."""


class Schedule(TaskQueue):
    """It records results and failures in the store.

    The subject of a slice or a batch is its run, and what was `Observed`.
    """

    def __init__(
        self, plan: Plan, store: StoreWriter, slice_seconds: float, journal: Journal
    ) -> None:
        super().__init__()
        self.plan = plan
        self.spent = defaultdict[tuple[str, float], float](float)
        """The core-seconds of each label and value, until somebody clears them."""
        self._journal, self._thinning = journal, Thinning(store, plan.keep)
        self._store, self._slice_seconds = store, slice_seconds
        self._slices: list[tuple[tuple[float, float], int, Run]] = []
        self._batches: deque[Task] = deque()
        self._running: set[Run] = set()
        self._costs, self._tally = Costs(), Counter[str](runs=len(journal.failures))
        self._remark = self._journal.remark
        self._remark(store.remarks)
        self._surveys = Surveys(plan.parts, store)
        for part in (part for part in plan.parts if part.label not in self._surveys):
            due = (part.axes,) if part.due is None else part.due
            store.request(part.label, due, part.skipped, part.axes)
            self._add(part.label, due, part.source)
        for label in plan.stored:
            self._add(label, [store.manifest.models[label].axes], None)
        if self.unfinished:
            self._journal.begin()
        for part in plan.parts:  # An older store may lack a field that its model has gained.
            if not part.source.fields.keys() <= store.manifest.models[part.label].fields.keys():
                self._remark(self._objections(part.label))
        self._after_answer()

    @property
    def failures(self) -> list[status_files.Failure]:
        return self._journal.failures

    @property
    def unfinished(self) -> int:
        runs = self._tally["runs"] - self._tally["runs_done"] - len(self.failures)
        return runs + self._surveys.unanswered

    @property
    def finished(self) -> bool:
        return super().finished and not self._batches

    def on_report(self, task: Task, report: Report) -> None:
        if report.disk_full:
            self._count(task, -1)
            raise DiskFullError(self._store.root)
        super().on_report(task, report)

    def on_death(self, task: Task, deaths: int) -> None:
        if not isinstance(task.order, Errand):
            run = task.subject[0]
            run.slice_seconds = task_queue.slice_after_death(run.slice_seconds)
        super().on_death(task, deaths)

    def save(self) -> None:
        """Write the results so far, and what is to be said of them."""
        self._store.flush()
        self._journal.save()

    def close(self) -> None:
        self._thinning.end()
        self.save()

    def progress(self) -> Progress:
        surveys = self._surveys
        looked = f"looking at files: {surveys.total - surveys.unanswered:,} of {surveys.total:,}"
        return Progress(
            runs=self._tally["runs"],
            runs_done=self._tally["runs_done"],
            runs_running=sum(not run.failed for run in self._running),
            runs_failed=len(self.failures),
            snapshots=self._tally["snapshots"],
            snapshots_done=self._tally["snapshots_done"],
            core_seconds_left=self._costs.total(),
            notice=looked if surveys.unanswered else self.plan.notice,
        )

    def _add(self, label: str, blocks: Sequence[Axes], source: Source | None) -> None:
        gone = self._thinning.begin(label, blocks if source else ())
        if source and (stored := self._store.manifest.models[label]).rebuildable:
            self._store.results.forget_incomplete(label, stored, blocks)
        variables, first = (
            self._variables(label),
            min(task_queue.FIRST_SLICE_SECONDS, self._slice_seconds),
        )
        self._remark(self._thinning.remarks(label, blocks, variables, source is not None))
        for axes in blocks:
            given = label, axes, source, variables, gone, first, self._tally
            for guess, run in unfinished_runs(self._store, *given):
                # Untried runs go first, by a guess at their cost; then the rest, by measured cost.
                heapq.heappush(self._slices, ((0, -guess), next(self._order), run))
                self._costs.expect(label, 1)
                self._journal.retry(label, (run.value, run.seed))

    def _variables(self, label: str) -> list[str]:
        """The plan's further measurements, as far as they apply to this model."""
        fields = self._store.manifest.models[label].fields
        return [n for n, m in self.plan.variables.items() if not (fields and m.objection(fields))]

    def _after_answer(self) -> None:
        """Once there is no question left, plan the runs that the surveys have found."""
        for label, (source, found) in (
            {} if self._surveys.unanswered else self._surveys.conclude()
        ).items():
            self._journal.retry(label)
            self._add(label, runs_to_blocks(found.runs), source)
            self._tally["runs"] += len(found.failures)
            for run, why in found.failures.items():
                self._journal.fail(label, *run, why)
            self._remark(found.remarks + self._objections(label))
        self._store.tidy()  # No snapshot may be passed over before the manifest says so.
        self._journal.save()

    def _objections(self, label: str) -> list[str]:
        """For a model whose stored fields could not be checked with the sweep."""
        fields = self._store.manifest.models[label].fields
        found = {n: fields and m.objection(fields) for n, m in self.plan.measurements.items()}
        return [
            f'{name} is not measured for "{label}": {why}' for name, why in found.items() if why
        ]

    def _next(self, shortest: float, longest: float) -> Task | None:
        task = self._surveys.waiting.popleft() if self._surveys.waiting else None
        while task is None and (self._batches or self._slices):
            if self._batches:
                task = self._batches.popleft()
            else:
                task = self._slice(heapq.heappop(self._slices)[-1], shortest, longest)
        return task

    def _count(self, task: Task, change: int) -> None:
        super()._count(task, change)
        if not isinstance(task.order, Errand):
            run = task.subject[0]
            run.in_flight += change
            (self._running.add if run.in_flight else self._running.discard)(run)

    def _slice(self, run: Run, shortest: float, longest: float) -> Task | None:
        if run.to_simulate is None:
            self._begin(run)
        if run.failed or not (run.block.source and run.to_simulate):
            run.simulating = False
            return None
        # Slices that all ended at once would queue for the driver.
        wanted = run.slice_seconds if run.setbacks.suspect else max(run.slice_seconds, shortest)
        seconds = min(wanted, longest, self._slice_seconds) * self._random.uniform(0.75, 1)
        done = np.compress(self._store.results.done[run.all_times], self._store.manifest.axes.times)
        label = run.block.label
        passing = self._passing(run).intersection(run.to_simulate)
        variables = {name: self._store.manifest.variables[name] for name in self._variables(label)}
        order = SliceOrder(
            *self._basics(run, run.to_simulate),
            run.block.source.maker(run.value, run.seed),
            frozenset(run.damaged or ()).intersection(run.to_simulate),
            float(done.max(initial=-math.inf)),
            seconds,
            passing,
            self._meter(run, anew=True) if passing else None,
            Tags.of(variables if passing else {}),
        )
        return self._task(simulate, order, run, {})

    def _begin(self, run: Run) -> None:
        """Sort a run's times into those to simulate and those that only want measuring."""
        results, indices = self._store.results, run.block.result_index.items()
        done = results.done[run.all_times].tolist()
        lacking = results.lacking(run.all_times, self._variables(run.block.label))
        passing = self._passing(run)
        unmade = [t for t, i in indices if not done[i] or (lacking[i] and t in passing)]
        run.to_simulate = unmade if run.block.source else []
        stored = [t for t, i in indices if done[i] and lacking[i] and t not in passing]
        self._queue_batches(run, dict.fromkeys(stored))

    def _passing(self, run: Run) -> frozenset[float]:
        return run.passing(self._store.manifest.models[run.block.label].axes)

    def _meter(self, run: Run, *, anew: bool) -> Meter:
        """With the plan's further measurements, and with CID too if it is to measure `anew`."""
        label, stored = run.block.label, self._store.manifest.models[run.block.label]
        recipes = {name: recipe_of(self.plan.variables[name]) for name in self._variables(label)}
        return Meter(
            {"cid": Compression(), **recipes} if anew else recipes,
            {self.plan.control.name: run.value, "seed": run.seed},
            {"model": label, "kind": stored.kind, **stored.parameters},
        )

    def _basics(self, run: Run, times: Any) -> tuple[Any, str, RunFiles, dict[float, int]]:
        store, label = self._store, run.block.label
        files = RunFiles.of(store.root, label, store.manifest.models[label], run.value, run.seed)
        indices = {moment: run.block.snapshot_index[moment] for moment in times}
        return store.lease.path, __version__, files, indices

    def _task(self, function: Any, order: Any, run: Run, observed: Observed) -> Task:
        name = f"{function.__name__}-{run.block.label}", f"{run.value:g} seed={run.seed}"
        return Task(function, order, name, run.setbacks, (run, observed))

    def _queue_batches(self, run: Run, observed: Observed) -> None:
        if not observed:
            return
        times, stored = list(observed), self._store.manifest.models[run.block.label]
        meter = self._meter(run, anew=None not in observed.values())
        size = max(1, _BATCH_SITES // max(math.prod(f.shape) for f in stored.fields.values()))
        if any(isinstance(recipe, bytes | FilmRate) for recipe in meter.recipes.values()):
            size = min(size, _FUNCTION_BATCH)
        for start in range(0, len(times), size):
            share = {moment: observed[moment] for moment in times[start : start + size]}
            order = Batch(*self._basics(run, share), meter)
            self._batches.append(self._task(compress, order, run, share))

    def _queue_slice(self, run: Run) -> None:
        if run.to_simulate and not run.simulating:
            run.simulating = True
            left = self._costs.left(run)
            rank = (0, -math.inf) if left is None else (1, -left)
            heapq.heappush(self._slices, (rank, next(self._order), run))

    def _requeue(self, task: Task) -> None:
        if isinstance(task.order, Errand):
            self._surveys.waiting.appendleft(task)
        elif isinstance(task.order, SliceOrder):
            task.subject[0].simulating = False
            self._queue_slice(task.subject[0])
        elif not task.subject[0].failed:
            self._batches.appendleft(task)

    def _take(self, task: Task, report: Report) -> None:
        self._remark(report.remarks)
        if not isinstance(task.order, Errand):
            self.spent[task.subject[0].block.label, task.subject[0].value] += report.seconds
        if isinstance(task.order, SliceOrder):
            self._on_slice(task.subject[0], task.order, report)
        elif report.error:
            return
        elif isinstance(task.order, Batch):
            self._on_batch(task.subject[0], task.subject[1], report)
        else:
            self._surveys.record(task, report.answer)
            if not self._surveys.unanswered:
                self._after_answer()

    def _on_slice(self, run: Run, order: SliceOrder, report: Report) -> None:
        label = run.block.label
        if report.form and not self._store.manifest.models[label].form:
            self._store.learn(label, form=report.form)
            self._remark(self._objections(label))
        measured = order.passing.intersection(report.values)
        for moment in measured:
            self._store.results.record(
                run.point(moment), order.tags.take_off(report.values[moment])
            )
        self._queue_batches(run, {t: v for t, v in report.values.items() if t not in measured})
        settled = report.values.keys() | report.lost.keys()
        run.to_simulate = [moment for moment in run.to_simulate or () if moment not in settled]
        if not (report.error or run.failed):
            run.setbacks.clear()
            left = report.seconds_left if run.to_simulate else 0
            self._costs.learn(label, run, report.seconds, left)
            run.slice_seconds = task_queue.slice_after_success(
                run.slice_seconds, self._slice_seconds
            )
            run.simulating = False
            self._queue_slice(run)
        # A point that has its CID lacks only a further measurement, of which the user was told.
        lost = {
            t: why for t, why in report.lost.items() if not self._store.results.done[run.point(t)]
        }
        self._settle(run, len(measured) + len(report.lost) - len(lost), lost)

    def _on_batch(self, run: Run, observed: Observed, report: Report) -> None:
        results, label, lost = self._store.results, run.block.label, {}
        rebuildable = self._store.manifest.models[label].rebuildable
        self._store.learn(label, particles=report.particles)
        for moment, measured in report.values.items():
            results.record(run.point(moment), {**(observed[moment] or {}), **measured})
        if not run.simulating:  # Otherwise a slice may be failing.
            run.setbacks.clear()
        for moment, problem in report.damaged.items():
            run.damaged = run.damaged or Counter()
            run.damaged[moment] += 1
            if rebuildable:  # Otherwise its results are all that is left.
                results.forget(run.point(moment))
            if run.block.source and task_queue.allows_rebuild(run.damaged[moment]):
                run.to_simulate = sorted([*(run.to_simulate or ()), moment])
            else:
                way = "run its sweep to rebuild it" if rebuildable else _CANNOT_REBUILD
                lost[moment] = f"{problem}; {way}"
        self._settle(run, len(report.values), lost)
        self._queue_slice(run)

    def _settle(self, run: Run, done: int, lost: dict[float, str]) -> None:
        """Count snapshots that want no more work, and the run if they were its last."""
        run.missing -= done + len(lost)
        run.lost = run.lost or next(iter(lost.values()), "")
        self._tally["snapshots_done"] += done
        if (done or lost) and not run.missing and not run.failed:
            if run.lost:
                self._fail(run, run.lost)
            else:
                self._tally["runs_done"] += 1
                self._costs.drop(run.block.label, run)

    def _give_up(self, task: Task, why: str) -> None:
        if isinstance(task.order, Errand):
            self._take(task, Report(answer=CidflowError(why)))
        elif not task.subject[0].failed and task.subject[0].missing:
            self._fail(task.subject[0], why)

    def _fail(self, run: Run, why: str) -> None:
        run.failed = True
        self._costs.drop(run.block.label, run)
        self._journal.fail(run.block.label, run.value, run.seed, why)
