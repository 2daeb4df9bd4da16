"""The period of a crystal or a tiling along each axis, however noisy."""

import math

import numpy as np
from scipy import fft  # noqa: TID251 (its results are rounded to exact counts)

from cidflow.core.jit import Array

_SYMBOLS = 4
_REPEATS = 16  # of the whole cell, or too little can be learnt of it
_MOST_LINES = 256


def phases_of(lattice: Array) -> Array:
    """Each site's position in the period, flat. An axis that shows none gets 2, for sublattices."""
    periods = [_period(lattice, axis) for axis in range(lattice.ndim)]
    while math.prod(periods) * _REPEATS > max(lattice.size, 2**lattice.ndim * _REPEATS):
        periods[int(np.argmax(periods))] = 2
    grids = np.ix_(*(np.arange(side) % p for side, p in zip(lattice.shape, periods, strict=True)))
    return np.ravel_multi_index(np.broadcast_arrays(*grids), periods).ravel()


def _period(lattice: Array, axis: int) -> int:
    """The shortest lag at all of whose multiples the lattice resembles itself most."""
    lines = np.moveaxis(lattice, axis, -1).reshape(-1, lattice.shape[axis])
    side = lines.shape[1]
    if len(lines) > _MOST_LINES:  # at random, as a stride could keep to one row of the cell
        lines = lines[np.random.PCG64(0).random_raw(_MOST_LINES) % np.uint64(len(lines))]
    if side < 8:
        return 2
    commonest = np.argsort(-np.bincount(lattice.ravel()), kind="stable")[:_SYMBOLS]
    likeness = np.sum([_autocovariance(lines == symbol) for symbol in commonest], axis=0)
    lags = np.arange(2, min(side // 4, lattice.size // _REPEATS, 2**13) + 1)
    if not len(lags):
        return 2
    # A mean over few multiples is noisier, and would win by chance.
    noise = 3 * likeness[0] * np.sqrt(2 * lags / (side / 2) / lines.size)
    scores = np.array([likeness[lag::lag].mean() for lag in lags]) - noise
    best = int(lags[scores.argmax()])
    if scores.max() <= 0:
        return 2
    # A multiple of the period scores as well as it does, and by chance a little better.
    for lag in (lag for lag in range(2, best) if best % lag == 0):
        own = likeness[lag::lag]
        scatter = np.std(own[best // lag :] - own[: -(best // lag)]) / math.sqrt(side / best)
        if own.mean() > likeness[best::best].mean() - 4 * scatter - 1e-9 * likeness[0]:
            return lag
    return best


def _autocovariance(marks: Array) -> Array:
    """The sum over boolean rows of each row's autocovariance, for lags up to half its length.

    The last bits of an FFT depend on the processor. It is therefore used only to count pairs of
    marks, which rounding makes exact, and each row's mean is subtracted afterwards.
    """
    side = marks.shape[1]
    lags = np.arange(side // 2 + 1)
    power = (abs(fft.rfft(marks.astype(np.float64), 2 * side)) ** 2).sum(axis=0)
    pairs = np.rint(fft.irfft(power)[: len(lags)])
    # The marks before each position, each weighted by the number of marks in its row.
    before = np.append(0, np.cumsum(marks.sum(axis=1) @ marks))
    total, overlaps = before[-1], side - lags
    cross_terms = (before[overlaps] + total - before[lags]) / side
    return (pairs - cross_terms) / overlaps + total / side**2
