"""Workers from a batch system: as many jobs as the work needs, replaced when they end."""

import asyncio
import concurrent.futures
import itertools
import math
import time
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from cidflow.clusters import folders, slurm
from cidflow.clusters.config import ClusterConfig
from cidflow.clusters.pool import Pool, log_tail, start_scheduler
from cidflow.clusters.scripts import end_mark, log_path, make_job
from cidflow.clusters.vetting import WorkersUnavailable

_POLL_SECONDS = (2.0, 15.0)  # Batch systems dislike being asked often, so the pause grows.
_SURPLUS_SECONDS = 10.0
_GRACE_SECONDS = 2.0
_ABSENT_SECONDS = 60.0
_LONGEST_PAUSE_SECONDS = 300.0
_OUTAGE_SECONDS = 3600.0


@dataclass(eq=False)
class _Job:
    handle: Any
    """dask-jobqueue's job."""
    submission: concurrent.futures.Future[None] | None
    """None once the batch system has accepted the job."""
    state: slurm.JobState = field(default_factory=lambda: slurm.JobState("PENDING"))
    workers: list[str] = field(default_factory=list)
    started_at: float = math.inf
    seen_at: float | None = None
    """When one of its workers was last connected."""
    cancel_at: float = math.inf
    busy_with: set[Any] = field(default_factory=set)
    """Its tasks when it was found to be surplus."""


