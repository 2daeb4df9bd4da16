"""Sines, cosines and Gaussian noise from plain arithmetic.

Loops over these vectorise, which calls to the maths library do not, and they round alike on every
processor.
"""

import math
from typing import Any

import numpy as np

from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import Array, inline, kernel, u64

LANES = 64
"""Independent streams that are stepped side by side to make noise."""

# Taylor coefficients, highest first, in powers of the squared argument.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in reversed(range(7)))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in reversed(range(8)))
_SINE_32, _COSINE_32 = tuple(map(np.float32, _SINE[1:])), tuple(map(np.float32, _COSINE[2:]))
_ARTANH_32 = tuple(np.float32(1 / n) for n in (9, 7, 5, 3, 1))
f32 = np.float32


@inline
def _polynomial(coefficients: Any, x: Any) -> Any:
    total = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


@inline
def direction(turns: float) -> tuple[float, float]:
    """The cosine and sine of an angle given in turns, to about 1e-13."""
    angle = (turns - np.rint(turns)) * (math.pi / 2)  # a quarter of it, within ±π/4
    cos, sin = _polynomial(_COSINE, angle * angle), angle * _polynomial(_SINE, angle * angle)
    cos, sin = (cos - sin) * (cos + sin), 2 * cos * sin
    return (cos - sin) * (cos + sin), 2 * cos * sin


@kernel
def fill_normal(lanes: Array, out: Array) -> None:
    """Fill float32 `out`, in blocks of ``2 * LANES``, with standard normal numbers.

    `lanes` holds the four words of each of `LANES` SFC64 streams, word by word. The method is Box
    and Muller's, in single precision: the tails end at 6.6 standard deviations.
    """
    radii, angles = np.empty(LANES, np.int32), np.empty(LANES, np.int32)
    for block in range(len(out) // (2 * LANES)):
        for i in range(LANES):
            a, b, c = lanes[i], lanes[LANES + i], lanes[2 * LANES + i]
            bits = a + b + lanes[3 * LANES + i]
            lanes[i] = b ^ (b >> u64(11))
            lanes[LANES + i] = c + (c << u64(3))
            lanes[2 * LANES + i] = ((c << u64(24)) | (c >> u64(40))) + bits
            lanes[3 * LANES + i] += u64(1)
            radii[i], angles[i] = bits >> u64(33), bits
        pairs = out[2 * LANES * block :]
        for i in range(LANES):
            radius = np.sqrt(f32(-2) * _log((f32(radii[i]) + f32(0.5)) * f32(2.0**-31)))
            half = f32(angles[i]) * f32(math.pi * 2.0**-32)
            cos, sin = (
                _polynomial(_COSINE_32, half * half),
                half * _polynomial(_SINE_32, half * half),
            )
            pairs[i] = radius * (cos - sin) * (cos + sin)
            pairs[LANES + i] = radius * f32(2) * cos * sin


@inline
def _log(x: Any) -> Any:
    """The logarithm of a positive float32, split as 2^exponent × a mantissa within √2 of 1."""
    bits = f32(x).view(np.int32)
    exponent = np.int32(np.int32(bits - 0x3F3504F3) >> 23)
    mantissa = np.int32(bits - (exponent << 23)).view(np.float32)
    ratio = (mantissa - f32(1)) / (mantissa + f32(1))
    series = f32(2) * ratio * _polynomial(_ARTANH_32, ratio * ratio)
    return f32(exponent) * f32(LN2) + series
