"""The interface of an estimator, and the relabelling and normalisation that several share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cidflow.core.jit import kernel
from cidflow.core.typing import Array

# A coder's result for fair coins is a mean over sequences that have about this many sites in all,
_COIN_SITES = 2**18
# but over no more than this many sequences.
_MAX_COIN_SEQUENCES = 256


@dataclass(frozen=True)
class Estimate:
    """The information density of one lattice."""

    cid: float
    """The normalised value, which is about 1 for fair coins."""
    cid_raw: float
    """Bits per site, before any normalisation."""
    factors: int | None = None
    """The number of factors or phrases, for the estimators that parse."""


Estimator = Callable[[Array, int, str], Estimate]
"""A function of a lattice of labels, a number that exceeds all labels, and the name of a scan."""

Coder = Callable[[Array, int], tuple[float, int | None]]
"""A function from a sequence and its number of symbols to bits per site and any phrase count."""


def relabel_by_first_appearance(labels: Array, alphabet: int) -> tuple[Array, int]:
    """Number the symbols in the order in which they first appear, reading in C order.

    No result can then depend on which symbol had which value. Returns the new labels and the number
    of distinct symbols, counted as at least two.
    """
    relabelled = labels.ravel().copy()
    symbol_count = _relabel_in_place(relabelled, alphabet)
    return relabelled.reshape(labels.shape), max(symbol_count, 2)


@kernel
def _relabel_in_place(labels: Array, alphabet: int) -> int:
    """Relabel a sequence by first appearance, and return its number of distinct symbols."""
    new_label = np.full(alphabet, -1, np.int32)
    symbol_count = 0
    for i, label in enumerate(labels):
        if new_label[label] < 0:
            new_label[label] = symbol_count
            symbol_count += 1
        labels[i] = new_label[label]
    return symbol_count


def estimate_relative_to_coins(coder: Coder, sequence: Array, alphabet: int) -> Estimate:
    """Code a sequence, and normalise by the same coder's result for as many fair coins."""
    labels, symbol_count = relabel_by_first_appearance(sequence, alphabet)
    bits_per_site, phrases = coder(labels, symbol_count)
    return Estimate(
        cid=bits_per_site / _coin_bits_per_site(coder, len(sequence)),
        cid_raw=bits_per_site,
        factors=phrases,
    )


@functools.lru_cache(maxsize=256)
def _coin_bits_per_site(coder: Coder, sites: int) -> float:
    """Return a coder's mean result for fair-coin sequences of this length.

    The coins are always the same, as NumPy keeps a bit generator's raw stream between versions.
    """
    stream = np.random.PCG64(sites)
    results = []
    for _ in range(min(1 + _COIN_SITES // sites, _MAX_COIN_SEQUENCES)):
        words = stream.random_raw(sites // 64 + 1).astype("<u8")
        coins = np.unpackbits(words.view(np.uint8), count=sites)
        bits_per_site, _phrases = coder(coins, 2)
        results.append(bits_per_site)
    return float(np.mean(results))
