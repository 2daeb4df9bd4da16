"""Arrays in MATLAB's files."""

import h5py
import numpy as np
import scipy.io
from numpy.testing import assert_array_equal

from tests.readers.examples import SPIN_STACK


def test_matlab(grids, tmp_path):
    last, points = np.moveaxis(SPIN_STACK, 0, -1), np.random.default_rng(0).random((4, 30, 2))
    arrays = {
        "s": {"last": last},
        "first": SPIN_STACK,
        "row": SPIN_STACK[0, :1],
        "xy": np.moveaxis(points, 0, -1),
    }
    scipy.io.savemat(path := tmp_path / "a.mat", {**arrays, "T": 2.2, "name": "run"})
    for key in "s/last", "first":
        assert_array_equal(grids(path, key=key, dimensions=2), SPIN_STACK)
    assert_array_equal(grids(path, key="row"), SPIN_STACK[0, :1])
    assert_array_equal(grids(path, key="xy", bins=3), grids(points, bins=3))
    with h5py.File(path, "w", userblock_size=512) as file:  # Version 7.3 is in Fortran's order.
        file["spins"] = last.T
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert_array_equal(grids(path, dimensions=2), SPIN_STACK)
