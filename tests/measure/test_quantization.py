import numpy as np
import pytest

import cidflow


@pytest.mark.parametrize("bins", [(4, 7), (5, 3, 2)])
def test_agrees_with_numpys_histogram_after_wrapping(bins):
    rng, ndim = np.random.default_rng(0), len(bins)
    bounds = np.array([[-3, 5], [2, 4.5], [0, 1]])[:ndim]
    inside = rng.uniform(*bounds.T, (500, ndim))
    unwrapped = inside + rng.integers(-3, 4, inside.shape) * np.ptp(bounds, axis=1)
    expected = np.histogramdd(inside, bins, bounds)[0].T
    np.testing.assert_array_equal(cidflow.quantize(unwrapped, bounds, bins), expected)


def test_edges():
    points = [[2, 0.5], [-1e-300, 0.5], [1, 2]]
    assert cidflow.quantize(points, 2, 2).tolist() == [[1, 2], [0, 0]]
    assert cidflow.quantize(points, 2, 2, periodic=(True, False)).tolist() == [[1, 1], [0, 1]]
    assert cidflow.quantize(np.empty((0, 3)), 1, 2).shape == (2, 2, 2)
    assert cidflow.quantize(np.zeros((70_000, 2)), 1, 1).item() == 70_000


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": np.zeros((2, 9))}, "one row a particle"),
        ({"positions": [[0, np.nan]]}, "NaN"),
        ({"positions": [[0, 1.5]], "periodic": False}, "outside the box along y"),
        ({"box": 0}, "positive"),
        ({"box": (1, 1, 1)}, "2 sides"),
        ({"bins": 2.5}, "whole number"),
        ({"bins": 0}, "at least 1"),
        ({"bins": 10**6}, "at most"),
    ],
)
def test_refusals(change, message):
    with pytest.raises(cidflow.InputError, match=message):
        cidflow.quantize(**{"positions": [[0, 0]], "box": 1, "bins": 2, **change})
