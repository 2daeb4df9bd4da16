"""NumPy's files."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError
from tests.readers.examples import SPIN_STACK


def test_objects_are_never_unpickled(grids, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "a.npy", np.array([Trap(), Trap()]))
    np.savez(tmp_path / "a.npz", np.array([Trap(), Trap()]))
    for name in ("a.npy", "a.npz"):
        with pytest.raises(InputError, match="never unpickled"):
            grids(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_arrays_saved_one_after_another(grids, tmp_path):
    with (tmp_path / "a.npy").open("wb") as file:
        for frame in SPIN_STACK:
            np.save(file, frame)
    np.savez(tmp_path / "a.npz", *SPIN_STACK, *SPIN_STACK, *SPIN_STACK)
    assert_array_equal(grids(tmp_path / "a.npy"), SPIN_STACK)
    assert_array_equal(grids(tmp_path / "a.npz", key="arr_*"), [*SPIN_STACK] * 3)
