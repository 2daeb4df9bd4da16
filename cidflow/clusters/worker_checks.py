"""Deciding which workers may take tasks.

A usable worker responds, runs the same code as the driver, can write to the sweep's store and has
temporary space. `WorkerHealth` collects the evidence, which comes from a probe that is run on each
new worker and from the results of tasks. A sweep is identified by its lease, a file in its store.
"""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from cidflow.core.errors import CidflowError
from cidflow.core.version import code_identifier

logger = logging.getLogger(__name__)

# A worker is rejected after this many probes that raised,
_MAX_FAILED_PROBES = 3
# or after this many tasks of one kind in a row that could not use the store.
_MAX_FAILED_TASKS = 5
# Replacing workers stops after this many incidents for one sweep with no successful task between.
_MAX_INCIDENTS = 3
# Rejections this close together are one incident, since the workers of a node fail together.
_INCIDENT_SECONDS = 8.0
# How long a worker may fail to use a store. If the store itself is at fault, its driver has
# noticed by then.
_STORE_GRACE_SECONDS = 8.0
# The same, where a cache hides the lease. NFS goes on denying a new file for up to a minute, or
# more at some sites.
_STALE_CACHE_GRACE_SECONDS = 150.0
# How long to wait for another worker once the scratch space of all the present ones is full.
_SCRATCH_GRACE_SECONDS = 8.0


class WorkersUnavailableError(CidflowError):
    """The cluster is reachable, but cannot provide usable workers."""

    def __init__(self, message: str, lease: Path | None = None) -> None:
        super().__init__(message)
        self.lease = lease
        """The lease of the only sweep that is affected, or None if all are."""


class StoreUnusableError(WorkersUnavailableError):
    """Workers cannot use a store now. They could before, and may be able to again."""


class Rejection(NamedTuple):
    """A worker that must not take tasks, and the reason."""

    worker: str
    error: WorkersUnavailableError
    is_replaceable: bool
    """Whether another worker in its place might do better."""


class _ProbeReply(NamedTuple):
    """The plain tuple that the probe returns, with names for its items."""

    host: str
    code: str | None
    """The identifier of the worker's cidflow, or None if it has none."""
    unusable_leases: dict[str, bool]
    """The leases that the worker cannot write to, each with whether a stale cache hides it."""
    lifetime: float | None
    """The worker's ``--lifetime``, in seconds."""


class _WorkerAndLease(NamedTuple):
    worker: str
    lease: Path


class _TaskStream(NamedTuple):
    """The tasks of one kind that one worker runs for one sweep."""

    worker: str
    lease: Path
    kind: object


