"""A queue that hands out tasks and retries those that fail. It knows nothing of Dask.

The queue treats all tasks alike. Whatever is particular to one kind of task is in that kind's
`TaskHandler`.
"""

import heapq
import itertools
import logging
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cidflow.engine.retry_policy import MAX_RETRY_DELAY_SECONDS, RetryState
from cidflow.engine.tasks import TaskResult, TaskSpec
from cidflow.progress.tally import Progress

logger = logging.getLogger(__name__)

Spec = TypeVar("Spec", bound=TaskSpec)
Subject = TypeVar("Subject")
Output = TypeVar("Output")


@dataclass(frozen=True, eq=False)
class Task(Generic[Spec, Subject, Output]):
    """A unit of work. Only its function and its spec are sent to a worker."""

    function: Callable[[Spec], TaskResult[Output]]
    spec: Spec
    name: tuple[str, str]
    """The group and the member, as Dask's dashboard shows them."""
    retry_state: RetryState
    subject: Subject
    """What the handler needs to know when the task returns, such as its run."""
    handler: "TaskHandler[Spec, Subject, Output]"

    def __str__(self) -> str:
        return " ".join(self.name)


AnyTask = Task[Any, Any, Any]


@dataclass(frozen=True)
class SliceLimits:
    """The range of slice lengths, in seconds, that suits the cluster at this moment."""

    shortest: float = 0.0
    longest: float = math.inf


class TaskHandler(ABC, Generic[Spec, Subject, Output]):
    """The driver's side of one kind of task."""

    @abstractmethod
    def next_task(self, limits: SliceLimits) -> Task[Spec, Subject, Output] | None:
        """Return the most urgent task of this kind, or None if none is waiting."""

    @abstractmethod
    def requeue(self, task: Task[Spec, Subject, Output]) -> None:
        """Take back a task whose work is still to be done."""

    @abstractmethod
    def accept(self, task: Task[Spec, Subject, Output], result: TaskResult[Output]) -> None:
        """Apply what a task achieved. A task that raised may have achieved something first."""

    @abstractmethod
    def give_up(self, task: Task[Spec, Subject, Output], reason: str) -> None:
        """Record that a task has failed too often to be tried again."""

    def on_start(self, task: Task[Spec, Subject, Output]) -> None:
        """Note that a task has been handed out."""

    def on_return(self, task: Task[Spec, Subject, Output]) -> None:
        """Note that a task is no longer out, whatever became of it."""

    def on_worker_death(self, task: Task[Spec, Subject, Output]) -> None:
        """Note that a task was lost with its worker, before it is retried or given up."""


class TaskQueue(ABC):
    """Hands out the tasks of some handlers. An earlier handler's tasks go first."""

    def __init__(self, handlers: Sequence[TaskHandler[Any, Any, Any]]) -> None:
        self.in_flight = 0
        """The number of tasks that have been handed out and have not returned."""
        self._handlers = handlers
        self._delayed: list[tuple[float, int, AnyTask]] = []
        self._tiebreaker = itertools.count()
        self._random = random.Random()

    @property
    @abstractmethod
    def unfinished(self) -> int:
        """The number of workers that the remaining work could keep busy."""

    @abstractmethod
    def progress(self) -> Progress:
        """Return the counts of finished and remaining work."""

    @property
    def finished(self) -> bool:
        """Whether all the work is done or given up."""
        return not (self.unfinished or self.in_flight)

    def next_task(self, shortest: float = 0.0, longest: float = math.inf) -> AnyTask | None:
        """Return the most urgent task, or None if every task must wait.

        `shortest` and `longest` bound the length of a slice, in seconds.
        """
        while self._delayed and self._delayed[0][0] < time.monotonic():
            _, _, due = heapq.heappop(self._delayed)
            due.handler.requeue(due)
        limits = SliceLimits(shortest, longest)
        for handler in self._handlers:
            if (task := handler.next_task(limits)) is not None:
                self.in_flight += 1
                handler.on_start(task)
                logger.debug("task %s is ready", task)
                return task
        return None

    def put_back(self, task: AnyTask) -> None:
        """Take back a task that was handed out but never started."""
        self._count_return(task)
        task.handler.requeue(task)

    def on_result(self, task: AnyTask, result: TaskResult[Any]) -> None:
        """Apply a task's result, and retry or give up the task if it failed."""
        if result.interrupted:
            self.on_death(task, 1)
            return
        self._count_return(task)
        if result.unfit:  # The worker is at fault, so this does not count as an attempt.
            logger.info("task %s will be retried; worker %s: %s", task, result.worker, result.unfit)
            self._retry(task)
            return
        task.handler.accept(task, result)
        if result.error is None:
            logger.info("task %s took %.2f s on %s", task, result.seconds, result.worker)
        elif task.retry_state.allows_retry_after_error():
            logger.info("task %s failed and will be retried: %s", task, result.error.rstrip())
            self._retry(task)
        else:
            logger.info("task %s failed and is given up: %s", task, result.error.rstrip())
            task.handler.give_up(task, result.error)

    def on_death(self, task: AnyTask, worker_deaths: int) -> None:
        """Retry or give up a task that was lost after this many workers died while running it."""
        task.handler.on_worker_death(task)
        self._count_return(task)
        if task.retry_state.allows_retry_after_death(worker_deaths):
            logger.info("task %s was lost with its worker and will be retried", task)
            self._retry(task)
            return
        logger.info("task %s was lost with its worker too often and is given up", task)
        task.handler.give_up(
            task,
            f"Its worker died {task.retry_state.worker_deaths} times in a row "
            f"during {task.name[0]}, "
            "with no traceback. It may need more memory than a worker has, crash the process, "
            "hold the GIL for longer than Dask's worker-ttl, "
            "or go for longer than a job's walltime with no chance to save.",
        )

    def _count_return(self, task: AnyTask) -> None:
        self.in_flight -= 1
        task.handler.on_return(task)

    def _retry(self, task: AnyTask) -> None:
        due = time.monotonic() + self._random.uniform(0, MAX_RETRY_DELAY_SECONDS)
        heapq.heappush(self._delayed, (due, next(self._tiebreaker), task))
