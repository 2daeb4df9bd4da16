"""Choosing an array, and the axes that count its frames."""

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

from cidflow import InputError
from tests.readers.examples import BITS, STACK

RNG = np.random.default_rng(0)


def test_arrays(grids, tmp_path):
    np.save(tmp_path / "c.npy", STACK)
    np.save(tmp_path / "f.npy", np.asfortranarray(STACK, float))
    np.savez_compressed(tmp_path / "z.npz", frames=STACK)
    zarr.save(tmp_path / "plain.zarr", STACK)
    for path in list(tmp_path.iterdir()):
        assert_array_equal(grids(path, dimensions=2), STACK)
        with pytest.warns(UserWarning, match="--dimensions 2"):
            assert_array_equal(grids(path), [STACK])
    labelled = xr.DataArray(STACK, {"time": range(5)}, ("time", "y", "x"), "grey")
    labelled.to_zarr(tmp_path / "labelled.zarr", consolidated=False)
    assert_array_equal(grids(tmp_path / "labelled.zarr"), STACK)


def test_arrays_that_need_an_option(grids, tmp_path):
    np.savez(tmp_path / "two.npz", bits=BITS, positions=RNG.random((50, 2)))
    with pytest.raises(InputError, match=r"bits, positions.*--key"):
        grids(tmp_path / "two.npz")
    with pytest.raises(InputError, match="--bins"):
        grids(tmp_path / "two.npz", key="positions")
    assert grids(tmp_path / "two.npz", key="positions", bins=4)[0].sum() == 50
