"""A pool is a Dask client and whatever keeps its workers coming. The plain one is the user's."""

import asyncio
import concurrent.futures
import contextlib
import logging
import math
import os
import resource
import socket
import time
import warnings
from collections.abc import Coroutine, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

import dask
import psutil
from distributed import Client, Future, LocalCluster
from distributed.client import ClosedClientError

from cidflow.clusters import interrupts
from cidflow.clusters.scratch import NO_SPACE, using_scratch_space
from cidflow.clusters.security import make_keys
from cidflow.clusters.worker import QUIET
from cidflow.clusters.worker_checks import Vetting, WorkersUnavailableError, make_probe
from cidflow.core.errors import CidflowError

_Result = TypeVar("_Result")
_LOG_LINES = 20
_MOST_FILES, _SPARE_FILES = 2**18, 64
_FILES_PER_WORKER = 4  # the connections that a worker and its nanny make to this process
_WARN_AFTER_SECONDS = 10.0  # A nanny restarts its worker in less time.
_WORKERS_LOST = "the Dask cluster has lost all its workers; the sweep waits for new ones"


class Pool:
    """A cluster whose workers somebody else starts and stops."""

    jobs_waiting = 0
    notice = ""
    """What the user should know about workers that have not come."""
    walltime = math.inf
    spare_tasks = 0
    """Tasks to submit beyond the number of threads."""
    is_losing_jobs = False
    """If so, the pace of the slices that came back says little."""
    suspended = 0
    """Threads that are connected, and stand still."""
    folder: Path
    """Of the keys, for a cluster that we started."""

    def __init__(self, client: Client) -> None:
        self.client = client
        self._stack = ExitStack()
        self.vetting = Vetting()
        self.starved: list[tuple[str, set[str]]] = []
        self._probe: tuple[frozenset[Path], concurrent.futures.Future[Any]] | None = None
        self._no_workers_since = math.inf
        """Since when there has been work to do and no worker connected."""
        self._had_workers = self._warned = False

    @property
    def address(self) -> str:
        """The scheduler's."""
        scheduler: Any = self.client.scheduler
        return _reachable(scheduler.address) if self._listens_on_all() else scheduler.address

    @property
    def most_workers(self) -> int:
        limit = resource.getrlimit(resource.RLIMIT_NOFILE)[0]
        return max(1, ((limit if limit > 0 else _MOST_FILES) - _SPARE_FILES) // _FILES_PER_WORKER)

    @property
    def cap_notice(self) -> str:
        return f"the limit on open files, `ulimit -Hn`, allows {self.most_workers:,} workers"

    @property
    def longest_slice(self) -> float:
        """A slice that outlasted its job, or a worker's ``--lifetime``, would start for ever."""
        return min(self.walltime, self.vetting.shortest_life) / 4

    def tend(self, leases: Sequence[Path], runs: int) -> int:
        """Fit the workers to the `runs` that are left. Returns the threads that can take work.

        A worker counts once it has shown that it runs our code and sees each lease's store.
        """
        with self._connected():
            threads: dict[str, int] = self.client.nthreads()
        if threads or not runs:
            self._no_workers_since = math.inf
        else:
            self._no_workers_since = min(self._no_workers_since, time.monotonic())
        self._vet(threads, frozenset(leases))
        self._handle_full_scratch()
        self._supply(threads, runs)
        full = self.vetting.full_scratch
        fit = {worker: seen for worker, seen in self.vetting.fit.items() if worker not in full}
        return sum(threads[w] for w, seen in fit.items() if not leases or seen.intersection(leases))

    def take_starved(self) -> list[tuple[str, set[str]]]:
        """Each kill for lack of memory since the last call: its words, and the workers it hit."""
        starved, self.starved = self.starved, []
        return starved

    def submit(self, graph: dict[Any, Any]) -> list[Future[Any]]:
        placement: dict[str, Any] = {}
        if full := self.vetting.full_scratch:
            # Only a preference: a strict list would strand the tasks if those workers left.
            others = [worker for worker in self.vetting.fit if worker not in full]
            placement = {"workers": others, "allow_other_workers": True} if others else {}
        with self._connected():
            # By default Dask would let later tasks overtake these for a minute.
            return self.client.get(graph, list(graph), sync=False, fifo_timeout="0s", **placement)

    def interrupt(self, workers: list[str] | None = None) -> None:
        """Ask running slices to save their state and return. This does not wait."""

        async def ask() -> None:
            with contextlib.suppress(Exception):  # A slice that misses this ends in its own time.
                await self.client.run(interrupts.interrupt, workers=workers, on_error="ignore")

        if self.client.status == "running":
            self.in_background(ask())

    def in_background(
        self, coroutine: Coroutine[Any, Any, _Result]
    ) -> concurrent.futures.Future[_Result]:
        """Run on the client's event loop."""
        loop: Any = self.client.loop
        return asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)

    def close(self) -> None:
        """Stop whatever this pool started."""
        self._stack.close()

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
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

    def _listens_on_all(self) -> bool:
        scheduler = getattr(self.client.cluster, "scheduler", None)
        return "//0.0.0.0:" in getattr(scheduler, "listen_address", "")

    def _supply(self, threads: dict[str, int], runs: int) -> None:
        # An adaptive cluster grows only while it sees tasks waiting.
        self.spare_tasks = 1 + sum(threads.values()) // 4 if self.vetting.fit or not threads else 0
        # It may also start with no workers, so only their loss is reported, and never as an error.
        self._had_workers |= bool(threads)
        self.notice = _WORKERS_LOST if self._had_workers and runs and not threads else ""
        if not self.notice:
            self._warned = False
        elif not self._warned and self._workers_are_overdue(_WARN_AFTER_SECONDS):
            self._warned = True
            warnings.warn(f"{_WORKERS_LOST}. Start workers, or stop the sweep", stacklevel=1)

    def _workers_are_overdue(self, seconds: float) -> bool:
        """Whether work has waited this long with no worker. If so, the count begins again."""
        if time.monotonic() - self._no_workers_since <= seconds:
            return False
        self._no_workers_since = math.inf
        return True

    def _handle_full_scratch(self) -> None:
        """Workers whose scratch space is full get no tasks. Raise once there are no others."""
        if error := self.vetting.scratch_failure():
            raise error

    def _reject(self, worker: str, error: WorkersUnavailableError) -> None:
        """Deal with a worker that is unfit, where others have been fit."""
        raise error

    def _vet(self, threads: dict[str, int], leases: frozenset[Path]) -> None:
        if self._probe is not None and self._probe[1].done():
            (asked, answers), self._probe = self._probe, None
            self.vetting.judge(answers.result(), asked, asked & leases)
        due = self.vetting.due(threads, leases)
        for worker, error, another_may_do in self.vetting.rejects():
            if not another_may_do:
                raise error
            self._reject(worker, error)
        if due and self._probe is None:
            self._probe = leases, self.in_background(self._ask(due, leases))

    async def _ask(self, workers: list[str], leases: frozenset[Path]) -> dict[str, Any]:
        try:
            paths = list(map(str, leases))
            return await self.client.run(make_probe(), paths, workers=workers, on_error="return")
        except Exception as error:  # most likely because one of them has just left
            return dict.fromkeys(workers, error) if len(workers) == 1 else {}


