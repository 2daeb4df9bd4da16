import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import cidflow
from tests.references import divsufsort_count

GRID = np.random.default_rng(0).integers(0, 3, (20, 30))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def relabelled(*symbols, dtype=None):
    return np.array(symbols, dtype)[GRID]


SAME = {
    "int8 extremes": relabelled(-128, 0, 127, dtype=np.int8),
    "equal modulo 256": relabelled(0, 256, 512),
    "equal modulo 2^32": relabelled(0, 2**32, -(2**32)),
    "int64 extremes": relabelled(-(2**63), 0, 2**63 - 1),
    "equal as floats": relabelled(2**64 - 1, 2**64 - 2, 2**64 - 3, dtype=np.uint64),
    "big-endian": relabelled(-7, 300, 5, dtype=">i4"),
    "whole floats": relabelled(-1.0, 0.0, 1e300),
    "float16": relabelled(-2047, 2046, 2048, dtype=np.float16),
    "signed zeros": np.where(GRID == 0, np.resize([0.0, -0.0], GRID.shape), GRID * 1e9),
    "text": relabelled("a", "bb", "é"),
    "list": GRID.tolist(),
    "list of huge numbers": relabelled(-1, 2**63, 2**63 + 1, dtype=object).tolist(),
    "list of mixed types": relabelled(1, "1", 2**100, dtype=object).tolist(),
    "read-only": read_only(GRID.astype(np.uint8)),
    "Fortran order": np.asfortranarray(GRID),
    "strided": np.repeat(GRID[::-1], 2, axis=1).astype(np.uint8)[::-1, ::2],
    "nothing masked": np.ma.masked_array(GRID, GRID < 0),
    "lazy": da.from_array(GRID, 7),
    "labelled": xr.DataArray(GRID, dims=("y", "x")),
}


@pytest.mark.parametrize("name", SAME)
def test_only_equality_of_symbols_matters(name):
    assert cidflow.cid(SAME[name]) == cidflow.cid(GRID)


def test_strings_bytes_and_booleans():
    bits = GRID.ravel() % 2
    text = "".join("a😀"[bit] for bit in bits)
    forms = [text, bytes(bits.tolist()), bytearray(bits.tolist()), bits == 1, tuple(bits)]
    assert {cidflow.cid(form) for form in forms} == {cidflow.cid(bits)}
    assert len(cidflow.factorize("a\0\0b\0")) == 5


def test_more_than_256_symbols():
    symbols = np.random.default_rng(0).integers(-500, 500, 5000)
    assert len(cidflow.factorize(symbols)) == divsufsort_count(symbols)


REFUSED = {
    "quantize first": [[0.5, 1.0], np.array([1, 2.5], np.float32), np.array([1j, 2])],
    "NaN": [np.array([1, np.nan]), [1, math.inf], np.array([1, np.nan], object)],
    "masked": [np.ma.masked_equal([1, 2], 1), [np.ma.masked_equal([1, 2], 1)], [1, np.ma.masked]],
    "at least 2 sites": ["", "a", [], [[1]], np.empty((0, 5), int), 3, None, {1, 2}],
    "dimensions": [np.zeros((2,) * 5, int)],
    "rectangular": [[[1, 2], [1]]],
    "whole numbers or text": [[1, None]],
    "limit of 2\\^30": [
        np.broadcast_to(np.uint8(0), (2**20, 2**20)),
        da.zeros(2**30 + 1, dtype=int),
        range(2**40),
    ],
}


@pytest.mark.parametrize("function", [cidflow.cid, cidflow.factorize, cidflow.flatten])
@pytest.mark.parametrize("message", REFUSED)
def test_refusals_say_why(function, message):
    for bad in REFUSED[message]:
        with pytest.raises(cidflow.InputError, match=message):
            function(bad)
