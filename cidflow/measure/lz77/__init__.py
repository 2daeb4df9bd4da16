"""Exact greedy LZ77 factorization, with no window.

A sequence is cut from left to right into *factors*. Each is the longest prefix of the remainder
that also starts at an earlier position, its *source*; or else it is one new symbol. So
``abcbabababab`` becomes ``a|b|c|b|ab|ababab``.

Two parsers find the same factors, though they may name different sources. `indexed` is tried first,
and is the faster on nearly all inputs. If it exceeds its work budget, `suffix_array` takes over,
whose time is nearly linear on any input. `packing` and `buckets` serve the first.

Both parsers also do two variants of the parse:

``extra_symbols=1``
    Each phrase is a match and the symbol after it. This is LZ76.
``reference_length=n``
    The first n sites are a reference. Only the rest is parsed, and every source must lie in the
    reference. This is the cross-parsing of Ziv and Merhav.
"""

from dataclasses import dataclass

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.lz77 import indexed, suffix_array
from cidflow.measure.symbols import LatticeLike, as_lattice, encode


@dataclass(frozen=True, eq=False)
class Factorization:
    """The LZ77 factors of a sequence, in order; ``len()`` is their number C.

    Attributes
    ----------
    source : numpy.ndarray of int
        An earlier position at which each factor also starts, or -1 for a new symbol.
    length : numpy.ndarray of int
        The length of each factor in sites, or 0 for a new symbol (which covers one site).
    """

    source: Array
    length: Array

    def __len__(self) -> int:
        return len(self.length)


def factorize(sequence: LatticeLike) -> Factorization:
    """Split a sequence into its greedy LZ77 factors.

    Each factor is the longest prefix of the remainder that also starts at an earlier position, or
    else one new symbol. A match may overlap itself, there is no window, and no symbol is appended
    to a match, as it would be in LZ76. `cid` is computed from the number of these factors.

    Parameters
    ----------
    sequence : array_like, str or bytes
        A one-dimensional sequence of 2 to 2^30 symbols, of any kind that `cid` takes.

    Returns
    -------
    Factorization
        The factors in order; ``len()`` is their number. The array ``length`` has the length of
        each factor in sites, and the array ``source`` an earlier position at which it also starts.
        A new symbol covers one site, and has the length 0 and the source -1.

    Raises
    ------
    InputError
        If `sequence` has several dimensions, or is not an input that `cid` takes.

    See Also
    --------
    flatten : Read a lattice of several dimensions as a sequence.

    References
    ----------
    J. Ziv and A. Lempel, IEEE Trans. Inf. Theory 23, 337 (1977).

    Examples
    --------
    This sequence splits into ``a b c b ab ababab``. The last factor overlaps its own source.

    >>> import cidflow
    >>> factors = cidflow.factorize("abcbabababab")
    >>> len(factors)
    6
    >>> factors.length.tolist()
    [0, 0, 0, 1, 2, 6]
    >>> factors.source.tolist()
    [-1, -1, -1, 1, 0, 4]
    """
    lattice = as_lattice(sequence)
    if lattice.ndim != 1:
        raise InputError(
            f"factorize takes a 1D sequence, got shape {lattice.shape}; "
            "scan it first with cidflow.flatten"
        )
    labels, alphabet = encode(lattice)
    factors = np.empty((lattice.size, 2), np.int32)  # Pages that are never written take no memory.
    count = _parse(labels, alphabet, factors)
    return Factorization(
        source=factors[:count, 0].astype(np.int64), length=factors[:count, 1].astype(np.int64)
    )


def count_factors(labels: Array, alphabet: int, extra_symbols: int = 0) -> int:
    """Count the factors of a sequence of labels, with `extra_symbols` appended to each match."""
    return _parse(labels, alphabet, np.empty((0, 2), np.int32), extra_symbols=extra_symbols)


def count_rows(rows: Array, alphabet: int) -> Array:
    """Count the factors of each row, without the overhead of a call of `count_factors` for each."""
    counts = indexed.count_rows(rows, alphabet)
    for row in np.flatnonzero(counts == indexed.OVER_BUDGET):
        counts[row] = count_factors(rows[row], alphabet)
    return counts


def cross_lengths(labels: Array, reference: Array, alphabet: int) -> Array:
    """Cut `labels` greedily into phrases that occur in `reference`, and return their lengths.

    A symbol that `reference` lacks is a phrase of length 1.
    """
    separator = alphabet  # No label equals it, so no match runs past the end of the reference.
    joined = np.concatenate(
        [reference, [separator], labels],
        dtype=np.uint8 if alphabet < 256 else np.uint32,
        casting="unsafe",
    )
    factors = np.empty((len(labels), 2), np.int32)
    count = _parse(joined, alphabet + 1, factors, reference_length=len(reference) + 1)
    return np.maximum(factors[:count, 1], 1)


def _parse(
    labels: Array,
    alphabet: int,
    factors: Array,
    *,
    extra_symbols: int = 0,
    reference_length: int = 0,
) -> int:
    """Count the factors, and write (source, length) into as many rows as `factors` has."""
    count = indexed.parse(
        labels, alphabet, factors, extra_symbols=extra_symbols, reference_length=reference_length
    )
    if count is None:
        count = suffix_array.parse(
            labels, factors, extra_symbols=extra_symbols, reference_length=reference_length
        )
    return count
