"""The standard errors of a curve's points, from its seeds or else from its roughness.

How probable a noisy curve is, as a smooth background with or without some further columns.

The background is a series of orthogonal polynomials whose terms fall off geometrically, as those of
an analytic function do. How fast they fall, the true size of the noise and the columns' amplitudes
are all integrated out. So a form gains only what it explains beyond its own freedom, and forms of
any kind compare.
"""

from collections.abc import Sequence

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


_NOISE_SCALES = np.array([0.7, 1.1, 2.0, 5.0])
_NOISE_PRIORS = {True: np.array([-1.0, 0.0, -2.5, -6.0]), False: np.array([0.0, 0.0, -0.5, -2.0])}
_DEGREES = 8


def log_sum(logs: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    top = np.max(logs, axis, keepdims=True, initial=-1e300)
    total = np.exp(np.maximum(logs - top, -60)).sum(axis)
    return np.log(np.maximum(total, 1e-300)) + top.reshape(np.shape(total))


def _polynomials(x: Array, error: Array, fixed: Sequence[Array]) -> Array:
    """Columns that give a curve's terms from degree 2 up, less all that `fixed` could explain."""
    terms = [1 / error / np.linalg.norm(1 / error)]
    for _ in x[1:]:  # Arnoldi's recurrence stays accurate where powers of x would not.
        term, basis = x * terms[-1], np.array(terms)
        for _ in range(2):
            term = term - basis @ term @ basis
        terms.append(term / np.linalg.norm(term))
    free = [*terms[:2], *(column / error for column in fixed)]
    return np.linalg.qr(np.column_stack(free + terms[2:]))[0][:, len(free) :] / error[:, None]


class Curve:
    """`x` runs from 0 to 1. The `fixed` columns join the background, with any amplitudes."""

    def __init__(
        self, x: Array, y: Array, error: Array, measured: bool, fixed: Sequence[Array] = ()
    ) -> None:
        modes = _polynomials(x, error, fixed)
        self._modes, self._amplitude = modes, np.ptp(y) or 1.0
        self._data = y @ modes

        # The terms fall from the size of the curve to that of the noise, at one of these degrees.
        count, size = modes.shape[1], max(np.linalg.norm((y - y.mean()) / error), 3.0)
        degrees = np.geomspace(2, max(0.8 * count, 4), _DEGREES)
        spectra = size ** (2 - 2 * (np.arange(count) + 2) / degrees[:, None]).clip(-4)
        variances = _NOISE_SCALES[:, None, None] ** 2 + spectra
        logs = -(np.log(variances) + self._data**2 / variances).sum(axis=-1) / 2
        logs += _NOISE_PRIORS[measured][:, None]
        # A further column never calls for a rougher background than the best without it.
        useful = np.arange(_DEGREES) <= logs.argmax(axis=1)[:, None] + 1
        self._weights = (1 / variances[useful]).T
        self._logs = logs[useful] - log_sum(logs)

    def gains(self, forms: Sequence[Sequence[Array]]) -> Array:
        """For each form, and each of its variants, the log of the odds that it gives over none.

        A column's last axis is the curve's points, and its others are the variants.
        """
        weights, amplitude = self._weights, self._amplitude
        projected = {id(c): c @ self._modes * amplitude for columns in forms for c in columns}
        pulls = {key: (column * self._data) @ weights for key, column in projected.items()}
        products: dict[tuple[int, int], Array] = {}
        gains = []
        for keys in ([id(column) for column in columns] for columns in forms):
            # Cholesky's method, written out so that it runs over all the variants at once.
            lower: list[list[Array]] = []
            solved: list[Array] = []
            logs = self._logs
            for i, key in enumerate(keys):
                row: list[Array] = []
                for j, other in enumerate(keys[: i + 1]):
                    if (key, other) not in products:
                        products[key, other] = (projected[key] * projected[other]) @ weights
                    above = lower[j] if j < i else row
                    left = products[key, other] - sum(row[k] * above[k] for k in range(j))
                    row.append(left / above[j] if j < i else np.sqrt(1 + np.maximum(left, 0)))
                lower.append(row)
                solved.append((pulls[key] - sum(row[k] * solved[k] for k in range(i))) / row[i])
                logs = logs + solved[i] ** 2 / 2 - np.log(row[i])
            gains.append(log_sum(logs, -1))
        return np.array(gains)
