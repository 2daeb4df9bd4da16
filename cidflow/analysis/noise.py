"""The standard errors of a curve's points, from its seeds or else from its roughness."""

import numpy as np
from scipy import ndimage, stats

from cidflow.core.jit import Array

_FREEDOM = 12
_OUTSTANDING = 8.0
_FLOOR = 1e-3  # of the curve's range: no form that is fitted is truer than this


def means_and_errors(x: Array, samples: Array, least_noise: float) -> tuple[Array, Array, bool]:
    """Also returns whether the errors were measured from seeds.

    `samples` has a row for each `x` and a column for each seed, with NaN gaps. `least_noise` is
    what one sample is known to scatter by, for want of a second seed.
    """
    y, counts = np.nanmean(samples, axis=1), np.isfinite(samples).sum(axis=1)
    measured = counts.sum() >= 1.5 * len(x)
    variance = (
        _variance_of_seeds(samples, counts - 1) if measured else _variance_along(x, y, least_noise)
    )
    return y, np.hypot(np.sqrt(variance / counts), _FLOOR * np.ptp(y) + 1e-12), bool(measured)


def _variance_of_seeds(samples: Array, freedom: Array) -> Array:
    """A few seeds can agree by chance, so each point borrows from those around it.

    One whose seeds are in different phases keeps its great variance, and does not lend it.
    """
    squares = np.nansum((samples - np.nanmean(samples, axis=1, keepdims=True)) ** 2, axis=1)
    known = np.flatnonzero(freedom)
    own = np.interp(np.arange(len(samples)), known, squares[known] / freedom[known])
    typical = ndimage.median_filter(own, 7, mode="mirror") * np.median(freedom[known])
    typical /= stats.chi2.median(np.median(freedom[known]))
    reach = max(_FREEDOM / np.mean(freedom) / 3.5, 0.8)
    pooled = ndimage.gaussian_filter1d(
        np.minimum(own, _OUTSTANDING * typical), reach, mode="mirror"
    )
    return np.where(own > _OUTSTANDING * typical, np.maximum(own, pooled), pooled)


def _variance_along(x: Array, y: Array, least_noise: float) -> Array:
    """The noise is what a cubic through each five points leaves over."""
    windows = np.lib.stride_tricks.sliding_window_view(np.arange(len(x)), 5)
    weights = 1 / (x[windows][:, :, None] - x[windows][:, None, :] + np.eye(5)).prod(axis=2)
    leftover = abs((weights * y[windows]).sum(axis=1)) / np.linalg.norm(weights, axis=1)
    # A singularity spoils five windows, so the lower quartile is used where there is a floor.
    share = 0.25 if least_noise else 0.5
    noise = max(np.quantile(leftover, share) / stats.halfnorm.ppf(share), least_noise)
    return np.full(len(x), noise**2)
