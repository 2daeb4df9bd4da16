"""The handler of `probe` tasks, which find the points of sources such as a tree of files.

All the probes of a plan run first. The store is then extended by all that they found at once,
because each extension rewrites its metadata.
"""

from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

from cidflow.core.errors import CidflowError
from cidflow.engine.handlers.base import SweepState
from cidflow.engine.retry_policy import RetryState
from cidflow.engine.task_queue import SliceLimits, Task, TaskHandler
from cidflow.engine.tasks import ProbeSpec, TaskResult, probe
from cidflow.sources.base import Discovery, DiscoveryResult
from cidflow.store.format.layout import source_folder


class ProbeKey(NamedTuple):
    """Identifies one probe of one model's discovery."""

    label: str
    number: int


ProbeTask = Task[ProbeSpec, ProbeKey, Any]


class DiscoveryHandler(TaskHandler[ProbeSpec, ProbeKey, Any]):
    """Runs the probes of all discoveries, and calls `on_complete` after the last has returned."""

    def __init__(self, sweep: SweepState, on_complete: Callable[[], None]) -> None:
        self.discoveries: dict[str, Discovery] = {}
        self._store, self._on_complete = sweep.store, on_complete
        self._waiting: deque[ProbeTask] = deque()
        self._answers: dict[ProbeKey, Any] = {}
        parts = sweep.plan.parts
        for part in parts:
            if part.source.discovers_points:
                family = [
                    sweep.model(other.label) for other in parts if other.family == part.family
                ]
                folder = source_folder(sweep.store.root, part.label)
                self._add(
                    part.label, part.source.discovery(sweep.model(part.label), folder, family)
                )
        self.total = len(self._waiting)

    @property
    def unanswered(self) -> int:
        """The number of probes that have not returned."""
        return self.total - len(self._answers)

    def extend_store(self) -> dict[str, DiscoveryResult]:
        """Extend the store by the points that were found, and return each label's result."""
        results = {}
        for label, discovery in self.discoveries.items():
            answers = [self._answers[ProbeKey(label, n)] for n in range(len(discovery.probes))]
            results[label] = discovery.conclude(answers)
        if results:
            self._store.revise(
                {
                    label: (result.schema, result.runs, result.withdrawn)
                    for label, result in results.items()
                }
            )
        return results

    def next_task(self, limits: SliceLimits) -> ProbeTask | None:
        return self._waiting.popleft() if self._waiting else None

    def requeue(self, task: ProbeTask) -> None:
        self._waiting.appendleft(task)

    def accept(self, task: ProbeTask, result: TaskResult[Any]) -> None:
        if not result.error:
            self._record(task.subject, result.output)

    def give_up(self, task: ProbeTask, reason: str) -> None:
        self._record(task.subject, CidflowError(reason))

    def _add(self, label: str, discovery: Discovery) -> None:
        self.discoveries[label] = discovery
        for number, function in enumerate(discovery.probes):
            task = Task(
                function=probe,
                spec=ProbeSpec(lease=self._store.lease.path, probe=function),
                name=(f"survey-{label}", str(number)),
                retry_state=RetryState(),
                subject=ProbeKey(label, number),
                handler=self,
            )
            self._waiting.append(task)

    def _record(self, key: ProbeKey, answer: Any) -> None:
        self._answers[key] = answer
        if not self.unanswered:
            self._on_complete()
