"""A noisy curve, prepared for the search for bends.

The control axis is scaled to run from 0 to 1, and each point gets a standard error. The errors come
from the scatter between seeds or, with too few seeds, from the roughness of the curve.
"""

import numpy as np
from scipy import ndimage, stats

from cidflow.analysis.transition import thresholds
from cidflow.core.typing import Array

# A Gaussian window with the standard deviation σ averages about 2√π σ independent points.
_POINTS_PER_SIGMA = 3.5
# Five points are the fewest that leave a residual from a cubic.
_CUBIC_WINDOW = 5


class ScaledCurve:
    """The mean and standard error of a curve, on an axis that runs from 0 to 1.

    The axis is logarithmic in the control if the points are much more evenly spaced that way.

    Parameters
    ----------
    controls
        The values of the control, in ascending order.
    samples
        One row for each control value and one column for each seed. Missing values are NaN, and
        every row has at least one value.
    noise_floor
        A known lower bound on the standard deviation of one sample, or 0. It is used only where
        there are too few seeds to measure the noise.

    Attributes
    ----------
    x
        The position of each point on the scaled axis.
    y, error
        The mean over the seeds at each point, and its standard error.
    errors_from_seeds
        Whether the errors were measured between seeds, and not from the curve's roughness.
    """

    def __init__(self, controls: Array, samples: Array, noise_floor: float) -> None:
        self.controls = controls
        self._is_logarithmic = _suits_logarithmic_axis(controls)
        self._ends = np.log(controls[[0, -1]]) if self._is_logarithmic else controls[[0, -1]]
        self.x = self.to_scaled(controls)
        self.y = np.nanmean(samples, axis=1)

        seed_counts = np.isfinite(samples).sum(axis=1)
        self.errors_from_seeds = bool(
            seed_counts.sum() >= thresholds.MIN_SEEDS_PER_POINT * len(controls)
        )
        if self.errors_from_seeds:
            variance = _variance_from_seeds(samples, degrees_of_freedom=seed_counts - 1)
        else:
            variance = _variance_from_roughness(self.x, self.y, noise_floor)
        # The tiny constant keeps the errors of a constant curve above zero.
        error_floor = thresholds.ERROR_FLOOR * np.ptp(self.y) + 1e-12
        self.error = np.hypot(np.sqrt(variance / seed_counts), error_floor)

    def __len__(self) -> int:
        return len(self.x)

    def to_scaled(self, controls: Array) -> Array:
        """Convert values of the control to positions on the scaled axis."""
        values = np.log(controls) if self._is_logarithmic else controls
        return (values - self._ends[0]) / np.ptp(self._ends)

    def to_control(self, location: float) -> float:
        """Convert a position on the scaled axis to a value of the control."""
        value = self._ends[0] + location * np.ptp(self._ends)
        return float(np.exp(value) if self._is_logarithmic else value)

    def to_control_length(self, length: float, *, at: float) -> float:
        """Convert a scaled length, centred on the position `at`, to the units of the control."""
        return self.to_control(at + length / 2) - self.to_control(at - length / 2)

    def spacing_at(self, location: float) -> float:
        """Return the scaled length of the grid interval that holds `location`, or is nearest."""
        interval = np.clip(np.searchsorted(self.x, location) - 1, 0, len(self) - 2)
        return float(np.diff(self.x)[interval])

    def is_parabola(self) -> bool:
        """Return whether a parabola fits, with χ² at most one standard deviation too high."""
        chi_squared = np.polyfit(self.x, self.y, 2, w=1 / self.error, full=True)[1][0]
        return bool(chi_squared < len(self) + np.sqrt(2 * len(self)))


def _suits_logarithmic_axis(controls: Array) -> bool:
    """Return whether the values span a wide range, and are more even on a logarithmic axis."""
    if not (controls[0] > 0 and controls[-1] > thresholds.LOG_AXIS_MIN_RATIO * controls[0]):
        return False
    limit = thresholds.LOG_AXIS_MAX_UNEVENNESS * _unevenness(controls)
    return _unevenness(np.log(controls)) < limit


def _unevenness(values: Array) -> float:
    """Return the scatter of the logarithms of the intervals, which is 0 for a regular grid."""
    return float(np.std(np.log(np.diff(values))))


def _variance_from_seeds(samples: Array, degrees_of_freedom: Array) -> Array:
    """Estimate the variance of one sample at each point, from the scatter between seeds.

    A few seeds can agree by chance, so variances are pooled over neighbouring points. A point
    whose seeds are in different phases has an outlying variance. It keeps that variance, and only
    a capped value enters the pool.
    """
    deviations = samples - np.nanmean(samples, axis=1, keepdims=True)
    sums_of_squares = np.nansum(deviations**2, axis=1)
    replicated = np.flatnonzero(degrees_of_freedom)
    # A point with a single seed takes its variance from its neighbours.
    variance = np.interp(
        np.arange(len(samples)),
        replicated,
        sums_of_squares[replicated] / degrees_of_freedom[replicated],
    )

    # The median of sample variances lies below the true variance, by a factor that χ² gives.
    median_freedom = np.median(degrees_of_freedom[replicated])
    median = ndimage.median_filter(variance, thresholds.TYPICAL_VARIANCE_WINDOW, mode="mirror")
    typical = median * median_freedom / stats.chi2.median(median_freedom)
    cap = thresholds.OUTLIER_VARIANCE_RATIO * typical

    points_to_pool = thresholds.POOLED_DEGREES_OF_FREEDOM / np.mean(degrees_of_freedom)
    sigma = max(points_to_pool / _POINTS_PER_SIGMA, thresholds.MIN_POOLING_WIDTH)
    pooled = ndimage.gaussian_filter1d(np.minimum(variance, cap), sigma, mode="mirror")
    return np.where(variance > cap, np.maximum(variance, pooled), pooled)


def _variance_from_roughness(x: Array, y: Array, noise_floor: float) -> Array:
    """Estimate one variance for all points, from the residuals of local cubics.

    The fourth divided difference of five consecutive points vanishes for a cubic. Divided by the
    norm of its weights, it has the standard deviation of the noise. A quantile of the absolute
    values ignores the few windows that contain a singularity.
    """
    windows = np.lib.stride_tricks.sliding_window_view(np.arange(len(x)), _CUBIC_WINDOW)
    separations = x[windows][:, :, None] - x[windows][:, None, :]
    weights = 1 / (separations + np.eye(_CUBIC_WINDOW)).prod(axis=2)
    residuals = abs((weights * y[windows]).sum(axis=1)) / np.linalg.norm(weights, axis=1)

    if noise_floor:
        quantile = thresholds.ROUGHNESS_QUANTILE_WITH_FLOOR
    else:
        quantile = thresholds.ROUGHNESS_QUANTILE
    noise = max(np.quantile(residuals, quantile) / stats.halfnorm.ppf(quantile), noise_floor)
    return np.full(len(x), noise**2)
