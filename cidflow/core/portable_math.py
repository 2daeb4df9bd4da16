"""Elementary functions for arrays and kernels that give the same bits on every processor.

NumPy, the C library and BLAS each choose their code by the processor's instruction set, and the
variants round differently. The functions here use only operations whose result IEEE 754 defines
exactly. Each reduces its argument with a table, sums a short Taylor series, and keeps the leading
terms as a `Pair`. The logarithm, exponential, sine, cosine and arctangent are thereby within 0.51
units in the last place, and nearly always correctly rounded.

Functions named ``scalar_*`` are for use inside kernels. The others take arrays. Stored values
depend on every bit of these functions, so their results must not change.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import gmpy2
import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import fused_multiply_add, i64, inline, kernel, u64
from cidflow.core.typing import Array

Pair = tuple[float, float]
"""A number with about twice the usual precision: the unevaluated sum of a high and a low part."""

_STEP_BITS = 9
_STEPS = 1 << _STEP_BITS  # table entries for each unit, octave or turn
_PRECISE = gmpy2.context(precision=192)


def _split(value: Any, parts: int = 2, unit: float = 0.0) -> tuple[float, ...]:
    """Split a high-precision `value` into floats of decreasing size whose sum approximates it.

    The first float is a multiple of `unit`, if that is given.
    """
    terms = [round(float(value) / unit) * unit if unit else float(value)]
    while len(terms) < parts:
        value = _PRECISE.sub(value, terms[-1])
        terms.append(float(value))
    return tuple(terms)


def _table(values: Iterable[Any], unit: float = 0.0) -> Array:
    """Return a table with a row for each high-precision value, holding its high and low part."""
    return np.array([_split(value, unit=unit) for value in values])


# High parts that are multiples of this unit can be scaled by an exponent and added without error.
_EXACT_UNIT = 2.0**-42
_LN2_PARTS = _split(_PRECISE.log(2), unit=_EXACT_UNIT)
_LN2_STEP_PARTS = _split(_PRECISE.div(_PRECISE.log(2), _STEPS), unit=_EXACT_UNIT)
_INVERSE_LN2_PARTS = _split(_PRECISE.div(1, _PRECISE.log(2)))
_PI_PARTS = _split(_PRECISE.const_pi())
_ANGLE_STEP_PARTS = _split(_PRECISE.div(_PRECISE.const_pi(), _STEPS // 2), parts=3)

# Mantissas lie in [0.75, 1.5). Their tabulated reciprocals are short, so that products are exact.
_FIRST_MANTISSA = _STEPS * 3 // 4
_RECIPROCALS = np.rint(_STEPS / np.arange(_FIRST_MANTISSA, 2 * _FIRST_MANTISSA + 1) * 2**20) / 2**20
_LOGARITHMS = _table((_PRECISE.log(_PRECISE.div(1, r)) for r in _RECIPROCALS.tolist()), _EXACT_UNIT)
_POWERS_OF_TWO = _table(_PRECISE.exp2(step / _STEPS) for step in range(_STEPS))
_ARCTANGENTS = _table(_PRECISE.atan(step / _STEPS) for step in range(_STEPS + 1))
_QUARTER_WAVE = _table(
    _PRECISE.sin(_PRECISE.mul(_PRECISE.const_pi(), 2 * step / _STEPS))
    for step in range(_STEPS // 4 + 1)
)
_HALF_WAVE = np.concatenate([_QUARTER_WAVE[:-1], _QUARTER_WAVE[:0:-1]])
_SINES = np.concatenate([_HALF_WAVE, -_HALF_WAVE])

_SMALLEST_NORMAL = 2.0**-1022
_MAX_REDUCIBLE_ANGLE = 2.0**20  # radians; MPFR handles larger ones

_MIN_STIRLING_ARGUMENT = 8  # From this argument on, the series below reaches full precision.
# B(2k) / (2k (2k − 1)) for the Bernoulli numbers B, from k = 10 down to 1.
_STIRLING_SERIES = (
    -174611 / 125400, 43867 / 244188, -3617 / 122400, 1 / 156, -691 / 360360,
    1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12,
)  # fmt: skip
_STIRLING_CONSTANT = float(_PRECISE.sub(_PRECISE.log(_PRECISE.mul(2, _PRECISE.const_pi())), 1)) / 2


def dot(left: Array, right: Array) -> float:
    """Return the scalar product of two vectors. Unlike BLAS, ``sum`` adds in a fixed order."""
    return float((left * right).sum())


@kernel
def log(values: Array) -> Array:
    """Return the natural logarithm of each value of a vector."""
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = scalar_log(values[i])
    return out


@kernel
def log2(values: Array) -> Array:
    """Return the logarithm to base 2 of each value of a vector."""
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = scalar_log2(values[i])
    return out


@kernel
def logistic(values: Array) -> Array:
    """Return 1 / (1 + exp(−x)) for each value x of a vector."""
    out = np.empty(len(values))
    for i in range(len(values)):
        out[i] = 1 / (1 + scalar_exp(-values[i]))
    return out


@kernel
def logaddexp(left: Array, right: Array) -> Array:
    """Return log(exp(left) + exp(right)) for two finite vectors of one length."""
    out = np.empty(len(left))
    for i in range(len(left)):
        out[i] = scalar_logaddexp(left[i], right[i])
    return out


@kernel
def arctan2(y: Array, x: Array) -> Array:
    """Return the angle in [−π, π] of each point (x, y), for two finite vectors of one length."""
    out = np.empty(len(y))
    for i in range(len(y)):
        out[i] = _arctan2(y[i], x[i])
    return out


def sin_cos(angles: Array) -> tuple[Array, Array]:
    """Return the sines and the cosines of a vector of angles in radians."""
    reducible = abs(angles) <= _MAX_REDUCIBLE_ANGLE
    sines, cosines = _sin_cos(np.where(reducible, angles, 0.0))
    for i in np.flatnonzero(~reducible):
        sines[i], cosines[i] = correctly_rounded.sin_cos(angles[i])
    return sines, cosines


def log_gamma(counts: Array, offset: float) -> Array:
    """Return log Γ(n + offset) for each n of a vector of non-negative integers, with offset > 0."""
    return _log_gamma(counts, float(offset), _first_log_gammas(offset))


@inline
def scalar_log(x: float) -> float:
    """Return the natural logarithm."""
    if not 0 < x < math.inf:
        return _log_outside_domain(x)
    high, low = _log_pair(x)
    return high + low


@inline
def scalar_log2(x: float) -> float:
    """Return the logarithm to base 2."""
    if not 0 < x < math.inf:
        return _log_outside_domain(x)
    high, low = _log_pair(x)
    high, low = _multiply(_exact_sum(high, low), _INVERSE_LN2_PARTS)
    return high + low


@inline
def scalar_exp(x: float) -> float:
    """Return exp(x)."""
    if not abs(x) < 750:
        return 0.0 if x < 0 else x * math.inf
    # With x = steps × ln 2 / _STEPS + r, exp(x) is a tabulated power of two times exp(r).
    steps = np.rint(x * (_STEPS / LN2))
    r = (x - steps * _LN2_STEP_PARTS[0]) - steps * _LN2_STEP_PARTS[1]
    square = r * r
    series = r + square * ((1 / 2 + r * (1 / 6)) + square * (1 / 24 + r * (1 / 120)))
    row, exponent = u64(i64(steps) & (_STEPS - 1)), i64(steps) >> _STEP_BITS
    high, low = _POWERS_OF_TWO[row, 0], _POWERS_OF_TWO[row, 1]
    # Two factors, because near overflow and underflow 2^exponent is not itself a normal float.
    half = exponent >> 1
    return (high + (low + high * series)) * _power_of_two(half) * _power_of_two(exponent - half)


@inline
def scalar_logaddexp(left: float, right: float) -> float:
    """Return log(exp(left) + exp(right)) for finite arguments, without overflow."""
    total, error = _exact_sum(1.0, scalar_exp(-abs(left - right)))
    high, low = _log_pair(total)
    return max(left, right) + (high + (low + error / total))


@inline
def scalar_log_gamma(x: float) -> float:
    """Return log Γ(x) for x ≥ 8, by Stirling's series, to within 2 units in the last place."""
    inverse, series = 1 / x, 0.0
    for coefficient in _STIRLING_SERIES:
        series = series * (inverse * inverse) + coefficient
    return (x - 0.5) * (scalar_log(x) - 1) + (_STIRLING_CONSTANT + inverse * series)


