"""The fit of one relaxation curve to A t^(−δ) exp(−t/τ) + y∞.

Martiniani, Chaikin and Levine (2019) write the amplitude A as (y0 − y∞) t0^δ, but no fit can tell
those factors apart.

A and y∞ enter linearly, so they are projected out, and the optimizer searches only over δ and
log τ. The parameters ``x`` of every `OptimizeResult` here are therefore (δ, log τ), or (δ, log t0)
for a power law. Its residuals are in units of the range of the fitted data.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize
from scipy.optimize import OptimizeResult

from cidflow.analysis.dynamics import thresholds
from cidflow.core.typing import Array

_PARAMETER_COUNT = 4  # A, δ, τ and y∞
_GRID_POINTS = 60  # per parameter, in the search for a starting point


@dataclass(frozen=True)
class Decay:
    """The fit of one curve. Each field becomes a variable of `relaxation_times`."""

    status: str
    """Either "ok", or the reason that there is no τ. In that case the other fields are NaN."""
    tau: float = np.nan
    tau_error: float = np.nan
    delta: float = np.nan
    amplitude: float = np.nan
    plateau: float = np.nan
    fitted_from: float = np.nan
    """The first time that was fitted."""


def decay_curve(t: Array, tau: float, delta: float, amplitude: float, plateau: float) -> Array:
    """Evaluate A t^(−δ) exp(−t/τ) + y∞."""
    return amplitude * t**-delta * np.exp(-t / tau) + plateau


def fit_decay(times: Array, samples: Array, *, tail: bool) -> Decay:
    """Fit the mean over seeds of one relaxation curve.

    `samples` has a row for each of the positive `times`, and a column for each seed.

    If `tail` is false, all the times are fitted, as in the paper. The early times look the same at
    any distance from a transition, so they bias τ more strongly the nearer the transition is. If
    `tail` is true, the fit starts at a fixed fraction of τ, and so covers the same part of every
    curve. It is then also tested against a power law, and its error includes a systematic part.
    """
    times, samples = _longest_runs(times, samples)
    if len(times) < thresholds.MIN_TIMES or not samples.size:
        return Decay("too few times")
    mean = samples.mean(axis=1)
    if np.ptp(mean) == 0:
        return Decay("no decay")

    whole_fit = _fit(_decay_shape, times, mean, _decay_bounds(times))
    first, fit = _fit_tail(times, mean, whole_fit) if tail else (0, whole_fit)
    t, y = times[first:], mean[first:]
    delta, tau = fit.x[0], np.exp(fit.x[1])

    scatter = np.sqrt(_residual_variance(fit))
    fitted_range = np.ptp(y / np.ptp(y) - fit.fun)
    if fitted_range < thresholds.MIN_DECAY_TO_SCATTER * scatter:
        return Decay("no decay")
    if tau * thresholds.MIN_DURATION > t[-1]:
        return Decay("not relaxed")
    if tau < t[0]:
        return Decay("too fast")

    # The error of log τ is the relative error of τ. Unlike the fit's own error, that of a jackknife
    # over the seeds also covers noise that is correlated in time.
    error = scatter * np.sqrt(_log_tau_sensitivity(fit))
    jackknife_curves = _leave_one_out_means(samples[first:], y)
    jackknife_fits = [
        _fit(_decay_shape, t, curve, _decay_bounds(t), start=fit.x) for curve in jackknife_curves
    ]
    if jackknife_fits:
        error = max(error, _jackknife_error([refit.x[1] for refit in jackknife_fits]))

    if tail and (
        _power_law_fits_whole_curve(times, mean, tail_values=y, tail_fit=fit)
        or _slow_power_law_fits_tail(t, [y, *jackknife_curves], [fit, *jackknife_fits])
    ):
        return Decay("power law")
    converged = fit.success and error < thresholds.MAX_TAU_ERROR
    max_delta = thresholds.MAX_FRACTION_OF_EXPONENT_BOUND * thresholds.MAX_DECAY_EXPONENT
    if not converged or delta > max_delta:
        return Decay("fit failed")

    if tail:  # The form is seldom exact, so τ depends on the window of times.
        window_error = _window_error(t, y, fit)
        if np.hypot(error, window_error) > thresholds.MAX_TAU_ERROR:
            return Decay("no single time")
        log_tau_shift = abs(fit.x[1] - whole_fit.x[1])
        form_error = thresholds.FORM_ERROR_FRACTION * max(log_tau_shift, delta**2)
        error = np.hypot(error, max(window_error, form_error))

    amplitude, plateau = np.polyfit(decay_curve(t, tau, delta, amplitude=1, plateau=0), y, 1)
    return Decay(
        status="ok",
        tau=tau,
        tau_error=tau * error,
        delta=delta,
        amplitude=amplitude,
        plateau=plateau,
        fitted_from=t[0],
    )


def _longest_runs(times: Array, samples: Array) -> tuple[Array, Array]:
    """Return the times that some run has reached, and the runs that have all of those times.

    The mean is then over the same runs throughout, and does not jump where a short run ends.
    """
    reached = np.isfinite(samples).any(axis=1)
    samples = samples[reached]
    return times[reached], samples[:, np.isfinite(samples).all(axis=0)]


def _fit_tail(t: Array, y: Array, fit: OptimizeResult) -> tuple[int, OptimizeResult]:
    """Refit from a fixed fraction of τ, repeatedly, until that starting time stops advancing.

    `fit` is the fit of all the times. Returns the index of the tail's first time, and its fit.
    """
    first = 0
    while True:
        tau = np.exp(fit.x[1])
        next_first = min(
            int(np.searchsorted(t, thresholds.TAIL_START * tau)),
            first + thresholds.MAX_TAIL_STEP,
            len(t) - thresholds.MIN_TIMES,
        )
        if next_first <= first or np.ptp(y[next_first:]) == 0:
            return first, fit
        first = next_first
        fit = _fit(_decay_shape, t[first:], y[first:], _decay_bounds(t[first:]))


# Errors


def _residual_variance(fit: OptimizeResult) -> float:
    """Return the sum of the squared residuals per degree of freedom."""
    return 2 * fit.cost / (len(fit.fun) - _PARAMETER_COUNT)


def _log_tau_sensitivity(fit: OptimizeResult) -> float:
    """Return the variance that log τ would have if the residuals had unit variance."""
    return np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1]


def _leave_one_out_means(samples: Array, mean: Array) -> list[Array]:
    """Return the mean curve without each seed in turn, or no curves for fewer than three seeds."""
    seeds = samples.shape[1]
    if seeds < 3:
        return []
    return [(seeds * mean - run) / (seeds - 1) for run in samples.T]


def _jackknife_error(estimates: list[float]) -> float:
    """Return the standard error of a quantity from its leave-one-out estimates."""
    return np.std(estimates) * np.sqrt(len(estimates) - 1)


def _window_error(t: Array, y: Array, fit: OptimizeResult) -> float:
    """Estimate the error of log τ from how far it moves, beyond noise, in a later window."""
    tau = np.exp(fit.x[1])
    first = max(int(np.searchsorted(t, thresholds.LATE_WINDOW_START * tau)), 2)
    if len(t) - first < thresholds.MIN_LATE_WINDOW_TIMES or np.ptp(y[first:]) == 0:
        return 0.0
    late_fit = _fit(_decay_shape, t[first:], y[first:], _decay_bounds(t), start=fit.x)
    noise_variance = _residual_variance(late_fit) * _log_tau_sensitivity(late_fit)
    excess_variance = max((late_fit.x[1] - fit.x[1]) ** 2 - 2 * noise_variance, 0)
    return float(thresholds.WINDOW_ERROR_FACTOR * np.sqrt(excess_variance))


# Tests against a power law (t + t0)^(−δ)


def _power_law_fits_whole_curve(
    times: Array, values: Array, tail_values: Array, tail_fit: OptimizeResult
) -> bool:
    """Return whether a power law fits all the times about as well as the decay fits the tail."""
    noise_variance = _residual_variance(tail_fit) * np.ptp(tail_values) ** 2
    log_shifts = np.log([times[0] * 0.01, times[-1]])
    bounds = np.array([thresholds.POWER_LAW_EXPONENTS, log_shifts]).T
    residuals = _fit(_power_law_shape, times, values, bounds).fun * np.ptp(values)
    if residuals @ residuals < noise_variance * (len(residuals) + thresholds.MIN_CHI2_GAIN):
        return True

    # A short tail can fit too well by chance, which makes the noise look too small. If the
    # residuals of the power law look like white noise, they are the better measure of it.
    looks_like_noise = (
        np.sum(np.diff(residuals) ** 2) > thresholds.MIN_DURBIN_WATSON * residuals @ residuals
    )
    tail_length = len(tail_values)
    decay_sum_of_squares = noise_variance * (tail_length - _PARAMETER_COUNT)
    gain = np.sum(residuals[-tail_length:] ** 2) - decay_sum_of_squares
    return bool(looks_like_noise and gain < thresholds.CHANCE_CHI2_GAIN * np.mean(residuals**2))


def _slow_power_law_fits_tail(t: Array, curves: list[Array], fits: list[OptimizeResult]) -> bool:
    """Return whether a power law with a small exponent fits the tail about as well as the decay.

    The first of `curves` is the mean over all seeds, and each of the others leaves out one seed.
    `fits` are their fits to the decay.
    """
    noise_variance = _residual_variance(fits[0]) * np.ptp(curves[0]) ** 2
    log_shifts = np.log([t[0] * 0.01, t[0] * 3])
    bounds = np.array([thresholds.SLOW_POWER_LAW_EXPONENTS, log_shifts]).T
    start = _fit(_power_law_shape, t, curves[0], bounds).x

    gains = []  # How much lower the decay's sum of squares is than the power law's.
    for curve, decay_fit in zip(curves, fits, strict=True):
        power_law_fit = _fit(_power_law_shape, t, curve, bounds, start=start)
        gains.append(2 * (power_law_fit.cost - decay_fit.cost) * np.ptp(curve) ** 2)
    gain, *jackknife_gains = gains
    # The gain is the square of a difference between curves, so its relative error is twice that of
    # the difference. A gain of one standard error thus means a difference of two.
    gain_error = _jackknife_error(jackknife_gains) if jackknife_gains else 0
    return bool(gain < max(thresholds.MIN_CHI2_GAIN * noise_variance, gain_error))


# Least squares


def _decay_shape(t: Array, delta: Array, log_tau: Array) -> Array:
    """Return t^(−δ) exp(−t/τ), standardized."""
    return _standardize(np.exp(-delta * np.log(t / t[0]) - (t - t[0]) / np.exp(log_tau)))


def _power_law_shape(t: Array, delta: Array, log_shift: Array) -> Array:
    """Return (t + t0)^(−δ), standardized, where `log_shift` is log t0."""
    shift = np.exp(log_shift)
    return _standardize(((t + shift) / (t[0] + shift)) ** -delta)


def _standardize(shapes: Array) -> Array:
    """Scale curves to zero mean and unit norm, so that A and y∞ follow from projections."""
    shapes = shapes - shapes.mean(axis=-1, keepdims=True)
    return shapes / np.linalg.norm(shapes, axis=-1, keepdims=True)


def _decay_bounds(t: Array) -> Array:
    """Return the lower and the upper bounds of (δ, log τ), as two rows."""
    exponents = (0.0, thresholds.MAX_DECAY_EXPONENT)
    log_taus = np.log([t[0] / 10, t[-1] * 100])
    return np.array([exponents, log_taus]).T


def _fit(
    shape: Callable[..., Array], t: Array, y: Array, bounds: Array, start: Array | None = None
) -> OptimizeResult:
    """Fit the two parameters of `shape` by least squares, with a free amplitude and offset.

    `bounds` has a row of lower and a row of upper bounds. The problem has local minima, so by
    default the optimizer starts from the best point of a grid.
    """
    if start is None:
        exponents, log_times = np.linspace(bounds[0], bounds[1], _GRID_POINTS + 2)[1:-1].T
        overlap = abs(shape(t, exponents[:, None, None], log_times[:, None]) @ y)
        row, column = np.unravel_index(overlap.argmax(), overlap.shape)
        start = np.array([exponents[row], log_times[column]])
    centred = (y - y.mean()) / (np.ptp(y) or 1)

    def residuals(parameters: Array) -> Array:
        unit_curve = shape(t, *parameters)
        return centred - unit_curve * (unit_curve @ centred)

    return optimize.least_squares(residuals, start, bounds=tuple(bounds), gtol=1e-12)
