"""LZ77 from a suffix array: near-linear time on any input, at about 13 bytes a symbol.

Of all earlier suffixes, the two nearest in sorted order share the longest prefix with a given
one (Kärkkäinen, Kempa and Puglisi, "Linear time Lempel-Ziv factorization", 2013).
"""

import functools
from typing import Any

import numpy as np

from cidflow.core.jit import Array, kernel


def parse(labels: Array, factors: Array, extra: int = 0, known: int = 0) -> int:
    """Count the factors, and write (source, length) into as many rows as `factors` has."""
    from pydivsufsort import divsufsort

    with _thread_pools().limit(limits=1, user_api="openmp"):
        suffixes = divsufsort(labels).astype(np.int32, copy=False)
    neighbours = _known_neighbours(suffixes, known) if known else _earlier_neighbours(suffixes)
    return _parse(labels, neighbours, factors, extra, known)


@functools.cache
def _thread_pools() -> Any:
    """The loaded thread pools. A worker has one core, and divsufsort would take them all."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@kernel
def _earlier_neighbours(suffixes: Array) -> Array:
    """For each position, the earlier suffixes that sort just below and above it, or -1."""
    neighbours = np.empty((len(suffixes), 2), np.int32)
    top = -1  # of a stack of rising positions, which is linked through neighbours[:, 0]
    for rank in range(len(suffixes) + 1):
        position = suffixes[rank] if rank < len(suffixes) else -1
        while top > position:
            neighbours[top, 1] = position
            top = neighbours[top, 0]
        if position >= 0:
            neighbours[position, 0] = top
            top = position
    return neighbours


@kernel
def _known_neighbours(suffixes: Array, known: int) -> Array:
    """The same among the first `known` suffixes alone."""
    neighbours, below, above = np.empty((len(suffixes), 2), np.int32), -1, -1
    for rank in range(len(suffixes)):
        rising, falling = suffixes[rank], suffixes[len(suffixes) - 1 - rank]
        neighbours[rising, 0], neighbours[falling, 1] = below, above
        below, above = rising if rising < known else below, falling if falling < known else above
    return neighbours


@kernel
def _parse(labels: Array, neighbours: Array, factors: Array, extra: int, start: int) -> int:
    count = 0
    while start < len(labels):
        source, longest = -1, 0
        for side in range(2):
            earlier, length = neighbours[start, side], 0
            while (
                earlier >= 0
                and start + length < len(labels)
                and labels[earlier + length] == labels[start + length]
            ):
                length += 1
            if length > longest:
                source, longest = earlier, length
        if count < len(factors):
            factors[count, 0], factors[count, 1] = source, longest
        count += 1
        start += max(longest + extra, 1)
    return count
