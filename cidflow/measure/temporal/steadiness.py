"""Whether a film plainly changes from its start to its end."""

import numpy as np

from cidflow.core.jit import Array

_PARTS, _LEAST_PARTS = 12, 6
_SYMBOLS = 4
_PLAIN, _LARGE = 8.0, 0.1  # times the noise; and of the share itself


def is_steady(labels: Array) -> bool:
    """By the shares of its commonest symbols, and of equal neighbours in time and in space."""
    count = min(_PARTS, len(labels) // 2 if labels.ndim > 1 else len(labels) // 50)
    if count < _LEAST_PARTS:
        return True
    frequencies = np.bincount(labels.ravel()[:: labels.size // 2**16 | 1])
    common = np.argsort(frequencies, kind="stable")[-_SYMBOLS:]
    shares = np.array([_shares(part, common) for part in np.array_split(labels, count)])
    # The first term is the noise from part to part; the second is the least that counting has.
    middle, quarter = np.median(shares, axis=0), count // 4
    noise = np.maximum(
        np.median(abs(np.diff(shares, axis=0)), axis=0),
        np.sqrt((middle * (1 - middle) + 1e-3) * count / labels.size),
    )
    change = np.max(
        [abs(shares[:quarter].mean(0) - shares[-quarter:].mean(0)), *abs(shares[[0, -1]] - middle)],
        axis=0,
    )
    large = change > np.maximum(_LARGE * np.minimum(middle, 1 - middle), 0.005)
    return not (large & (change > _PLAIN * noise)).any()


def _shares(part: Array, symbols: Array) -> list[float]:
    equal = [
        np.mean(own[1:] == own[:-1])
        for own in (np.moveaxis(part, axis, 0) for axis in range(part.ndim) if part.shape[axis] > 1)
    ]
    return [*equal, *(np.mean(part == symbol) for symbol in symbols)]
