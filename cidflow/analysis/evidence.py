"""How probable a noisy curve is, as a smooth background with or without some further columns.

The background is a series of orthogonal polynomials whose terms fall off geometrically, as those of
an analytic function do. How fast they fall, the true size of the noise and the columns' amplitudes
are all integrated out. So a form gains only what it explains beyond its own freedom, and forms of
any kind compare.
"""

from collections.abc import Sequence

import numpy as np

from cidflow.core.jit import Array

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
