"""The handler of `simulate` tasks, each of which advances one run by one slice."""

import math
import random

import numpy as np

from cidflow.engine.handlers.base import RunSubject, RunTaskHandler, SweepState, snapshot_indices
from cidflow.engine.handlers.compress import CompressHandler
from cidflow.engine.meter import record_keys
from cidflow.engine.retry_policy import slice_after_success
from cidflow.engine.run_state import Run
from cidflow.engine.task_queue import SliceLimits, Task
from cidflow.engine.tasks import SliceSpec, TaskResult, simulate
from cidflow.sources.slice_context import SliceOutput, SliceRequest

SimulateTask = Task[SliceSpec, RunSubject, SliceOutput]


class SimulateHandler(RunTaskHandler[SliceSpec, SliceOutput]):
    """Gives each run its slices, and records the snapshots that they report."""

    def __init__(
        self, sweep: SweepState, compress: CompressHandler, max_slice_seconds: float
    ) -> None:
        super().__init__(sweep)
        self._compress = compress
        self._max_slice_seconds = max_slice_seconds
        self._random = random.Random()

    def next_task(self, limits: SliceLimits) -> SimulateTask | None:
        """Return the next slice. None is also returned when a run has queued `compress` tasks."""
        while not self._compress.waiting and (run := self._sweep.runs.pop_waiting()):
            if run.to_simulate is None:
                self._begin(run)
            if run.to_simulate and not run.failed:
                return self._make_slice(run, run.to_simulate, limits)
            run.has_slice = False
        return None

    def requeue(self, task: SimulateTask) -> None:
        task.subject.run.has_slice = False
        self._sweep.runs.queue_slice(task.subject.run)

    def accept(self, task: SimulateTask, result: TaskResult[SliceOutput]) -> None:
        run, sweep = task.subject.run, self._sweep
        output = result.output or SliceOutput()
        self._charge(run, result.seconds)
        sweep.journal.warn(output.warnings)
        if output.schema and not sweep.model(run.label).schema:
            sweep.store.learn(run.label, schema=output.schema)
            sweep.warn_of_unmeasurable(run.label)
        measured = self._record(run, output)

        reported = output.snapshots.keys() | output.lost.keys()
        run.to_simulate = [moment for moment in run.to_simulate or () if moment not in reported]
        if not (result.error or run.failed):
            run.retry_state.clear()
            seconds_left = output.seconds_left if run.to_simulate else 0
            sweep.runs.costs.learn(run.label, run, result.seconds, seconds_left)
            run.slice_seconds = slice_after_success(run.slice_seconds, self._max_slice_seconds)
            self.requeue(task)

        # A lost snapshot whose point is done lacks only an extra variable. The user was warned.
        done = sweep.store.results.done
        lost = {moment: why for moment, why in output.lost.items() if not done[run.point(moment)]}
        sweep.runs.finish_points(run, measured + len(output.lost) - len(lost), lost)

    def _record(self, run: Run, output: SliceOutput) -> int:
        """Record the measured snapshots and return their number. Queue the others for measuring."""
        store, unmeasured = self._sweep.store, {}
        store.learn(run.label, particles=output.particles)
        for moment, snapshot in output.snapshots.items():
            if snapshot.measured is None:
                unmeasured[moment] = snapshot.observables
            else:
                store.results.record(
                    run.point(moment), {**snapshot.observables, **snapshot.measured}
                )
        if output.measuring_is_slow:
            self._compress.slow_labels.add(run.label)
        self._compress.queue_new(run, unmeasured)
        return len(output.snapshots) - len(unmeasured)

    def _begin(self, run: Run) -> None:
        """Divide a run's unfinished times into those to simulate and those only to measure."""
        results = self._sweep.store.results
        done = results.done[run.all_times].tolist()
        incomplete = results.lacking(run.all_times, self._sweep.extra_variables(run.label))
        discarded = run.discarded_times(self._sweep.model(run.label).axes)
        to_simulate, to_measure = [], []
        for moment, index in run.group.result_index.items():
            if incomplete[index] and done[index] and moment not in discarded:
                to_measure.append(moment)
            elif incomplete[index]:
                to_simulate.append(moment)
        run.to_simulate = to_simulate if run.group.source else []
        self._compress.queue_extra_variables(run, to_measure)

    def _make_slice(self, run: Run, times: list[float], limits: SliceLimits) -> SimulateTask:
        sweep, source = self._sweep, run.group.source
        assert source is not None
        manifest = sweep.store.manifest
        done_times = np.compress(sweep.store.results.done[run.all_times], manifest.axes.times)
        discarded = run.discarded_times(sweep.model(run.label).axes).intersection(times)
        variables = {name: manifest.variables[name] for name in sweep.extra_variables(run.label)}
        request = SliceRequest(
            files=sweep.files(run),
            times=snapshot_indices(run, times),
            seconds=self._slice_length(run, limits),
            last_done_time=float(done_times.max(initial=-math.inf)),
            damaged=frozenset(run.times_damaged or ()).intersection(times),
            discarded=discarded,
            record_keys=record_keys(variables) if discarded else {},
            # If a measurement is what kills the workers, the run should still advance.
            defer_measuring=run.retry_state.suspect or run.label in self._compress.slow_labels,
        )
        spec = SliceSpec(
            lease=sweep.store.lease.path,
            run_slice=source.slice_function(run.value, run.seed),
            request=request,
            meter=sweep.meter(run, with_main_cid=True),
        )
        return self._make_task(simulate, spec, RunSubject(run, {}))

    def _slice_length(self, run: Run, limits: SliceLimits) -> float:
        seconds = run.slice_seconds
        if not run.retry_state.suspect:
            seconds = max(seconds, limits.shortest)
        # The lengths vary, because slices that all ended at once would queue for the driver.
        return min(seconds, limits.longest, self._max_slice_seconds) * self._random.uniform(0.75, 1)
