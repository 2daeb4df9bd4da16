"""What the unfinished runs will cost, from the pace of their latest slices."""

import math
from collections import Counter, defaultdict
from collections.abc import Hashable


class Costs:
    """A run that has had no slice yet is taken to cost the mean of its model's others."""

    def __init__(self) -> None:
        self._left: dict[Hashable, float] = {}
        self._untried: Counter[str] = Counter()
        self._tried: Counter[str] = Counter()
        self._tried_seconds: defaultdict[str, float] = defaultdict(float)

    def expect(self, label: str, runs: int) -> None:
        self._untried[label] += runs

    def learn(self, label: str, run: Hashable, spent: float, left: float) -> None:
        """Note a slice. `left` is NaN if the run's clock stood still, as in a warm-up."""
        if math.isnan(left):
            left = self._left.get(run, spent)
        if run not in self._left:
            self._untried[label] -= 1
            self._tried[label] += 1
            self._tried_seconds[label] += spent + left
        self._left[run] = left

    def drop(self, label: str, run: Hashable) -> None:
        if self._left.pop(run, None) is None:
            self._untried[label] -= 1

    def left(self, run: Hashable) -> float | None:
        return self._left.get(run)

    def total(self) -> float | None:
        """Core-seconds, or None before any slice has come back."""
        if not self._tried:
            return None
        return sum(self._left.values()) + sum(
            self._untried[label] * self._tried_seconds[label] / runs
            for label, runs in self._tried.items()
        )
