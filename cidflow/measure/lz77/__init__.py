"""Exact greedy LZ77: by a fast index, or by a suffix array where the index gives up."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.lz77 import indexed, suffix_array
from cidflow.measure.symbols import as_lattice, encode


@dataclass(frozen=True, eq=False)
class Factorization:
    """The LZ77 factors of a sequence, in order; ``len()`` is their number C.

    Attributes
    ----------
    source
        An earlier position at which each factor also starts, or -1 for a new symbol.
    length
        The length of each factor, or 0 for a new symbol (which covers one site).
    """

    source: Array
    length: Array

    def __len__(self) -> int:
        return len(self.length)


def factorize(sequence: Any) -> Factorization:
    """Split a sequence into its greedy LZ77 factors.

    Each factor is the longest prefix of the rest that also starts at an earlier position, or
    else one new symbol. Matches may overlap themselves, and there is no window.

    Parameters
    ----------
    sequence
        A string, bytes, list or 1D array, of any symbols that `cid` takes.

    Examples
    --------
    >>> factors = factorize("abcbabababab")
    >>> len(factors), factors.length.tolist()
    (6, [0, 0, 0, 1, 2, 6])
    """
    lattice = as_lattice(sequence)
    if lattice.ndim != 1:
        raise InputError(
            f"factorize takes a 1D sequence, got shape {lattice.shape}; "
            "scan it first with cidflow.flatten"
        )
    factors = np.empty((lattice.size, 2), np.int32)  # Pages never written take no memory.
    count = _parse(*encode(lattice), factors)
    return Factorization(factors[:count, 0].astype(np.int64), factors[:count, 1].astype(np.int64))


def count_factors(labels: Array, alphabet: int, extra: int = 0) -> int:
    """The number of factors of an encoded sequence, if each match takes `extra` symbols more."""
    return _parse(labels, alphabet, np.empty((0, 2), np.int32), extra)


def count_rows(rows: Array, alphabet: int) -> Array:
    """`count_factors` for each row, without its cost for each call."""
    counts = indexed.count_rows(rows, alphabet)
    for row in np.flatnonzero(counts < 0):
        counts[row] = count_factors(rows[row], alphabet)
    return counts


def cross_lengths(labels: Array, other: Array, alphabet: int) -> Array:
    """The lengths of the greedy phrases of `labels`: each the longest that `other` has, or 1."""
    joined = np.concatenate(
        [other, [alphabet], labels],
        dtype=np.uint8 if alphabet < 256 else np.uint32,
        casting="unsafe",
    )
    factors = np.empty((len(labels), 2), np.int32)
    return np.maximum(factors[: _parse(joined, alphabet + 1, factors, 0, len(other) + 1), 1], 1)


def _parse(labels: Array, alphabet: int, factors: Array, extra: int = 0, known: int = 0) -> int:
    """Count the factors, and write (source, length) into as many rows as `factors` has."""
    count = indexed.parse(labels, alphabet, factors, extra, known=known)
    return suffix_array.parse(labels, factors, extra, known) if count is None else count
