"""Workers from a batch system: as many jobs as the work needs, replaced when they end."""

import concurrent.futures
import contextlib
import itertools
import math
import re
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from cidflow.clusters import folders
from cidflow.clusters.backoff import Troubles
from cidflow.clusters.batch import BatchSystem, JobId, JobState, Unanswered
from cidflow.clusters.config import ClusterConfig
from cidflow.clusters.pool import Pool, log_tail, start_scheduler
from cidflow.clusters.scratch import using_scratch_space
from cidflow.clusters.scripts import log_path, make_job
from cidflow.clusters.slurm import Slurm
from cidflow.clusters.worker import MEMORY_KILLS
from cidflow.clusters.worker_checks import WorkersUnavailableError

_POLL_SECONDS = (2.0, 15.0)  # Batch systems dislike being asked often, so the pause grows.
_SURPLUS_SECONDS = 10.0
_GRACE_SECONDS = 2.0
_LATE_SECONDS = 60.0
_SUSPENDED_SECONDS = 60.0  # Gang scheduling suspends a job for less.
_STRAY_SECONDS = 600.0  # A submission that went unanswered may be carried out this much later.
_JOBS_WITHOUT_SCRATCH = 3  # This many in a row, with no other worker, end the sweep.
_LAST_CANCELS = (0, 1, 3)  # the pauses before each try
_OUT_OF_MEMORY = re.compile(r"exceeded \w* ?memory limit|oom[-_ ]kill|out.of.memory", re.IGNORECASE)


@dataclass(eq=False)
class _Job:
    submission: Future[JobId] | None
    """None once it has returned. Without an `id`, it went unanswered."""
    id: JobId | None = None
    state: JobState = field(default_factory=lambda: JobState("PENDING"))
    workers: list[str] = field(default_factory=list)
    former: set[str] = field(default_factory=set)
    """Its workers that have gone."""
    memory_kills: int = 0
    started_at: float = math.inf
    suspended_at: float = math.inf
    seen_at: float | None = None
    """When one of its workers was last connected."""
    cancel_at: float = math.inf
    busy_with: set[Any] = field(default_factory=set)
    """Its tasks when it was found to be surplus."""


