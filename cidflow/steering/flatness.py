"""The statistical test of whether a few values in time are flat within their noise.

The values are compared with a set of shapes: a trend in log t, a step at each time, and a trend
that begins or ends at each time. For white Gaussian noise, the share r² of the variance that a
shape explains follows a beta distribution, whatever the size of the noise. So nothing about the
system has to be assumed.
"""

import functools

import numpy as np
from scipy import special

from cidflow.analysis.selection import FLAT_SPAN
from cidflow.core.typing import Array

_MIN_TIMES = 8
_MAX_TIMES = 12  # More times within a decade would be too close to be independent.
_ROUNDING_MARGIN = 1.001

# The probability with which each test takes pure noise for a change.
_TREND_FALSE_ALARM = 0.03
_SHAPE_FALSE_ALARM = 0.01
_COMMON_MOTION_FALSE_ALARM = 0.001


def window(times: Array) -> Array:
    """Return the indices of the times from which to judge whether a run is flat at the last.

    They span the last decade, or more if that holds too few. None are returned if the run is too
    short to be judged.
    """
    positive = np.flatnonzero(times > 0)
    if len(positive) < _MIN_TIMES or times[positive[0]] * FLAT_SPAN > times[-1] * _ROUNDING_MARGIN:
        return positive[:0]
    first = np.searchsorted(times, _ROUNDING_MARGIN * times[-1] / FLAT_SPAN) - 1
    indices = np.arange(min(first, len(times) - _MIN_TIMES), len(times))
    if len(indices) <= _MAX_TIMES:
        return indices
    targets = np.geomspace(times[indices[0]], times[-1], _MAX_TIMES)
    log_spaced = np.unique(abs(np.log(times[indices] / targets[:, None])).argmin(axis=1))
    if len(log_spaced) >= _MIN_TIMES:
        return indices[log_spaced]
    return indices[np.linspace(0, len(indices) - 1, _MAX_TIMES).round().astype(int)]


def is_flat(times: Array, samples: Array) -> bool:
    """Return whether the samples show no change in time beyond their noise.

    `samples` has a row for each time and a column for each seed, with NaN for a missing value.
    """
    is_known = np.isfinite(samples)
    if not is_known.any():
        return True
    samples = samples[:, is_known.any(axis=0)]
    samples = np.where(np.isfinite(samples), samples, np.nanmedian(samples, axis=0))
    shapes, mean = _shapes(tuple(times)), _standardize(samples.mean(axis=1))
    if _any_fits(shapes[:1], mean, _TREND_FALSE_ALARM) or _any_fits(
        shapes, mean, _SHAPE_FALSE_ALARM
    ):
        return False
    seeds = samples.shape[1]
    if seeds == 1:
        return True
    if _any_fits(shapes, _standardize(samples.T), _SHAPE_FALSE_ALARM / seeds):
        return False
    return not (mean.any() and _seeds_move_together(samples))


def _any_fits(shapes: Array, curves: Array, false_alarm: float) -> bool:
    """Return whether a shape explains more of a curve than noise would. Both are standardized."""
    times = shapes.shape[-1]
    critical_share = special.betainccinv(0.5, times / 2 - 1, false_alarm / len(shapes))
    return bool(((shapes @ curves.T) ** 2).max() > critical_share)


def _seeds_move_together(samples: Array) -> bool:
    """Test by analysis of variance, which sees a change of any shape, such as an oscillation."""
    times, seeds = samples.shape
    deviations = samples - samples.mean(axis=0)
    common_share = seeds * (deviations.mean(axis=1) ** 2).sum() / (deviations**2).sum()
    critical_share = special.betainccinv(
        (times - 1) / 2, (times - 1) * (seeds - 1) / 2, _COMMON_MOTION_FALSE_ALARM
    )
    return bool(common_share > critical_share)


@functools.lru_cache(maxsize=256)
def _shapes(times: tuple[float, ...]) -> Array:
    """Return the standardized shapes as rows. The first is the plain trend."""
    trend = np.log(times)
    steps = trend > trend[:-1, None]
    since = trend - trend[1:-1, None]
    return _standardize(np.vstack([trend, steps, np.maximum(since, 0), np.minimum(since, 0)]))


def _standardize(curves: Array) -> Array:
    """Give each row the mean 0 and the length 1. A row that varies only by rounding becomes 0."""
    centred = curves - curves.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    varies = length > 1e-12 * abs(curves).max(axis=-1, keepdims=True)
    return centred / np.where(varies, length, np.inf)
