"""Workers from a batch system: as many jobs as the work needs, replaced when they end.

dask-jobqueue writes the job scripts, but `JobPool` tracks the jobs itself. dask-jobqueue's own
scaling never queries the queue, so it misses refusals and jobs that die before they connect.
"""

import concurrent.futures
import itertools
import logging
import math
import time
from concurrent.futures import Future
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from cidflow.clusters import folders
from cidflow.clusters.backoff import SubmissionBackoff
from cidflow.clusters.batch import BatchSystem, JobId, JobState, NoAnswerError
from cidflow.clusters.batch_client import BatchClient, PollResult
from cidflow.clusters.config import ClusterConfig
from cidflow.clusters.logs import WorkerLog
from cidflow.clusters.pool import MemoryKill, Pool
from cidflow.clusters.scheduler import start_scheduler
from cidflow.clusters.scripts import log_path, make_job
from cidflow.clusters.slurm import Slurm
from cidflow.clusters.worker import MEMORY_KILLS_KEY
from cidflow.clusters.worker_checks import WorkersUnavailableError

logger = logging.getLogger(__name__)

# How long there must be more jobs than the work needs before the surplus is cancelled.
_SURPLUS_SECONDS = 10.0
# How long the slices of a surplus job get to save their state.
_SAVE_GRACE_SECONDS = 2.0
# How long a job may run without a worker before the user is told.
_SLOW_START_SECONDS = 60.0
# How long a job may be suspended before it is replaced. Gang scheduling suspends a job for less.
_MAX_SUSPENDED_SECONDS = 60.0
# How long to wait for the ID of a job that must be cancelled while it is being submitted.
_SUBMISSION_WAIT_SECONDS = 30
# This many jobs in a row with full scratch space, and no other worker, end the sweep.
_MAX_JOBS_WITH_FULL_SCRATCH = 3


@dataclass(eq=False)
class _Job:
    """The record of one batch job. Times are `time.monotonic` readings, and infinite if unset."""

    name: str
    submission: Future[JobId] | None
    """The submission under way; None once it has returned."""
    id: JobId | None = None
    """If this is None after the submission has returned, the submission went unanswered."""
    state: JobState = field(default_factory=lambda: JobState("PENDING"))
    workers: list[str] = field(default_factory=list)
    """The addresses of the job's connected workers."""
    departed_workers: set[str] = field(default_factory=set)
    """The job's workers that have disconnected since its last out-of-memory kill."""
    memory_kills: int = 0
    """The kernel's count of out-of-memory kills in the job, as its workers last reported it."""
    started_at: float = math.inf
    suspended_at: float = math.inf
    last_worked_at: float | None = None
    """When a verified worker of the job was last connected; None if there has been none."""
    cancel_at: float = math.inf
    cancel_reason: str = ""
    interrupted_tasks: set[Any] = field(default_factory=set)
    """The keys of the tasks that the job was running when it was found to be surplus."""

    def __str__(self) -> str:
        return self.name if self.id is None else f"{self.name} (ID {self.id.number})"

    @property
    def has_started(self) -> bool:
        """Whether a poll has found the job running."""
        return self.started_at < math.inf

    @property
    def has_worked(self) -> bool:
        """Whether the job has ever supplied a verified worker."""
        return self.last_worked_at is not None

    @property
    def is_leaving(self) -> bool:
        """Whether the job is due to be cancelled."""
        return self.cancel_at < math.inf

    def schedule_cancellation(self, at: float, reason: str, interrupted_tasks: set[Any]) -> None:
        """Have the job cancelled at time `at`, unless an interrupted task is still running then."""
        self.cancel_at = at
        self.cancel_reason = reason
        self.interrupted_tasks = interrupted_tasks


