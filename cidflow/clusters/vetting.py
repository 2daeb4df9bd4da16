"""Which workers are fit for work: they answer, run our version, and can write to the store."""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from cidflow.core.errors import CidflowError
from cidflow.core.version import __version__

_FAILED_PROBES = 3
_FAILED_TASKS = 5


class WorkersUnavailable(CidflowError):
    """The cluster is there, but cannot provide workers that are fit for the work."""

    def __init__(self, message: str, lease: Path | None = None) -> None:
        super().__init__(message)
        self.lease = lease
        """The lease of the only sweep that is affected, if there is just one."""


class Vetting:
    """A sweep is known by its lease, a file in its store."""

    def __init__(self) -> None:
        self.fit: dict[str, frozenset[Path]] = {}
        """The leases that each fit worker has seen."""
        self.shortest_life = math.inf
        self._proven: set[Path | None] = set()
        self._silences: Counter[str] = Counter()
        self._failures: Counter[str] = Counter()
        self._unfit: dict[str, WorkersUnavailable] = {}

    def due(self, workers: Collection[str], leases: frozenset[Path]) -> list[str]:
        """Forget the workers that have left, and list those that should be probed."""
        self.fit = {worker: seen for worker, seen in self.fit.items() if worker in workers}
        self._unfit = {worker: why for worker, why in self._unfit.items() if worker in workers}
        return [w for w in workers if w not in self.fit or not self.fit[w] >= leases]

    def judge(self, answers: dict[str, Any], asked: frozenset[Path], held: frozenset[Path]) -> None:
        """Take in the answers to a probe for the leases `asked`, of which `held` still stand."""
        for worker, answer in answers.items():
            if isinstance(answer, BaseException):
                self._silences[worker] += 1
                if self._silences[worker] >= _FAILED_PROBES:
                    self._condemn(worker, f"connects, but cannot be reached or used: {answer!r}")
                continue
            host, version, unseen, lifetime = answer
            if version != __version__:
                found = f"cidflow {version}" if version else "no cidflow"
                why = f"has {found}, and this is cidflow {__version__}; give all one environment"
                self._condemn(worker, f"on {host} {why}")
            elif blind := held.intersection(map(Path, unseen)):
                why = f"cannot see or write to {min(blind).parents[1]}; use a shared file system"
                self._condemn(worker, f"on {host} {why}", min(blind))
            else:
                self.fit[worker] = asked
                self._proven |= {None, *asked}
                self.shortest_life = min(self.shortest_life, lifetime or math.inf)

    def note_task(self, worker: str, lease: Path | None, trouble: str | None) -> None:
        """A worker can also go bad later, as when its node loses the file system."""
        self._failures[worker] = self._failures[worker] + 1 if trouble else 0
        if self._failures[worker] >= _FAILED_TASKS and worker in self.fit and lease:
            self._condemn(worker, f"can no longer use {lease.parents[1]}: {trouble}", lease)

    def rejects(self) -> Iterator[tuple[str, WorkersUnavailable, bool]]:
        """Each unfit worker, once; why; and whether others have been fit in the same respect."""
        while self._unfit:
            worker, error = self._unfit.popitem()
            yield worker, error, error.lease in self._proven

    def _condemn(self, worker: str, why: str, lease: Path | None = None) -> None:
        self.fit.pop(worker, None)
        self._unfit[worker] = WorkersUnavailable(f"the worker {worker} {why}", lease)


def make_probe() -> Callable[..., Any]:
    """A nested function travels as code, and so runs on a worker that has no cidflow."""

    def probe(leases: list[str], dask_worker: Any) -> Any:
        import os
        import socket

        try:
            version = __import__("cidflow").__version__
        except (ImportError, AttributeError):
            version = None
        unseen = [path for path in leases if not os.access(path, os.W_OK)]
        return socket.gethostname(), version, unseen, dask_worker.lifetime

    return probe
