"""Detection of the period of a crystal or a tiling along each axis, even if it is noisy.

A site's position in the unit cell, its *phase*, is one of the entropy estimator's contexts. It lets
the model learn a pattern that is too large for a site's neighbours to reveal.
"""

import math

import numpy as np
from scipy import fft  # noqa: TID251 (its results are rounded to exact counts)

from cidflow.core.typing import Array

# The period of an axis that shows none. It still lets the model tell two sublattices apart.
_DEFAULT_PERIOD = 2
# The longest period that is looked for, in sites.
_MAX_PERIOD = 2**13
# The unit cell must fit into the lattice this many times, or too little can be learnt of it.
_MIN_REPEATS = 16
# The autocovariance is that of this many of the commonest symbols, on this many lines at most.
_MAX_SYMBOLS = 4
_MAX_LINES = 256


def site_phases(lattice: Array) -> Array:
    """Return the flat index in the unit cell of each site, in C order."""
    periods = [_find_period(lattice, axis) for axis in range(lattice.ndim)]
    # Give up the longest periods until the cell repeats often enough, or is the default one.
    default_cell = _DEFAULT_PERIOD**lattice.ndim
    while math.prod(periods) * _MIN_REPEATS > max(lattice.size, default_cell * _MIN_REPEATS):
        periods[int(np.argmax(periods))] = _DEFAULT_PERIOD
    phases_by_axis = [
        np.arange(side) % period for side, period in zip(lattice.shape, periods, strict=True)
    ]
    return np.ravel_multi_index(np.broadcast_arrays(*np.ix_(*phases_by_axis)), periods).ravel()


def _find_period(lattice: Array, axis: int) -> int:
    """Return the shortest lag along `axis` at whose multiples the mean autocovariance peaks."""
    side = lattice.shape[axis]
    lags = np.arange(2, min(side // 4, lattice.size // _MIN_REPEATS, _MAX_PERIOD) + 1)
    if not len(lags):
        return _DEFAULT_PERIOD

    lines = np.moveaxis(lattice, axis, -1).reshape(-1, side)
    if len(lines) > _MAX_LINES:
        # They are chosen at random, since a regular stride could keep to one row of the cell.
        lines = lines[np.random.PCG64(0).random_raw(_MAX_LINES) % np.uint64(len(lines))]
    commonest = np.argsort(-np.bincount(lattice.ravel()), kind="stable")[:_MAX_SYMBOLS]
    covariance = np.sum([_autocovariance(lines == symbol) for symbol in commonest], axis=0)

    # A mean over few multiples is noisier, and would win by chance.
    noise = 3 * covariance[0] * np.sqrt(2 * lags / (side / 2) / lines.size)
    scores = np.array([covariance[lag::lag].mean() for lag in lags]) - noise
    if scores.max() <= 0:
        return _DEFAULT_PERIOD
    return _shortest_equivalent_lag(covariance, int(lags[scores.argmax()]), side)


def _shortest_equivalent_lag(covariance: Array, best_lag: int, side: int) -> int:
    """Return the smallest divisor of `best_lag` that scores as well as it does, but for noise.

    A multiple of the true period scores as well as the period, and by chance a little better.
    """
    best_score = covariance[best_lag::best_lag].mean()
    for lag in range(2, best_lag):
        if best_lag % lag:
            continue
        at_multiples = covariance[lag::lag]
        # Values that are `best_lag` apart differ by noise alone, whichever lag is the period.
        step = best_lag // lag
        noise = np.std(at_multiples[step:] - at_multiples[:-step]) / math.sqrt(side / best_lag)
        if at_multiples.mean() > best_score - 4 * noise - 1e-9 * covariance[0]:
            return lag
    return best_lag


def _autocovariance(marks: Array) -> Array:
    """Return the sum of the autocovariances of boolean rows, for lags up to half their length.

    The last bits of an FFT depend on the processor. It is therefore used only to count pairs of
    marks, which rounding makes exact, and each row's mean is subtracted afterwards.
    """
    side = marks.shape[1]
    lags = np.arange(side // 2 + 1)
    power = (abs(fft.rfft(marks.astype(np.float64), 2 * side)) ** 2).sum(axis=0)
    pairs = np.rint(fft.irfft(power)[: len(lags)])
    # The marks before each position, each weighted by the number of marks in its row.
    marks_before = np.append(0, np.cumsum(marks.sum(axis=1) @ marks))
    total = marks_before[-1]
    overlaps = side - lags
    cross_terms = (marks_before[overlaps] + total - marks_before[lags]) / side
    return (pairs - cross_terms) / overlaps + total / side**2
