"""How often failed work is retried, and how the length of a run's slices adapts.

These are the rules alone. They know nothing of queues, clusters or stores.
"""

from dataclasses import dataclass

MAX_ATTEMPTS = 3
"""How often work that raises an exception is tried before it is recorded as failed."""

FIRST_SLICE_SECONDS = 2.0
"""A run's first slice is short, so that the cost of every run is known early."""

MAX_RETRY_DELAY_SECONDS = 0.5
"""A retry waits for a random time up to this. That separates a run that kills workers from the runs
that died with it."""

# Work is given up once both of these limits are reached, with no progress in between.
_MAX_WORKER_DEATHS = 8
_MAX_LOST_TASKS = 3

_MAX_REBUILDS = 3
_MIN_SLICE_SECONDS = 0.05
_SLICE_GROWTH_AFTER_SUCCESS = 4
_SLICE_REDUCTION_AFTER_DEATH = 8


@dataclass(slots=True)
class RetryState:
    """The failures of one run, or of another piece of work, since it last made progress."""

    errors: int = 0
    """The tasks that raised an exception."""
    lost_tasks: int = 0
    """The tasks that were lost because their worker died."""
    worker_deaths: int = 0
    """The workers that died during those tasks. Dask may itself try one task on several."""

    @property
    def suspect(self) -> bool:
        """Whether this work may have killed a worker, and so must not share a bundle."""
        return self.lost_tasks > 0

    def allows_retry_after_error(self) -> bool:
        """Count an exception, and return whether to try again."""
        self.errors += 1
        return self.errors < MAX_ATTEMPTS

    def allows_retry_after_death(self, worker_deaths: int) -> bool:
        """Count a lost task, and return whether to try again.

        Most workers die for reasons outside their work, such as a walltime. So it takes many
        deaths in a row before the work is given up.
        """
        self.lost_tasks += 1
        self.worker_deaths += worker_deaths
        return self.worker_deaths < _MAX_WORKER_DEATHS or self.lost_tasks < _MAX_LOST_TASKS

    def clear(self) -> None:
        """Forget the failures, because the work has made progress."""
        self.errors = self.lost_tasks = self.worker_deaths = 0


def slice_after_success(seconds: float, limit: float) -> float:
    """Return the length of the slice that follows a successful one of this length."""
    return min(_SLICE_GROWTH_AFTER_SUCCESS * seconds, limit)


def slice_after_death(seconds: float) -> float:
    """Return a much shorter length, so that a run advances even where workers never live long."""
    return max(seconds / _SLICE_REDUCTION_AFTER_DEATH, min(_MIN_SLICE_SECONDS, seconds))


def allows_rebuild(times_damaged: int) -> bool:
    """Return whether to rebuild a snapshot that has been found damaged this many times."""
    return times_damaged <= _MAX_REBUILDS
