"""`Pool`: a Dask client, together with whatever supplies its workers.

The base class wraps a cluster that the user manages. Its subclasses start workers themselves:
`LocalPool` as processes on this machine, `JobPool` as batch jobs and `AllocationPool` by ``srun``.
"""

import asyncio
import concurrent.futures
import contextlib
import logging
import math
import time
import warnings
from collections.abc import Collection, Coroutine, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from distributed import Client, Future
from distributed.client import ClosedClientError

from cidflow.clusters import interrupts
from cidflow.clusters.scheduler import contact_address, max_connected_workers
from cidflow.clusters.worker_checks import WorkerHealth, WorkersUnavailableError, make_probe
from cidflow.core.errors import CidflowError

logger = logging.getLogger(__name__)

_Result = TypeVar("_Result")

# How long a cluster may have no workers before the user is warned. A nanny restarts its worker in
# less time.
_WARN_AFTER_SECONDS = 10.0
_WORKERS_LOST = "the Dask cluster has lost all its workers; the sweep waits for new ones"


class MemoryKill(NamedTuple):
    """A batch job, or one of its processes, that was killed for exceeding its memory limit."""

    message: str
    workers: set[str]
    """The addresses of the workers that were lost."""


class _PendingProbe(NamedTuple):
    """A probe that was sent to workers: the leases that it asks about, and the future replies."""

    leases: frozenset[Path]
    replies: concurrent.futures.Future[dict[str, Any]]


