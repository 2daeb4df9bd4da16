"""What the search for a precision has cost in a store, and what a further round would cost."""

import bisect
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path

from cidflow.store import status_files

LabelAndValue = tuple[str, float]
"""A model's label, and a value of the control."""


class Spending:
    """The core-seconds used at each label and value, and the simulated time that they bought.

    Simulated time is summed over the seeds.
    """

    def __init__(self, root: Path) -> None:
        self._seconds = defaultdict[LabelAndValue, float](float)
        self._simulated = defaultdict[LabelAndValue, float](float)
        for label, value, seconds, simulated in status_files.SPENT.read(root):
            self._seconds[label, value] = seconds
            self._simulated[label, value] = simulated
        self._is_saved = True

    def add_seconds(self, seconds: Mapping[LabelAndValue, float]) -> None:
        """Count core-seconds that have been used."""
        for key, amount in seconds.items():
            self._seconds[key] += amount
            self._is_saved = False

    def add_simulated_time(self, simulated: Mapping[LabelAndValue, float]) -> None:
        """Count simulated time that has been covered."""
        for key, amount in simulated.items():
            self._simulated[key] += amount
            self._is_saved = False

    def total_seconds(self, labels: Collection[str]) -> float:
        """Return the core-seconds that these models have used."""
        return sum(seconds for (label, _), seconds in self._seconds.items() if label in labels)

    def forecast(self, simulated: Mapping[LabelAndValue, float]) -> float:
        """Return the core-seconds that covering this simulated time would take.

        A value that has not run yet is assumed to be as slow as the slower of its neighbours.
        """
        known = sorted(key for key, amount in self._simulated.items() if amount)
        total = 0.0
        for key, amount in simulated.items():
            index = bisect.bisect_left(known, key)
            similar = [key] if self._simulated.get(key) else known[max(index - 1, 0) : index + 1]
            paces = [
                self._seconds[other] / self._simulated[other]
                for other in similar
                if other[0] == key[0]
            ]
            total += amount * max(paces, default=0.0)
        return total

    def save(self, root: Path) -> None:
        """Write the figures to the store, if they have changed."""
        if not self._is_saved:
            rows = [[*key, seconds, self._simulated[key]] for key, seconds in self._seconds.items()]
            status_files.SPENT.write(root, rows)
            self._is_saved = True
