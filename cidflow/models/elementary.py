"""Elementary functions and Gaussian noise for kernels, computed with plain arithmetic.

Unlike calls to the C maths library, these functions let the compiler vectorise a loop, and they
round identically on every processor.
"""

import math
from typing import Any

import numpy as np

from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import inline, kernel, u64
from cidflow.core.typing import Array

LANES = 64
"""The number of independent random generators that `fill_normal` steps side by side."""

f32 = np.float32

# The Taylor coefficients of sin(x) / x, cos(x) and artanh(x) / x as polynomials in x², with the
# highest power first. Single precision needs fewer terms.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(7)))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(8)))
_SINE_32 = tuple(map(f32, _SINE[1:]))
_COSINE_32 = tuple(map(f32, _COSINE[2:]))
_ARTANH_32 = tuple(f32(1 / n) for n in (9, 7, 5, 3, 1))

# The bit pattern of 1 / √2 as a float32.
_SQRT_HALF_BITS = 0x3F3504F3


@inline
def direction(turns: float) -> tuple[float, float]:
    """Return the cosine and sine of an angle in turns (1 turn is 2π), to about 1e-13."""
    # Evaluate the series at a quarter of the angle, which is within ±π/4, and then double twice.
    quarter = (turns - np.rint(turns)) * (math.pi / 2)
    cos = _polynomial(_COSINE, quarter * quarter)
    sin = quarter * _polynomial(_SINE, quarter * quarter)
    cos, sin = (cos - sin) * (cos + sin), 2 * cos * sin
    return (cos - sin) * (cos + sin), 2 * cos * sin


@kernel
def fill_normal(lanes: Array, out: Array) -> None:
    """Fill a float32 array with standard normal numbers, by the Box–Muller method.

    `out` is filled in whole blocks of ``2 * LANES`` numbers. `lanes` holds the states of `LANES`
    SFC64 generators, with word k of generator i at ``k * LANES + i``, and is advanced in place.
    The calculation is in single precision, and the tails end at 6.6 standard deviations.
    """
    radius_bits = np.empty(LANES, np.int32)
    angle_bits = np.empty(LANES, np.int32)
    for block in range(len(out) // (2 * LANES)):
        for i in range(LANES):  # This is `streams.draw`, for all the lanes at once.
            a, b, c = lanes[i], lanes[LANES + i], lanes[2 * LANES + i]
            bits = a + b + lanes[3 * LANES + i]
            lanes[i] = b ^ (b >> u64(11))
            lanes[LANES + i] = c + (c << u64(3))
            lanes[2 * LANES + i] = ((c << u64(24)) | (c >> u64(40))) + bits
            lanes[3 * LANES + i] += u64(1)
            radius_bits[i] = bits >> u64(33)
            angle_bits[i] = bits
        block_out = out[2 * LANES * block :]
        for i in range(LANES):
            uniform = (f32(radius_bits[i]) + f32(0.5)) * f32(2.0**-31)
            radius = np.sqrt(f32(-2) * _log(uniform))
            half_angle = f32(angle_bits[i]) * f32(math.pi * 2.0**-32)
            cos = _polynomial(_COSINE_32, half_angle * half_angle)
            sin = half_angle * _polynomial(_SINE_32, half_angle * half_angle)
            block_out[i] = radius * (cos - sin) * (cos + sin)
            block_out[LANES + i] = radius * f32(2) * cos * sin


@inline
def _log(x: np.float32) -> np.float32:
    """Return the natural logarithm of a positive float32.

    The number is split as 2^exponent × m, where the mantissa m is within a factor of √2 of 1. Then
    ln m = 2 artanh((m − 1) / (m + 1)), whose series converges quickly.
    """
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - _SQRT_HALF_BITS) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    log_mantissa = f32(2) * ratio * _polynomial(_ARTANH_32, ratio * ratio)
    return f32(exponent) * f32(LN2) + log_mantissa


@inline
def _polynomial(coefficients: tuple[Any, ...], x: Any) -> Any:
    """Evaluate a polynomial by Horner's rule. The coefficients start with the highest power."""
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total
