import cmath
import math

import numpy as np
import pytest

from cidflow import InputError, quantize
from cidflow.measure.grading import Grading

RNG = np.random.default_rng(0)
POINTS, VALUES = RNG.random((60, 2)) * [5, 3], RNG.uniform(-20, 20, 60)


def slowly(symbol):
    grid = np.zeros((3, 5), int)
    for y, x in np.ndindex(grid.shape):
        inside = [
            v for p, v in zip(POINTS, VALUES, strict=True) if (int(p[0]), int(p[1])) == (x, y)
        ]
        grid[y, x] = 1 + symbol(inside) if inside else 0
    return grid


@pytest.mark.parametrize("sectors", [2, 4, 7])
def test_a_bin_gets_the_sector_whose_middle_is_nearest_its_mean_direction(sectors):
    def nearest(angles):
        mean = sum(cmath.exp(1j * angle) for angle in angles)
        return min(range(sectors), key=lambda k: abs(mean - cmath.exp(1j * math.tau * k / sectors)))

    vectors = np.column_stack([np.cos(VALUES), np.sin(VALUES)]) * RNG.uniform(0.1, 9, (60, 1))
    for options in (
        {"values": VALUES},
        {"values": vectors},
        {"values": np.degrees(VALUES), "limits": (-180, 180)},
    ):
        np.testing.assert_array_equal(
            quantize(POINTS, (5, 3), (5, 3), sectors=sectors, **options), slowly(nearest)
        )


def test_a_bin_gets_the_level_of_its_mean():
    expected = slowly(lambda values: sum(np.mean(values) > edge for edge in (-5, 0, 5)))
    np.testing.assert_array_equal(
        quantize(POINTS, (5, 3), (5, 3), values=VALUES, levels=4, limits=(-10, 10)), expected
    )


@pytest.mark.parametrize("offset", [0, 0.5])
def test_evenly_spread_headings_get_a_sector_each(offset):
    points, angles = [[x + 0.5, 0.5] for x in range(12)], (np.arange(12) + offset) * math.tau / 12
    assert set(quantize(points, (12, 1), (12, 1), values=angles, sectors=12).flat) == set(
        range(1, 13)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"values": VALUES}, "give sectors"),
        ({"sectors": 4}, "need the particles' values"),
        ({"values": VALUES[1:], "sectors": 4}, "for each of 60 particles"),
        ({"values": POINTS, "levels": 4}, "must be a number for each"),
        ({"values": VALUES * np.nan, "sectors": 4}, "NaN"),
        ({"values": VALUES, "sectors": 1}, "from 2"),
        ({"values": VALUES, "levels": 2, "limits": (1, 0)}, "two rising"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(InputError, match=message):
        quantize(POINTS, 5, 4, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_values_on_the_edges_all_fall_on_the_same_side(dtype):
    for count in range(3, 130):
        steps = np.arange(count)
        levels = Grading(levels=count, limits=(0, 1)).of_sites(((steps + 1) / count).astype(dtype))
        assert levels.tolist() == steps.tolist()
        borders = ((steps - 0.5) * 2 * np.pi / count).astype(dtype)
        assert Grading(sectors=count).of_sites(borders).tolist() == steps.tolist()


def test_continuous_values_near_an_edge_are_not_moved():
    values = np.random.default_rng(0).random(10**6, np.float32)
    values[0] = np.nextafter(np.float32(0.5), np.float32(1))
    assert Grading(levels=2, limits=(0, 1)).of_sites(values).tolist() == (values > 0.5).tolist()
