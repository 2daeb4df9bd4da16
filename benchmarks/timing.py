"""Timing, and the rows of the table."""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass


@dataclass(frozen=True)
class Row:
    path: str
    peer: str
    ours: float
    theirs: float
    unit: str

    def __str__(self) -> str:
        times = f"{self.ours:.3g} | {self.theirs:.3g} | {self.unit}"
        return f"| {self.path} | {self.peer} | {times} | {self.theirs / self.ours:.3g} |"


HEADER = "| Path | Beside | cidflow | Peer | Unit | Times faster |\n|---|---|--:|--:|---|--:|"


def best_times(*functions: Callable[[], object], repeats: int = 5) -> list[float]:
    """The shortest time of each, taking turns so that a change of load falls on all alike."""
    best = [math.inf] * len(functions)
    for _ in range(repeats):
        for index, function in enumerate(functions):
            started = time.perf_counter()
            function()
            best[index] = min(best[index], time.perf_counter() - started)
    return best
