"""The loop that keeps a cluster fed with the tasks of one or more drivers."""

import asyncio
import contextlib
import dataclasses
import itertools
import math
import queue
import secrets
import time
from collections.abc import Coroutine, Iterator
from concurrent.futures import CancelledError
from typing import Any

from dask.task_spec import Task as DaskTask
from distributed import Future, KilledWorker

from cidflow._errors import CidflowError
from cidflow.engine.driver import DiskFull, Driver, Task
from cidflow.engine.pools import Pool
from cidflow.engine.progress import Progress
from cidflow.engine.tasks import Report, interrupt_slices, is_disk_full

_TEND_SECONDS = 0.25
_SAVE_SECONDS = 1.0
_SHORT_TASK_SECONDS = 0.2
_SHARED_SLICE_SECONDS = 5.0
_DRAIN_SECONDS = 2.0


class Dispatcher:
    """Call `turn` until the drivers that were added have come back from it.

    Dask is given about as many tasks as it has threads. So the drivers choose what runs next with
    the latest knowledge, and neither side's memory grows with the size of a sweep.
    """

    def __init__(self, pool: Pool) -> None:
        self.drivers: list[Driver] = []
        self._pool = pool
        self._ended: list[tuple[Driver, Exception | None]] = []
        self._outcomes: queue.SimpleQueue[tuple[Driver, Task, Any]] = queue.SimpleQueue()
        self._token, self._serial = secrets.token_hex(4), itertools.count()
        self._in_flight = self._threads = 0
        self._task_seconds = 1.0
        self._next_tend = self._next_save = 0.0

    def add(self, driver: Driver) -> None:
        if self.drivers:  # Long slices would keep the newcomer waiting.
            self._interrupt()
        self.drivers.append(driver)

    def remove(self, driver: Driver, error: Exception | None = None) -> None:
        """Stop feeding a driver and close it. `turn` will return it."""
        self.drivers.remove(driver)
        try:
            driver.close()
        except OSError as failure:
            error = error or _explained(failure, driver)
        if driver.in_flight:
            self._interrupt()
        self._ended.append((driver, error))

    def turn(self) -> list[tuple[Driver, Exception | None]]:
        """Work for a moment. Returns the drivers that have ended, each with what stopped it."""
        if time.monotonic() >= self._next_tend:
            self._threads = self._pool.tend(self.drivers)
            self._next_tend = time.monotonic() + _TEND_SECONDS
        self._submit()
        self._collect()
        self._save()
        for driver in [driver for driver in self.drivers if driver.finished]:
            self.remove(driver)
        ended, self._ended = self._ended, []
        return ended

    def progress(self, driver: Driver) -> Progress:
        threads = math.ceil(self._threads / max(1, len(self.drivers)))
        return dataclasses.replace(
            driver.progress(), workers=threads, jobs_waiting=self._pool.jobs_waiting
        )

    def close(self) -> None:
        """Give running slices a moment to save their state, then close every driver."""
        try:
            if self._in_flight and self._threads:
                deadline = time.monotonic() + _DRAIN_SECONDS
                while self._in_flight and time.monotonic() < deadline:
                    self._interrupt()  # again and again, for the slices that were only queued
                    self._collect()
        finally:
            for driver in list(self.drivers):
                self.remove(driver)

    def _submit(self) -> None:
        window = self._threads + self._pool.spare_tasks
        if self._task_seconds < _SHORT_TASK_SECONDS:  # Hide the round trip behind a queue.
            window += 3 * self._threads
        longest = self._pool.longest_slice
        if len(self.drivers) > 1:
            longest = min(longest, _SHARED_SLICE_SECONDS)
        graph: dict[Any, DaskTask] = {}
        tasks: list[tuple[Driver, Task]] = []
        willing = list(self.drivers)
        while willing and self._in_flight + len(tasks) < window:
            driver = min(willing, key=lambda driver: driver.in_flight)
            self._take_turn(driver)
            if (task := driver.next_task(longest)) is None:
                willing.remove(driver)
                continue
            key = (*task.name, f"{self._token}-{next(self._serial)}")
            graph[key] = DaskTask(key, task.function, task.order)
            tasks.append((driver, task))
        if tasks:
            futures = self._pool.client.get(graph, list(graph), sync=False)
            self._in_flight += len(tasks)
            for (driver, task), future in zip(tasks, futures, strict=True):
                self._in_background(self._watch(driver, task, future))

    def _take_turn(self, driver: Driver) -> None:
        """Go to the back, so that ties are broken in rotation."""
        self.drivers.remove(driver)
        self.drivers.append(driver)

    async def _watch(self, driver: Driver, task: Task, future: Future[Report]) -> None:
        # On the client's own loop, as a result whose worker has just died can be long in coming.
        try:
            outcome: Any = await future
        except (Exception, CancelledError) as error:
            outcome = error
        future.release()
        self._outcomes.put((driver, task, outcome))

    def _collect(self) -> None:
        with contextlib.suppress(queue.Empty):
            self._deliver(*self._outcomes.get(timeout=0.05))
            while True:
                self._deliver(*self._outcomes.get_nowait())

    def _deliver(self, driver: Driver, task: Task, outcome: Any) -> None:
        self._in_flight -= 1
        if driver not in self.drivers:
            return
        with self._guarding(driver):
            if isinstance(outcome, Report):
                self._task_seconds += 0.1 * (outcome.seconds - self._task_seconds)
                driver.on_report(task, outcome)
            elif isinstance(outcome, KilledWorker):
                driver.on_death(task, outcome.allowed_failures + 1)
            elif isinstance(outcome, CancelledError):
                driver.on_death(task, 0)
            else:
                driver.on_report(task, Report(error=f"{type(outcome).__name__}: {outcome}"))

    def _save(self) -> None:
        started = time.monotonic()
        if started < self._next_save:
            return
        for driver in list(self.drivers):
            with self._guarding(driver):
                driver.save(self.progress(driver))
        # However large the sweep or slow the disk, saving takes a twentieth of our time at most.
        self._next_save = started + max(_SAVE_SECONDS, 20 * (time.monotonic() - started))

    @contextlib.contextmanager
    def _guarding(self, driver: Driver) -> Iterator[None]:
        """Trouble with one sweep's store ends that sweep alone."""
        try:
            yield
        except OSError as error:
            self.remove(driver, _explained(error, driver))
        except CidflowError as error:
            self.remove(driver, error)

    def _interrupt(self) -> None:
        async def interrupt() -> None:
            with contextlib.suppress(Exception):  # A slice that misses this ends in its own time.
                await self._pool.client.run(interrupt_slices, on_error="ignore")

        if self._pool.client.status == "running":
            self._in_background(interrupt())

    def _in_background(self, coroutine: Coroutine[Any, Any, None]) -> None:
        loop: Any = self._pool.client.loop
        asyncio.run_coroutine_threadsafe(coroutine, loop.asyncio_loop)


def _explained(error: OSError, driver: Driver) -> CidflowError:
    if is_disk_full(error):
        return DiskFull(driver.root)
    return CidflowError(f"cannot write to {driver.root}: {error}")
