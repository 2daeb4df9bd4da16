"""The handler of `compress` tasks, which measure snapshots that are already in the store.

A new snapshot is normally measured by the `simulate` task that makes it. These tasks serve the
rest: snapshots from an earlier sweep, and measurements that are too slow to hold up a run.
"""

import math
from collections import Counter, deque
from collections.abc import Mapping, Sequence

from cidflow.engine.handlers.base import RunSubject, RunTaskHandler, SweepState, snapshot_indices
from cidflow.engine.meter import Meter
from cidflow.engine.retry_policy import allows_rebuild
from cidflow.engine.run_state import Run
from cidflow.engine.task_queue import SliceLimits, Task
from cidflow.engine.tasks import BatchOutput, BatchSpec, TaskResult, compress
from cidflow.sources.slice_context import SLOW_MEASUREMENT_SECONDS
from cidflow.store.segments import BROKEN_RUN_ADVICE
from cidflow.sweep.measurements import FilmRate

_MAX_BATCH_SITES = 2**25
_MAX_SLOW_BATCH_SNAPSHOTS = 4  # A user's function may take any time, and a kill loses a batch.

CompressTask = Task[BatchSpec, RunSubject, BatchOutput]


class CompressHandler(RunTaskHandler[BatchSpec, BatchOutput]):
    """Groups stored snapshots into batches, and records what is measured of them."""

    def __init__(self, sweep: SweepState) -> None:
        super().__init__(sweep)
        self.waiting: deque[CompressTask] = deque()
        self.slow_labels: set[str] = set()
        """The models whose kept snapshots are too slow to measure within a slice."""

    def queue_new(self, run: Run, observables: Mapping[float, dict[str, float]]) -> None:
        """Queue snapshots that have no result yet, given with their observables by time."""
        if observables:
            meter = self._sweep.meter(run, with_main_cid=True)
            self._queue(RunSubject(run, dict(observables)), list(observables), meter)

    def queue_extra_variables(self, run: Run, times: Sequence[float]) -> None:
        """Queue snapshots that have their main CID, and lack only some extra variables."""
        if times:
            self._queue(RunSubject(run, {}), times, self._sweep.meter(run, with_main_cid=False))

    def next_task(self, limits: SliceLimits) -> CompressTask | None:
        return self.waiting.popleft() if self.waiting else None

    def requeue(self, task: CompressTask) -> None:
        if not task.subject.run.failed:
            self.waiting.appendleft(task)

    def accept(self, task: CompressTask, result: TaskResult[BatchOutput]) -> None:
        run, output, store = task.subject.run, result.output, self._sweep.store
        self._charge(run, result.seconds)
        if output is None or result.error:  # The whole batch is tried again.
            return
        if result.seconds < SLOW_MEASUREMENT_SECONDS * len(output.measured) / 2:
            self.slow_labels.discard(run.label)  # It was slow only once, as for a first import.
        store.learn(run.label, particles=output.particles)
        for moment, measured in output.measured.items():
            observables = task.subject.observables.get(moment, {})
            store.results.record(run.point(moment), {**observables, **measured})
        if not run.has_slice:  # Otherwise the failures may be those of its slices.
            run.retry_state.clear()
        lost = {}
        for moment, problem in output.damaged.items():
            if advice := self._rebuild(run, moment):
                lost[moment] = f"{problem}; {advice}"
        self._sweep.runs.finish_points(run, len(output.measured), lost)
        self._sweep.runs.queue_slice(run)

    def _queue(self, subject: RunSubject, times: Sequence[float], meter: Meter) -> None:
        run = subject.run
        fields = self._sweep.model(run.label).fields.values()
        size = max(1, _MAX_BATCH_SITES // max(math.prod(field.shape) for field in fields))
        has_film = any(isinstance(recipe, FilmRate) for recipe in meter.recipes.values())
        if meter.has_user_function or has_film:
            size = min(size, _MAX_SLOW_BATCH_SNAPSHOTS)
        for start in range(0, len(times), size):
            spec = BatchSpec(
                lease=self._sweep.store.lease.path,
                files=self._sweep.files(run),
                times=snapshot_indices(run, times[start : start + size]),
                meter=meter,
            )
            self.waiting.append(self._make_task(compress, spec, subject))

    def _rebuild(self, run: Run, moment: float) -> str | None:
        """Have a damaged snapshot made again. If that is not possible, return advice instead."""
        rebuildable = self._sweep.model(run.label).rebuildable
        if run.times_damaged is None:
            run.times_damaged = Counter()
        run.times_damaged[moment] += 1
        if rebuildable:  # Otherwise the result is all that is left of the snapshot.
            self._sweep.store.results.forget(run.point(moment))
        if run.group.source and allows_rebuild(run.times_damaged[moment]):
            run.to_simulate = sorted([*(run.to_simulate or ()), moment])
            return None
        if rebuildable:
            return "run its sweep to rebuild it"
        return f"a program cannot make it again. To finish the run, {BROKEN_RUN_ADVICE}"
