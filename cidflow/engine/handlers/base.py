"""What the handlers of `simulate` and `compress` tasks share: each task belongs to one run."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Generic

from cidflow.engine.journal import Journal
from cidflow.engine.meter import Meter, Recipe, recipe_of
from cidflow.engine.retry_policy import slice_after_death
from cidflow.engine.run_state import Run, RunTracker
from cidflow.engine.task_queue import Output, Spec, Task, TaskHandler
from cidflow.engine.tasks import TaskResult
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.run_files import RunFiles
from cidflow.store.writer import StoreWriter
from cidflow.sweep.measurements import Compression
from cidflow.sweep.plan import Plan


@dataclass(frozen=True)
class SweepState:
    """The plan that is being run, its store, and the state of its runs."""

    plan: Plan
    store: StoreWriter
    journal: Journal
    runs: RunTracker

    def model(self, label: str) -> StoredModel:
        """Return the model's current entry in the manifest."""
        return self.store.manifest.models[label]

    def extra_variables(self, label: str) -> list[str]:
        """Return the plan's variables beyond the main CID, as far as they apply to this model."""
        fields = self.model(label).fields
        return [
            name
            for name, measurement in self.plan.variables.items()
            if not (fields and measurement.incompatibility(fields))
        ]

    def warn_of_unmeasurable(self, label: str) -> None:
        """Warn of each measurement that does not apply to the model's stored fields."""
        if not (fields := self.model(label).fields):
            return
        for name, measurement in self.plan.measurements.items():
            if reason := measurement.incompatibility(fields):
                self.journal.warn([f'{name} is not measured for "{label}": {reason}'])

    def meter(self, run: Run, *, with_main_cid: bool) -> Meter:
        """Return a meter for the run's extra variables, and optionally for its main CID."""
        model, variables = self.model(run.label), self.plan.variables
        recipes: dict[str, Recipe] = {"cid": Compression()} if with_main_cid else {}
        for name in self.extra_variables(run.label):
            recipes[name] = recipe_of(variables[name])
        return Meter(
            recipes,
            coordinates={self.plan.control.name: run.value, "seed": run.seed},
            attributes={"model": run.label, "kind": model.kind, **model.parameters},
        )

    def files(self, run: Run) -> RunFiles:
        """Return the handle through which a worker reaches the run's files."""
        return RunFiles.of(self.store.root, run.label, self.model(run.label), run.value, run.seed)


@dataclass(frozen=True)
class RunSubject:
    """The subject of a task that works on one run."""

    run: Run
    observables: dict[float, dict[str, float]]
    """The observables, by time, that are to be recorded with the values that the task measures."""


class RunTaskHandler(TaskHandler[Spec, RunSubject, Output], Generic[Spec, Output]):
    """A handler whose tasks count toward a run's progress, cost and failures."""

    def __init__(self, sweep: SweepState) -> None:
        self._sweep = sweep

    def on_start(self, task: Task[Spec, RunSubject, Output]) -> None:
        self._sweep.runs.count_task(task.subject.run, 1)

    def on_return(self, task: Task[Spec, RunSubject, Output]) -> None:
        self._sweep.runs.count_task(task.subject.run, -1)

    def on_worker_death(self, task: Task[Spec, RunSubject, Output]) -> None:
        run = task.subject.run
        run.slice_seconds = slice_after_death(run.slice_seconds)

    def give_up(self, task: Task[Spec, RunSubject, Output], reason: str) -> None:
        self._sweep.runs.give_up(task.subject.run, reason)

    def _make_task(
        self, function: Callable[[Spec], TaskResult[Output]], spec: Spec, subject: RunSubject
    ) -> Task[Spec, RunSubject, Output]:
        run = subject.run
        return Task(
            function=function,
            spec=spec,
            name=(f"{function.__name__}-{run.label}", f"{run.value:g} seed={run.seed}"),
            retry_state=run.retry_state,
            subject=subject,
            handler=self,
        )

    def _charge(self, run: Run, seconds: float) -> None:
        self._sweep.runs.spent[run.label, run.value] += seconds


def snapshot_indices(run: Run, times: Iterable[float]) -> dict[float, int]:
    """Return the index in the store of the run's snapshot at each of these times."""
    return {moment: run.group.snapshot_index[moment] for moment in times}