class Pool:
    """A Dask cluster whose workers are started and stopped by somebody else.

    The owner calls `maintain` several times a second, and `close` at the end. Subclasses override
    `_scale` to start and stop workers, and register their clean-up in `_stack`.

    A sweep is identified by its lease, which is a file in its store.
    """

    jobs_waiting = 0
    """The number of batch jobs that have not started yet."""
    notice = ""
    """One line for the user on why workers are missing, or an empty string."""
    walltime = math.inf
    """The time limit of a batch job, in seconds."""
    spare_tasks = 0
    """The number of tasks to submit beyond the number of threads."""
    is_losing_jobs = False
    """Whether jobs have failed recently. If so, the pace of finished slices predicts little."""
    suspended_threads = 0
    """The number of threads that are connected, but whose jobs are suspended."""
    folder: Path
    """The folder of the keys and logs. Only the clusters that cidflow starts have one."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self.health = WorkerHealth()
        self._stack = ExitStack()
        self._memory_kills: list[MemoryKill] = []
        self._pending_probe: _PendingProbe | None = None
        self._logged_workers: set[str] = set()
        # Since when there has been work to do and no worker connected.
        self._no_workers_since = math.inf
        self._had_workers = False
        self._warned_of_loss = False

    @property
    def address(self) -> str:
        """The address at which workers can reach the scheduler."""
        return contact_address(self.client)

    @property
    def max_workers(self) -> int:
        """The number of workers that the limit on open files allows."""
        return max_connected_workers()

    @property
    def file_limit_notice(self) -> str:
        """The text that tells the user about `max_workers`."""
        return f"the limit on open files, `ulimit -Hn`, allows {self.max_workers:,} workers"

    @property
    def longest_slice(self) -> float:
        """The upper limit on the wall time of a slice, in seconds.

        A slice that outlasted its job, or its worker's ``--lifetime``, would be restarted for ever.
        """
        return min(self.walltime, self.health.shortest_lifetime) / 4

    def maintain(self, leases: Sequence[Path], runs: int) -> int:
        """Check the workers, and adjust their number to the remaining work.

        Parameters
        ----------
        leases
            The leases of the sweeps whose stores the workers must be able to write to.
        runs
            The number of unfinished runs, which is how many workers could be kept busy.

        Returns
        -------
        int
            The number of threads that can take tasks. A worker counts once it has shown that it
            runs our code, and sees at least one of the `leases` if there are any.

        Raises
        ------
        WorkersUnavailableError
            If no usable workers can be had, for one sweep or for all.
        CidflowError
            If the scheduler is lost.
        """
        with self._using_scheduler():
            threads: dict[str, int] = self.client.nthreads()
        self._log_worker_changes(threads)
        if threads or not runs:
            self._no_workers_since = math.inf
        else:
            self._no_workers_since = min(self._no_workers_since, time.monotonic())
        self._check_workers(threads, frozenset(leases))
        self._handle_full_scratch()
        self._scale(threads, runs)
        return sum(
            threads[worker]
            for worker, visible_leases in self.health.verified.items()
            if worker not in self.health.full_scratch
            and (not leases or visible_leases.intersection(leases))
        )

    def pop_memory_kills(self) -> list[MemoryKill]:
        """Return the out-of-memory kills that were detected since the last call."""
        kills, self._memory_kills = self._memory_kills, []
        return kills

    def submit(self, graph: dict[Any, Any]) -> list[Future[Any]]:
        """Submit a Dask graph, and return a future for each of its keys, in order."""
        placement: dict[str, Any] = {}
        full_scratch = self.health.full_scratch
        if full_scratch:
            preferred = [worker for worker in self.health.verified if worker not in full_scratch]
            if preferred:
                # Only a preference: a strict list would strand the tasks if those workers left.
                placement = {"workers": preferred, "allow_other_workers": True}
        with self._using_scheduler():
            # By default Dask would let later tasks overtake these for a minute.
            return self.client.get(graph, list(graph), sync=False, fifo_timeout="0s", **placement)

    def interrupt(self, workers: list[str] | None = None) -> None:
        """Ask the slices on `workers` (by default, all) to save and return, without waiting."""

        async def send_request() -> None:
            with contextlib.suppress(Exception):  # A slice that misses this ends in its own time.
                await self.client.run(interrupts.interrupt, workers=workers, on_error="ignore")

        if self.client.status == "running":
            self.run_in_background(send_request())

    def run_in_background(
        self, coroutine: Coroutine[Any, Any, _Result]
    ) -> concurrent.futures.Future[_Result]:
        """Schedule a coroutine on the client's event loop, and return its future."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

    def close(self) -> None:
        """Stop whatever this pool started."""
        self._stack.close()

    def _scale(self, threads: dict[str, int], runs: int) -> None:
        """Start or stop workers to suit the unfinished `runs`, and update `notice`.

        `threads` maps each connected worker to its number of threads. The base class cannot start
        workers, so it only encourages an adaptive cluster to grow, and reports lost workers.
        """
        # An adaptive cluster grows only while it sees tasks waiting.
        if self.health.verified or not threads:
            self.spare_tasks = 1 + sum(threads.values()) // 4
        else:
            self.spare_tasks = 0

        # Such a cluster may start with no workers, so only their loss is reported, and never as an
        # error.
        self._had_workers |= bool(threads)
        has_lost_workers = self._had_workers and runs and not threads
        self.notice = _WORKERS_LOST if has_lost_workers else ""
        if not has_lost_workers:
            self._warned_of_loss = False
        elif not self._warned_of_loss and self._workers_are_overdue(_WARN_AFTER_SECONDS):
            self._warned_of_loss = True
            warnings.warn(f"{_WORKERS_LOST}. Start workers, or stop the sweep", stacklevel=1)

    def _handle_full_scratch(self) -> None:
        """Raise if every worker's scratch space is full. Until then, such workers get no tasks."""
        error = self.health.scratch_failure()
        if error is not None:
            raise error

    def _replace_worker(self, worker: str, error: WorkersUnavailableError) -> None:
        """Replace a worker that was rejected with `error`, or raise if this pool cannot."""
        raise error

    def _workers_are_overdue(self, seconds: float) -> bool:
        """Return whether work has waited `seconds` with no worker, and if so restart the timer."""
        if time.monotonic() - self._no_workers_since <= seconds:
            return False
        self._no_workers_since = math.inf
        return True

    @contextlib.contextmanager
    def _using_scheduler(self) -> Iterator[None]:
        """Turn the errors of a lost scheduler inside the block into a `CidflowError`."""
        try:
            if self.client.status != "running":
                raise OSError(f"the client is {self.client.status}")
            yield
        except (
            OSError,
            RuntimeError,
            ClosedClientError,
            concurrent.futures.CancelledError,
        ) as error:
            raise CidflowError(
                f"lost the Dask scheduler ({error}); run the sweep again to resume"
            ) from None

    def _log_worker_changes(self, workers: Collection[str]) -> None:
        connected = set(workers)
        for worker in sorted(self._logged_workers - connected):
            logger.info("Worker %s left", worker)
        for worker in sorted(connected - self._logged_workers):
            logger.info("Worker %s joined", worker)
        self._logged_workers = connected

    def _check_workers(self, workers: Collection[str], leases: frozenset[Path]) -> None:
        """Evaluate the last probe if it has returned, act on rejections, and send the next."""
        if self._pending_probe is not None and self._pending_probe.replies.done():
            probe, self._pending_probe = self._pending_probe, None
            self.health.record_probe(
                probe.replies.result(), probed=probe.leases, active=probe.leases & leases
            )
        self.health.forget_departed(workers, leases)
        unverified = self.health.workers_to_probe(workers, leases)
        for rejection in self.health.pop_rejections():
            if not rejection.is_replaceable:
                raise rejection.error
            self._replace_worker(rejection.worker, rejection.error)
        if unverified and self._pending_probe is None:
            replies = self.run_in_background(self._probe(unverified, leases))
            self._pending_probe = _PendingProbe(leases, replies)

    async def _probe(self, workers: list[str], leases: frozenset[Path]) -> dict[str, Any]:
        """Run the probe on `workers`, and return each one's reply or exception."""
        try:
            paths = list(map(str, leases))
            return await self.client.run(make_probe(), paths, workers=workers, on_error="return")
        except Exception as error:
            # Most likely a worker has just left. Among several, we cannot tell which one failed.
            return dict.fromkeys(workers, error) if len(workers) == 1 else {}
