"""The loop that keeps a cluster fed with the tasks of one or more drivers."""

import contextlib
import dataclasses
import itertools
import math
import queue
import secrets
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, Generic, Protocol, TypeVar

from dask.task_spec import Task as DaskTask
from distributed import Future, KilledWorker

from cidflow.clusters.pool import Pool
from cidflow.clusters.worker_checks import WorkersUnavailableError
from cidflow.core.errors import CidflowError
from cidflow.engine.errors import SweepCancelledError, WriteFailedError
from cidflow.engine.out_of_memory import Starving
from cidflow.engine.task_queue import AnyTask, TaskQueue
from cidflow.engine.tasks import BUNDLE_SECONDS, Report, run_bundle
from cidflow.progress.tally import Progress

_TEND_SECONDS = 0.25
_SAVE_SECONDS = 1.0
_TASK_OVERHEAD_SECONDS = 0.002
_SLICES_PER_SECOND = 100  # Many threads get longer slices, or they would swamp the driver.
_FINAL_SLICE_SECONDS = 2.0
_SHARED_SLICE_SECONDS = 5.0
_DRAIN_SECONDS = 2.0
_STALL_SECONDS = 30.0  # how long a driver holds on to a store that it cannot write to


class Work(Protocol):
    """What a dispatcher serves. `Driver` describes the members."""

    cancelled_at: float | None

    @property
    def schedule(self) -> TaskQueue: ...
    @property
    def lease(self) -> Path | None: ...
    def save(self, progress: Progress) -> None: ...
    def explain(self, error: OSError) -> CidflowError: ...
    def end(self, error: CidflowError | None) -> None: ...
    def close(self) -> None: ...


Driver = TypeVar("Driver", bound=Work)


