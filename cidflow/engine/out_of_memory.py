"""Work that keeps running out of memory ends its sweep, since every try costs a job."""

from collections import Counter, OrderedDict
from collections.abc import Iterator
from typing import Generic, TypeVar

from cidflow.core.errors import CidflowError

_KILLS = 2
_REMEMBERED_DEATHS = 10_000

_Owner = TypeVar("_Owner")


class Starving(Generic[_Owner]):
    """A task's death is heard of at once, and its cause only when the batch system is asked.

    A kill also takes the other tasks of its job, but tasks like those get through in between.
    """

    def __init__(self) -> None:
        self._deaths: OrderedDict[str, set[tuple[_Owner, str]]] = OrderedDict()
        self._kills: Counter[tuple[_Owner, str]] = Counter()

    def note_death(self, worker: str, owner: _Owner, group: str) -> None:
        self._deaths.setdefault(worker, set()).add((owner, group))
        if len(self._deaths) > _REMEMBERED_DEATHS:
            self._deaths.popitem(last=False)

    def note_success(self, owner: _Owner, group: str) -> None:
        self._kills.pop((owner, group), None)

    def forget(self, owner: _Owner) -> None:
        for works in self._deaths.values():
            works -= {work for work in works if work[0] is owner}
        self._kills = Counter({k: n for k, n in self._kills.items() if k[0] is not owner})

    def hopeless(self, why: str, workers: set[str]) -> Iterator[tuple[_Owner, CidflowError]]:
        """Take in a kill. Yields the owners that should stop for it."""
        for work in set().union(*(self._deaths.pop(worker, ()) for worker in workers)):
            self._kills[work] += 1
            if self._kills[work] >= _KILLS:
                advice = "Raise `memory` in the cluster file; `--dry-run` forecasts what is needed"
                yield work[0], CidflowError(f"{why} during {work[1]}, as another had. {advice}")
