"""The LZ77 code length, and its mean for fair coins, by which CID is normalised.

CID is ``code_length(C, L) / coin_code_length(L)`` for a sequence of L sites with C factors. This is
Eq. S11 of Martiniani, Chaikin and Levine, Phys. Rev. X 9, 011031 (2019).
"""

import bisect
import functools
from importlib import resources

from cidflow.core.correctly_rounded import log, log2


def code_length(factors: int, sites: int) -> float:
    """Return (C log2 C + 2 C log2(L / C)) / L, the bits per site of C factors of L sites."""
    return factors * (log2(factors) + 2 * log2(sites / factors)) / sites


def coin_code_length(sites: int) -> float:
    """Return the mean `code_length` of fair-coin sequences of this length, to better than 0.1%.

    The value is interpolated linearly in log(sites) from a table, which
    ``benchmarks/coin_table.py`` measured. Published values depend on this function, so neither it
    nor the table may ever change.
    """
    lengths, means = _read_coin_table()
    upper = bisect.bisect_left(lengths, sites)
    if lengths[upper] == sites:
        return means[upper]
    lower = upper - 1
    weight = log(sites / lengths[lower]) / log(lengths[upper] / lengths[lower])
    return round(means[lower] + weight * (means[upper] - means[lower]), 9)


@functools.cache
def _read_coin_table() -> tuple[list[int], list[float]]:
    """Return the tabulated sequence lengths, in rising order, and the mean code length of each."""
    text = resources.files(__package__).joinpath("coin_table.csv").read_text()
    rows = [line.split(",") for line in text.splitlines()[1:]]
    return [int(row[0]) for row in rows], [float(row[1]) for row in rows]