def start_scheduler(
    stack: ExitStack, keys: Path, *, general: bool = False, **address: Any
) -> Client:
    """A client of a new scheduler in this process, which wants new keys; `stack` will stop both."""
    security = make_keys(keys)
    _allow_more_files()
    with dask.config.set(QUIET), warnings.catch_warnings(), using_scratch_space():
        warnings.filterwarnings("ignore", "Couldn't detect a suitable IP")  # See `_reachable`.
        cluster = LocalCluster(
            n_workers=0,
            protocol="tls://",
            security=security,
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            # A sweep's driver hears of every death, and decides what is tried again.
            scheduler_kwargs={} if general else {"allowed_failures": 0},
            **address,
        )
        stack.enter_context(cluster)
        client = Client(cluster, security=security, set_as_default=False)
    stack.callback(client.close)
    return client


def _allow_more_files() -> None:
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 < soft < (wanted := min(hard, _MOST_FILES) if hard > 0 else _MOST_FILES):
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))


def _reachable(address: str) -> str:
    """With no default route Dask goes by the host's name, which may stand for loopback."""
    own = [
        a.address
        for some in psutil.net_if_addrs().values()
        for a in some
        if a.family == socket.AF_INET
    ]
    outer = [ip for ip in own if not ip.startswith("127.")]
    if "://127." in address and outer:
        return f"tls://{outer[0]}:{address.rpartition(':')[2]}"
    return address


def log_tail(path: Path) -> str:
    try:
        lines = path.read_text(errors="replace").splitlines()
    except OSError:
        return f"There is no log at {path}. Can the node see that folder? CIDFLOW_HOME moves it."
    tail = "\n".join([f"The end of its log, {path}:", *lines[-_LOG_LINES:]])
    # The log is all that a worker leaves if there is no room for Dask's own temporary folder.
    symptoms = [*map(os.strerror, NO_SPACE), "No usable temporary directory"]
    if found := [line for line in lines if any(symptom in line for symptom in symptoms)]:
        tail += (
            f"\nThat host ran out of space ({found[-1].strip()}). "
            "Make room there, or set TMPDIR to a folder that has room."
        )
    return tail
