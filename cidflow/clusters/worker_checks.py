"""Which workers are fit for work: they answer, run our code, and can write where they must."""

import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any

from cidflow.core.errors import CidflowError
from cidflow.core.version import code_identifier

_FAILED_PROBES = 3
_FAILED_TASKS = 5
_FAILED_WORKERS = 3
_GRACE_SECONDS = 8.0  # If the trouble is the store's own, its driver has met it by then.
_CACHE_SECONDS = 150.0  # NFS goes on denying a new file for up to a minute, or more at some sites.


class WorkersUnavailableError(CidflowError):
    """The cluster is there, but cannot provide workers that are fit for the work."""

    def __init__(self, message: str, lease: Path | None = None) -> None:
        super().__init__(message)
        self.lease = lease
        """The lease of the only sweep that is affected, if there is just one."""


class StoreUnusableError(WorkersUnavailableError):
    """Workers could use the store before, and may be able to again."""


class Vetting:
    """A sweep is known by its lease, a file in its store."""

    def __init__(self) -> None:
        self.fit: dict[str, frozenset[Path]] = {}
        """The leases that each fit worker has seen."""
        self.full_scratch: dict[str, WorkersUnavailableError] = {}
        """The workers that get no tasks, because one ran out of temporary space there."""
        self.jobs_without_scratch = 0
        """How many batch jobs were replaced for that since a task last succeeded."""
        self._all_full_since = math.inf
        self.shortest_life = math.inf
        self._proven: set[Path | None] = set()
        self._silences: Counter[str] = Counter()
        self._blind: dict[tuple[str, Path], float] = {}
        self._failing: dict[tuple[str, Path, object], list[float]] = {}
        """Since when a worker has not seen a lease; and when its tasks failed, in a row."""
        self._strikes: dict[Path | None, list[float]] = {}
        """When workers were found unfit for a sweep, since it last got on."""
        self._unfit: dict[str, WorkersUnavailableError] = {}

    def due(self, workers: Collection[str], leases: frozenset[Path]) -> list[str]:
        """Forget the workers that have left, and list those that should be probed.

        A sweep whose own driver cannot use its store is not among the `leases`, and no worker is
        blamed for it.
        """
        self._blind = {k: v for k, v in self._blind.items() if k[0] in workers and k[1] in leases}
        self._failing = {
            k: v for k, v in self._failing.items() if k[0] in workers and k[1] in leases
        }
        self.fit = {worker: seen for worker, seen in self.fit.items() if worker in workers}
        self._unfit = {worker: why for worker, why in self._unfit.items() if worker in workers}
        self.full_scratch = {
            worker: error
            for worker, error in self.full_scratch.items()
            if worker in workers and error.lease in (None, *leases)
        }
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
            if version != code_identifier():
                found = f"cidflow {version}" if version else "no cidflow"
                why = (
                    f"has {found}, and this is cidflow {code_identifier()}; give all one "
                    "environment, and restart whatever was started before cidflow was last changed"
                )
                self._condemn(worker, f"on {host} {why}")
                continue
            blind = {Path(path): cached for path, cached in unseen.items()}
            seen, now = asked - blind.keys(), time.monotonic()
            if seen or not asked or worker in self.fit:
                self.fit[worker] = seen
                self._proven |= {None, *seen}
                self.shortest_life = min(self.shortest_life, lifetime or math.inf)
            for lease in seen:
                self._blind.pop((worker, lease), None)
            for lease in held & blind.keys():
                since = self._blind.setdefault((worker, lease), now)
                if now - since > (_CACHE_SECONDS if blind[lease] else _GRACE_SECONDS):
                    why = f"cannot see or write to {lease.parents[1]}; use a shared file system"
                    self._condemn(worker, f"on {host} {why}", lease)

    def note_unseen_lease(self, worker: str, lease: Path | None) -> None:
        """A task did not see its driver's lease, so the worker is probed again."""
        if lease is not None and worker in self.fit:
            self.fit[worker] -= {lease}

    def note_task(self, worker: str, lease: Path | None, kind: object, trouble: str | None) -> None:
        """A worker can also go bad later, as when its node loses the file system.

        Each `kind` of task counts on its own: a disk may still be read when writing fails.
        """
        if trouble is None:
            self.jobs_without_scratch = 0
        if lease is None or worker not in self.fit:
            return
        if trouble is None:
            self._failing.pop((worker, lease, kind), None)
            self._strikes.pop(lease, None)
        else:
            times = self._failing.setdefault((worker, lease, kind), [])
            times.append(time.monotonic())
            if len(times) >= _FAILED_TASKS and times[-1] - times[0] > _GRACE_SECONDS:
                self._condemn(worker, f"can no longer use {lease.parents[1]}: {trouble}", lease)

    def note_full_scratch(self, worker: str, lease: Path | None, trouble: str) -> None:
        """Set a worker aside for as long as the sweep of this `lease` runs."""
        error = WorkersUnavailableError(f"the worker {worker} cannot work: {trouble}", lease)
        self.full_scratch.setdefault(worker, error)

    def scratch_failure(self) -> WorkersUnavailableError | None:
        """Return an error once all workers have been set aside, and no other has come in time."""
        if not self.full_scratch or self.fit.keys() - self.full_scratch.keys():
            self._all_full_since = math.inf
            return None
        self._all_full_since = min(self._all_full_since, time.monotonic())
        if time.monotonic() - self._all_full_since <= _GRACE_SECONDS:
            return None
        self._all_full_since = math.inf
        return next(iter(self.full_scratch.values()))

    def rejects(self) -> Iterator[tuple[str, WorkersUnavailableError, bool]]:
        """Each unfit worker, once; why; and whether another in its place might do better."""
        while self._unfit:
            worker, error = self._unfit.popitem()
            strikes = len(self._strikes.get(error.lease, ()))
            yield worker, error, error.lease in self._proven and strikes < _FAILED_WORKERS

    def _condemn(self, worker: str, why: str, lease: Path | None = None) -> None:
        self.fit.pop(worker, None)
        kind = StoreUnusableError if lease and lease in self._proven else WorkersUnavailableError
        self._unfit[worker] = kind(f"the worker {worker} {why}", lease)
        if lease is not None:  # The workers of one node go bad together, and count once.
            strikes = self._strikes.setdefault(lease, [])
            if not strikes or time.monotonic() - strikes[-1] > _GRACE_SECONDS:
                strikes.append(time.monotonic())


def make_probe() -> Callable[..., Any]:
    """A nested function travels as code, and so runs on a worker that has no cidflow."""

    def probe(leases: list[str], dask_worker: Any) -> Any:
        import os
        import socket
        import sys

        try:
            from cidflow.core.version import code_identifier

            version: str | None = code_identifier()
        except ImportError:  # It has a release from before that function, or no cidflow.
            version = getattr(sys.modules.get("cidflow"), "__version__", None)

        def is_cached_miss(path: str) -> bool:
            """Whether a part of the path is denied by a look-up, and shown by a listing."""
            name = None
            while not os.path.lexists(path):
                path, name = os.path.split(path)
            try:
                return name in os.listdir(path)  # noqa: PTH208
            except OSError:
                return False

        unseen = {path: is_cached_miss(path) for path in leases if not os.access(path, os.W_OK)}
        return socket.gethostname(), version, unseen, dask_worker.lifetime

    return probe