class Dispatcher(Generic[Driver]):
    """Call `turn` until the drivers that were added have come back from it.

    Dask is given about as many tasks as it has threads. So the drivers choose what runs next with
    the latest knowledge, and Dask's memory does not grow with the size of a sweep.
    """

    def __init__(self, pool: Pool) -> None:
        self.drivers: list[Driver] = []
        self._pool = pool
        self._ended: list[tuple[Driver, CidflowError | None]] = []
        self._outcomes: queue.SimpleQueue[tuple[Future[Any], list[AnyTask], Any]] = (
            queue.SimpleQueue()
        )
        self._watched: dict[Future[Any], Driver] = {}
        self._shared: dict[Driver, float] = {}
        """The seconds of work that each driver has had since the last one came."""
        self._token, self._serial = secrets.token_hex(4), itertools.count()
        self._threads = 0
        self._task_seconds: dict[str, float] = {}
        self._bundle_seconds, self._longest_slice = 1.0, math.inf
        self._next_tend = self._next_save = 0.0
        self._stalled: dict[Driver, tuple[float, CidflowError]] = {}
        """Since when, and why, a driver has been unable to save. It gets no new tasks meanwhile."""
        self._starving = Starving[Driver]()

    def add(self, driver: Driver) -> None:
        if self.drivers:  # Long slices would keep the newcomer waiting.
            self._pool.interrupt()
            self._longest_slice = _SHARED_SLICE_SECONDS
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
            # Saving may begin another round.
            if driver.schedule.finished and self._saves(driver) and driver.schedule.finished:
                self._end(driver)
            elif (
                driver in self.drivers
                and driver.cancelled_at is not None
                and (
                    not driver.schedule.in_flight
                    or time.monotonic() > driver.cancelled_at + _DRAIN_SECONDS
                )
            ):
                self._end(driver, SweepCancelledError())
        ended, self._ended = self._ended, []
        return ended

    def progress(self, driver: Driver) -> Progress:
        progress, pool = driver.schedule.progress(), self._pool
        stall = f"{self._stalled[driver][1]}; trying again" if driver in self._stalled else ""
        set_aside = str(next(iter(pool.vetting.full_scratch.values()), ""))
        return dataclasses.replace(
            progress,
            core_seconds_left=None if stall or pool.is_losing_jobs else progress.core_seconds_left,
            workers=math.ceil((self._threads - pool.suspended) / max(1, len(self.drivers))),
            jobs_waiting=pool.jobs_waiting,
            notice=stall or pool.notice or progress.notice or set_aside,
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
        leases = [d.lease for d in self.drivers if d.lease and d not in self._stalled]
        try:
            self._threads = self._pool.tend(
                leases, sum(d.schedule.unfinished for d in self.drivers)
            )
        except WorkersUnavailableError as error:
            for driver in list(self.drivers):
                if error.lease in (None, driver.lease):
                    self._end(driver, error)
        for kill in self._pool.take_starved():
            for driver, hopeless in list(self._starving.hopeless(*kill)):
                if driver in self.drivers:
                    self._end(driver, hopeless)

    def _end(self, driver: Driver, error: CidflowError | None = None) -> None:
        self.drivers.remove(driver)
        self._stalled.pop(driver, None)
        self._starving.forget(driver)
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
        if len(self.drivers) == 1 and self._bundle_seconds < 2 * BUNDLE_SECONDS:
            window += self._threads  # Hide the round trip behind a queue.
        graph: dict[Any, DaskTask] = {}
        bundles: list[tuple[Driver, list[AnyTask]]] = []
        willing = [d for d in self.drivers if d.cancelled_at is None and d not in self._stalled]
        threads = Counter(self._watched.values()) if len(willing) > 1 else Counter()
        while willing and len(self._watched) + len(bundles) < window:
            # Sweeps get equal numbers of threads, and take turns at those that are left over.
            driver = min(willing, key=lambda driver: (threads[driver], self._shared[driver]))
            if not (tasks := self._next_bundle(driver)):
                willing.remove(driver)
                continue
            key = (*tasks[0].name, f"{self._token}-{next(self._serial)}")
            orders, full = [task.order for task in tasks], tuple(self._pool.vetting.full_scratch)
            graph[key] = DaskTask(key, run_bundle, tasks[0].function, orders, full)
            bundles.append((driver, tasks))
            threads[driver] += 1
        if bundles:
            for (driver, tasks), future in zip(bundles, self._pool.submit(graph), strict=True):
                self._watched[future] = driver
                self._pool.in_background(self._watch(tasks, future))

    def _next_bundle(self, driver: Driver) -> list[AnyTask]:
        """The driver's next task, and more like it if such tasks have been short."""
        shortest = self._threads / _SLICES_PER_SECOND
        longest = min(self._pool.longest_slice, max(self._longest_slice, shortest))
        tasks: list[AnyTask] = []
        while task := driver.schedule.next_task(shortest, longest):
            if tasks and (task.setbacks.suspect or task.name[0] != tasks[0].name[0]):
                driver.schedule.put_back(task)
                break
            tasks.append(task)
            seconds = self._task_seconds.get(task.name[0], math.inf) + _TASK_OVERHEAD_SECONDS
            if task.setbacks.suspect or (len(tasks) + 1) * seconds > BUNDLE_SECONDS:
                break
        return tasks

    async def _watch(self, tasks: list[AnyTask], future: Future[list[Report[Any]]]) -> None:
        # On the client's own loop, as a result whose worker has just died can be long in coming.
        try:
            outcome: Any = await future
        except (Exception, CancelledError) as error:
            outcome = error
        future.release()
        self._outcomes.put((future, tasks, outcome))

    def _collect(self) -> None:
        with contextlib.suppress(queue.Empty):
            self._deliver(*self._outcomes.get(timeout=0.05))
            for _ in range(self._outcomes.qsize()):
                self._deliver(*self._outcomes.get_nowait())

    def _deliver(
        self, future: Future[list[Report[Any]]], tasks: list[AnyTask], outcome: Any
    ) -> None:
        if (driver := self._watched.pop(future, None)) is None:
            return
        with self._guarding(driver):
            if isinstance(outcome, KilledWorker):
                self._starving.note_death(outcome.last_worker.address, driver, tasks[0].name[0])
            if isinstance(outcome, KilledWorker | CancelledError):
                for task in tasks:
                    driver.schedule.on_death(task, getattr(outcome, "allowed_failures", -1) + 1)
                return
            if isinstance(outcome, BaseException):
                outcome = [Report(error=f"{type(outcome).__name__}: {outcome}")] * len(tasks)
            seconds, group = sum(report.seconds for report in outcome), tasks[0].name[0]
            self._shared[driver] += seconds
            if not all(report.unfit for report in outcome):  # A refusal says nothing of the cost.
                self._bundle_seconds += 0.1 * (seconds - self._bundle_seconds)
                each = seconds / len(outcome)
                self._task_seconds[group] = (self._task_seconds.get(group, each) + each) / 2
            for task, report in zip(tasks, outcome, strict=False):
                vetting = self._pool.vetting
                if report.scratch_full:
                    vetting.note_full_scratch(report.worker, driver.lease, str(report.unfit))
                elif report.lease_unseen:
                    vetting.note_unseen_lease(report.worker, driver.lease)
                else:
                    vetting.note_task(report.worker, driver.lease, task.function, report.unfit)
                if report.interrupted:
                    self._starving.note_death(report.worker, driver, group)
                elif not (report.error or report.unfit):
                    self._starving.note_success(driver, group)
                driver.schedule.on_report(task, report)
            for task in tasks[len(outcome) :]:
                driver.schedule.put_back(task)

    def _save(self) -> None:
        started = time.monotonic()
        if started < self._next_save:
            return
        for driver in list(self.drivers):
            # Toward the end, short slices let runs end together.
            if self._saves(driver) and len(self.drivers) == 1:
                own = dataclasses.replace(driver.schedule.progress(), workers=self._threads)
                self._longest_slice = max(_FINAL_SLICE_SECONDS, (own.seconds_left or 0) / 3)
        # However large the sweep or slow the disk, saving takes a tenth of our time at most.
        self._next_save = started + max(_SAVE_SECONDS, 10 * (time.monotonic() - started))

    def _saves(self, driver: Driver) -> bool:
        """Try to save. A driver that cannot is stalled, or else ended."""
        with self._guarding(driver):
            since = self._stalled.pop(driver, (time.monotonic(),))[0]
            try:
                driver.save(self.progress(driver))
            except OSError as error:
                why = driver.explain(error)
                if (
                    not isinstance(why, WriteFailedError)
                    or time.monotonic() - since > _STALL_SECONDS
                ):
                    raise why from None
                self._stalled[driver] = since, why
        return driver in self.drivers and driver not in self._stalled

    @contextlib.contextmanager
    def _guarding(self, driver: Driver) -> Iterator[None]:
        """Trouble with one sweep's store ends that sweep alone."""
        try:
            yield
        except OSError as error:
            self._end(driver, driver.explain(error))
        except CidflowError as error:
            self._end(driver, error)
