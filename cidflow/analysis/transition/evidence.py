"""The Bayes factor of a bend: how much more probable a curve is with the bend than without.

The curve is modelled as

    y(x) = background(x) + Σ_j a_j c_j(x) + noise,

where the c_j are the columns of one `BendModel` at one location and width. The background, the
amplitudes a_j and the true size of the noise are all integrated out. So a bend gains only what it
explains beyond its own freedom, and forms with different numbers of terms can be compared.

**The background** is a series of polynomials that are orthonormal with the weights 1 / error². In
that basis each coefficient z_k of the data has independent noise of unit variance. The constant,
the slope, and the amplitudes of any other bends are unconstrained, so they are projected out. The
other coefficients fall off geometrically with the degree k, as those of an analytic function do.
Without a bend, z_k is therefore normal, with zero mean and the variance

    v_k = s² + S^(2 (1 − k / K)).

S is the size of the whole curve in standard errors, K is the *cutoff degree* at which the
background sinks into the noise, and s is the ratio of the true noise to the estimated errors.
Neither K nor s is known, so each takes a few values, which are weighted by their posterior.

**A bend** is detected because its coefficients fall off only as a power of k, and so stand out at
high degrees. Each amplitude has a normal prior, with zero mean and a standard deviation equal to
the range of y. Let C hold the bend's columns in the polynomial basis, multiplied by that range, and
let W = diag(1 / v_k). The Gaussian integral over the amplitudes gives the Bayes factor

    B = exp(bᵀ A⁻¹ b / 2) / √det A,   with A = I + Cᵀ W C and b = Cᵀ W z.

The numerator rewards the better fit, and the denominator penalises the added freedom. The result is
the average of B over the posterior of K and s.
"""

from collections.abc import Callable, Sequence

import numpy as np

from cidflow.analysis.transition import thresholds
from cidflow.analysis.transition.scaled_curve import ScaledCurve
from cidflow.core.typing import Array

# The constant and the slope are projected out, so the background's series starts at this degree.
_FIRST_DEGREE = 2
# The background's variance stops falling at S^(−4), far below the noise, to avoid underflow.
_MIN_VARIANCE_EXPONENT = -4


def log_sum_exp(logs: Array, axis: int | tuple[int, ...] | None = None) -> Array:
    """Return log(sum(exp(logs))) along `axis`, which adds probabilities that are held as logs.

    Unlike SciPy's function, this one returns a finite number, about −1e300, where `logs` is empty
    or all −inf. The difference of two results is therefore never NaN.
    """
    largest = np.max(logs, axis, keepdims=True, initial=-1e300)
    total = np.exp(np.maximum(logs - largest, -60)).sum(axis)
    return np.log(np.maximum(total, 1e-300)) + largest.reshape(np.shape(total))