class JobPool(Pool):
    """A pool whose workers run in batch jobs, with one worker for each unfinished run.

    If the pool is `general_purpose`, it is for the user's own graphs, and Dask itself manages the
    workers' memory and retries the tasks of those that die.
    """

    def __init__(self, config: ClusterConfig, *, general_purpose: bool = False) -> None:
        self._config = config
        self._general_purpose = general_purpose
        self._jobs: dict[str, _Job] = {}
        self._job_numbers = itertools.count(1)
        self._workers: set[str] = set()
        self._backoff = SubmissionBackoff()
        self._surplus_since = math.inf
        # The jobs that have gone and whose places are still to be filled. Only the log uses this.
        self._awaiting_replacement: list[_Job] = []
        self.walltime = config.walltime_seconds
        listen_on = config.scheduler_address()
        with ExitStack() as stack:
            self.folder = folders.create_cluster_folder(stack)
            system = Slurm(self.folder) if config.scheduler == "slurm" else BatchSystem(self.folder)
            super().__init__(
                start_scheduler(stack, self.folder, general_purpose=general_purpose, **listen_on)
            )
            self._batch = BatchClient(system, config.poll_seconds)
            stack.callback(self._batch.close)
            stack.callback(self._cancel_all_jobs)
            self._stack = stack.pop_all()

    def _scale(self, threads: dict[str, int], runs: int) -> None:
        now = time.monotonic()
        if threads.keys() != self._workers:
            self._assign_workers_to_jobs()
        self._record_working_jobs(now)
        self._collect_submissions(now)
        self._poll_states(now)

        cores = self._config.cores
        needed_jobs = min(self._config.max_jobs, math.ceil(runs / cores))
        target_jobs = min(needed_jobs, max(1, self.max_workers // cores))
        self._retire_surplus_jobs(target_jobs, now)
        self._cancel_due_jobs(now)
        if target_jobs == 0:
            self._backoff.clear_failures()
        elif not self._workers:
            self._raise_if_jobs_keep_failing()
        self._submit_job_if_needed(target_jobs)
        self._update_progress(now, is_capped=target_jobs < needed_jobs)

    # Submitting jobs

    def _submit_job_if_needed(self, target_jobs: int) -> None:
        """Submit one job, if there are too few and the last submission has been resolved."""
        if len(self._jobs) >= target_jobs:
            self._awaiting_replacement.clear()
        if len(self._jobs) + len(self._batch.to_cancel) >= target_jobs:
            return
        if self._backoff.is_paused or any(job.id is None for job in self._jobs.values()):
            return
        name = f"job{next(self._job_numbers)}"
        if self._awaiting_replacement:
            logger.info("Replacing %s with %s", self._awaiting_replacement.pop(0), name)
        batch_job = make_job(
            self._config, self.address, self.folder, name, general_purpose=self._general_purpose
        )
        self._jobs[name] = _Job(name, submission=self._batch.submit(batch_job))

    def _collect_submissions(self, now: float) -> None:
        """Record the outcome of each submission that has returned."""
        for job in list(self._jobs.values()):
            if job.submission is None or not job.submission.done():
                continue
            submission, job.submission = job.submission, None
            error = submission.exception()
            if error is None:
                job.id = submission.result()
                logger.info("Submitted %s; its log is %s", job, log_path(self.folder, job.name))
                self._backoff.record_accepted_job()
                continue
            logger.info("Could not submit %s: %s", job, error)
            self._backoff.record_failure(error)
            if isinstance(error, NoAnswerError):  # The next poll tells whether the job exists.
                self._batch.expect_stray_job(now)
            else:
                del self._jobs[job.name]

    def _raise_if_jobs_keep_failing(self) -> None:
        jobs = list(self._jobs.values())
        message = self._backoff.pop_fatal_failure(
            any_accepted=any(job.id or job.submission for job in jobs),
            any_started=any(job.has_started for job in jobs),
        )
        if message:
            self._cancel(jobs, "no job has supplied a usable worker")
            raise WorkersUnavailableError(message)

    # Following jobs and their workers

    def _assign_workers_to_jobs(self) -> None:
        """Update each job's workers from the scheduler, and detect out-of-memory kills."""
        with self._using_scheduler():
            workers = self.client.scheduler_info(n_workers=-1)["workers"]
        self._workers = set(workers)
        self._batch.reset_poll_interval()
        for job in self._jobs.values():
            job.departed_workers.update(set(job.workers) - self._workers)
            job.workers = []
        for address, details in workers.items():
            job_name = str(details["name"]).partition("-")[0]  # as in "job3-0"
            if job_name not in self._jobs:
                continue
            job = self._jobs[job_name]
            job.workers.append(address)
            # Under cgroups, only the one process is killed, and the job starts another.
            memory_kills = details.get(MEMORY_KILLS_KEY, 0)
            if job.departed_workers and memory_kills > job.memory_kills:
                self._record_memory_kill(job)
            job.memory_kills = max(job.memory_kills, memory_kills)

    def _record_working_jobs(self, now: float) -> None:
        for job in self._jobs.values():
            if any(worker in self.health.verified for worker in job.workers):
                if not job.has_worked:
                    if not job.has_started:  # The worker was quicker than the next poll.
                        logger.info("Started %s", job)
                    self._backoff.record_working_job()
                job.last_worked_at = now

    def _poll_states(self, now: float) -> None:
        submitted = {job.name: job.id for job in self._jobs.values() if job.submission is None}
        result = self._batch.poll(submitted, now)
        if result is None:
            return
        self._cancel_stray_jobs(result)
        for name in result.queried:
            if name in self._jobs:  # It may have been cancelled since the poll began.
                self._update_state(self._jobs[name], result.states.get(name), now)

    def _cancel_stray_jobs(self, result: PollResult) -> None:
        """Cancel the live jobs that we have no record of, and stop cancelling those that ended."""
        to_cancel = self._batch.to_cancel
        for name, state in result.states.items():
            is_stray = name not in self._jobs and state.state in ("PENDING", "RUNNING")
            if is_stray and state.id is not None and state.id not in to_cancel:
                logger.info("Cancelling %s (ID %s): it is not in use", name, state.id.number)
                to_cancel.add(state.id)
        to_cancel -= {state.id for state in result.states.values() if state.has_ended}

    def _update_state(self, job: _Job, state: JobState | None, now: float) -> None:
        """Act on a job's polled `state`, which is None if the batch system has no such job."""
        if state is None:
            logger.info("The batch system has no record of %s", job)
            del self._jobs[job.name]
            return
        job.state = state
        if job.id is None and state.id is not None:
            job.id = state.id
            logger.info("Submitted %s, although the submission went unanswered", job)
        if job.id is None:
            logger.info("%s runs with an unknown ID, and can only end with the scheduler", job)
            del self._jobs[job.name]
            return
        if state.has_ended:
            self._handle_ended_job(job)
            return
        if state.state == "RUNNING" and not job.has_started:
            if not job.has_worked:
                logger.info("Started %s", job)
            job.started_at = now

        job.suspended_at = min(job.suspended_at, now) if state.is_suspended else math.inf
        if job.last_worked_at is not None and now - job.last_worked_at > self._config.start_seconds:
            job.schedule_cancellation(now, "its workers have not come back", set())
        elif now - job.suspended_at > _MAX_SUSPENDED_SECONDS:
            job.schedule_cancellation(now, "it has been suspended for too long", set())

    def _handle_ended_job(self, job: _Job) -> None:
        """Remove the record of a job that has ended, and count a failure or a loss if it is one."""
        assert job.id is not None
        del self._jobs[job.name]
        self._awaiting_replacement.append(job)
        state = job.state
        logger.info("%s ended with state %s (reason: %s)", job, state.state, state.reason or "None")
        if state.id is None and self._config.scheduler == "slurm":
            self._batch.to_cancel.add(job.id)  # Its end was only inferred, so make sure of it.

        path = log_path(self.folder, job.name)
        log = WorkerLog(path)
        out_of_memory = state.state == "OUT_OF_MEMORY" or log.reports_out_of_memory()
        if out_of_memory and job.has_worked and not job.memory_kills:
            job.departed_workers.update(job.workers)
            self._record_memory_kill(job)
        elif not job.has_worked and (out_of_memory or not state.was_ended_externally):
            ending = "ran out of memory" if out_of_memory else "ended"
            logger.info("%s %s before a worker connected", job, ending)
            event = f"job {job.id.number} {ending} before a worker connected."
            self._backoff.record_failure(
                WorkersUnavailableError(f"{event} {log.excerpt()}"),
                summary=f"{event} {log.reference()}",
            )
        elif state.state == "FAILED" and not out_of_memory:
            self._backoff.record_loss(f"job {job.id.number} failed; see {path}")

    def _record_memory_kill(self, job: _Job) -> None:
        """Attribute the loss of the job's departed workers to an out-of-memory kill."""
        logger.info("%s ran out of memory, and lost %s", job, sorted(job.departed_workers))
        number = job.id.number if job.id else None
        amount = f"its {self._config.job_memory} of " if self._config.job_memory else ""
        message = f"job {number} ran out of {amount}memory"
        self._backoff.record_loss(message)
        self._memory_kills.append(MemoryKill(message, job.departed_workers))
        job.departed_workers = set()

    # Cancelling jobs

    def _handle_full_scratch(self) -> None:
        """Replace the jobs whose scratch space is full, since the next may get another node."""
        full_scratch = self.health.full_scratch
        for job in list(self._jobs.values()):
            errors = [full_scratch[worker] for worker in job.workers if worker in full_scratch]
            if not errors:
                continue
            self.health.jobs_replaced_for_scratch += 1
            self._cancel([job], "its scratch space is full")
            self._backoff.record_loss(str(errors[0]))
            has_other_workers = bool(self._workers - full_scratch.keys() - set(job.workers))
            is_repeated = self.health.jobs_replaced_for_scratch >= _MAX_JOBS_WITH_FULL_SCRATCH
            if is_repeated and not has_other_workers:
                self.health.jobs_replaced_for_scratch = 0
                raise errors[0]

    def _replace_worker(self, worker: str, error: WorkersUnavailableError) -> None:
        jobs = [job for job in self._jobs.values() if worker in job.workers]
        self._cancel(jobs, f"its worker {worker} was rejected")
        self._backoff.record_failure(error)

    def _retire_surplus_jobs(self, target_jobs: int, now: float) -> None:
        """Schedule the cancellation of the jobs that the work has not needed for a while.

        Jobs that are still queued go first, and then those with the fewest busy workers. The slices
        of every job that is leaving are asked to save their state.
        """
        staying = [job for job in self._jobs.values() if not job.is_leaving]
        if len(staying) > target_jobs:
            self._surplus_since = min(self._surplus_since, now)
        else:
            self._surplus_since = math.inf
        if now - self._surplus_since > _SURPLUS_SECONDS:
            busy = self._busy_workers()
            staying.sort(key=lambda job: (-len(busy.intersection(job.workers)), -len(job.workers)))
            for job in staying[target_jobs:]:
                job.schedule_cancellation(
                    now + _SAVE_GRACE_SECONDS, "it is no longer needed", self._running_tasks(job)
                )
        leaving_workers = [
            worker for job in self._jobs.values() if job.is_leaving for worker in job.workers
        ]
        if leaving_workers:
            self.interrupt(leaving_workers)

    def _cancel_due_jobs(self, now: float) -> None:
        for job in list(self._jobs.values()):
            if job.cancel_at >= now:
                continue
            if job.interrupted_tasks and job.interrupted_tasks & self._running_tasks(job):
                # A task that goes on when asked to stop cannot save its work, so its job stays.
                logger.debug("Keeping %s, because a task on it cannot stop yet", job)
                job.cancel_at = math.inf
                self._surplus_since = math.inf
            else:
                self._cancel([job], job.cancel_reason)
        self._batch.send_cancellations(now)

    def _cancel(self, jobs: list[_Job], reason: str) -> None:
        """Remove the records of `jobs`, and queue their cancellation. `reason` is for the log."""
        for job in jobs:
            del self._jobs[job.name]
        submissions = [job.submission for job in jobs if job.submission]
        concurrent.futures.wait(submissions, timeout=_SUBMISSION_WAIT_SECONDS)
        for job in jobs:
            if job.submission and job.submission.done() and not job.submission.exception():
                job.id = job.submission.result()
            logger.info("Cancelling %s: %s", job, reason)
            self._awaiting_replacement.append(job)
            if job.id is not None:
                self._batch.to_cancel.add(job.id)
            else:
                self._batch.expect_stray_job(time.monotonic())

    def _cancel_all_jobs(self) -> None:
        self._cancel(list(self._jobs.values()), "the cluster is closing")
        self._batch.cancel_remaining_jobs()

    def _busy_workers(self) -> set[str]:
        with self._using_scheduler():
            return {worker for worker, tasks in self.client.processing().items() if tasks}

    def _running_tasks(self, job: _Job) -> set[Any]:
        """Return the keys of the tasks that are assigned to the job's workers."""
        with self._using_scheduler():
            tasks_by_worker = self.client.processing() if job.workers else {}
        return {task for worker in job.workers for task in tasks_by_worker.get(worker, ())}

    # Reporting

    def _update_progress(self, now: float, *, is_capped: bool) -> None:
        """Update the attributes that progress displays show.

        `is_capped` says whether the limit on open files allows fewer jobs than the work needs.
        """
        jobs = self._jobs.values()
        without_workers = [job for job in jobs if not job.has_worked]
        waiting = [job for job in without_workers if not job.has_started]
        slow = [job for job in without_workers if now - job.started_at > _SLOW_START_SECONDS]
        suspended = [job for job in jobs if job.state.is_suspended]
        queue_reasons = sorted({job.state.reason for job in waiting} - {"", "None"})

        self.jobs_waiting = len(waiting)
        self.is_losing_jobs = self._backoff.has_recent_losses
        self.suspended_threads = sum(
            worker in self.health.verified for job in suspended for worker in job.workers
        )
        if failure_notice := self._backoff.notice:
            self.notice = failure_notice
        elif slow:
            path = log_path(self.folder, slow[0].name)
            self.notice = f"a job runs but has not connected; see {path}"
        elif suspended:
            self.notice = "a job is suspended"
        elif self._batch.cancellation_is_failing(now):
            self.notice = "a job cannot be cancelled"
        elif queue_reasons:
            self.notice = ", ".join(queue_reasons)
        elif is_capped:
            self.notice = self.file_limit_notice
        else:
            self.notice = ""
