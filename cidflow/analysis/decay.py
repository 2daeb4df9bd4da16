"""Fitting one relaxation curve to the paper's form, A t^(−δ) exp(−t/τ) + y∞.

The paper writes the amplitude as (y0 − y∞) t0^δ, whose factors no fit can tell apart.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from cidflow.core.jit import Array

_LEAST_TIMES = 7
_POWERS = (0.0, 2.0)
_SETTLED = 3.0  # relaxation times that must have passed by the last snapshot
_VISIBLE = 6.0  # the least decay, in units of the scatter about the fit
_LOOSEST = 0.5  # the largest relative error of τ


@dataclass(frozen=True)
class Decay:
    status: str
    """"ok", or why there is no τ."""
    tau: float = np.nan
    tau_error: float = np.nan
    delta: float = np.nan
    amplitude: float = np.nan
    plateau: float = np.nan


def decay_curve(t: Array, tau: float, delta: float, amplitude: float, plateau: float) -> Array:
    return amplitude * t**-delta * np.exp(-t / tau) + plateau


def fit_decay(t: Array, samples: Array) -> Decay:
    """`samples` has a row for each of the positive times `t`, and a column for each seed."""
    # Only the runs that have got furthest count, so that the mean is over the same runs throughout.
    reached = np.isfinite(samples).any(axis=1)
    t, samples = t[reached], samples[reached]
    samples = samples[:, np.isfinite(samples).all(axis=0)]
    if len(t) < _LEAST_TIMES or not samples.size:
        return Decay("too few times")
    y, seeds = samples.mean(axis=1), samples.shape[1]
    if np.ptp(y) == 0:
        return Decay("no decay")

    fit = _polish(t, y, _scan(t, y))
    delta, tau = fit.x[0], np.exp(fit.x[1])
    scatter = np.sqrt((fit.fun**2).sum() / (len(t) - 4))
    if np.ptp(y / np.ptp(y) - fit.fun) < _VISIBLE * scatter:
        return Decay("no decay")
    if tau * _SETTLED > t[-1]:
        return Decay("not relaxed")
    if tau < t[0]:
        return Decay("too fast")

    error = scatter * np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[1, 1])
    if seeds > 2:  # The jackknife also sees noise that is correlated in time.
        others = [(seeds * y - run) / (seeds - 1) for run in samples.T]
        error = max(error, np.std([_polish(t, z, fit.x).x[1] for z in others]) * np.sqrt(seeds - 1))
    if not (fit.success and error < _LOOSEST) or delta > 0.99 * _POWERS[1]:
        return Decay("fit failed")
    shape = decay_curve(t, tau, delta, 1, 0)
    return Decay("ok", tau, tau * error, delta, *np.polyfit(shape, y, 1))


def _shapes(t: Array, delta: Array, log_tau: Array) -> Array:
    """Unit vectors with mean zero, so that the amplitude and the plateau are projections."""
    shapes = np.exp(-delta * np.log(t / t[0]) - (t - t[0]) / np.exp(log_tau))
    shapes -= shapes.mean(axis=-1, keepdims=True)
    return shapes / np.linalg.norm(shapes, axis=-1, keepdims=True)


def _bounds(t: Array) -> Array:
    return np.array([_POWERS, np.log([t[0] / 10, t[-1] * 100])]).T


def _scan(t: Array, y: Array) -> Array:
    """The best (δ, log τ) on a grid: the fit has false minima."""
    low, high = _bounds(t)
    deltas, log_taus = np.linspace(low, high, 62)[1:-1].T
    overlap = abs(_shapes(t, deltas[:, None, None], log_taus[:, None]) @ y)
    row, column = np.unravel_index(overlap.argmax(), overlap.shape)
    return np.array([deltas[row], log_taus[column]])


def _polish(t: Array, y: Array, start: Array) -> optimize.OptimizeResult:
    centred = (y - y.mean()) / np.ptp(y)

    def residuals(parameters: Array) -> Array:
        shape = _shapes(t, *parameters)
        return centred - shape * (shape @ centred)

    return optimize.least_squares(residuals, start, bounds=tuple(_bounds(t)), gtol=1e-12)