class JobPool(Pool):
    def __init__(self, config: ClusterConfig) -> None:
        self._config = config
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._poll: concurrent.futures.Future[Any] | None = None
        self._polled: list[_Job] = []
        self._next_poll = self._paused_until = 0.0
        self._poll_seconds = _POLL_SECONDS[0]
        self._surplus_since = self._trouble_since = math.inf
        self._trouble, self._troubles, self._proven = "", 0, False
        self._workers: set[str] = set()
        self.walltime = config.walltime_seconds
        address = config.scheduler_address()
        with ExitStack() as stack:
            self.folder = folders.open_folder(stack)
            if config.scheduler == "slurm":
                folders.expect_jobs(self.folder)
            super().__init__(start_scheduler(stack, self.folder, **address))
            stack.callback(self._cancel_all)
            self._stack = stack.pop_all()

    def _supply(self, threads: dict[str, int], runs: int) -> None:
        now = time.monotonic()
        self._match_workers(set(threads), now)
        self._check_submissions()
        self._check_states(now)
        self._cancel_due(now)
        wanted = min(self._config.max_jobs, math.ceil(runs / self._config.cores))
        self._shed(wanted, now)
        self._give_up_if_hopeless(now, wanted)
        submitting = any(job.submission for job in self._jobs.values())
        if len(self._jobs) < wanted and not submitting and now >= self._paused_until:
            self._submit()
        self._describe(now)

    def _reject(self, worker: str, error: WorkersUnavailable) -> None:
        self._cancel([name for name, job in self._jobs.items() if worker in job.workers])
        self._note_trouble(str(error))

    def _match_workers(self, connected: set[str], now: float) -> None:
        if connected != self._workers:
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
            self._workers, self._poll_seconds = set(workers), _POLL_SECONDS[0]
            self._next_poll = min(self._next_poll, now + self._poll_seconds)
            for job in self._jobs.values():
                job.workers = []
            for address, details in workers.items():
                if job_of_worker := self._jobs.get(str(details["name"]).partition("-")[0]):
                    job_of_worker.workers.append(address)
        for job in self._jobs.values():
            if any(worker in self.vetting.fit for worker in job.workers):
                if job.seen_at is None:
                    self._trouble, self._troubles, self._proven = "", 0, True
                    self._trouble_since, self._paused_until = math.inf, 0.0
                job.seen_at = now

    def _submit(self) -> None:
        name = next(self._names)
        handle = make_job(self._config, self.address, self.folder, name)
        self._jobs[name] = _Job(handle, self.in_background(handle.start()))

    def _check_submissions(self) -> None:
        for name, job in list(self._jobs.items()):
            if job.submission is None or not job.submission.done():
                continue
            if error := job.submission.exception():
                del self._jobs[name]
                said = str(error).partition("stderr:\n")[2].strip() or str(error)
                self._note_trouble(f"{job.handle.submit_command} refused the job: {said}")
            else:
                job.submission = None

    def _check_states(self, now: float) -> None:
        if self._poll is None:
            if now >= self._next_poll and self._jobs:
                self._polled = [job for job in self._jobs.values() if job.submission is None]
                self._poll = self.in_background(asyncio.to_thread(self._states, self._polled))
            return
        if not self._poll.done():
            return
        for job, state in zip(self._polled, self._poll.result(), strict=True):
            job.state = state
            if state.state == "RUNNING":
                job.started_at = min(job.started_at, now)
        self._poll, self._next_poll = None, now + self._poll_seconds
        self._poll_seconds = min(1.2 * self._poll_seconds, _POLL_SECONDS[1])
        for name, job in list(self._jobs.items()):
            if job.state.ended:
                del self._jobs[name]
                if job.seen_at is None and not job.state.blameless:
                    what = f"job {job.handle.job_id} ended before a worker connected."
                    self._note_trouble(f"{what} {log_tail(log_path(self.folder, name))}")
            elif job.seen_at is not None and now - job.seen_at > _ABSENT_SECONDS:
                job.cancel_at, job.busy_with = now, set()  # It holds a node, and no longer works.

    def _states(self, jobs: list[_Job]) -> list[slurm.JobState]:
        if self._config.scheduler != "slurm":
            return [self._state_from_files(job.handle.name) for job in jobs]
        if (states := slurm.job_states()) is None:
            return [job.state for job in jobs]
        return [states.get(job.handle.job_id, slurm.JobState("COMPLETED")) for job in jobs]

    def _state_from_files(self, name: str) -> slurm.JobState:
        if end_mark(self.folder, name).exists():
            return slurm.JobState("COMPLETED")
        return slurm.JobState("RUNNING" if log_path(self.folder, name).exists() else "PENDING")

    def _shed(self, wanted: int, now: float) -> None:
        """Let go of the jobs that the work has had no use for lately, those that wait first."""
        staying = [job for job in self._jobs.values() if job.cancel_at == math.inf]
        self._surplus_since = min(self._surplus_since, now) if len(staying) > wanted else math.inf
        if now - self._surplus_since > _SURPLUS_SECONDS:
            busy = self._busy_workers()
            staying.sort(key=lambda job: (-len(busy.intersection(job.workers)), -len(job.workers)))
            for job in staying[wanted:]:
                job.cancel_at, job.busy_with = now + _GRACE_SECONDS, self._tasks_of(job)
        if leaving := [
            w for job in self._jobs.values() if job.cancel_at < math.inf for w in job.workers
        ]:
            self.interrupt(leaving)

    def _cancel_due(self, now: float) -> None:
        """A task that goes on when it is asked to stop cannot save its work, so its job stays."""
        due = {name: job for name, job in self._jobs.items() if job.cancel_at < now}
        for name, job in list(due.items()):
            if job.busy_with and job.busy_with & self._tasks_of(job):
                due.pop(name).cancel_at = self._surplus_since = math.inf
        self._cancel(list(due))

    def _busy_workers(self) -> set[str]:
        with self._connected():
            return {worker for worker, tasks in self.client.processing().items() if tasks}

    def _tasks_of(self, job: _Job) -> set[Any]:
        with self._connected():
            running = self.client.processing() if job.workers else {}
        return {task for worker in job.workers for task in running.get(worker, ())}

    def _note_trouble(self, message: str) -> None:
        now = time.monotonic()
        self._trouble, self._troubles = message, self._troubles + 1
        self._trouble_since = min(self._trouble_since, now)
        self._paused_until = now + min(2.0 ** min(self._troubles, 10), _LONGEST_PAUSE_SECONDS)

    def _give_up_if_hopeless(self, now: float, wanted: int) -> None:
        """Settings that have never worked are wrong. Those that have get an hour to recover."""
        if not self._trouble or self._workers:
            return
        if self._proven:
            hopeless = not self._jobs and now - self._trouble_since > _OUTAGE_SECONDS
        elif " refused the job: " in self._trouble:
            hopeless = not self._jobs  # If some were accepted, the site caps their number.
        else:
            starting = any(job.started_at < math.inf for job in self._jobs.values())
            hopeless = self._troubles >= 3 or not starting
        if hopeless or not wanted:
            message, self._trouble, self._troubles = self._trouble, "", 0
            self._trouble_since, self._paused_until = math.inf, 0.0
            if wanted:
                self._cancel(list(self._jobs))
                raise WorkersUnavailable(message)

    def _describe(self, now: float) -> None:
        unseen = {name: job for name, job in self._jobs.items() if job.seen_at is None}
        waiting = [job for job in unseen.values() if job.started_at == math.inf]
        late = [name for name, job in unseen.items() if now - job.started_at > _ABSENT_SECONDS]
        self.jobs_waiting = len(waiting)
        self.notice = ", ".join(sorted({job.state.reason for job in waiting} - {"", "None"}))
        if late:
            self.notice = f"a job runs but has not connected; see {log_path(self.folder, late[0])}"
        if self._trouble:
            self.notice = (
                self._trouble.splitlines()[0].replace("The end of its log,", "See").rstrip(":")
            )

    def _cancel(self, names: list[str]) -> None:
        if not names:
            return
        jobs = [self._jobs[name] for name in names]
        concurrent.futures.wait([job.submission for job in jobs if job.submission], timeout=30)
        if self._config.scheduler == "slurm":
            slurm.cancel([job.handle.job_id for job in jobs if job.handle.job_id])
        else:
            closing = [self.in_background(job.handle.close()) for job in jobs]
            concurrent.futures.wait(closing, timeout=30)
        for name in names:
            del self._jobs[name]

    def _cancel_all(self) -> None:
        self._cancel(list(self._jobs))
        if self._config.scheduler == "slurm":
            folders.cancel_leftovers(self.folder)
