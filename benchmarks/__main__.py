"""Print the table, in Markdown."""

import sys

from benchmarks import lz77, models, overheads, reading
from benchmarks.timing import HEADER

GROUPS = {
    "lz77": lz77.typical,
    "large": lz77.large,
    "repetitive": lz77.repetitive,
    "crossing": lz77.crossing,
    "cid": lz77.whole,
    "models": models.rows,
    "reading": reading.rows,
    "sweeps": overheads.sweeps,
    "startup": overheads.startup,
}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - set(GROUPS):
        sys.exit(f"unknown group {min(unknown)}; choose from {', '.join(GROUPS)}")
    print(HEADER)
    for group in sys.argv[1:] or GROUPS:
        for row in GROUPS[group]():
            print(row, flush=True)
