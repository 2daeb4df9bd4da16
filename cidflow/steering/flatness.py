"""Whether a few values in time are flat within their noise.

The noise is what is left once a shape has been fitted, so nothing about the system is assumed. For
white Gaussian noise, the share r² that a given shape explains follows a beta distribution.
"""

import functools

import numpy as np
from scipy import special

from cidflow.analysis.selection import FLAT_SPAN
from cidflow.core.jit import Array

LEAST_TIMES = 8

_MOST_TIMES = 12  # Closer ones would not be independent.
# The chances that noise alone is taken for a change.
_TREND_CHANCE, _SHAPE_CHANCE, _SHARED_CHANCE = 0.03, 0.01, 0.001


def window(times: Array) -> Array:
    """The indices of the times that judge the last: a decade's, or more if those are too few."""
    positive = np.flatnonzero(times > 0)
    if len(positive) < LEAST_TIMES or times[positive[0]] * FLAT_SPAN > times[-1] * 1.001:
        return positive[:0]
    first = np.searchsorted(times, 1.001 * times[-1] / FLAT_SPAN) - 1
    indices = np.arange(min(first, len(times) - LEAST_TIMES), len(times))
    if len(indices) <= _MOST_TIMES:
        return indices
    aims = np.geomspace(times[indices[0]], times[-1], _MOST_TIMES)
    spread = np.unique(abs(np.log(times[indices] / aims[:, None])).argmin(axis=1))
    even = np.linspace(0, len(indices) - 1, _MOST_TIMES).round().astype(int)
    return indices[spread if len(spread) >= LEAST_TIMES else even]


def is_flat(times: Array, samples: Array) -> bool:
    """`samples` has a row for each time and a column for each seed. NaN stands for no value."""
    if not (known := np.isfinite(samples)).any():
        return True
    samples = samples[:, known.any(axis=0)]
    samples = np.where(np.isfinite(samples), samples, np.nanmedian(samples, axis=0))
    shapes, seeds = _shapes(tuple(times)), samples.shape[1]
    mean, each = _unit(samples.mean(axis=1)), _unit(samples.T)

    def explains(some: Array, curves: Array, chance: float) -> bool:
        most = special.betainccinv(0.5, len(times) / 2 - 1, chance / len(some))
        return bool(((some @ curves.T) ** 2).max() > most)

    return not (
        explains(shapes[:1], mean, _TREND_CHANCE)
        or explains(shapes, mean, _SHAPE_CHANCE)
        or (seeds > 1 and explains(shapes, each, _SHAPE_CHANCE / seeds))
        or (seeds > 1 and mean.any() and _seeds_move_alike(samples))
    )


def _seeds_move_alike(samples: Array) -> bool:
    """An analysis of variance. It sees a change of any shape, such as an oscillation."""
    (times, seeds), moves = samples.shape, samples - samples.mean(axis=0)
    shared = seeds * (moves.mean(axis=1) ** 2).sum() / (moves**2).sum()
    return bool(
        shared > special.betainccinv((times - 1) / 2, (times - 1) * (seeds - 1) / 2, _SHARED_CHANCE)
    )


@functools.lru_cache(maxsize=256)
def _shapes(times: tuple[float, ...]) -> Array:
    """A trend; then steps, and trends that begin or end within the window."""
    x = np.log(times)
    lead = x - x[1:-1, None]
    return _unit(np.vstack([x, x > x[:-1, None], np.maximum(lead, 0), np.minimum(lead, 0)]))


def _unit(curves: Array) -> Array:
    """With mean 0 and length 1; or all 0, if only rounding moves it."""
    centred = curves - curves.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    return centred / np.where(
        length > 1e-12 * abs(curves).max(axis=-1, keepdims=True), length, np.inf
    )
