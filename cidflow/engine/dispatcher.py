"""`Dispatcher`: the loop that keeps a pool of workers supplied with the tasks of its drivers.

The drivers decide what to run. The dispatcher shares the workers among them, groups short tasks
into *bundles* that travel as one Dask task, delivers the results, and has the drivers save.
"""

import contextlib
import dataclasses
import itertools
import logging
import math
import queue
import secrets
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

from dask.task_spec import Task as DaskTask
from distributed import Future, KilledWorker

from cidflow.clusters.pool import Pool
from cidflow.clusters.worker_checks import WorkersUnavailableError
from cidflow.core.errors import CidflowError
from cidflow.engine.errors import SweepCancelledError, WriteFailedError
from cidflow.engine.out_of_memory import OutOfMemoryTracker
from cidflow.engine.task_queue import AnyTask, TaskQueue
from cidflow.engine.tasks import BUNDLE_SECONDS, TaskResult, run_bundle
from cidflow.progress.tally import Progress

logger = logging.getLogger(__name__)

# How often the pool checks and scales its workers.
_MAINTENANCE_INTERVAL_SECONDS = 0.25
# The longest that one turn waits for a result.
_RESULT_WAIT_SECONDS = 0.05
# The drivers save at most this often,
_MIN_SAVE_INTERVAL_SECONDS = 1.0
# and at intervals of at least this many times the duration of a save. So saving takes a tenth of
# the time at most, however large the sweep or slow the disk.
_SAVE_INTERVAL_FACTOR = 10
# What a task in a bundle costs beyond the time that it reports.
_TASK_OVERHEAD_SECONDS = 0.002
# The weight of the latest bundle in the moving average of their durations.
_BUNDLE_SMOOTHING = 0.1
# Many threads get longer slices, or their results would swamp the driver.
_MAX_SLICES_PER_SECOND = 100
# Toward the end of a sweep, slices shrink to this length so that the runs finish together.
_FINAL_SLICE_SECONDS = 2.0
# The length of slices while several sweeps share the workers.
_SHARED_SLICE_SECONDS = 5.0
# How long running slices get to save their state when a sweep is stopped.
_DRAIN_SECONDS = 2.0
# How long a driver holds on to a store that it cannot write to.
_MAX_STALL_SECONDS = 30.0


class Dispatchable(Protocol):
    """What a dispatcher needs of a driver. `Driver` implements this for a sweep."""

    cancelled_at: float | None
    """The `time.monotonic` reading at which the work was cancelled, if it was."""

    @property
    def schedule(self) -> TaskQueue:
        """The queue that supplies the tasks and takes their results."""

    @property
    def lease(self) -> Path | None:
        """The lease of the store that the workers must be able to write to, if there is one."""

    def save(self, progress: Progress) -> None:
        """Write the results so far, and publish `progress`."""

    def explain(self, error: OSError) -> CidflowError:
        """Convert an error of the file system to one for the user."""

    def end(self, error: CidflowError | None) -> None:
        """Close because the work has finished, or has been stopped by `error`."""

    def close(self) -> None:
        """Save and release the store, because the dispatcher is closing."""


_Driver = TypeVar("_Driver", bound=Dispatchable)


class _BundleOutcome(NamedTuple):
    """A bundle that has come back from Dask."""

    future: Future[list[TaskResult[Any]]]
    tasks: list[AnyTask]
    result: list[TaskResult[Any]] | BaseException


class _Stall(NamedTuple):
    """The state of a driver that cannot write to its store. It gets no new tasks meanwhile."""

    since: float
    error: CidflowError


