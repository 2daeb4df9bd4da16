"""Finding where a noisy curve is not smooth, and how. Nothing here knows any system.

A singularity is first *detected* as a peak of curvature that stands out from the noise and from
the curvature on both its sides. It is then *placed and classed* by fitting a smooth background
plus |x − xc|^β to the points around it: β = 0 is a jump, and β > 0 a cusp or a kink.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from cidflow.core.jit import Array

LEAST_POINTS = 7

_FALSE_ALARMS = 1e-3  # about the chance of finding something in a smooth curve
_SUGGESTIVE = 3.2  # standard errors
_CONTRAST = 2.5
_STRIDES = (1, 2, 3, 5, 8, 13, 21)
_WINDOW = 4  # points on each side of the peak, at its stride
_CONTINUOUS = np.array([0.4, 0.55, 0.7, 0.85, 1.0])
_LEAST_ODD = 0.7
_DECISIVE = 6.0  # in χ²
_RESAMPLES = 200


@dataclass(frozen=True)
class Finding:
    verdict: str
    """"found", "none found" or "cannot tell"."""
    location: float = np.nan
    error: float = np.nan
    order: str = ""
    feature: str = ""
    reason: str = ""


def find_singularity(x: Array, samples: Array, least_noise: float = 0.0) -> Finding:
    """`samples` has a row for each of the rising `x` and a column for each seed, with NaN gaps.

    `least_noise` is what one sample is known to scatter by, for want of a second seed.
    """
    present = np.isfinite(samples).any(axis=1)
    x, samples = x[present], samples[present]
    if len(x) < LEAST_POINTS:
        return Finding("cannot tell", reason=f"{len(x)} points, and it takes {LEAST_POINTS}")
    y, counts = np.nanmean(samples, axis=1), np.isfinite(samples).sum(axis=1)
    if counts.sum() >= 1.5 * len(x):
        variance, freedom = _variance_of_seeds(samples)
    else:
        variance, freedom = _variance_along(x, y, least_noise)
    error = np.sqrt(variance / counts) + 1e-6 * np.ptp(y) + 1e-12
    threshold = stats.t.isf(_FALSE_ALARMS / len(x), freedom)
    significance, centre, stride = _sharpest_peak(x, y, error, threshold)
    if significance >= threshold:
        return _fit(x, y, error, centre, stride)
    if significance > _SUGGESTIVE:
        return Finding("cannot tell", reason=f"a faint feature near {x[centre]:g}; add seeds")
    return Finding("none found", reason="the curve is smooth within its noise")


def _variance_of_seeds(samples: Array) -> tuple[Array, float]:
    """A sample's variance at each point, and its degrees of freedom.

    A few seeds can agree by chance, so no point is trusted more than the typical one.
    """
    freedom, near = np.isfinite(samples).sum(axis=1) - 1, np.array([1, 2, 1])
    squares = np.nansum((samples - np.nanmean(samples, axis=1, keepdims=True)) ** 2, axis=1)
    local = np.convolve(squares, near, "same") / np.convolve(freedom, near, "same").clip(1)
    typical = np.median((squares / stats.chi2.median(freedom.clip(1)))[freedom > 0])
    return np.maximum(local, typical), freedom.sum()


def _variance_along(x: Array, y: Array, least_noise: float) -> tuple[Array, float]:
    """The same for one seed: the noise is what a cubic through each five points leaves over."""
    windows = np.lib.stride_tricks.sliding_window_view(np.arange(len(x)), 5)
    weights = 1 / (x[windows][:, :, None] - x[windows][:, None, :] + np.eye(5)).prod(axis=2)
    leftover = abs((weights * y[windows]).sum(axis=1)) / np.linalg.norm(weights, axis=1)
    # A singularity spoils five windows, so the lower quartile is used where there is a floor.
    share = 0.25 if least_noise else 0.5
    noise = max(np.quantile(leftover, share) / stats.halfnorm.ppf(share), least_noise)
    return np.full(len(x), noise**2), np.inf if least_noise else len(windows) / 4


def _curvature(x: Array, y: Array, error: Array, stride: int) -> tuple[Array, Array]:
    """The second derivative at each point from those `stride` away, and its standard error."""
    middle = np.arange(1, len(x) - 1)
    left, right = (middle - stride).clip(0), (middle + stride).clip(None, len(x) - 1)
    span = x[right] - x[left]
    a, b = 2 / ((x[middle] - x[left]) * span), 2 / ((x[right] - x[middle]) * span)
    value = a * y[left] - (a + b) * y[middle] + b * y[right]
    noise = np.sqrt(
        (a * error[left]) ** 2 + ((a + b) * error[middle]) ** 2 + (b * error[right]) ** 2
    )
    return value, noise


def _sharpest_peak(x: Array, y: Array, error: Array, threshold: float) -> tuple[float, int, int]:
    """The significance, index and stride of the best peak, at the finest scale that shows one."""
    best = (0.0, 0, 1)
    for stride in (stride for stride in _STRIDES if 2 * stride + 5 <= len(x)):
        value, noise = _curvature(x, y, error, stride)
        peaks = {}
        for i in range(stride, len(value) - stride):
            # A smooth curve bends alike here and beside, or more and more toward one end.
            sides = [max(i - 2 * stride, 0), min(i + 2 * stride, len(value) - 1)]
            height, flanks = abs(value[i]), np.sign(value[i]) * value[sides]
            if height > _CONTRAST * flanks.max():
                excess = (height - flanks) / np.hypot(noise[i], noise[sides])
                peaks[i] = min(height / noise[i], *excess)
        if clear := [i for i in peaks if peaks[i] >= threshold]:
            i = max(clear, key=lambda i: abs(value[i]))  # A cusp's wings bend too, but less.
            return peaks[i], i + 1, stride
        best = max([best, *((peaks[i], i + 1, stride) for i in peaks)])
    return best


def _fit(x: Array, y: Array, error: Array, centre: int, stride: int) -> Finding:
    window = slice(max(centre - _WINDOW * stride, 0), centre + _WINDOW * stride + 1)
    bracket = x[max(centre - 2 * stride, 1) : min(centre + 2 * stride, len(x) - 2) + 1]
    between = (np.arange(20 * (len(bracket) - 1)) + 0.5) / 20  # never on a point
    places = np.interp(between, np.arange(len(bracket)), bracket)
    xs, ys, errors = x[window], y[window], error[window]
    noise = np.random.default_rng(0).standard_normal((len(xs), _RESAMPLES))
    data = np.column_stack([ys / errors, (ys / errors)[:, None] + noise])

    jump, jump_places = _best_fits(xs, errors, data, places, np.zeros(1))
    cusp, cusp_places = _best_fits(xs, errors, data, places, _CONTINUOUS)
    # Where even the better form misses by more than chance explains, the excess counts as noise.
    misfit = max(1.0, min(jump[0], cusp[0]) / stats.chi2.ppf(0.9, max(len(xs) - 5, 1)))
    lead = (cusp[0] - jump[0]) / misfit
    order = "discontinuous" if lead > _DECISIVE else "continuous" if lead < -_DECISIVE else ""

    found = jump_places if lead > 0 else cusp_places
    after = np.searchsorted(x, found).clip(1, len(x) - 1)
    if lead > 0:  # A jump may be anywhere between two points.
        found = (x[after - 1] + x[after]) / 2
    spacing = x[after[0]] - x[after[0] - 1]
    spread = np.sqrt(misfit * np.mean((found[1:] - found[0]) ** 2))
    lowest = int(ys.argmin())
    dips = 0 < lowest < len(xs) - 1 and abs(xs[lowest] - found[0]) <= 2 * stride * spacing
    feature = "step" if lead > 0 else "minimum" if dips else "kink"
    reason = "" if order else "a jump and a cusp fit about as well; add points near it"
    return Finding("found", found[0], float(np.hypot(spread, spacing / 2)), order, feature, reason)


def _best_fits(
    x: Array, error: Array, data: Array, places: Array, powers: Array
) -> tuple[Array, Array]:
    """The least χ² of each column of weighted `data`, over all places and powers, and its place."""
    offsets = (x - places[:, None]) / np.ptp(x)
    shapes = abs(offsets) ** powers[:, None, None]
    # The singular part lies on one side, or on both. With opposite signs it is an inflection, as in
    # the Ising model, and a low power of that kind could not be told from a jump.
    sides = [shapes * side for side in (offsets > 0, offsets < 0, 1)]
    singular = np.concatenate([*sides, shapes[powers >= _LEAST_ODD] * np.sign(offsets)])
    background = np.vander((x - x.mean()) / np.ptp(x), 3 if len(x) > 7 else 2) / error[:, None]
    basis = np.linalg.qr(background)[0]
    residue = data - basis @ (basis.T @ data)
    singular = singular.reshape(-1, len(x)) / error
    singular -= (singular @ basis) @ basis.T
    explained = (singular @ residue) ** 2 / (singular**2).sum(axis=1)[:, None].clip(1e-9)
    best = explained.argmax(axis=0)
    return (residue**2).sum(axis=0) - explained.max(axis=0), places[best % len(places)]
