"""The portable functions against MPFR at high precision, and against the C library."""

import math

import gmpy2
import numba
import numpy as np
import pytest

from cidflow.core import correctly_rounded, portable_math

PRECISE = gmpy2.context(precision=200)
COUNT = 4000


def assert_within(ulps, found, function, *arguments):
    for value, *point in zip(found.tolist(), *(part.tolist() for part in arguments), strict=True):
        exact = function(*point)
        error = PRECISE.div(PRECISE.sub(exact, value), math.ulp(float(exact)))
        assert abs(error) <= ulps, point


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def of_any_size(rng):
    return np.ldexp(rng.uniform(1, 2, COUNT), rng.integers(-1074, 1023, COUNT))


@pytest.mark.parametrize("name", ["log", "log2"])
def test_logarithms(rng, name):
    near_one = 1 + np.ldexp(rng.uniform(-1, 1, COUNT), rng.integers(-50, -5, COUNT))
    values = np.concatenate([of_any_size(rng), rng.uniform(0.5, 2, COUNT), near_one, [1, 2, 0.75]])
    function = getattr(portable_math, name)
    assert_within(0.51, function(values), getattr(PRECISE, name), values)
    limits = function(np.array([0, np.inf, -1, np.nan]))
    np.testing.assert_array_equal(limits, [-np.inf, np.inf, np.nan, np.nan])


def test_the_exponential(rng):
    exp = np.vectorize(numba.njit(lambda x: portable_math.scalar_exp(x)))
    values = np.concatenate([rng.uniform(-708, 709.7, COUNT), rng.uniform(-1, 1, COUNT)])
    assert_within(0.51, exp(values), PRECISE.exp, values)
    with np.errstate(all="ignore"):
        limits = exp([-np.inf, -749, -745, 0, 710, np.inf, np.nan])
    np.testing.assert_array_equal(limits, [0, 0, 5e-324, 1, np.inf, np.inf, np.nan])


def test_sines_and_cosines(rng):
    near_zeros = np.pi / 2 * rng.integers(-600_000, 600_000, COUNT)
    angles = np.concatenate([rng.uniform(-7, 7, COUNT), near_zeros, of_any_size(rng), [0, np.pi]])
    sines, cosines = portable_math.sin_cos(angles)
    assert_within(0.51, sines, PRECISE.sin, angles)
    assert_within(0.51, cosines, PRECISE.cos, angles)


def test_the_arctangent(rng):
    y, x = rng.uniform(-1, 1, (2, COUNT))
    scale = of_any_size(rng)
    for point in (y, x), (y / 300, x), (y * scale, x * scale), (scale, x):
        assert_within(0.51, portable_math.arctan2(*point), PRECISE.atan2, *point)


def test_the_arctangent_on_the_axes_follows_the_signs_of_zeros():
    y, x = (part.ravel() for part in np.meshgrid(*[[-1.0, -0.0, 0.0, 1.0]] * 2))
    expected = np.array(list(map(math.atan2, y, x)))
    assert portable_math.arctan2(y, x).tobytes() == expected.tobytes()


@pytest.mark.parametrize("offset", [1 / 256, 1 / 3, 0.5, 1, 2])
def test_the_logarithm_of_the_gamma_function(rng, offset):
    counts = np.concatenate([np.arange(300), rng.integers(0, 2**30, 300)])
    assert_within(2, portable_math.log_gamma(counts, offset), PRECISE.lngamma, counts + offset)


def test_sums_of_exponentials(rng):
    left, right = rng.uniform(-1, 1, (2, COUNT)) * rng.choice([0, 1, 30, 3000], (2, COUNT))
    expected = np.logaddexp(left, right)
    np.testing.assert_allclose(portable_math.logaddexp(left, right), expected, 1e-15, 1e-15)
    expected = np.exp(-np.logaddexp(0, -left))
    np.testing.assert_allclose(portable_math.logistic(left), expected, 1e-12, 1e-300)


@pytest.mark.parametrize("name", ["log", "log2", "log10", "expm1"])
def test_correct_rounding_ignores_the_users_own_gmpy2_precision(rng, name):
    values = rng.uniform(0, 30, 100)
    with gmpy2.context(precision=10):
        found = np.array([getattr(correctly_rounded, name)(value) for value in values])
    assert_within(0.5, found, getattr(PRECISE, name), values)
