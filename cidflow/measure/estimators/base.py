"""What every estimator is given and gives back, and what several of them share."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cidflow.core.jit import Array, kernel

_COINS = 2**18


@dataclass(frozen=True)
class Estimate:
    """The information density of one lattice."""

    cid: float
    cid_raw: float
    """Bits per site, before any normalisation."""
    factors: int | None = None
    """The number of pieces, for the estimators that parse."""


Estimator = Callable[[Array, int, str], Estimate]
"""Takes a lattice of labels, a bound that all labels are below, and the name of a scan."""

Coder = Callable[[Array, int], tuple[float, int | None]]
"""Takes a sequence and its number of symbols; gives bits per site and any count of pieces."""


def by_first_appearance(labels: Array, alphabet: int) -> tuple[Array, int]:
    """Relabel in C order, so that no result can depend on which symbol had which value.

    Also returns the number of symbols, counted as two at least.
    """
    relabelled = labels.ravel().copy()
    symbols = _relabel(relabelled, alphabet)
    return relabelled.reshape(labels.shape), max(symbols, 2)


@kernel
def _relabel(labels: Array, alphabet: int) -> int:
    table, symbols = np.full(alphabet, -1, np.int32), 0
    for i, label in enumerate(labels):
        if table[label] < 0:
            table[label] = symbols
            symbols += 1
        labels[i] = table[label]
    return symbols


def against_coins(coder: Coder, sequence: Array, alphabet: int) -> Estimate:
    """Normalise as the paper does: by the same coder's result for as many fair coins."""
    raw, pieces = coder(*by_first_appearance(sequence, alphabet))
    return Estimate(raw / _coin_bits(coder, len(sequence)), raw, pieces)


@functools.lru_cache(maxsize=256)
def _coin_bits(coder: Coder, sites: int) -> float:
    """Always the same coins: NumPy keeps a bit generator's raw stream from version to version."""
    stream, values = np.random.PCG64(sites), []
    for _ in range(min(1 + _COINS // sites, 256)):
        words = stream.random_raw(sites // 64 + 1).astype("<u8")
        values.append(coder(np.unpackbits(words.view(np.uint8), count=sites), 2)[0])
    return float(np.mean(values))
