"""Measure the mean LZ77 code length of fair coins, as a CSV table on standard output.

This made ``cidflow/measure/coin_table.csv``, which is frozen. Lengths up to 20 are exact, by
enumeration; the rest are means over seeded samples. It takes a few minutes and 9 GB of memory.
"""

import numpy as np

from cidflow.core.jit import kernel
from cidflow.core.typing import Array
from cidflow.measure.lz77 import count_factors
from cidflow.measure.normalization import code_length

EXACT = 20
SHORT = 64
LENGTHS = [
    *range(2, SHORT),
    *(round(2 ** (quarter / 4)) for quarter in range(24, 64)),
    *(2**power for power in range(16, 31)),
]


@kernel
def count_short(words: Array, sites: int) -> Array:
    """Factor counts of the low `sites` bits of each word, by trying every earlier start."""
    counts = np.zeros(len(words), np.int64)
    for index, word in enumerate(words):
        start = 0
        while start < sites:
            longest = 1
            for earlier in range(start):
                differ, length = (word >> earlier) ^ (word >> start), 0
                while start + length < sites and not (differ >> length) & 1:
                    length += 1
                longest = max(longest, length)
            start += longest
            counts[index] += 1
    return counts


def sample_counts(sites: int) -> Array:
    stream = np.random.PCG64(sites)
    if sites <= EXACT:
        return count_short(np.arange(2**sites), sites)
    if sites <= SHORT:
        return count_short(stream.random_raw(400_000).view(np.int64), sites)
    counts = []
    for _ in range(max(1, 2**24 // sites)):
        coins = np.unpackbits(stream.random_raw(sites // 64 + 1).view(np.uint8), count=sites)
        counts.append(count_factors(coins, 2))
    return np.array(counts)


if __name__ == "__main__":
    print("sites,mean,samples")
    for sites in LENGTHS:
        counts, weights = np.unique(sample_counts(sites), return_counts=True)
        mean = np.average([code_length(int(count), sites) for count in counts], weights=weights)
        print(f"{sites},{mean:.6f},{weights.sum()}", flush=True)