class WorkerHealth:
    """What is known about the usability of each worker, by its address."""

    def __init__(self) -> None:
        self.verified: dict[str, frozenset[Path]] = {}
        """The workers that passed the probe, each with the leases that it can see."""
        self.full_scratch: dict[str, WorkersUnavailableError] = {}
        """The workers that get no tasks, because a task ran out of temporary space there."""
        self.jobs_replaced_for_scratch = 0
        """How many batch jobs were replaced for full scratch space since a task last succeeded."""
        self.shortest_lifetime = math.inf
        """The shortest ``--lifetime`` of any verified worker so far, in seconds."""
        self._all_scratch_full_since = math.inf
        # The leases that any worker has ever seen. None is included once any worker was verified.
        self._ever_verified: set[Path | None] = set()
        self._failed_probes: Counter[str] = Counter()
        self._lease_unseen_since: dict[_WorkerAndLease, float] = {}
        # The times of the consecutive failures to use the store.
        self._task_failures: dict[_TaskStream, list[float]] = {}
        # By lease, the times at which workers were rejected since a task last succeeded.
        self._incidents: dict[Path | None, list[float]] = {}
        self._rejected: dict[str, WorkersUnavailableError] = {}

    def forget_departed(self, workers: Collection[str], leases: frozenset[Path]) -> None:
        """Drop the records of all but the connected `workers` and the active `leases`.

        A sweep whose own driver cannot use its store is not among the `leases`, so no worker is
        blamed for that store.
        """
        self._lease_unseen_since = {
            key: since
            for key, since in self._lease_unseen_since.items()
            if key.worker in workers and key.lease in leases
        }
        self._task_failures = {
            stream: times
            for stream, times in self._task_failures.items()
            if stream.worker in workers and stream.lease in leases
        }
        self.verified = {
            worker: visible for worker, visible in self.verified.items() if worker in workers
        }
        self._rejected = {
            worker: error for worker, error in self._rejected.items() if worker in workers
        }
        self.full_scratch = {
            worker: error
            for worker, error in self.full_scratch.items()
            if worker in workers and error.lease in (None, *leases)
        }

    def workers_to_probe(self, workers: Collection[str], leases: frozenset[Path]) -> list[str]:
        """Return the `workers` that have not yet been verified for all the `leases`."""
        return [
            worker
            for worker in workers
            if worker not in self.verified or not leases <= self.verified[worker]
        ]

    def record_probe(
        self, replies: dict[str, Any], probed: frozenset[Path], active: frozenset[Path]
    ) -> None:
        """Verify or reject workers according to their replies to the probe.

        Parameters
        ----------
        replies
            For each worker, what the function from `make_probe` returned or raised.
        probed
            The leases that the probe asked about.
        active
            Those of them whose sweeps are still running. Only these can cause a rejection.
        """
        for worker, outcome in replies.items():
            if isinstance(outcome, BaseException):
                logger.debug("The probe of worker %s failed: %r", worker, outcome)
                self._failed_probes[worker] += 1
                if self._failed_probes[worker] >= _MAX_FAILED_PROBES:
                    self._reject(worker, f"connects, but cannot be reached or used: {outcome!r}")
                continue
            reply = _ProbeReply(*outcome)
            if reply.code == code_identifier():
                self._record_store_access(worker, reply, probed, active)
                continue
            installed = f"cidflow {reply.code}" if reply.code else "no cidflow"
            self._reject(
                worker,
                f"on {reply.host} has {installed}, and this is cidflow {code_identifier()}; "
                "give all one environment, and restart whatever was started before cidflow was "
                "last changed",
            )

    def record_unseen_lease(self, worker: str, lease: Path | None) -> None:
        """Record that a task did not see its driver's lease, so that the worker is probed again."""
        if lease is not None and worker in self.verified:
            self.verified[worker] -= {lease}

    def record_task(
        self, worker: str, lease: Path | None, kind: object, problem: str | None
    ) -> None:
        """Record whether a task could use its store, and reject a worker that keeps failing.

        A verified worker can go bad later, as when its node loses the file system. `problem` says
        why the worker could not do the task, and is None if it could. Each `kind` of task is
        counted separately, because a disk may still be readable when writing fails.
        """
        if problem is None:
            self.jobs_replaced_for_scratch = 0
        if lease is None or worker not in self.verified:
            return
        stream = _TaskStream(worker, lease, kind)
        if problem is None:
            self._task_failures.pop(stream, None)
            self._incidents.pop(lease, None)
            return
        times = self._task_failures.setdefault(stream, [])
        times.append(time.monotonic())
        if len(times) >= _MAX_FAILED_TASKS and times[-1] - times[0] > _STORE_GRACE_SECONDS:
            self._reject(worker, f"can no longer use {_store_of(lease)}: {problem}", lease)

    def record_full_scratch(self, worker: str, lease: Path | None, problem: str) -> None:
        """Give a worker no more tasks for as long as the sweep with this `lease` runs."""
        if worker not in self.full_scratch:
            logger.info("Worker %s is set aside: %s", worker, problem)
            message = f"the worker {worker} cannot work: {problem}"
            self.full_scratch[worker] = WorkersUnavailableError(message, lease)

    def scratch_failure(self) -> WorkersUnavailableError | None:
        """Return an error once all workers lack scratch space, and no other has come in time."""
        if not self.full_scratch or self.verified.keys() - self.full_scratch.keys():
            self._all_scratch_full_since = math.inf
            return None
        self._all_scratch_full_since = min(self._all_scratch_full_since, time.monotonic())
        if time.monotonic() - self._all_scratch_full_since <= _SCRATCH_GRACE_SECONDS:
            return None
        self._all_scratch_full_since = math.inf
        return next(iter(self.full_scratch.values()))

    def pop_rejections(self) -> Iterator[Rejection]:
        """Yield each rejection once. Those that the caller does not consume stay for next time."""
        while self._rejected:
            worker, error = self._rejected.popitem()
            incidents = len(self._incidents.get(error.lease, ()))
            is_replaceable = error.lease in self._ever_verified and incidents < _MAX_INCIDENTS
            yield Rejection(worker, error, is_replaceable)

    def _record_store_access(
        self, worker: str, reply: _ProbeReply, probed: frozenset[Path], active: frozenset[Path]
    ) -> None:
        """Verify a worker for the leases that it sees, and reject it if one stays out of sight."""
        now = time.monotonic()
        is_stale_cache = {Path(path): stale for path, stale in reply.unusable_leases.items()}
        visible = probed - is_stale_cache.keys()
        if visible or not probed or worker in self.verified:
            if worker not in self.verified:
                logger.debug("Worker %s on %s passed its checks", worker, reply.host)
            self.verified[worker] = visible
            self._ever_verified |= {None, *visible}
            self.shortest_lifetime = min(self.shortest_lifetime, reply.lifetime or math.inf)
        for lease in visible:
            self._lease_unseen_since.pop(_WorkerAndLease(worker, lease), None)
        for lease in active & is_stale_cache.keys():
            since = self._lease_unseen_since.setdefault(_WorkerAndLease(worker, lease), now)
            grace = _STALE_CACHE_GRACE_SECONDS if is_stale_cache[lease] else _STORE_GRACE_SECONDS
            if now - since > grace:
                reason = f"cannot see or write to {_store_of(lease)}; use a shared file system"
                self._reject(worker, f"on {reply.host} {reason}", lease)

    def _reject(self, worker: str, reason: str, lease: Path | None = None) -> None:
        """Queue a rejection. `reason` continues the sentence "the worker ADDRESS ..."."""
        self.verified.pop(worker, None)
        message = f"the worker {worker} {reason}"
        logger.info("Rejected a worker: %s", message)
        if lease is not None and lease in self._ever_verified:
            self._rejected[worker] = StoreUnusableError(message, lease)
        else:
            self._rejected[worker] = WorkersUnavailableError(message, lease)
        if lease is not None:
            incidents = self._incidents.setdefault(lease, [])
            if not incidents or time.monotonic() - incidents[-1] > _INCIDENT_SECONDS:
                incidents.append(time.monotonic())


def make_probe() -> Callable[..., Any]:
    """Return the function that is run on a worker to check it.

    A nested function is pickled by value, and so also runs on a worker that has no cidflow. For
    the same reason it imports what it needs itself, and returns `_ProbeReply` as a plain tuple.
    """

    def probe(leases: list[str], dask_worker: Any) -> Any:
        import os
        import socket
        import sys

        try:
            from cidflow.core.version import code_identifier

            code: str | None = code_identifier()
        except ImportError:  # The worker has a release from before that function, or no cidflow.
            code = getattr(sys.modules.get("cidflow"), "__version__", None)

        def is_hidden_by_cache(path: str) -> bool:
            """Return whether a look-up denies a part of the path that a listing shows."""
            name = None
            while not os.path.lexists(path):
                path, name = os.path.split(path)
            try:
                return name in os.listdir(path)  # noqa: PTH208
            except OSError:
                return False

        unusable_leases = {
            path: is_hidden_by_cache(path) for path in leases if not os.access(path, os.W_OK)
        }
        return socket.gethostname(), code, unusable_leases, dask_worker.lifetime

    return probe


def _store_of(lease: Path) -> Path:
    """Return the store that a lease belongs to. The lease lies in a folder of the store."""
    return lease.parents[1]