class Dispatcher(Generic[_Driver]):
    """The link between drivers and a pool. Call `turn` until it has returned every driver added.

    Dask is given only about as many tasks as it has threads. So the drivers choose what runs next
    with the latest knowledge, and Dask's memory does not grow with the size of a sweep.
    """

    def __init__(self, pool: Pool) -> None:
        self.drivers: list[_Driver] = []
        """The drivers that have not ended."""
        self._pool = pool
        self._threads = 0
        self._ended: list[tuple[_Driver, CidflowError | None]] = []
        self._stalls: dict[_Driver, _Stall] = {}
        self._out_of_memory = OutOfMemoryTracker[_Driver]()

        # The bundles that Dask has, and those that have come back and await delivery.
        self._in_flight: dict[Future[Any], _Driver] = {}
        self._outcomes: queue.SimpleQueue[_BundleOutcome] = queue.SimpleQueue()
        # Dask's keys must be unique, even among dispatchers that share a cluster.
        self._key_token = secrets.token_hex(4)
        self._key_numbers = itertools.count()

        # The seconds of work that each driver has had since the latest one was added.
        self._seconds_used: dict[_Driver, float] = {}
        # Moving averages of the duration of a task, by group, and of a bundle.
        self._mean_task_seconds: dict[str, float] = {}
        self._mean_bundle_seconds = 1.0
        self._max_slice_seconds = math.inf

        self._next_maintenance = 0.0
        self._next_save = 0.0

    def add(self, driver: _Driver) -> None:
        """Start to serve a driver, which gets an equal share of the workers."""
        if self.drivers:  # Long slices would keep the new driver waiting.
            self._pool.interrupt()
            self._max_slice_seconds = _SHARED_SLICE_SECONDS
        self.drivers.append(driver)
        self._seconds_used = dict.fromkeys(self.drivers, 0.0)

    def turn(self) -> list[tuple[_Driver, CidflowError | None]]:
        """Run one iteration of the loop, which waits only briefly for results.

        Returns the drivers that have ended, each with the error that stopped it, or with None if
        it finished. Raises CidflowError if the scheduler is lost.
        """
        if time.monotonic() >= self._next_maintenance:
            self._maintain_pool()
            self._next_maintenance = time.monotonic() + _MAINTENANCE_INTERVAL_SECONDS
        self._submit_bundles()
        self._collect_outcomes()
        self._save_if_due()
        for driver in list(self.drivers):
            self._end_if_done(driver)
        ended, self._ended = self._ended, []
        return ended

    def progress(self, driver: _Driver) -> Progress:
        """Return the progress of a driver, with the state of the workers filled in."""
        progress = driver.schedule.progress()
        pool = self._pool
        stall = self._stalls.get(driver)
        if stall is not None:
            notice = f"{stall.error}; trying again"
        else:
            scratch_notice = str(next(iter(pool.health.full_scratch.values()), ""))
            notice = pool.notice or progress.notice or scratch_notice
        can_forecast = stall is None and not pool.is_losing_jobs
        active_threads = self._threads - pool.suspended_threads
        return dataclasses.replace(
            progress,
            core_seconds_left=progress.core_seconds_left if can_forecast else None,
            workers=math.ceil(active_threads / max(1, len(self.drivers))),
            jobs_waiting=pool.jobs_waiting,
            notice=notice,
        )

    def close(self) -> None:
        """Give running slices a moment to save their state, then close every driver."""
        try:
            deadline = time.monotonic() + _DRAIN_SECONDS
            while self._threads and time.monotonic() < deadline:
                if not any(driver.schedule.in_flight for driver in self.drivers):
                    break
                self._pool.interrupt()  # Repeat this, to reach the slices that were only queued.
                self._collect_outcomes()
        finally:
            for driver in self.drivers:
                with contextlib.suppress(CidflowError):
                    driver.close()
                self._withdraw_tasks(driver)
            self.drivers.clear()

    def _maintain_pool(self) -> None:
        """Have the pool check and scale its workers, and end the sweeps that it cannot serve."""
        if any(driver.cancelled_at is not None for driver in self.drivers):
            self._pool.interrupt()
        leases = [
            driver.lease for driver in self.drivers if driver.lease and driver not in self._stalls
        ]
        runs = sum(driver.schedule.unfinished for driver in self.drivers)
        try:
            self._threads = self._pool.maintain(leases, runs)
        except WorkersUnavailableError as error:
            for driver in list(self.drivers):
                if error.lease in (None, driver.lease):
                    self._end(driver, error)
        for kill in self._pool.pop_memory_kills():
            for driver, memory_error in self._out_of_memory.record_kill(kill.message, kill.workers):
                if driver in self.drivers:
                    self._end(driver, memory_error)

    # Submitting tasks

    def _submit_bundles(self) -> None:
        """Fill the free threads with bundles from the drivers, submitted as one graph."""
        capacity = self._threads + self._pool.spare_tasks
        if len(self.drivers) == 1 and self._mean_bundle_seconds < 2 * BUNDLE_SECONDS:
            capacity += self._threads  # A second short bundle for each thread hides the round trip.
        candidates = [
            driver
            for driver in self.drivers
            if driver.cancelled_at is None and driver not in self._stalls
        ]
        threads_used: Counter[_Driver] = Counter()
        if len(candidates) > 1:
            threads_used.update(self._in_flight.values())

        graph: dict[Any, DaskTask] = {}
        bundles: list[tuple[_Driver, list[AnyTask]]] = []
        while candidates and len(self._in_flight) + len(bundles) < capacity:
            # Sweeps get equal numbers of threads, and take turns at those that are left over.
            driver = min(
                candidates, key=lambda driver: (threads_used[driver], self._seconds_used[driver])
            )
            tasks = self._next_bundle(driver)
            if not tasks:
                candidates.remove(driver)
                continue
            dask_task = self._make_dask_task(tasks)
            graph[dask_task.key] = dask_task
            bundles.append((driver, tasks))
            threads_used[driver] += 1

        if bundles:
            for (driver, tasks), future in zip(bundles, self._pool.submit(graph), strict=True):
                self._in_flight[future] = driver
                self._pool.run_in_background(self._await_outcome(tasks, future))

    def _next_bundle(self, driver: _Driver) -> list[AnyTask]:
        """Take the driver's next task, and more of its group if such tasks have been short.

        A task that may have killed a worker travels alone.
        """
        shortest_slice = self._threads / _MAX_SLICES_PER_SECOND
        longest_slice = min(self._pool.longest_slice, max(self._max_slice_seconds, shortest_slice))
        tasks: list[AnyTask] = []
        while task := driver.schedule.next_task(shortest_slice, longest_slice):
            if tasks and (task.retry_state.suspect or _group_of(task) != _group_of(tasks[0])):
                driver.schedule.put_back(task)
                break
            tasks.append(task)
            mean_seconds = self._mean_task_seconds.get(_group_of(task), math.inf)
            seconds_with_another = (len(tasks) + 1) * (mean_seconds + _TASK_OVERHEAD_SECONDS)
            if task.retry_state.suspect or seconds_with_another > BUNDLE_SECONDS:
                break
        return tasks

    def _make_dask_task(self, tasks: list[AnyTask]) -> DaskTask:
        """Return the Dask task that runs a bundle."""
        key = (*tasks[0].name, f"{self._key_token}-{next(self._key_numbers)}")
        specs = [task.spec for task in tasks]
        full_scratch_workers = tuple(self._pool.health.full_scratch)
        return DaskTask(key, run_bundle, tasks[0].function, specs, full_scratch_workers)

    # Receiving results

    async def _await_outcome(
        self, tasks: list[AnyTask], future: Future[list[TaskResult[Any]]]
    ) -> None:
        """Wait for a bundle, and queue its outcome for the dispatcher's thread.

        This runs on the client's event loop, because fetching a result can take long if its worker
        has just died.
        """
        result: list[TaskResult[Any]] | BaseException
        try:
            result = await future
        except (Exception, CancelledError) as error:
            result = error
        future.release()
        self._outcomes.put(_BundleOutcome(future, tasks, result))

    def _collect_outcomes(self) -> None:
        """Wait briefly for one outcome, and deliver it along with any others that are ready."""
        with contextlib.suppress(queue.Empty):
            self._deliver(self._outcomes.get(timeout=_RESULT_WAIT_SECONDS))
            for _ in range(self._outcomes.qsize()):
                self._deliver(self._outcomes.get_nowait())

    def _deliver(self, outcome: _BundleOutcome) -> None:
        """Pass the outcome of a bundle to its driver, unless that driver has ended."""
        driver = self._in_flight.pop(outcome.future, None)
        if driver is None:
            return
        tasks, result = outcome.tasks, outcome.result
        with self._ending_on_error(driver):
            if isinstance(result, KilledWorker):
                worker = result.last_worker.address
                self._out_of_memory.record_lost_task(worker, driver, _group_of(tasks[0]))
                worker_deaths = result.allowed_failures + 1
                for task in tasks:
                    driver.schedule.on_death(task, worker_deaths)
            elif isinstance(result, CancelledError):
                for task in tasks:
                    driver.schedule.on_death(task, 0)  # The task is lost, but no worker died.
            elif isinstance(result, BaseException):
                failure: TaskResult[Any] = TaskResult(error=f"{type(result).__name__}: {result}")
                self._deliver_reports(driver, tasks, [failure] * len(tasks))
            else:
                self._deliver_reports(driver, tasks, result)

    def _deliver_reports(
        self, driver: _Driver, tasks: list[AnyTask], reports: list[TaskResult[Any]]
    ) -> None:
        """Pass on the reports of a bundle, and put back the tasks that it had no time for."""
        self._record_durations(driver, _group_of(tasks[0]), reports)
        for task, report in zip(tasks, reports, strict=False):
            self._record_worker_health(driver, task, report)
            driver.schedule.on_result(task, report)
        for task in tasks[len(reports) :]:
            driver.schedule.put_back(task)

    def _record_durations(
        self, driver: _Driver, group: str, reports: list[TaskResult[Any]]
    ) -> None:
        """Charge a bundle's time to its driver, and update the averages that size later bundles."""
        seconds = sum(report.seconds for report in reports)
        self._seconds_used[driver] += seconds
        if all(report.unfit for report in reports):  # A declined task says nothing of the cost.
            return
        self._mean_bundle_seconds += _BUNDLE_SMOOTHING * (seconds - self._mean_bundle_seconds)
        task_seconds = seconds / len(reports)
        previous_mean = self._mean_task_seconds.get(group, task_seconds)
        self._mean_task_seconds[group] = (previous_mean + task_seconds) / 2

    def _record_worker_health(
        self, driver: _Driver, task: AnyTask, report: TaskResult[Any]
    ) -> None:
        """Record what a report shows about its worker's disks and memory."""
        health = self._pool.health
        if report.scratch_full:
            health.record_full_scratch(report.worker, driver.lease, problem=str(report.unfit))
        elif report.lease_unseen:
            health.record_unseen_lease(report.worker, driver.lease)
        else:
            health.record_task(
                report.worker, driver.lease, kind=task.function, problem=report.unfit
            )
        if report.interrupted:
            self._out_of_memory.record_lost_task(report.worker, driver, _group_of(task))
        elif not report.error and not report.unfit:
            self._out_of_memory.record_success(driver, _group_of(task))

    # Saving and ending

    def _save_if_due(self) -> None:
        """Have every driver save, and fit the length of slices to the time that is left."""
        started = time.monotonic()
        if started < self._next_save:
            return
        for driver in list(self.drivers):
            if self._try_to_save(driver) and len(self.drivers) == 1:
                # Slices of a third of the remaining time let the runs finish together.
                progress = dataclasses.replace(driver.schedule.progress(), workers=self._threads)
                seconds_left = progress.seconds_left or 0
                self._max_slice_seconds = max(_FINAL_SLICE_SECONDS, seconds_left / 3)
        duration = time.monotonic() - started
        interval = max(_MIN_SAVE_INTERVAL_SECONDS, _SAVE_INTERVAL_FACTOR * duration)
        self._next_save = started + interval

    def _try_to_save(self, driver: _Driver) -> bool:
        """Have a driver save, and return whether it could.

        After an error that may be temporary, the driver is stalled. After any other error, or after
        too long a stall, it is ended.
        """
        with self._ending_on_error(driver):
            stall = self._stalls.pop(driver, None)
            failing_since = time.monotonic() if stall is None else stall.since
            try:
                driver.save(self.progress(driver))
            except OSError as os_error:
                error = driver.explain(os_error)
                may_be_temporary = isinstance(error, WriteFailedError)
                if not may_be_temporary or time.monotonic() - failing_since > _MAX_STALL_SECONDS:
                    raise error from None
                if stall is None:
                    logger.info("Pausing a sweep until it can save: %s", error)
                self._stalls[driver] = _Stall(failing_since, error)
        return driver in self.drivers and driver not in self._stalls

    def _end_if_done(self, driver: _Driver) -> None:
        """End a driver that has finished, or that was cancelled and has had time to save."""
        # Saving may begin another round, with a new schedule, so `finished` is checked again.
        if driver.schedule.finished and self._try_to_save(driver) and driver.schedule.finished:
            self._end(driver)
        elif driver in self.drivers and driver.cancelled_at is not None:
            is_overdue = time.monotonic() > driver.cancelled_at + _DRAIN_SECONDS
            if is_overdue or not driver.schedule.in_flight:
                self._end(driver, SweepCancelledError())

    def _end(self, driver: _Driver, error: CidflowError | None = None) -> None:
        """Stop serving a driver, and queue it for `turn` to return."""
        self.drivers.remove(driver)
        self._stalls.pop(driver, None)
        self._out_of_memory.forget(driver)
        try:
            driver.end(error)
        except CidflowError as failure:
            error = error or failure
        self._withdraw_tasks(driver)
        self._ended.append((driver, error))

    def _withdraw_tasks(self, driver: _Driver) -> None:
        """Take a closed driver's tasks back from Dask."""
        futures = [future for future, owner in self._in_flight.items() if owner is driver]
        for future in futures:
            del self._in_flight[future]
        if futures and self._pool.client.status == "running":
            self._pool.interrupt()
            with contextlib.suppress(OSError):
                self._pool.client.cancel(futures)

    @contextlib.contextmanager
    def _ending_on_error(self, driver: _Driver) -> Iterator[None]:
        """End `driver` if the block raises, so that trouble with one store spares other sweeps."""
        try:
            yield
        except OSError as error:
            self._end(driver, driver.explain(error))
        except CidflowError as error:
            self._end(driver, error)


def _group_of(task: AnyTask) -> str:
    """Return the name of a task's group. The tasks of a group are alike, and can be bundled."""
    return task.name[0]
