"""What to do after a task has gone wrong, and how long a run's slices are.

These are the rules alone. They know nothing of queues, clusters or stores.
"""

from dataclasses import dataclass

ATTEMPTS = 3
_DEATHS = 8

FIRST_SLICE_SECONDS = 2.0  # Short, to learn early what each run costs.
_SHORTEST_SLICE_SECONDS = 0.05


@dataclass(slots=True)
class Setbacks:
    """Those of one run, or of any other piece of work, since it last got on."""

    errors: int = 0
    kills: int = 0
    """Tasks that were lost with their workers."""
    deaths: int = 0
    """Workers that died in those; a cluster may itself try a task on several."""

    @property
    def suspect(self) -> bool:
        """Whether this work may be what killed a worker, and so must travel alone."""
        return self.kills > 0

    def allows_retry_after_error(self) -> bool:
        self.errors += 1
        return self.errors < ATTEMPTS

    def allows_retry_after_death(self, deaths: int) -> bool:
        """Most deaths are none of the work's doing, so it takes many in a row to give it up."""
        self.kills, self.deaths = self.kills + 1, self.deaths + deaths
        return self.deaths < _DEATHS or self.kills < ATTEMPTS

    def clear(self) -> None:
        self.errors = self.kills = self.deaths = 0


def slice_after_success(seconds: float, limit: float) -> float:
    return min(4 * seconds, limit)


def slice_after_death(seconds: float) -> float:
    """Much shorter, so that a run gets on even where workers never live long."""
    return max(seconds / 8, min(_SHORTEST_SLICE_SECONDS, seconds))


def allows_rebuild(times_damaged: int) -> bool:
    """A snapshot that is damaged again and again will not mend."""
    return times_damaged <= ATTEMPTS