@functools.lru_cache(maxsize=256)
def _first_log_gammas(offset: float) -> Array:
    """Tabulate log Γ(n + offset) for the n that are too small for Stirling's series."""
    return np.array(
        [correctly_rounded.log_gamma(n + offset) for n in range(_MIN_STIRLING_ARGUMENT)]
    )


@kernel
def _log_gamma(counts: Array, offset: float, table: Array) -> Array:
    """Return log Γ(n + offset) for each count n, from `table` if n is small enough."""
    out = np.empty(len(counts))
    for i in range(len(counts)):
        count = counts[i]
        out[i] = table[count] if count < len(table) else scalar_log_gamma(count + offset)
    return out


@inline
def _log_outside_domain(x: float) -> float:
    """Return the logarithm of zero, infinity, NaN or a negative number."""
    if x == 0:
        return -math.inf
    return x if x > 0 else math.nan


@inline
def _log_pair(x: float) -> Pair:
    """Return the logarithm of a positive, finite number. The low part may be up to 2^−19."""
    x, exponent = float(x), i64(0)
    if x < _SMALLEST_NORMAL:
        x, exponent = x * 2.0**54, i64(-54)
    bits = np.float64(x).view(np.int64)
    octaves = (bits - 0x3FE8000000000000) >> 52  # The constant is the bit pattern of 0.75.
    bits, exponent = bits - (octaves << 52), exponent + octaves
    mantissa = i64(bits).view(np.float64)
    leading = i64(bits & -(1 << 24)).view(np.float64)
    row = u64(i64(mantissa * _STEPS + 0.5) - _FIRST_MANTISSA)

    # log(mantissa) = log(1 + r) − log(reciprocal). Both terms of r are exact.
    reciprocal = _RECIPROCALS[row]
    r, r_error = _exact_sum(leading * reciprocal - 1, (mantissa - leading) * reciprocal)
    square = r * r
    series = square * (
        (r * (1 / 3) - 1 / 2) + square * ((r * (1 / 5) - 1 / 4) + square * (r * (1 / 7) - 1 / 6))
    )
    high, error = _exact_sum(exponent * _LN2_PARTS[0] + _LOGARITHMS[row, 0], r)
    return high, (exponent * _LN2_PARTS[1] + _LOGARITHMS[row, 1] + r_error + error) + series


