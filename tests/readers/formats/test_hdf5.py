"""Arrays in HDF5 files."""

import h5py
import pytest
from numpy.testing import assert_array_equal

import cidflow
from cidflow import InputError
from tests.readers.examples import FILM, SPIN_STACK


def test_hdf5(grids, tmp_path):
    with h5py.File(path := tmp_path / "a.dat", "w") as file:
        file.create_dataset("run/spins", data=SPIN_STACK, compression="gzip")
        file["temperature"] = 2.2
    assert_array_equal(grids(path, dimensions=2), SPIN_STACK)
    with h5py.File(path, "w", userblock_size=512) as file:
        for time, frame in zip(FILM.time.values, SPIN_STACK, strict=True):
            file[f"step{time}"] = frame
            file[f"step{time}"].attrs["time"] = time
    with pytest.raises(InputError, match=r"5 arrays.*'step\*'"):
        grids(path)
    assert_array_equal(grids(path, key="step*"), SPIN_STACK)
    assert_array_equal(cidflow.measure_files(path, key="step*").time, FILM.time)
