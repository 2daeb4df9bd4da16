"""The queue of one plan's tasks. It turns the plan into runs, and leaves the rest to handlers."""

from collections.abc import MutableMapping, Sequence
from typing import Any

from cidflow.core.axes import Axes, runs_to_blocks
from cidflow.engine.errors import DiskFullError
from cidflow.engine.handlers.base import SweepState
from cidflow.engine.handlers.compress import CompressHandler
from cidflow.engine.handlers.discovery import DiscoveryHandler
from cidflow.engine.handlers.simulate import SimulateHandler
from cidflow.engine.journal import Journal
from cidflow.engine.retention_applier import RetentionApplier
from cidflow.engine.retry_policy import FIRST_SLICE_SECONDS
from cidflow.engine.run_state import RunTracker
from cidflow.engine.task_queue import AnyTask, TaskQueue
from cidflow.engine.tasks import TaskResult
from cidflow.progress.tally import Progress
from cidflow.sources.base import Source
from cidflow.store.status_files import Failure
from cidflow.store.writer import StoreWriter
from cidflow.sweep.plan import Plan


class Schedule(TaskQueue):
    """Hands out the tasks that a store needs for a plan, and records their results in the store.

    Probes go first, then the measuring of stored snapshots, then slices.
    """

    def __init__(
        self, plan: Plan, store: StoreWriter, slice_seconds: float, journal: Journal
    ) -> None:
        self.plan = plan
        self._store, self._journal = store, journal
        self._runs = RunTracker(store, journal)
        self._sweep = SweepState(plan, store, journal, self._runs)
        self._retention = RetentionApplier(store, plan.keep)
        self._first_slice_seconds = min(FIRST_SLICE_SECONDS, slice_seconds)
        self._discovery = DiscoveryHandler(self._sweep, on_complete=self._after_discovery)
        self._compress = CompressHandler(self._sweep)
        simulate = SimulateHandler(self._sweep, self._compress, slice_seconds)
        # A run's first turn may yield only batches to measure, so that handler is asked again.
        super().__init__([self._discovery, self._compress, simulate, self._compress])

        journal.warn(store.warnings)
        for part in plan.parts:
            if not part.source.discovers_points:
                due = (part.axes,) if part.due is None else part.due
                store.request(part.label, due, part.skipped, part.axes)
                self._add_runs(part.label, due, part.source)
        for label in plan.stored:
            self._add_runs(label, [self._sweep.model(label).axes], source=None)
        if self.unfinished:
            journal.begin()
        for part in plan.parts:
            # An older store may lack a field that the model has gained since.
            if not part.source.fields.keys() <= self._sweep.model(part.label).fields.keys():
                self._sweep.warn_of_unmeasurable(part.label)
        if self._discovery.unanswered:
            self._commit_plan()
        else:
            self._after_discovery()

    @property
    def failures(self) -> list[Failure]:
        """The runs that this driver has given up."""
        return self._journal.failures

    @property
    def spent(self) -> MutableMapping[tuple[str, float], float]:
        """The core-seconds used for each label and value, until a steered sweep collects them."""
        return self._runs.spent

    @property
    def unfinished(self) -> int:
        return self._runs.unfinished + self._discovery.unanswered

    @property
    def finished(self) -> bool:
        return super().finished and not self._compress.waiting

    def progress(self) -> Progress:
        discovery, notice = self._discovery, self.plan.notice
        if discovery.unanswered:
            answered = discovery.total - discovery.unanswered
            notice = f"looking at files: {answered:,} of {discovery.total:,}"
        return self._runs.progress(notice)

    def on_result(self, task: AnyTask, result: TaskResult[Any]) -> None:
        if result.disk_full:
            self._count_return(task)
            raise DiskFullError(self._store.root)
        super().on_result(task, result)

    def save(self) -> None:
        """Write the results, the failures and the warnings so far."""
        self._store.flush()
        self._journal.save()

    def close(self) -> None:
        """Delete the snapshots that are no longer to be kept, and save."""
        self._retention.end()
        self.save()

    def _add_runs(self, label: str, blocks: Sequence[Axes], source: Source | None) -> None:
        """Queue a model's unfinished runs. Without a source, they are only to be measured."""
        discarded = self._retention.begin(label, blocks if source else ())
        model = self._sweep.model(label)
        if source and model.rebuildable:
            self._store.results.forget_incomplete(label, model, blocks)
        variables = self._sweep.extra_variables(label)
        self._journal.warn(self._retention.warnings(label, blocks, variables, source is not None))
        for axes in blocks:
            self._runs.add_block(
                label,
                axes,
                source=source,
                variables=variables,
                discarded=discarded,
                slice_seconds=self._first_slice_seconds,
            )

    def _after_discovery(self) -> None:
        """Queue the runs that the probes have found."""
        for label, result in self._discovery.extend_store().items():
            source = self._discovery.discoveries[label].commit()
            self._journal.retry(label)
            self._add_runs(label, runs_to_blocks(result.runs), source)
            self._runs.add_failed(label, result.failures)
            self._journal.warn(result.warnings)
            self._sweep.warn_of_unmeasurable(label)
        self._commit_plan()

    def _commit_plan(self) -> None:
        """Write the manifest, which must list a snapshot as discarded before a task omits it."""
        self._store.delete_discarded_snapshots()
        self._journal.save()
