import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import cidflow
from cidflow.measure.lz77 import buckets, indexed, packing, suffix_array
from cidflow.measure.symbols import encode
from tests.references import brute_force_lengths, divsufsort_count, fibonacci_word

PATHS = {
    "indexed": lambda labels, alphabet, out: indexed.parse(labels, alphabet, out, budget=2**60),
    "suffix array": lambda labels, alphabet, out: suffix_array.parse(labels, out),
}


def parse(path, sequence):
    """The lengths that one path finds, once its sources have been checked."""
    labels, alphabet = encode(np.asarray(sequence))
    factors = np.empty((len(labels), 2), np.int32)
    factors = factors[: PATHS[path](labels, alphabet, factors)]
    start = 0
    for source, length in factors.tolist():
        if length:
            assert 0 <= source < start
            assert labels[source : source + length].tobytes() == labels[start:][:length].tobytes()
        else:
            assert source == -1
        start += max(length, 1)
    assert start == len(labels)
    return factors[:, 1].tolist()


@st.composite
def textures(draw):
    """Long sequences of every kind: skewed, repeated with defects, in runs, or in pieces."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    alphabet = draw(st.sampled_from([2, 2, 2, 3, 5, 16, 17, 256, 300, 70_000]))
    pieces = []
    for _ in range(draw(st.integers(1, 3))):
        length, period = (
            draw(st.integers(2, 12_000)),
            draw(st.sampled_from([1, 2, 7, 64, 900, 10**4])),
        )
        skewed = rng.random(period) ** draw(st.sampled_from([1, 3, 30]))
        piece = np.repeat((alphabet * skewed).astype(int), draw(st.sampled_from([1, 1, 5, 130])))
        piece = np.resize(piece, length)
        defects = rng.random(length) < draw(st.sampled_from([0, 0.001, 0.05]))
        pieces.append(np.where(defects, rng.integers(alphabet, size=length), piece))
    sequence = np.concatenate(pieces)
    return alphabet - 1 - sequence if draw(st.booleans()) else sequence


@pytest.mark.parametrize("path", PATHS)
@given(st.integers(1, 20).flatmap(lambda n: st.lists(st.integers(0, n), min_size=2, max_size=300)))
def test_agrees_with_brute_force(path, sequence):
    assert parse(path, sequence) == brute_force_lengths(sequence)


@pytest.mark.parametrize("path", PATHS)
def test_every_short_binary_sequence(path):
    for length in range(2, 10):
        for number in range(2**length):
            sequence = [number >> bit & 1 for bit in range(length)]
            assert parse(path, sequence) == brute_force_lengths(sequence)


@pytest.mark.parametrize("path", PATHS)
@settings(max_examples=200)
@given(textures())
def test_agrees_with_pydivsufsort(path, sequence):
    assert len(parse(path, sequence)) == divsufsort_count(sequence)


@given(textures())
def test_buckets_keep_the_order_of_suffixes(sequence):
    labels, alphabet = encode(sequence[:4500])
    found = np.empty(len(labels), np.uint32)
    code = buckets.ArithmeticCode.fit(labels, *packing.pack(labels, alphabet), alphabet)
    code.assign_buckets(labels, 2**20, found)
    padded = np.concatenate([labels, np.zeros_like(labels)]).astype(">u4")
    order = sorted(range(len(labels)), key=lambda i: padded[i : i + len(labels)].tobytes())
    assert (np.diff(found[order].astype(int)) >= 0).all()


def test_crowded_buckets_fall_back_to_the_suffix_array():
    rng = np.random.default_rng(0)
    copies = np.tile(rng.integers(0, 2, 256), 1024) ^ (rng.random(2**18) < 0.01)
    assert indexed.parse(*encode(copies), np.empty((0, 2), np.int32)) is None
    assert len(cidflow.factorize(copies)) == divsufsort_count(copies)


INDEX = np.arange(65536)


@pytest.mark.parametrize(
    ("sequence", "count"),
    [
        (INDEX * 0, 2),
        (INDEX % 2, 3),
        (fibonacci_word(65536), 23),
        (np.bitwise_count(INDEX) % 2, 32),
        (np.bitwise_count(INDEX & INDEX >> 1) % 2, 54),
    ],
    ids=["constant", "alternating", "Fibonacci", "Thue-Morse", "Rudin-Shapiro"],
)
def test_known_counts(sequence, count):
    assert len(cidflow.factorize(sequence)) == count


def test_the_papers_example():
    factors = cidflow.factorize("abcbabababab")
    assert factors.length.tolist() == [0, 0, 0, 1, 2, 6]
    assert factors.source.tolist() == [-1, -1, -1, 1, 0, 4]


def test_a_million_coins():
    coins = np.random.default_rng(1).integers(0, 2, 2**20, np.uint8)
    assert len(cidflow.factorize(coins)) == divsufsort_count(coins)


def test_a_lattice_must_be_scanned_first():
    with pytest.raises(cidflow.InputError, match="flatten"):
        cidflow.factorize(np.eye(4, dtype=int))


@pytest.mark.parametrize("shape", [(2,), (65,), (5, 7), (32, 32), (4, 4, 4), (128, 128)])
@pytest.mark.parametrize("symbols", [1, 2, 5, 3000])
def test_many_small_lattices_give_what_each_does_alone(shape, symbols):
    rng = np.random.default_rng(symbols)
    stack = np.floor(symbols * rng.random((3, 4, *shape)) ** 3) - 2
    stack[0, 0], stack[0, 1] = 0, np.arange(stack[0, 0].size).reshape(shape) % 37 == 0
    expected = np.array([[cidflow.cid(lattice) for lattice in row] for row in stack])
    stack[1, 2] = expected[1, 2] = np.nan
    found = cidflow.cid(xr.DataArray(stack), dims=[f"dim_{n + 2}" for n in range(len(shape))])
    np.testing.assert_array_equal(found, expected)
