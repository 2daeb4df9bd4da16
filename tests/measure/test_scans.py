import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import cidflow
from tests.references import hilbert_indices


def indices(shape, scan="hilbert"):
    return cidflow.flatten(np.arange(math.prod(shape)).reshape(shape), scan).tolist()


def test_orientation():
    assert indices((2, 2)) == [0, 2, 3, 1]
    assert indices((4, 4)) == [0, 1, 5, 4, 8, 12, 13, 9, 10, 14, 15, 11, 7, 6, 2, 3]
    assert indices((3, 4)) == [0, 1, 5, 4, 8, 9, 10, 11, 7, 6, 2, 3]


@given(st.lists(st.integers(1, 9), min_size=1, max_size=4).filter(lambda s: math.prod(s) > 1))
def test_agrees_with_the_hilbertcurve_package(shape):
    assert indices(shape) == hilbert_indices(shape)


@pytest.mark.parametrize("shape", [(64, 64), (33, 70), (16, 16, 16), (2, 300), (130, 1, 3, 1)])
def test_deeper_curves(shape):
    assert indices(shape) == hilbert_indices(shape)


def test_a_thin_shape_does_not_pay_for_its_enclosing_cube():
    shape = (2, 1, 1, 2**17)  # The cube has 2^68 points.
    assert sorted(indices(shape)) == list(range(2**18))


def test_raster_is_c_order_whatever_the_memory_layout():
    grid = np.asfortranarray(np.arange(12).reshape(3, 4))
    assert cidflow.flatten(grid, "raster").tolist() == list(range(12))


@pytest.mark.parametrize("dtype", [bool, np.int8, ">i4", np.float32, "U3"])
@pytest.mark.parametrize("scan", ["hilbert", "raster"])
def test_values_and_dtype_are_kept_in_a_new_array(dtype, scan):
    grid = np.array([[0, 1], [1, -1]]).astype(dtype)
    flat = cidflow.flatten(grid, scan)
    assert flat.dtype == grid.dtype
    assert flat.tolist() == grid.ravel()[indices((2, 2), scan)].tolist()
    assert not np.shares_memory(flat, grid)


def test_unknown_scan():
    with pytest.raises(cidflow.InputError, match='did you mean "hilbert"'):
        cidflow.flatten([0, 1], "hilbret")
