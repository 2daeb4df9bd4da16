"""Non-blocking access to a batch system, so that a slow queue never holds up a sweep."""

import contextlib
import logging
import math
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

from cidflow.clusters.batch import BatchSystem, JobId, JobState, NoAnswerError
from cidflow.clusters.scratch import using_scratch_space

logger = logging.getLogger(__name__)

# Batch systems dislike frequent queries, so the interval between polls grows by this factor,
_POLL_GROWTH = 1.2
# from the first of these values to the second.
_MIN_POLL_SECONDS = 2.0
_MAX_POLL_SECONDS = 15.0
# A submission that went unanswered may be carried out this much later.
_STRAY_JOB_SECONDS = 600.0
# The pause before each attempt to cancel the last jobs on shutdown.
_FINAL_CANCEL_PAUSES_SECONDS = (0, 1, 3)
# One thread each for a submission, a poll and a cancellation.
_THREADS = 3


class PollResult(NamedTuple):
    """The batch system's answer to a poll."""

    queried: list[str]
    """The names of the jobs that were asked about."""
    states: dict[str, JobState]
    """The states by name, as `BatchSystem.query` returns them."""


class _PendingPoll(NamedTuple):
    queried: list[str]
    states: Future[dict[str, JobState]]


class _PendingCancellation(NamedTuple):
    requested: list[JobId]
    unconfirmed: Future[list[JobId]]


class BatchClient:
    """A wrapper of a `BatchSystem` that makes its calls in background threads.

    It paces the polls, and repeats cancellations until they are confirmed. `poll_seconds` fixes
    the interval between polls, which otherwise grows. Every `now` is a `time.monotonic` reading.
    """

    def __init__(self, system: BatchSystem, poll_seconds: float | None) -> None:
        self.to_cancel: set[JobId] = set()
        """The jobs to cancel. Each stays here until the batch system has taken the request."""
        self._system = system
        self._executor = ThreadPoolExecutor(_THREADS, "cidflow-batch")
        self._min_poll_interval = poll_seconds or _MIN_POLL_SECONDS
        self._max_poll_interval = poll_seconds or _MAX_POLL_SECONDS
        self._poll_interval = self._min_poll_interval
        self._polled_at = -math.inf
        self._pending_poll: _PendingPoll | None = None
        self._expect_strays_until = 0.0
        self._pending_cancellation: _PendingCancellation | None = None
        self._retry_cancellation_at = -math.inf

    def submit(self, job: Any) -> Future[JobId]:
        """Start to submit a dask-jobqueue job, and return the future of its ID."""

        def submit_job() -> JobId:
            with using_scratch_space():  # dask-jobqueue writes the script to a temporary file.
                return self._system.submit(job)

        return self._executor.submit(submit_job)

    def expect_stray_job(self, now: float) -> None:
        """Keep polling for a while, since a job may appear whose ID we were never told."""
        self._expect_strays_until = now + _STRAY_JOB_SECONDS

    def reset_poll_interval(self) -> None:
        """Poll at the highest rate again, because the jobs' states are likely to have changed."""
        self._poll_interval = self._min_poll_interval

    def poll(self, jobs: dict[str, JobId | None], now: float) -> PollResult | None:
        """Start a query about `jobs` if one is due, or return the answer to the last one.

        The result is None unless an answer has just arrived.
        """
        if self._pending_poll is None:
            is_needed = jobs or self.to_cancel or now < self._expect_strays_until
            if is_needed and now >= self._polled_at + self._poll_interval:
                states = self._executor.submit(self._system.query, jobs)
                self._pending_poll = _PendingPoll(list(jobs), states)
            return None
        if not self._pending_poll.states.done():
            return None
        poll, self._pending_poll = self._pending_poll, None
        self._polled_at = now
        self._poll_interval = min(_POLL_GROWTH * self._poll_interval, self._max_poll_interval)
        try:
            return PollResult(poll.queried, poll.states.result())
        except (NoAnswerError, OSError) as error:
            logger.debug("The states of the jobs could not be read: %s", error)
            return None

    def send_cancellations(self, now: float) -> None:
        """Take the answer to the last request to cancel jobs, and send the next if one is due."""
        pending = self._pending_cancellation
        if pending is not None and pending.unconfirmed.done():
            self._pending_cancellation = None
            unconfirmed = pending.unconfirmed.result()
            self.to_cancel -= set(pending.requested) - set(unconfirmed)
            self._retry_cancellation_at = now + self._poll_interval if unconfirmed else -math.inf
        is_due = self._pending_cancellation is None and now >= self._retry_cancellation_at
        if self.to_cancel and is_due:
            job_ids = list(self.to_cancel)
            answer = self._executor.submit(self._system.cancel, job_ids)
            self._pending_cancellation = _PendingCancellation(job_ids, answer)

    def cancellation_is_failing(self, now: float) -> bool:
        """Return whether a recent request to cancel jobs went unconfirmed."""
        return bool(self.to_cancel) and now < self._retry_cancellation_at + self._poll_interval

    def cancel_remaining_jobs(self) -> None:
        """Cancel `to_cancel` and any other job of this cluster, and warn if that fails.

        Unlike the other methods, this one blocks.
        """
        remaining = list(self.to_cancel)
        for pause in _FINAL_CANCEL_PAUSES_SECONDS:
            time.sleep(pause)
            remaining = self._system.cancel(remaining)
            with contextlib.suppress(NoAnswerError, OSError):
                unconfirmed = self._system.cancel(self._system.remaining_jobs())
                remaining = list({*remaining, *unconfirmed})
                if not remaining:
                    return
        numbers = " ".join(sorted(job_id.number for job_id in remaining))
        listing = f": {numbers}" if numbers else ""
        warnings.warn(
            f"the batch system does not answer, so jobs may be left{listing}. "
            "They end soon after they start, as their scheduler is gone",
            stacklevel=2,
        )

    def close(self) -> None:
        """Release the background threads, without waiting for calls that are under way."""
        self._executor.shutdown(wait=False)
