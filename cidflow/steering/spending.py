"""What the search for a precision has cost in a store, and what more would cost."""

import bisect
from collections import defaultdict
from collections.abc import Iterable, Mapping
from pathlib import Path

from cidflow.store import notes

Key = tuple[str, float]
"""A label, and a value of the control."""


class Spending:
    def __init__(self, root: Path) -> None:
        self._seconds, self._time = defaultdict[Key, float](float), defaultdict[Key, float](float)
        for label, value, seconds, time in notes.read_spent(root):
            self._seconds[label, value], self._time[label, value] = seconds, time
        self._saved = True

    def add(self, seconds: Mapping[Key, float], time: Mapping[Key, float]) -> None:
        """`time` is how far runs have got for it, summed over the seeds."""
        for total, more in (self._seconds, seconds), (self._time, time):
            for key, amount in more.items():
                total[key] += amount
                self._saved = False

    def total(self, labels: Iterable[str]) -> float:
        labels = set(labels)
        return sum(seconds for (label, _), seconds in self._seconds.items() if label in labels)

    def forecast(self, time: Mapping[Key, float]) -> float:
        """A value that has not run goes at the pace of the slower of its neighbours."""
        keys, total = sorted(key for key, known in self._time.items() if known), 0.0
        for key, amount in time.items():
            place = bisect.bisect_left(keys, key)
            around = [key] if self._time.get(key) else keys[max(place - 1, 0) : place + 1]
            paces = [self._seconds[k] / self._time[k] for k in around if k[0] == key[0]]
            total += amount * max(paces, default=0.0)
        return total

    def save(self, root: Path) -> None:
        if not self._saved:
            rows = [[*key, seconds, self._time[key]] for key, seconds in self._seconds.items()]
            notes.write_spent(root, rows)
            self._saved = True
