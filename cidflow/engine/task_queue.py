"""What to do after a task has gone wrong, and how long a run's slices are.

These are the rules alone. They know nothing of queues, clusters or stores.

A queue of tasks, which retries those that go wrong. It knows nothing of Dask.
"""

import heapq
import itertools
import math
import random
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from cidflow.engine.tasks import Report
from cidflow.progress.tally import Progress

ATTEMPTS = 3
_DEATHS = 8

FIRST_SLICE_SECONDS = 2.0  # Short, to learn early what each run costs.
_SHORTEST_SLICE_SECONDS = 0.05


@dataclass(slots=True)
class RetryState:
    """Those of one run, or of any other piece of work, since it last got on."""

    errors: int = 0
    kills: int = 0
    """Tasks that were lost with their workers."""
    deaths: int = 0
    """Workers that died in those; a cluster may itself try a task on several."""

    @property
    def suspect(self) -> bool:
        """Whether this work may be what killed a worker, and so must travel alone."""
        return self.kills > 0

    def allows_retry_after_error(self) -> bool:
        self.errors += 1
        return self.errors < ATTEMPTS

    def allows_retry_after_death(self, deaths: int) -> bool:
        """Most deaths are none of the work's doing, so it takes many in a row to give it up."""
        self.kills, self.deaths = self.kills + 1, self.deaths + deaths
        return self.deaths < _DEATHS or self.kills < ATTEMPTS

    def clear(self) -> None:
        self.errors = self.kills = self.deaths = 0


def slice_after_success(seconds: float, limit: float) -> float:
    return min(4 * seconds, limit)


def slice_after_death(seconds: float) -> float:
    """Much shorter, so that a run gets on even where workers never live long."""
    return max(seconds / 8, min(_SHORTEST_SLICE_SECONDS, seconds))


def allows_rebuild(times_damaged: int) -> bool:
    """A snapshot that is damaged again and again will not mend."""
    return times_damaged <= ATTEMPTS


@dataclass(frozen=True, eq=False)
class Task:
    function: Callable[[Any], Report]
    order: Any
    name: tuple[str, str]
    """As Dask's dashboard shows it: the group, then the member."""
    setbacks: RetryState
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
