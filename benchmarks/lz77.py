"""The factorizer beside pydivsufsort's, and the scan beside the factorizer."""

from collections.abc import Iterator

import pydivsufsort

import cidflow
from benchmarks.inputs import REPETITIVE, TYPICAL, coins
from benchmarks.timing import Row, best_times
from cidflow._jit import Array


def peer_count(sequence: Array) -> int:
    previous = pydivsufsort.longest_previous_factor(sequence)
    return len(pydivsufsort.lempel_ziv_factorization(previous)) - 1


def compare(name: str, sequence: Array, repeats: int = 5) -> Row:
    counts = set()
    ours, theirs = best_times(
        lambda: counts.add(len(cidflow.factorize(sequence))),
        lambda: counts.add(peer_count(sequence)),
        repeats=repeats,
    )
    assert len(counts) == 1, f"{name}: the counts differ: {counts}"
    scale, path = 1e9 / len(sequence), f"LZ77, 2^{len(sequence).bit_length() - 1}, {name}"
    return Row(path, "pydivsufsort", ours * scale, theirs * scale, "ns/symbol")


def rows() -> Iterator[Row]:
    for name, make in (TYPICAL | REPETITIVE).items():
        yield compare(name, make(2**20))
    grid = coins(2**20).reshape(1024, 1024)
    sequence = cidflow.flatten(grid)
    times = best_times(lambda: cidflow.flatten(grid), lambda: cidflow.factorize(sequence))
    yield Row("Cached Hilbert scan, 1024²", "its factorization", *(t * 1e3 for t in times), "ms")
