"""Correctly rounded functions of single numbers, from MPFR.

The C library behind `math` and ``**`` chooses its code by processor, and the variants differ in the
last bit. A correctly rounded result is unique, so these functions are the same everywhere. Each
call takes a few microseconds; for arrays and kernels, use `cidflow.core.portable_math`.
"""

import gmpy2

# A context of our own, so that the user's settings for gmpy2 have no effect.
_DOUBLE = gmpy2.ieee(64)


def log(x: float) -> float:
    """Return the natural logarithm."""
    return float(_DOUBLE.log(float(x)))


def log2(x: float) -> float:
    """Return the logarithm to base 2."""
    return float(_DOUBLE.log2(float(x)))


def log10(x: float) -> float:
    """Return the logarithm to base 10."""
    return float(_DOUBLE.log10(float(x)))


def log_gamma(x: float) -> float:
    """Return the natural logarithm of the gamma function of a positive number."""
    return float(_DOUBLE.lngamma(float(x)))


def expm1(x: float) -> float:
    """Return exp(x) − 1, in a way that stays accurate near x = 0."""
    return float(_DOUBLE.expm1(float(x)))


def sin_cos(angle: float) -> tuple[float, float]:
    """Return the sine and the cosine of an angle in radians."""
    return float(_DOUBLE.sin(float(angle))), float(_DOUBLE.cos(float(angle)))


LN2 = log(2)
