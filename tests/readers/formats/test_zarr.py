"""Zarr arrays and groups."""

import numpy as np
import pytest
import xarray as xr
import zarr
from numpy.testing import assert_array_equal

import cidflow
from tests.readers.examples import STACK


def test_zarr_axes_go_by_their_names_and_bring_their_times(grids, tmp_path):
    labelled = xr.DataArray(STACK, {"time": [0, 1, 10, 100, 1000]}, ("time", "y", "x"), "grey")
    labelled.transpose("y", "x", "time").to_zarr(tmp_path / "a.zarr", consolidated=False)
    assert_array_equal(grids(tmp_path / "a.zarr"), STACK)
    assert_array_equal(cidflow.measure_files(tmp_path / "a.zarr").time, labelled.time)
    zarr.create_array(tmp_path / "b.zarr", shape=(2, 9, 9), chunks=(1, 9, 9), dtype="i1")[0] = (
        np.eye(9)
    )
    with pytest.warns(UserWarning, match="never written"):
        grids(tmp_path / "b.zarr", dimensions=2)
