"""Fitting one relaxation curve to A t^(−δ) exp(−t/τ) + y∞.

The paper writes the amplitude as (y0 − y∞) t0^δ, whose factors no fit can tell apart.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cidflow.core.jit import Array

_LEAST_TIMES = 7
_POWERS = (0.0, 2.0)
_SETTLED = 3.0  # relaxation times that must have passed by the last snapshot
_VISIBLE = 6.0  # the least decay, in units of the scatter about the fit
_LOOSEST = 0.5  # the largest relative error of τ
_TAIL, _FAR_TAIL = 0.1, 0.3  # of τ, where a fit starts
_BETTER = 4.0  # in χ², than a power law
_BETTER_BY_CHANCE = 13.3  # in χ², what four free parameters gain once in a hundred times
_ROUGH = 1.3  # Durbin and Watson's statistic, which is 2 for white noise
# The error of the form in log τ, as a share of how far that has moved since the first window; or of
# δ², as the steeper a power law is, the more τ depends on how it is cut off.
_STILL_TO_MOVE = 0.25


@dataclass(frozen=True)
class Decay:
    status: str
    """"ok", or why there is no τ."""
    tau: float = np.nan
    tau_error: float = np.nan
    delta: float = np.nan
    amplitude: float = np.nan
    plateau: float = np.nan
    fitted_from: float = np.nan


def decay_curve(t: Array, tau: float, delta: float, amplitude: float, plateau: float) -> Array:
    return amplitude * t**-delta * np.exp(-t / tau) + plateau


def fit_decay(t: Array, samples: Array, tail: bool) -> Decay:
    """`samples` has a row for each of the positive times `t`, and a column for each seed.

    The paper fits all the times. The early ones are the same at any distance from a transition, and
    so bias τ by more the nearer that is. The `tail` is the same share of every curve.
    """
    # Only the runs that have got furthest count, so that the mean is over the same runs throughout.
    reached = np.isfinite(samples).any(axis=1)
    t, samples = t[reached], samples[reached]
    samples = samples[:, np.isfinite(samples).all(axis=0)]
    if len(t) < _LEAST_TIMES or not samples.size:
        return Decay("too few times")
    whole = t, samples.mean(axis=1)
    if np.ptp(whole[1]) == 0:
        return Decay("no decay")
    whole_fit = _fit(_shapes, *whole, _bounds(t))
    first, fit = _tail(*whole, whole_fit) if tail else (0, whole_fit)
    t, samples, y = t[first:], samples[first:], whole[1][first:]

    delta, tau = fit.x[0], np.exp(fit.x[1])
    scatter = np.sqrt(2 * fit.cost / (len(t) - 4))
    if np.ptp(y / np.ptp(y) - fit.fun) < _VISIBLE * scatter:
        return Decay("no decay")
    if tau * _SETTLED > t[-1]:
        return Decay("not relaxed")
    if tau < t[0]:
        return Decay("too fast")

    error = scatter * np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1])
    seeds = samples.shape[1]
    others = [(seeds * y - run) / (seeds - 1) for run in samples.T] if seeds > 2 else []
    refits = [_fit(_shapes, t, z, _bounds(t), fit.x) for z in others]
    if refits:  # The jackknife also sees noise that is correlated in time.
        error = max(error, np.std([refit.x[1] for refit in refits]) * np.sqrt(seeds - 1))
    if tail and _could_be_power_law(whole, t, [y, *others], [fit, *refits]):
        return Decay("power law")
    if not (fit.success and error < _LOOSEST) or delta > 0.99 * _POWERS[1]:
        return Decay("fit failed")
    if tail:  # The form is seldom exact, so τ depends on the window.
        window = _window_error(t, y, fit)
        if np.hypot(error, window) > _LOOSEST:
            return Decay("no single time")
        moved = abs(fit.x[1] - whole_fit.x[1])
        error = np.hypot(error, max(window, _STILL_TO_MOVE * max(moved, delta**2)))
    shape = decay_curve(t, tau, delta, 1, 0)
    amplitude, plateau = np.polyfit(shape, y, 1)
    return Decay("ok", tau, tau * error, delta, amplitude, plateau, t[0])


def _tail(t: Array, y: Array, fit: optimize.OptimizeResult) -> tuple[int, optimize.OptimizeResult]:
    """Fit again from a tenth of τ, until that stops moving on. Returns where, and the fit."""
    first = 0
    while True:
        tau = np.exp(fit.x[1])
        later = min(int(np.searchsorted(t, _TAIL * tau)), first + 4, len(t) - _LEAST_TIMES)
        if later <= first or np.ptp(y[later:]) == 0:
            return first, fit
        first, fit = later, _fit(_shapes, t[later:], y[later:], _bounds(t[later:]))


def _window_error(t: Array, y: Array, fit: optimize.OptimizeResult) -> float:
    """How far log τ moves, beyond noise, in a later window."""
    first = max(int(np.searchsorted(t, _FAR_TAIL * np.exp(fit.x[1]))), 2)
    if len(t) - first < 6 or np.ptp(y[first:]) == 0:
        return 0.0
    later = _fit(_shapes, t[first:], y[first:], _bounds(t), fit.x)
    noise = 2 * later.cost / (len(t) - first - 4) * np.linalg.pinv(later.jac.T @ later.jac)[1, 1]
    return float(1.5 * np.sqrt(max((later.x[1] - fit.x[1]) ** 2 - 2 * noise, 0)))


def _could_be_power_law(
    whole: tuple[Array, Array], t: Array, curves: list[Array], fits: list[optimize.OptimizeResult]
) -> bool:
    """Whether (t + t0)^(−δ) fits about as well: any on all the times, or a slow one on the tail.

    The first of the `curves` and their `fits` is the mean's, and the others leave out a seed each.
    """
    variance = 2 * fits[0].cost / (len(t) - 4) * np.ptp(curves[0]) ** 2
    steep = _fit(_powers, *whole, np.array([(0.01, 2.5), np.log(whole[0][[0, -1]] * [0.01, 1])]).T)
    left = steep.fun * np.ptp(whole[1])
    if left @ left < variance * (len(left) + _BETTER):
        return True
    # A short tail can fit too well by chance. Where only noise is left, that is the better measure.
    lead = np.sum(left[-len(t) :] ** 2) - variance * (len(t) - 4)
    if np.sum(np.diff(left) ** 2) > _ROUGH * left @ left and lead < _BETTER_BY_CHANCE * np.mean(
        left**2
    ):
        return True
    bounds = np.array([(0.01, 0.7), np.log(t[0] * np.array([0.01, 3]))]).T
    slow = _fit(_powers, t, curves[0], bounds)
    leads = [
        2 * (_fit(_powers, t, y, bounds, slow.x).cost - fit.cost) * np.ptp(y) ** 2
        for y, fit in zip(curves, fits, strict=True)
    ]
    # A lead goes as the square of a difference, so its own scatter is twice that's.
    spread = np.std(leads[1:]) * np.sqrt(len(leads) - 2) if leads[1:] else 0
    return bool(leads[0] < max(_BETTER * variance, spread))


def _unit(shapes: Array) -> Array:
    """Unit vectors with mean zero, so that the amplitude and the plateau are projections."""
    shapes = shapes - shapes.mean(axis=-1, keepdims=True)
    return shapes / np.linalg.norm(shapes, axis=-1, keepdims=True)


def _shapes(t: Array, delta: Array, log_tau: Array) -> Array:
    return _unit(np.exp(-delta * np.log(t / t[0]) - (t - t[0]) / np.exp(log_tau)))


def _powers(t: Array, delta: Array, log_shift: Array) -> Array:
    return _unit(((t + np.exp(log_shift)) / (t[0] + np.exp(log_shift))) ** -delta)


def _bounds(t: Array) -> Array:
    return np.array([_POWERS, np.log([t[0] / 10, t[-1] * 100])]).T


def _fit(
    shapes: Callable[..., Array], t: Array, y: Array, bounds: Array, start: Array | None = None
) -> optimize.OptimizeResult:
    """Least squares in two parameters, by default from a grid's best: there are false minima."""
    if start is None:
        first, second = np.linspace(bounds[0], bounds[1], 62)[1:-1].T
        overlap = abs(shapes(t, first[:, None, None], second[:, None]) @ y)
        row, column = np.unravel_index(overlap.argmax(), overlap.shape)
        start = np.array([first[row], second[column]])
    centred = (y - y.mean()) / (np.ptp(y) or 1)

    def residuals(parameters: Array) -> Array:
        shape = shapes(t, *parameters)
        return centred - shape * (shape @ centred)

    return optimize.least_squares(residuals, start, bounds=tuple(bounds), gtol=1e-12)
