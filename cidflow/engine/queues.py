"""A queue of tasks, which retries those that go wrong. It knows nothing of Dask."""

import heapq
import itertools
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cidflow.engine.rules import Setbacks
from cidflow.engine.tasks import Report
from cidflow.progress.tally import Progress


@dataclass(frozen=True, eq=False)
class Task:
    function: Callable[[Any], Report]
    order: Any
    name: tuple[str, str]
    """As Dask's dashboard shows it: the group, then the member."""
    setbacks: Setbacks
    subject: Any
    """Whatever its queue needs to know when it returns."""


class TaskQueue(ABC):
    def __init__(self) -> None:
        self.in_flight = 0
        self._delayed: list[tuple[float, int, Task]] = []
        self._order = itertools.count()
        self._random = random.Random()

    @property
    @abstractmethod
    def unfinished(self) -> int:
        """How many workers it could keep busy."""

    @abstractmethod
    def progress(self) -> Progress: ...

    @property
    def finished(self) -> bool:
        return not (self.unfinished or self.in_flight)

    def next_task(self, shortest: float = 0.0, longest: float = math.inf) -> Task | None:
        """The most urgent task, with a slice within these seconds; None if all must wait."""
        while self._delayed and self._delayed[0][0] < time.monotonic():
            self._requeue(heapq.heappop(self._delayed)[-1])
        if task := self._next(shortest, longest):
            self._count(task, 1)
        return task

    def put_back(self, task: Task) -> None:
        """Return a task that was never started."""
        self._count(task, -1)
        self._requeue(task)

    def on_report(self, task: Task, report: Report) -> None:
        if report.interrupted:
            self.on_death(task, 1)
            return
        self._count(task, -1)
        if not report.unfit:
            self._take(task, report)
        if report.unfit or (report.error and task.setbacks.allows_retry_after_error()):
            self._retry(task)
        elif report.error:
            self._give_up(task, report.error)

    def on_death(self, task: Task, deaths: int) -> None:
        """The task was lost with its worker, `deaths` times over."""
        self._count(task, -1)
        if task.setbacks.allows_retry_after_death(deaths):
            self._retry(task)
        else:
            self._give_up(
                task,
                f"Its worker died {task.setbacks.deaths} times in a row during {task.name[0]}, "
                "with no traceback. It may need more memory than a worker has, crash the process, "
                "hold the GIL for longer than Dask's worker-ttl, "
                "or go for longer than a job's walltime with no chance to save.",
            )

    @abstractmethod
    def _next(self, shortest: float, longest: float) -> Task | None: ...

    @abstractmethod
    def _requeue(self, task: Task) -> None: ...

    @abstractmethod
    def _take(self, task: Task, report: Report) -> None:
        """Use what the task achieved, which may be something even if it then failed."""

    @abstractmethod
    def _give_up(self, task: Task, why: str) -> None: ...

    def _count(self, task: Task, change: int) -> None:
        self.in_flight += change

    def _retry(self, task: Task) -> None:
        # A random pause parts a run that kills workers from those that it took down with it.
        pause = self._random.uniform(0, 0.5)
        heapq.heappush(self._delayed, (time.monotonic() + pause, next(self._order), task))
