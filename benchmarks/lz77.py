"""Measurement: the count of factors beside suffix arrays, and `cid` beside its own count."""

import dataclasses
import statistics
import tracemalloc
from collections.abc import Iterator

import numpy as np
import pydivsufsort
import xarray as xr

import cidflow
from benchmarks.films import ring
from benchmarks.inputs import REPETITIVE, TYPICAL, coins, snapshot
from benchmarks.timing import Row, best_times
from cidflow.core.typing import Array
from cidflow.measure.estimators import estimate
from cidflow.measure.lz77 import count_factors, cross_lengths, suffix_array
from cidflow.measure.symbols import encode
from cidflow.models import Ising, Manna

PEER, ROUTE, SORT = "pydivsufsort", "our suffix-array route", "the bare suffix sort"


def peer_count(sequence: Array) -> int:
    previous = pydivsufsort.longest_previous_factor(sequence)
    return len(pydivsufsort.lempel_ziv_factorization(previous)) - 1


def compare(name: str, sequence: Array) -> list[Row]:
    """A row for each peer. The sort alone counts nothing, and is the least that any such costs."""
    counts, power = set(), len(sequence).bit_length() - 1
    peers = {
        ROUTE: lambda: counts.add(suffix_array.parse(sequence, np.empty((0, 2), np.int32))),
        PEER: lambda: counts.add(peer_count(sequence)),
        SORT: lambda: pydivsufsort.divsufsort(sequence),
    }
    ours, *theirs = best_times(
        lambda: counts.add(estimate(sequence).factors),
        *peers.values(),
        repeats=15 if power < 20 else 5 if power < 22 else 1,
    )
    assert len(counts) == 1, f"{name}: the counts differ: {counts}"
    return [
        Row(
            f"LZ77, 2^{power}, {name}",
            peer,
            ours * 1e9 / 2**power,
            time * 1e9 / 2**power,
            "ns/site",
        )
        for peer, time in zip(peers, theirs, strict=True)
    ]


def summary(name: str, cases: list[list[Row]]) -> Iterator[Row]:
    for rows in zip(*cases, strict=True):
        ours = statistics.geometric_mean(row.ours for row in rows)
        theirs = statistics.geometric_mean(row.theirs for row in rows)
        yield Row(f"**{name}, geometric mean**", rows[0].peer, ours, theirs, "ns/site")
        worst = min(rows, key=lambda row: row.theirs / row.ours)
        yield dataclasses.replace(worst, path=f"Worst of those: {worst.path}")


def typical() -> Iterator[Row]:
    cases = [compare(name, make(2**20)) for name, make in TYPICAL.items()]
    yield from (rows[0] for rows in cases)
    yield from summary("LZ77, 2^20", cases)
    small = [compare(name, make(2**16))[:1] for name, make in TYPICAL.items()]
    yield from summary("LZ77, 2^16", small)


def large() -> Iterator[Row]:
    compare("", coins(100))  # Each is timed once, so it must be compiled before.
    for power in (24, 26):
        rows, peak = [], 0
        for name in TYPICAL if power < 26 else ("coin flips", "Bernoulli 0.05", "Ising 2.2"):
            rows.append(compare(name, sequence := TYPICAL[name](2**power))[:2])
            tracemalloc.start()
            estimate(sequence)
            peak = max(peak, tracemalloc.get_traced_memory()[1] + sequence.nbytes)
            tracemalloc.stop()
        yield from summary(f"LZ77, 2^{power}, within {peak / 2**power:.1f} bytes a site", rows)


def repetitive() -> Iterator[Row]:
    for name, make in REPETITIVE.items():
        yield compare(name, make(2**20))[0]
    yield from summary(
        "The same at 2^22", [compare(n, make(2**22))[:1] for n, make in REPETITIVE.items()]
    )


def whole() -> Iterator[Row]:
    grids = {"coins": coins(2**20).reshape(1024, -1), "Manna": snapshot(Manna(), 0.68, 100)}
    for name, grid in grids.items():
        labels = encode(cidflow.flatten(grid))
        times = best_times(
            lambda grid=grid: cidflow.cid(grid),
            lambda labels=labels: count_factors(*labels),
            repeats=30,
        )
        yield Row(f"`cid`, 1024², {name}", "its factorization", *(t * 1e3 for t in times), "ms")
    grids["Ising"] = snapshot(Ising(size=1024), 2.2, 0)
    for name, grid in grids.items():
        yield from beside_one_lattice(name, grid)


def beside_one_lattice(name: str, grid: Array) -> Iterator[Row]:
    stack = xr.DataArray(grid.reshape(-1, 32, 32, 32).swapaxes(1, 2).copy(), dims=tuple("abyx"))
    paths = {
        "`context`, 1024²": lambda: cidflow.cid(grid, "context"),
        "1,024 lattices of 32²": lambda: cidflow.cid(stack, dims=("y", "x")),
        "`local_cid`, tiles of 32²": lambda: cidflow.analysis.local_cid(grid, 32),
    }
    whole, *times = best_times(lambda: cidflow.cid(grid), *paths.values(), repeats=9)
    if name == "Ising":
        paths["`entropy`, 1024²"] = lambda: cidflow.entropy(grid)
        times += best_times(paths["`entropy`, 1024²"], repeats=2)
    for path, seconds in zip(paths, times, strict=True):
        yield Row(f"{path}, {name}", "`cid` of 1024²", seconds * 1e3, whole * 1e3, "ms")


def crossing() -> Iterator[Row]:
    half, rng, none = 2**19, np.random.default_rng(0), np.empty((0, 2), np.int32)
    cases = {
        "a ring of 3": ring(3, 0.5, 0.25, 2 * half, rng),
        "a hidden ring of 6": np.take([0, 0, 1, 0, 1, 1], ring(6, 0.8, 0.05, 2 * half, rng)),
    }
    for name, series in cases.items():
        x, y, counts = (
            series[:half].astype(np.uint8),
            series[: half - 1 : -1].astype(np.uint8),
            set(),
        )
        joined = np.r_[x, np.uint8(3), y]
        times = best_times(
            lambda: counts.add(len(cross_lengths(y, x, 3))),  # noqa: B023
            lambda: counts.add(suffix_array.parse(joined, none, 0, half + 1)),  # noqa: B023
        )
        assert len(counts) == 1, f"{name}: the counts differ: {counts}"
        yield Row(f"Cross-parse, 2^19 each, {name}", ROUTE, *(t * 1e3 for t in times), "ms")