@inline
def _arctan2(y: float, x: float) -> float:
    """Return the angle of (x, y), by reflecting the point into the first octant and back."""
    small, large = min(abs(x), abs(y)), max(abs(x), abs(y))
    angle = _arctan_of_ratio(small, large) if large > 0 else (0.0, 0.0)
    if abs(y) > abs(x):
        angle = _subtract((_PI_PARTS[0] / 2, _PI_PARTS[1] / 2), angle)
    if math.copysign(1.0, x) < 0:
        angle = _subtract(_PI_PARTS, angle)
    return math.copysign(angle[0] + angle[1], y)


@inline
def _arctan_of_ratio(small: float, large: float) -> Pair:
    """Return the arctangent of t = small / large, for 0 ≤ t ≤ 1.

    It uses atan t = atan c + atan((t − c) / (1 + t c)), with the tabulated c that is nearest to t.
    """
    if not small / large > 2.0**-60:  # Here atan t rounds to t.
        return small / large, 0.0
    if large < 2.0**-500:  # The remainder of the division must not underflow.
        small, large = small * 2.0**500, large * 2.0**500
    ratio = _divide((small, 0.0), (large, 0.0))
    row = u64(np.rint(ratio[0] * _STEPS))
    nearest = row / _STEPS
    denominator = _subtract((1.0, 0.0), _multiply(ratio, (-nearest, 0.0)))
    r, r_error = _divide((ratio[0] - nearest, ratio[1]), denominator)
    square = r * r
    series = r * square * (square * (1 / 5 - square * (1 / 7)) - 1 / 3)
    high, error = _exact_sum(_ARCTANGENTS[row, 0], r)
    return high, _ARCTANGENTS[row, 1] + r_error + error + series