class JobPool(Pool):
    """If it is `general`, it is for the user's own graphs, and Dask manages memory and deaths."""

    def __init__(self, config: ClusterConfig, *, general: bool = False) -> None:
        self._config, self._general = config, general
        self._jobs: dict[str, _Job] = {}
        self._names = (f"job{number}" for number in itertools.count(1))
        self._poll: tuple[list[str], Future[dict[str, JobState]]] | None = None
        self._paces = (config.poll_seconds,) * 2 if config.poll_seconds else _POLL_SECONDS
        self._pace, self._polled_at, self._strays_until = self._paces[0], -math.inf, 0.0
        self._unwanted: set[JobId] = set()
        self._cancelling: tuple[list[JobId], Future[list[JobId]]] | None = None
        self._next_cancel, self._surplus_since = -math.inf, math.inf
        self._troubles = Troubles()
        self._workers: set[str] = set()
        self.walltime = config.walltime_seconds
        address = config.scheduler_address()
        with ExitStack() as stack:
            self.folder = folders.open_folder(stack)
            self._system = (Slurm if config.scheduler == "slurm" else BatchSystem)(self.folder)
            super().__init__(start_scheduler(stack, self.folder, general=general, **address))
            self._calls = ThreadPoolExecutor(3, "cidflow-batch")
            stack.callback(self._calls.shutdown, wait=False)
            stack.callback(self._cancel_all)
            self._stack = stack.pop_all()

    def _supply(self, threads: dict[str, int], runs: int) -> None:
        now, cores = time.monotonic(), self._config.cores
        self._match_workers(set(threads), now)
        self._check_submissions(now)
        self._check_states(now)
        needed = min(self._config.max_jobs, math.ceil(runs / cores))
        wanted = min(needed, max(1, self.most_workers // cores))
        self._shed(wanted, now)
        self._cancel_due(now)
        starting = any(job.started_at < math.inf for job in self._jobs.values())
        accepted = any(job.id or job.submission for job in self._jobs.values())
        if not wanted:
            self._troubles.forget()
        elif not self._workers and (why := self._troubles.hopeless(accepted, starting)):
            self._cancel(list(self._jobs))
            raise WorkersUnavailableError(why)
        unsure = any(job.id is None for job in self._jobs.values())
        if len(self._jobs) + len(self._unwanted) < wanted and not (unsure or self._troubles.paused):
            name = next(self._names)
            job = make_job(self._config, self.address, self.folder, name, general=self._general)
            self._jobs[name] = _Job(self._calls.submit(self._submit_job, job))
        self._describe(now, wanted < needed)

    def _submit_job(self, job: Any) -> JobId:
        with using_scratch_space():  # dask-jobqueue writes the script to a temporary file.
            return self._system.submit(job)

    def _handle_full_scratch(self) -> None:
        """Replace the jobs whose scratch space is full, since the next may get another node."""
        full = self.vetting.full_scratch
        for name, job in list(self._jobs.items()):
            if errors := [full[worker] for worker in job.workers if worker in full]:
                self.vetting.jobs_without_scratch += 1
                self._cancel([name])
                self._troubles.note_loss(str(errors[0]))
                is_last = all(worker in full or worker in job.workers for worker in self._workers)
                if is_last and self.vetting.jobs_without_scratch >= _JOBS_WITHOUT_SCRATCH:
                    self.vetting.jobs_without_scratch = 0
                    raise errors[0]

    def _reject(self, worker: str, error: WorkersUnavailableError) -> None:
        self._cancel([name for name, job in self._jobs.items() if worker in job.workers])
        self._troubles.note(error)

    def _match_workers(self, connected: set[str], now: float) -> None:
        if connected != self._workers:
            with self._connected():
                workers = self.client.scheduler_info(n_workers=-1)["workers"]
            self._workers, self._pace = set(workers), self._paces[0]
            for job in self._jobs.values():
                job.former.update(set(job.workers) - self._workers)
                job.workers = []
            for address, details in workers.items():
                if own := self._jobs.get(str(details["name"]).partition("-")[0]):
                    own.workers.append(address)
                    # Under cgroups, only the one process is killed, and the job starts another.
                    if own.former and details.get(MEMORY_KILLS, 0) > own.memory_kills:
                        self._note_memory_kill(own)
                    own.memory_kills = max(own.memory_kills, details.get(MEMORY_KILLS, 0))
        for job in self._jobs.values():
            if any(worker in self.vetting.fit for worker in job.workers):
                if job.seen_at is None:
                    self._troubles.note_success()
                job.seen_at = now

    def _check_submissions(self, now: float) -> None:
        for name, job in list(self._jobs.items()):
            if job.submission is None or not job.submission.done():
                continue
            submission, job.submission = job.submission, None
            if (error := submission.exception()) is None:
                job.id = submission.result()
                self._troubles.note_answer()
                continue
            self._troubles.note(error)
            if isinstance(error, Unanswered):  # The next look tells whether there is such a job.
                self._strays_until = now + _STRAY_SECONDS
            else:
                del self._jobs[name]

    def _check_states(self, now: float) -> None:
        if self._poll is None:
            asked = {name: job.id for name, job in self._jobs.items() if job.submission is None}
            if now >= self._polled_at + self._pace and (
                asked or self._unwanted or now < self._strays_until
            ):
                self._poll = list(asked), self._calls.submit(self._system.look, asked)
        elif self._poll[1].done():
            (names, answer), self._poll, self._polled_at = self._poll, None, now
            self._pace = min(1.2 * self._pace, self._paces[1])
            with contextlib.suppress(Unanswered, OSError):
                self._take_states(names, answer.result(), now)

    def _take_states(self, asked: list[str], states: dict[str, JobState], now: float) -> None:
        strays = (state for name, state in states.items() if name not in self._jobs)
        self._unwanted.update(s.id for s in strays if s.id and s.state in ("PENDING", "RUNNING"))
        self._unwanted -= {state.id for state in states.values() if state.ended}
        for name in filter(self._jobs.__contains__, asked):
            job = self._jobs[name]
            if name not in states:
                del self._jobs[name]
                continue
            job.state, job.id = states[name], job.id or states[name].id
            if job.id is None:  # It runs, and can only be left to end with the scheduler.
                del self._jobs[name]
            elif job.state.ended:
                self._bury(name)
            elif job.state.state == "RUNNING":
                job.started_at = min(job.started_at, now)
            job.suspended_at = min(job.suspended_at, now) if job.state.suspended else math.inf
            absent = job.seen_at is not None and now - job.seen_at > self._config.start_seconds
            if absent or now - job.suspended_at > _SUSPENDED_SECONDS:  # It no longer works.
                job.cancel_at, job.busy_with = now, set()

    def _bury(self, name: str) -> None:
        job, tail = self._jobs.pop(name), log_tail(log_path(self.folder, name))
        assert job.id is not None
        if job.state.id is None and isinstance(self._system, Slurm):  # We only think so.
            self._unwanted.add(job.id)
        starved = job.state.state == "OUT_OF_MEMORY" or _OUT_OF_MEMORY.search(tail)
        if starved and job.seen_at is not None and not job.memory_kills:
            job.former.update(job.workers)
            self._note_memory_kill(job)
        elif job.seen_at is None and (starved or not job.state.blameless):
            how = "ran out of memory" if starved else "ended"
            what = f"job {job.id.number} {how} before a worker connected. {tail}"
            self._troubles.note(WorkersUnavailableError(what))
        elif job.state.state == "FAILED" and not starved:
            self._troubles.note_loss(
                f"job {job.id.number} failed; see {log_path(self.folder, name)}"
            )

    def _note_memory_kill(self, job: _Job) -> None:
        amount = f"its {self._config.job_memory} of " if self._config.job_memory else ""
        why = f"job {job.id and job.id.number} ran out of {amount}memory"
        self._troubles.note_loss(why)
        self.starved.append((why, job.former))
        job.former = set()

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
        if self._cancelling is not None and self._cancelling[1].done():
            (ids, answer), self._cancelling = self._cancelling, None
            self._unwanted -= set(ids) - set(answer.result())
            self._next_cancel = now + self._pace if answer.result() else -math.inf
        if self._unwanted and self._cancelling is None and now >= self._next_cancel:
            ids = list(self._unwanted)
            self._cancelling = ids, self._calls.submit(self._system.cancel, ids)

    def _busy_workers(self) -> set[str]:
        with self._connected():
            return {worker for worker, tasks in self.client.processing().items() if tasks}

    def _tasks_of(self, job: _Job) -> set[Any]:
        with self._connected():
            running = self.client.processing() if job.workers else {}
        return {task for worker in job.workers for task in running.get(worker, ())}

    def _describe(self, now: float, capped: bool) -> None:
        unseen = {name: job for name, job in self._jobs.items() if job.seen_at is None}
        waiting = [job for job in unseen.values() if job.started_at == math.inf]
        late = [name for name, job in unseen.items() if now - job.started_at > _LATE_SECONDS]
        suspended = [job for job in self._jobs.values() if job.state.suspended]
        self.jobs_waiting, self.is_losing_jobs = len(waiting), bool(self._troubles.recent_losses())
        self.suspended = sum(w in self.vetting.fit for job in suspended for w in job.workers)
        notices = [
            self._troubles.notice,
            late and f"a job runs but has not connected; see {log_path(self.folder, late[0])}",
            suspended and "a job is suspended",
            self._unwanted and now < self._next_cancel + self._pace and "a job cannot be cancelled",
            ", ".join(sorted({job.state.reason for job in waiting} - {"", "None"})),
            capped and self.cap_notice,
        ]
        self.notice = str(next(filter(None, notices), ""))

    def _cancel(self, names: list[str]) -> None:
        """They stay `_unwanted` until the batch system has taken the request."""
        jobs = [self._jobs.pop(name) for name in names]
        concurrent.futures.wait([job.submission for job in jobs if job.submission], timeout=30)
        for job in jobs:
            if job.submission and job.submission.done() and not job.submission.exception():
                job.id = job.submission.result()
            if job.id:
                self._unwanted.add(job.id)
            else:
                self._strays_until = time.monotonic() + _STRAY_SECONDS

    def _cancel_all(self) -> None:
        self._cancel(list(self._jobs))
        left = list(self._unwanted)
        for pause in _LAST_CANCELS:
            time.sleep(pause)
            left = self._system.cancel(left)
            with contextlib.suppress(Unanswered, OSError):
                if not (left := list({*left, *self._system.cancel(self._system.leftovers())})):
                    return
        numbers = " ".join(sorted(job.number for job in left))
        warnings.warn(
            f"the batch system does not answer, so jobs may be left{numbers and ': ' + numbers}. "
            "They end soon after they start, as their scheduler is gone",
            stacklevel=2,
        )