class Background:
    """The hypothesis that a curve is smooth, against which bends are weighed.

    Parameters
    ----------
    curve
        The data.
    free_columns
        Columns that join the background with unconstrained amplitudes, such as those of the bends
        that are already known.
    """

    def __init__(self, curve: ScaledCurve, free_columns: Sequence[Array] = ()) -> None:
        y, error = curve.y, curve.error
        self._projection = _polynomial_projection(curve.x, error, free_columns)
        self._coefficients = y @ self._projection
        self._amplitude_scale = np.ptp(y) or 1.0

        signal = max(float(np.linalg.norm((y - y.mean()) / error)), thresholds.MIN_SIGNAL_TO_NOISE)
        variances = _coefficient_variances(len(self._coefficients), signal)
        if curve.errors_from_seeds:
            log_priors = np.array(thresholds.NOISE_LOG_PRIORS_FROM_SEEDS)
        else:
            log_priors = np.array(thresholds.NOISE_LOG_PRIORS_FROM_ROUGHNESS)
        log_likelihood = -(np.log(variances) + self._coefficients**2 / variances).sum(axis=-1) / 2
        log_posterior = log_likelihood + log_priors[:, None]  # (noise scale, cutoff degree)

        # Adding a bend never calls for a rougher background than the best one without the bend.
        # So only the cutoffs up to one beyond the best are retained, for each noise scale.
        best_cutoffs = log_posterior.argmax(axis=1)
        retained = np.arange(thresholds.CUTOFF_DEGREE_COUNT) <= best_cutoffs[:, None] + 1
        self._weights = (1 / variances[retained]).T  # (degree, retained pair of s and K)
        self._log_posterior = log_posterior[retained] - log_sum_exp(log_posterior)

    def log_bayes_factors(self, columns_by_model: Sequence[Sequence[Array]]) -> Array:
        """Return the log Bayes factor of each model over this background alone.

        The last axis of every column runs over the curve's points. Any leading axes run over
        variants of the model, such as widths and locations, and are the same for all columns. The
        result has one axis for the models, followed by those leading axes.
        """
        # Models share many columns, so everything is computed once for each distinct object.
        distinct = {id(column): column for columns in columns_by_model for column in columns}
        projected = {
            key: column @ self._projection * self._amplitude_scale
            for key, column in distinct.items()
        }
        data_products = {
            key: (column * self._coefficients) @ self._weights for key, column in projected.items()
        }
        column_products: dict[tuple[int, int], Array] = {}

        def column_product(first: int, second: int) -> Array:
            if (first, second) not in column_products:
                product = (projected[first] * projected[second]) @ self._weights
                column_products[first, second] = product
            return column_products[first, second]

        return np.array(
            [
                self._integrate_amplitudes(list(map(id, columns)), data_products, column_product)
                for columns in columns_by_model
            ]
        )

    def _integrate_amplitudes(
        self,
        keys: list[int],
        data_products: dict[int, Array],
        column_product: Callable[[int, int], Array],
    ) -> Array:
        """Return log B, averaged over the backgrounds, for the model with the columns `keys`.

        `data_products` holds the elements of b, and `column_product` gives those of Cᵀ W C.

        With the Cholesky factorisation A = L Lᵀ and the solution q of L q = b, log B is
        Σ_i (q_i² / 2 − log L_ii). The factorisation is written out row by row, because each element
        is an array that covers all variants and backgrounds at once.
        """
        lower: list[list[Array]] = []
        solution: list[Array] = []
        log_factors = self._log_posterior
        for i, key in enumerate(keys):
            row: list[Array] = []
            for j in range(i):
                remainder = column_product(key, keys[j]) - _dot(row, lower[j][:j])
                row.append(remainder / lower[j][j])
            remainder = column_product(key, key) - _dot(row, row)
            diagonal = np.sqrt(1 + np.maximum(remainder, 0))
            solution.append((data_products[key] - _dot(row, solution)) / diagonal)
            lower.append([*row, diagonal])
            log_factors = log_factors + solution[i] ** 2 / 2 - np.log(diagonal)
        return log_sum_exp(log_factors, -1)


def _dot(first: Sequence[Array], second: Sequence[Array]) -> Array | int:
    """Return the scalar product of two short vectors whose elements are arrays."""
    return sum(a * b for a, b in zip(first, second, strict=True))


def _polynomial_projection(x: Array, error: Array, free_columns: Sequence[Array]) -> Array:
    """Return the matrix P for which ``y @ P`` holds the coefficients z_k, from degree 2 upwards.

    The coefficients are unchanged by adding a straight line, or any of `free_columns`, to y.
    """
    # Arnoldi's recurrence stays accurate at degrees where the powers of x would not.
    polynomials = [1 / error / np.linalg.norm(1 / error)]
    for _ in range(len(x) - 1):
        basis = np.array(polynomials)
        polynomial = x * polynomials[-1]
        for _ in range(2):  # The second pass removes the rounding errors of the first.
            polynomial = polynomial - basis @ polynomial @ basis
        polynomials.append(polynomial / np.linalg.norm(polynomial))

    unconstrained = [*polynomials[:_FIRST_DEGREE], *(column / error for column in free_columns)]
    orthonormal, _ = np.linalg.qr(np.column_stack(unconstrained + polynomials[_FIRST_DEGREE:]))
    return orthonormal[:, len(unconstrained) :] / error[:, None]


def _coefficient_variances(count: int, signal: float) -> Array:
    """Return v_k for `count` degrees and S = `signal`, over (noise scale, cutoff, degree)."""
    max_cutoff = max(thresholds.MAX_CUTOFF_FRACTION * count, thresholds.MAX_CUTOFF_FLOOR)
    cutoffs = np.geomspace(_FIRST_DEGREE, max_cutoff, thresholds.CUTOFF_DEGREE_COUNT)
    degrees = np.arange(count) + _FIRST_DEGREE
    exponents = (2 - 2 * degrees / cutoffs[:, None]).clip(_MIN_VARIANCE_EXPONENT)
    return np.array(thresholds.NOISE_SCALES)[:, None, None] ** 2 + signal**exponents
