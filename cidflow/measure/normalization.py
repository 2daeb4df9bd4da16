"""The paper's code length, and its value for fair coins, by which CID is normalised."""

import bisect
import functools
from importlib import resources

from cidflow.core.correctly_rounded import log, log2


def code_length(factors: int, sites: int) -> float:
    """Bits per site of an LZ77 code: (C log2 C + 2 C log2(L / C)) / L."""
    return factors * (log2(factors) + 2 * log2(sites / factors)) / sites


def coin_code_length(sites: int) -> float:
    """The mean `code_length` of fair-coin sequences of this length, to better than 0.1%.

    Published values depend on this function, so it and its table never change.
    ``benchmarks/coin_table.py`` is the program that measured the table.
    """
    lengths, means = _table()
    upper = bisect.bisect_left(lengths, sites)
    if lengths[upper] == sites:
        return means[upper]
    lower = upper - 1
    weight = log(sites / lengths[lower]) / log(lengths[upper] / lengths[lower])
    return round(means[lower] + weight * (means[upper] - means[lower]), 9)


@functools.cache
def _table() -> tuple[list[int], list[float]]:
    text = resources.files(__package__).joinpath("coin_table.csv").read_text()
    rows = [line.split(",") for line in text.splitlines()[1:]]
    return [int(row[0]) for row in rows], [float(row[1]) for row in rows]
