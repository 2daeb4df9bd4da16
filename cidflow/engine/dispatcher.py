"""The loop that keeps a cluster fed with the tasks of one or more drivers."""

import contextlib
import dataclasses
import itertools
import math
import queue
import secrets
import time
from collections.abc import Iterator
from concurrent.futures import CancelledError
from typing import Any

from dask.task_spec import Task as DaskTask
from distributed import Future, KilledWorker

from cidflow._errors import CidflowError
from cidflow.engine.clusters.pool import Pool, WorkersUnavailable
from cidflow.engine.driver import Driver
from cidflow.engine.endings import Cancelled, write_error
from cidflow.engine.progress import Progress
from cidflow.engine.schedule import Task
from cidflow.engine.tasks import Report

_TEND_SECONDS = 0.25
_SAVE_SECONDS = 1.0
_SHORT_TASK_SECONDS = 0.2
_SHARED_SLICE_SECONDS = 5.0
_DRAIN_SECONDS = 2.0


class Dispatcher:
    """Call `turn` until the drivers that were added have come back from it.

    Dask is given about as many tasks as it has threads. So the drivers choose what runs next with
    the latest knowledge, and Dask's memory does not grow with the size of a sweep.
    """

    def __init__(self, pool: Pool) -> None:
        self.drivers: list[Driver] = []
        self._pool = pool
        self._ended: list[tuple[Driver, CidflowError | None]] = []
        self._outcomes: queue.SimpleQueue[tuple[Future[Report], Task, Any]] = queue.SimpleQueue()
        self._watched: dict[Future[Report], Driver] = {}
        self._shared: dict[Driver, float] = {}
        """The seconds of work that each driver has had since the last one came."""
        self._token, self._serial = secrets.token_hex(4), itertools.count()
        self._threads = 0
        self._task_seconds = 1.0
        self._next_tend = self._next_save = 0.0

    def add(self, driver: Driver) -> None:
        if self.drivers:  # Long slices would keep the newcomer waiting.
            self._pool.interrupt()
        self.drivers.append(driver)
        self._shared = dict.fromkeys(self.drivers, 0.0)

    def turn(self) -> list[tuple[Driver, CidflowError | None]]:
        """Work for a moment. Returns the drivers that have ended, each with what stopped it."""
        if time.monotonic() >= self._next_tend:
            self._tend()
            self._next_tend = time.monotonic() + _TEND_SECONDS
        self._submit()
        self._collect()
        self._save()
        for driver in list(self.drivers):
            if driver.schedule.finished:
                self._end(driver)
            elif driver.cancelled_at is not None and (
                not driver.schedule.in_flight
                or time.monotonic() > driver.cancelled_at + _DRAIN_SECONDS
            ):
                self._end(driver, Cancelled())
        ended, self._ended = self._ended, []
        return ended

    def progress(self, driver: Driver) -> Progress:
        return dataclasses.replace(
            driver.schedule.progress(),
            workers=math.ceil(self._threads / max(1, len(self.drivers))),
            jobs_waiting=self._pool.jobs_waiting,
            notice=self._pool.notice,
        )

    def close(self) -> None:
        """Give running slices a moment to save their state, then close every driver."""
        try:
            deadline = time.monotonic() + _DRAIN_SECONDS
            while self._threads and time.monotonic() < deadline:
                if not any(driver.schedule.in_flight for driver in self.drivers):
                    break
                self._pool.interrupt()  # again and again, for the slices that were only queued
                self._collect()
        finally:
            for driver in self.drivers:
                with contextlib.suppress(CidflowError):
                    driver.close()
                self._withdraw(driver)
            self.drivers.clear()

    def _tend(self) -> None:
        if any(driver.cancelled_at is not None for driver in self.drivers):
            self._pool.interrupt()
        leases = [driver.lease for driver in self.drivers]
        try:
            self._threads = self._pool.tend(
                leases, sum(d.schedule.unfinished for d in self.drivers)
            )
        except WorkersUnavailable as error:
            for driver in list(self.drivers):
                if error.lease in (None, driver.lease):
                    self._end(driver, error)

    def _end(self, driver: Driver, error: CidflowError | None = None) -> None:
        self.drivers.remove(driver)
        try:
            driver.end(error)
        except CidflowError as failure:
            error = error or failure
        self._withdraw(driver)
        self._ended.append((driver, error))

    def _withdraw(self, driver: Driver) -> None:
        """Take a closed driver's tasks back from Dask."""
        futures = [future for future, owner in self._watched.items() if owner is driver]
        for future in futures:
            del self._watched[future]
        if futures and self._pool.client.status == "running":
            self._pool.interrupt()
            with contextlib.suppress(OSError):
                self._pool.client.cancel(futures)

    def _submit(self) -> None:
        window = self._threads + self._pool.spare_tasks
        longest = self._pool.longest_slice
        if len(self.drivers) > 1:
            longest = min(longest, _SHARED_SLICE_SECONDS)
        elif self._task_seconds < _SHORT_TASK_SECONDS:  # Hide the round trip behind a queue.
            window += 3 * self._threads
        graph: dict[Any, DaskTask] = {}
        tasks: list[tuple[Driver, Task]] = []
        willing = [driver for driver in self.drivers if driver.cancelled_at is None]
        while willing and len(self._watched) + len(tasks) < window:
            # Sweeps get equal numbers of threads, and take turns at those that are left over.
            driver = min(
                willing, key=lambda driver: (driver.schedule.in_flight, self._shared[driver])
            )
            if (task := driver.schedule.next_task(longest)) is None:
                willing.remove(driver)
                continue
            key = (*task.name, f"{self._token}-{next(self._serial)}")
            graph[key] = DaskTask(key, task.function, task.order)
            tasks.append((driver, task))
        if tasks:
            futures = self._pool.submit(graph)
            for (driver, task), future in zip(tasks, futures, strict=True):
                self._watched[future] = driver
                self._pool.in_background(self._watch(task, future))

    async def _watch(self, task: Task, future: Future[Report]) -> None:
        # On the client's own loop, as a result whose worker has just died can be long in coming.
        try:
            outcome: Any = await future
        except (Exception, CancelledError) as error:
            outcome = error
        future.release()
        self._outcomes.put((future, task, outcome))

    def _collect(self) -> None:
        with contextlib.suppress(queue.Empty):
            self._deliver(*self._outcomes.get(timeout=0.05))
            while True:
                self._deliver(*self._outcomes.get_nowait())

    def _deliver(self, future: Future[Report], task: Task, outcome: Any) -> None:
        if (driver := self._watched.pop(future, None)) is None:
            return
        with self._guarding(driver):
            if isinstance(outcome, Report):
                self._task_seconds += 0.1 * (outcome.seconds - self._task_seconds)
                self._shared[driver] += outcome.seconds
                driver.schedule.on_report(task, outcome)
            elif isinstance(outcome, KilledWorker):
                driver.schedule.on_death(task, outcome.allowed_failures + 1)
            elif isinstance(outcome, CancelledError):
                driver.schedule.on_death(task, 0)
            else:
                driver.schedule.on_report(
                    task, Report(error=f"{type(outcome).__name__}: {outcome}")
                )

    def _save(self) -> None:
        started = time.monotonic()
        if started < self._next_save:
            return
        for driver in list(self.drivers):
            with self._guarding(driver):
                driver.save(self.progress(driver))
        # However large the sweep or slow the disk, saving takes a tenth of our time at most.
        self._next_save = started + max(_SAVE_SECONDS, 10 * (time.monotonic() - started))

    @contextlib.contextmanager
    def _guarding(self, driver: Driver) -> Iterator[None]:
        """Trouble with one sweep's store ends that sweep alone."""
        try:
            yield
        except OSError as error:
            self._end(driver, write_error(driver.root, error))
        except CidflowError as error:
            self._end(driver, error)
