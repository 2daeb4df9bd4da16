"""Estimating the CPU time that a running sweep still needs, from the pace of its latest slices."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable


class CostEstimator:
    """Estimates of the core-seconds that each unfinished run still needs.

    A run that has not had a slice yet is assumed to cost the mean of the runs of its model that
    have. A model is identified by its label, and a run by any hashable object.
    """

    def __init__(self) -> None:
        self._seconds_left: dict[Hashable, float] = {}
        # By label: the numbers of runs without and with a slice,
        self._unstarted_runs: Counter[str] = Counter()
        self._started_runs: Counter[str] = Counter()
        # and the summed cost of the latter, as estimated after the first slice of each.
        self._started_seconds: defaultdict[str, float] = defaultdict(float)

    def expect(self, label: str, runs: int) -> None:
        """Add a number of `runs` of a model that have not had a slice yet."""
        self._unstarted_runs[label] += runs

    def learn(self, label: str, run: Hashable, spent: float, left: float) -> None:
        """Record a slice that took `spent` seconds, after which its run needs `left` more.

        `left` is NaN if the run's clock stood still, as in a warm-up. The previous estimate then
        stands, or else the run is assumed to need as long again.
        """
        if math.isnan(left):
            left = self._seconds_left.get(run, spent)
        if run not in self._seconds_left:
            self._unstarted_runs[label] -= 1
            self._started_runs[label] += 1
            self._started_seconds[label] += spent + left
        self._seconds_left[run] = left

    def drop(self, label: str, run: Hashable) -> None:
        """Remove a run that has finished or failed."""
        if run in self._seconds_left:
            del self._seconds_left[run]
        else:
            self._unstarted_runs[label] -= 1

    def left(self, run: Hashable) -> float | None:
        """Return the core-seconds that a run still needs, or None before its first slice."""
        return self._seconds_left.get(run)

    def total(self) -> float | None:
        """Return the core-seconds that all runs still need, or None before any slice has ended.

        Models that have not had any slice contribute nothing.
        """
        if not self._started_runs:
            return None
        unstarted_seconds = sum(
            self._unstarted_runs[label] * self._started_seconds[label] / started_runs
            for label, started_runs in self._started_runs.items()
        )
        return sum(self._seconds_left.values()) + unstarted_seconds
