"""Detecting tasks that keep running out of memory, so that their sweep stops wasting batch jobs."""

from collections import Counter, OrderedDict
from typing import Generic, NamedTuple, TypeVar

from cidflow.core.errors import CidflowError

# A sweep ends after this many out-of-memory kills of one task group with no success in between.
_MAX_KILLS = 2
# A bound on memory use, since most workers die of other causes and are never looked up again.
_MAX_REMEMBERED_WORKERS = 10_000

_Driver = TypeVar("_Driver")


class _TaskGroup(NamedTuple, Generic[_Driver]):
    """The tasks of one driver that share the first part of their name."""

    driver: _Driver
    name: str


class OutOfMemoryTracker(Generic[_Driver]):
    """A count of the out-of-memory kills that each group of tasks has suffered in a row.

    The dispatcher learns at once that a task was lost with its worker, but learns the cause only
    when the batch system is next polled. So lost tasks are remembered by worker until then.

    A kill also takes the innocent tasks in the same job. Their groups are not blamed, because
    other tasks of those groups succeed between kills, which resets their counts.
    """

    def __init__(self) -> None:
        self._lost_by_worker: OrderedDict[str, set[_TaskGroup[_Driver]]] = OrderedDict()
        self._kills: Counter[_TaskGroup[_Driver]] = Counter()

    def record_lost_task(self, worker: str, driver: _Driver, group: str) -> None:
        """Record that a task of `group` was lost with `worker`, for a reason not yet known."""
        self._lost_by_worker.setdefault(worker, set()).add(_TaskGroup(driver, group))
        if len(self._lost_by_worker) > _MAX_REMEMBERED_WORKERS:
            self._lost_by_worker.popitem(last=False)

    def record_success(self, driver: _Driver, group: str) -> None:
        """Reset the count of `group`, since one of its tasks has fitted in memory."""
        self._kills.pop(_TaskGroup(driver, group), None)

    def record_kill(self, message: str, workers: set[str]) -> list[tuple[_Driver, CidflowError]]:
        """Count an out-of-memory kill of `workers` against the groups that lost tasks on them.

        Returns the drivers that should now stop, each with an error that begins with `message`.
        """
        groups: set[_TaskGroup[_Driver]] = set()
        for worker in workers:
            groups.update(self._lost_by_worker.pop(worker, ()))
        to_stop = []
        for group in groups:
            self._kills[group] += 1
            if self._kills[group] >= _MAX_KILLS:
                error = CidflowError(
                    f"{message} during {group.name}, as another had. "
                    "Raise `memory` in the cluster file; `--dry-run` forecasts what is needed"
                )
                to_stop.append((group.driver, error))
        return to_stop

    def forget(self, driver: _Driver) -> None:
        """Drop all records of a driver that has ended."""
        for groups in self._lost_by_worker.values():
            groups -= {group for group in groups if group.driver is driver}
        self._kills = Counter(
            {group: kills for group, kills in self._kills.items() if group.driver is not driver}
        )
