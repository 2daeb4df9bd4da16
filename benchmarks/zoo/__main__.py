"""``python -m benchmarks.zoo [tuning|held-out]``: simulate the zoo, once, and print its scores."""

import sys
from collections import Counter

from benchmarks.zoo.scores import HEADER, row, tally
from benchmarks.zoo.stores import results_of
from benchmarks.zoo.systems import ZOO

SWEEPS = 40

if __name__ == "__main__":
    print(HEADER)
    for group in sys.argv[1:] or ("tuning", "held-out"):
        total: Counter[str] = Counter()
        for label, system in ZOO.items():
            if system.held_out == (group == "held-out"):
                counts = tally(results_of(system.sweep(label), label), system.truth, SWEEPS)
                total.update(counts)
                print(row(label, counts), flush=True)
        print(row(f"**{group}**", total))
