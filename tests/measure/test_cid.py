import math

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow.measure.normalization import code_length, coin_code_length
from tests.references import brute_force_lengths, divsufsort_count, hilbert_indices

GRID = np.random.default_rng(0).integers(0, 3, (20, 30))


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


def test_the_definition_from_end_to_end():
    count = len(brute_force_lengths(GRID.ravel()[hilbert_indices(GRID.shape)]))
    raw = (count * math.log2(count) + 2 * count * math.log2(600 / count)) / 600
    assert cidflow.cid(GRID, normalize=False) == pytest.approx(raw, rel=1e-14)
    assert cidflow.cid(GRID) == pytest.approx(raw / coin_code_length(600), rel=1e-14)
    assert type(cidflow.cid(GRID)) is float
    assert cidflow.cid(GRID, scan="raster") == cidflow.cid(GRID.ravel()) != cidflow.cid(GRID)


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


def test_unknown_estimator():
    with pytest.raises(cidflow.InputError, match='did you mean "lz77"'):
        cidflow.cid("ab", estimator="LZ-77")


def test_the_denominator_matches_independent_measurements():
    for sites, mean in {2**14: 1.398, 2**16: 1.353, 10**5: 1.342, 2**20: 1.292}.items():
        assert coin_code_length(sites) == pytest.approx(mean, rel=1e-3)


def test_the_denominator_never_changes():
    found = [coin_code_length(sites) for sites in (2, 100, 10**5, 2**20, 2**30)]
    assert found == [1.0, 1.912083316, 1.341957276, 1.292083, 1.209646]


def test_the_denominator_is_exact_for_short_sequences():
    counts = [len(brute_force_lengths(f"{number:09b}")) for number in range(2**9)]
    mean = np.mean([code_length(count, 9) for count in counts])
    assert coin_code_length(9) == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize("sites", [70, 1111, 90_000, 3_000_000])
def test_fair_coins_have_a_cid_of_one_between_the_tabulated_lengths(sites):
    rng = np.random.default_rng(sites)
    values = [
        cidflow.cid(rng.random(sites) < 0.5) for _ in range(1 + min(4 * 10**6 // sites, 20_000))
    ]
    assert np.mean(values) == pytest.approx(1, abs=1e-3)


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