@kernel
def _sin_cos(angles: Array) -> tuple[Array, Array]:
    """Return the sines and the cosines of angles no larger than `_MAX_REDUCIBLE_ANGLE`."""
    sines, cosines = np.empty(len(angles)), np.empty(len(angles))
    for i in range(len(angles)):
        steps, remainder = np.rint(angles[i] * (_STEPS / math.tau)), (angles[i], 0.0)
        for part in _ANGLE_STEP_PARTS:
            product, error = _exact_product(steps, part)
            remainder = _subtract(_subtract(remainder, (product, 0.0)), (error, 0.0))
        remainder = _exact_sum(remainder[0], remainder[1])
        sines[i] = (
            _sine(i64(steps), remainder) if angles[i] else angles[i]
        )  # keeps the sign of zero
        cosines[i] = _sine(i64(steps) + _STEPS // 4, remainder)
    return sines, cosines


@inline
def _sine(steps: int, remainder: Pair) -> float:
    """Return sin(a + r), for the tabulated angle a = 2π × steps / _STEPS and a small remainder r.

    It uses sin(a + r) = sin a cos r + cos a sin r.
    """
    row, cosine_row = steps & (_STEPS - 1), (steps + _STEPS // 4) & (_STEPS - 1)
    sine, cosine = (_SINES[row, 0], _SINES[row, 1]), (_SINES[cosine_row, 0], _SINES[cosine_row, 1])
    square = remainder[0] * remainder[0]
    cosine_series = square * (square * (1 / 24 - square * (1 / 720)) - 1 / 2)
    sine_series = remainder[0] * square * (square * (1 / 120 - square * (1 / 5040)) - 1 / 6)
    product, product_error = _multiply(cosine, remainder)
    high, error = _exact_sum(sine[0], product)
    series = sine[0] * cosine_series + cosine[0] * sine_series
    return high + (sine[1] + product_error + error + series)


@inline
def _power_of_two(exponent: int) -> float:
    """Return 2^exponent from its bit pattern. The result must be a normal float."""
    return i64((exponent + 1023) << 52).view(np.float64)


@inline
def _exact_sum(left: float, right: float) -> Pair:
    """Return the rounded sum and its rounding error."""
    total = left + right
    right_share = total - left
    return total, (left - (total - right_share)) + (right - right_share)


@inline
def _exact_product(left: float, right: float) -> Pair:
    """Return the rounded product and its rounding error."""
    product = left * right
    return product, fused_multiply_add(left, right, -product)


@inline
def _subtract(left: Any, right: Any) -> Pair:
    """Return the difference of two pairs."""
    high, error = _exact_sum(left[0], -right[0])
    return high, error + (left[1] - right[1])


@inline
def _multiply(left: Any, right: Any) -> Pair:
    """Return the product of two pairs."""
    high, error = _exact_product(left[0], right[0])
    return high, error + (left[0] * right[1] + left[1] * right[0])


@inline
def _divide(left: Pair, right: Pair) -> Pair:
    """Return the quotient of two pairs."""
    high = left[0] / right[0]
    remainder = fused_multiply_add(-high, right[0], left[0]) + (left[1] - high * right[1])
    return high, remainder / right[0]
