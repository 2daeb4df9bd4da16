"""The fallback LZ77 parser: nearly linear time on any input, at about 13 bytes a symbol.

A suffix array lists the positions of a sequence in the sorted order of the suffixes that start
there. Of all earlier suffixes, the one that shares the longest prefix with a given suffix is one of
the two that are nearest to it in that order (Kärkkäinen, Kempa and Puglisi, "Linear time Lempel-Ziv
factorization", 2013). So the parser sorts the suffixes, finds those two neighbours of every
position in one pass, and compares the start of each factor with its two neighbours alone.
"""

import functools
from typing import Any

import numpy as np

from cidflow.core.jit import kernel
from cidflow.core.typing import Array


def parse(labels: Array, factors: Array, extra_symbols: int = 0, reference_length: int = 0) -> int:
    """Count the factors, and write (source, length) into as many rows as `factors` has.

    Each factor takes `extra_symbols` more symbols after its match. If `reference_length` is not 0,
    only the sites after the first so many are parsed, with sources among those first.
    """
    from pydivsufsort import divsufsort

    # A worker has one core, and divsufsort would take all the cores of the machine.
    with _thread_pool_controller().limit(limits=1, user_api="openmp"):
        suffixes = divsufsort(labels).astype(np.int32, copy=False)
    if reference_length:
        neighbours = _neighbours_in_reference(suffixes, reference_length)
    else:
        neighbours = _earlier_neighbours(suffixes)
    return _parse(labels, neighbours, factors, extra_symbols, reference_length)


@functools.cache
def _thread_pool_controller() -> Any:
    """Return a controller of the thread pools of the libraries that are loaded by now."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@kernel
def _earlier_neighbours(suffixes: Array) -> Array:
    """Return, for each position, the earlier positions that sort just below and just above it.

    These are the previous and the next smaller value in the suffix array, or -1 if there is none.
    """
    neighbours = np.empty((len(suffixes), 2), np.int32)
    # A stack holds the positions, in rising order, whose upper neighbour has not come yet. Beneath
    # each lies its lower neighbour, so neighbours[:, 0] links the stack, and only `top` is needed.
    top = -1
    for rank in range(len(suffixes) + 1):
        position = suffixes[rank] if rank < len(suffixes) else -1  # The final -1 empties the stack.
        while top > position:
            neighbours[top, 1] = position
            top = neighbours[top, 0]
        if position >= 0:
            neighbours[position, 0] = top
            top = position
    return neighbours


@kernel
def _neighbours_in_reference(suffixes: Array, reference_length: int) -> Array:
    """Return, for each position, the positions in the reference that sort just below and above it.

    A missing neighbour is -1. One loop sweeps the suffix array both upward and downward, and
    remembers the last position in the reference that each sweep has passed.
    """
    neighbours = np.empty((len(suffixes), 2), np.int32)
    below = -1
    above = -1
    for rank in range(len(suffixes)):
        upward = suffixes[rank]
        downward = suffixes[len(suffixes) - 1 - rank]
        neighbours[upward, 0] = below
        neighbours[downward, 1] = above
        below = upward if upward < reference_length else below
        above = downward if downward < reference_length else above
    return neighbours


@kernel
def _parse(labels: Array, neighbours: Array, factors: Array, extra_symbols: int, start: int) -> int:
    """Parse from `start` on, taking for each factor the longer match with its two neighbours."""
    count = 0
    while start < len(labels):
        source = -1
        longest = 0
        for side in range(2):
            candidate = neighbours[start, side]
            length = 0
            while (
                candidate >= 0
                and start + length < len(labels)
                and labels[candidate + length] == labels[start + length]
            ):
                length += 1
            if length > longest:
                source = candidate
                longest = length
        if count < len(factors):
            factors[count, 0] = source
            factors[count, 1] = longest
        count += 1
        start += max(longest + extra_symbols, 1)
    return count
