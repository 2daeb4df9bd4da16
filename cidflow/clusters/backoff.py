"""When to submit the next batch job after others have failed, and when to give up."""

import math
import time
from typing import NamedTuple

from cidflow.clusters.batch import NoAnswerError, RefusedError

# The pause before the next submission doubles with each failure, up to this limit,
_MAX_FAILURE_PAUSE_SECONDS = 300.0
# and with each recent loss, up to this one.
_MAX_LOSS_PAUSE_SECONDS = 60.0
# A bound on the exponent, which keeps the power of two finite. It exceeds both limits.
_MAX_DOUBLINGS = 10
# How long a loss counts as recent.
_LOSS_WINDOW_SECONDS = 300.0
# How long to wait for a batch system that does not answer, if no job has worked yet.
_MAX_INITIAL_OUTAGE_SECONDS = 300.0
# How long to put up with failures of any kind, once a job has worked.
_MAX_OUTAGE_SECONDS = 3600.0
# If no job has worked yet, this many failures show that the settings are wrong.
_MAX_FAILED_STARTS = 3


class _Loss(NamedTuple):
    time: float
    message: str


class SubmissionBackoff:
    """Exponential backoff for the submission of batch jobs.

    It counts two kinds of event. A *failure* is a job that was not accepted, or that supplied no
    usable worker; the next job that works clears the failures. A *loss* is a job that had worked
    and then crashed. Losses expire only with time, because the next job will work at first too.
    """

    def __init__(self) -> None:
        self._last_failure: BaseException | None = None
        self._failure_summary = ""
        self._failure_count = 0
        self._failing_since = math.inf
        self._losses: list[_Loss] = []
        self._paused_until = 0.0
        self._any_job_worked = False

    @property
    def is_paused(self) -> bool:
        """Whether the next submission must wait."""
        return time.monotonic() < self._paused_until

    @property
    def has_recent_losses(self) -> bool:
        """Whether a working job has crashed in the last few minutes."""
        return bool(self._recent_losses())

    @property
    def notice(self) -> str:
        """One line on the last failure, or else on the last recent loss; empty if there is none."""
        if self._last_failure is not None:
            return self._failure_summary
        losses = self._recent_losses()
        return losses[-1].message if losses else ""

    def record_failure(self, error: BaseException, summary: str | None = None) -> None:
        """Record a failure. `summary` is for `notice`, and defaults to the error's first line."""
        if summary is None:
            summary = str(error).partition("\n")[0].rstrip(":")
        self._last_failure = error
        self._failure_summary = summary
        self._failure_count += 1
        self._failing_since = min(self._failing_since, time.monotonic())
        self._pause(self._failure_count, _MAX_FAILURE_PAUSE_SECONDS)

    def record_loss(self, message: str) -> None:
        """Record that a job which had worked has crashed."""
        self._losses = [*self._recent_losses(), _Loss(time.monotonic(), message)]
        self._pause(len(self._losses), _MAX_LOSS_PAUSE_SECONDS)

    def record_accepted_job(self) -> None:
        """Record that the batch system accepted a job, which shows that it answers again."""
        if isinstance(self._last_failure, NoAnswerError):
            self.clear_failures()

    def record_working_job(self) -> None:
        """Record that a job has supplied a usable worker."""
        self._any_job_worked = True
        self.clear_failures()

    def clear_failures(self) -> None:
        """Forget the failures, if there are any, and end the pause that they caused."""
        if self._last_failure is not None:
            self._last_failure = None
            self._failure_count = 0
            self._failing_since = math.inf
            self._paused_until = 0.0

    def pop_fatal_failure(self, *, any_accepted: bool, any_started: bool) -> str | None:
        """Return the last failure's message and clear the failures, if it is time to give up.

        Settings that have never worked are taken to be wrong. Those that have worked get an hour
        to recover.

        Parameters
        ----------
        any_accepted
            Whether any current job has been accepted, or is still being submitted.
        any_started
            Whether any current job has started to run.
        """
        failure = self._last_failure
        if failure is None:
            return None
        outage_seconds = time.monotonic() - self._failing_since
        if self._any_job_worked:
            is_fatal = not any_accepted and outage_seconds > _MAX_OUTAGE_SECONDS
        elif isinstance(failure, NoAnswerError):
            is_fatal = not any_accepted and outage_seconds > _MAX_INITIAL_OUTAGE_SECONDS
        elif isinstance(failure, RefusedError):
            is_fatal = not any_accepted  # If some were accepted, the site only caps their number.
        else:
            is_fatal = self._failure_count >= _MAX_FAILED_STARTS or not any_started
        if not is_fatal:
            return None
        self.clear_failures()
        return str(failure)

    def _recent_losses(self) -> list[_Loss]:
        now = time.monotonic()
        return [loss for loss in self._losses if now - loss.time < _LOSS_WINDOW_SECONDS]

    def _pause(self, count: int, max_seconds: float) -> None:
        """Delay the next submission by ``2**count`` seconds, or by `max_seconds` if less."""
        seconds = min(2.0 ** min(count, _MAX_DOUBLINGS), max_seconds)
        self._paused_until = time.monotonic() + seconds
