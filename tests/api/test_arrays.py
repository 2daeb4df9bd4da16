import math

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow.measure.normalization import coin_code_length
from tests.references import brute_force_lengths, hilbert_indices

GRID = np.random.default_rng(0).integers(0, 3, (20, 30))


def test_the_definition_from_end_to_end():
    count = len(brute_force_lengths(GRID.ravel()[hilbert_indices(GRID.shape)]))
    raw = (count * math.log2(count) + 2 * count * math.log2(600 / count)) / 600
    assert cidflow.cid(GRID, normalize=False) == pytest.approx(raw, rel=1e-14)
    assert cidflow.cid(GRID) == pytest.approx(raw / coin_code_length(600), rel=1e-14)
    assert type(cidflow.cid(GRID)) is float
    assert cidflow.cid(GRID, scan="raster") == cidflow.cid(GRID.ravel()) != cidflow.cid(GRID)


def test_unknown_estimator():
    with pytest.raises(cidflow.InputError, match='did you mean "lz77"'):
        cidflow.cid("ab", estimator="LZ-77")


def test_2_to_the_26_sites():
    coins = np.unpackbits(np.random.default_rng(0).integers(0, 256, 2**23, np.uint8))
    assert cidflow.cid(coins.reshape(8192, 8192)) == pytest.approx(1, abs=1e-3)


@pytest.fixture
def stack():
    values = np.random.default_rng(0).integers(0, 2, (3, 2, 8, 16))
    return xr.DataArray(values, {"time": [0, 1, 5]}, ("time", "seed", "y", "x"))


def test_a_stack_keeps_its_other_dimensions(stack):
    result = cidflow.cid(stack.transpose("x", "seed", "y", "time"), dims=("y", "x"))
    assert result.dims == ("seed", "time")
    assert result.sel(time=5, seed=1) == cidflow.cid(stack.values[2, 1])


def test_a_lazy_stack_gives_a_lazy_result_and_nan_for_what_is_missing(stack):
    lazy = stack.where(stack.time > 0).chunk(time=1, y=3)
    result = cidflow.cid(lazy.to_dataset(name="grid"), dims=("y", "x"))
    assert result.chunks is not None
    expected = cidflow.cid(stack, dims=("y", "x")).where(stack.time > 0)
    xr.testing.assert_equal(result.compute(), expected)


def test_a_stack_is_never_taken_for_one_lattice(stack):
    with pytest.raises(cidflow.InputError, match=r"dims=\('y', 'x'\)"):
        cidflow.cid(stack)
    with pytest.raises(cidflow.InputError, match='unknown dimension "z"'):
        cidflow.cid(stack, dims="z")
    with pytest.raises(cidflow.InputError, match="needs an xarray"):
        cidflow.cid(stack.values, dims=("y", "x"))
