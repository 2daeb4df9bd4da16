"""Measurement: the count of factors beside pydivsufsort's, and `cid` beside its own count."""

import statistics
import tracemalloc
from collections.abc import Iterator

import pydivsufsort

import cidflow
from benchmarks.inputs import REPETITIVE, TYPICAL, coins, snapshot
from benchmarks.timing import Row, best_times
from cidflow.core.jit import Array
from cidflow.measure.estimators import estimate
from cidflow.measure.lz77 import count_factors
from cidflow.measure.symbols import encode
from cidflow.models import Manna

PEER = "pydivsufsort"


def peer_count(sequence: Array) -> int:
    previous = pydivsufsort.longest_previous_factor(sequence)
    return len(pydivsufsort.lempel_ziv_factorization(previous)) - 1


def compare(name: str, sequence: Array) -> Row:
    counts, power = set(), len(sequence).bit_length() - 1
    times = best_times(
        lambda: counts.add(estimate(sequence).factors),
        lambda: counts.add(peer_count(sequence)),
        repeats=15 if power < 20 else 5 if power < 22 else 1,
    )
    assert len(counts) == 1, f"{name}: the counts differ: {counts}"
    return Row(f"LZ77, 2^{power}, {name}", PEER, *(t * 1e9 / 2**power for t in times), "ns/site")


def summary(name: str, rows: list[Row]) -> Iterator[Row]:
    ours = statistics.geometric_mean(row.ours for row in rows)
    theirs = statistics.geometric_mean(row.theirs for row in rows)
    yield Row(f"**{name}, geometric mean**", PEER, ours, theirs, "ns/site")
    worst = min(rows, key=lambda row: row.theirs / row.ours)
    yield Row(f"Worst of those: {worst.path}", PEER, worst.ours, worst.theirs, "ns/site")


def typical() -> Iterator[Row]:
    rows = [compare(name, make(2**p)) for p in (16, 18, 20) for name, make in TYPICAL.items()]
    yield from rows[-len(TYPICAL) :]
    yield from summary("LZ77, 2^16 to 2^20", rows)


def large() -> Iterator[Row]:
    estimate(coins(100))  # Each is timed once, so it must be compiled before.
    for power in (24, 26):
        rows, peak = [], 0
        for name, make in TYPICAL.items():
            rows.append(compare(name, sequence := make(2**power)))
            tracemalloc.start()
            estimate(sequence)
            peak = max(peak, tracemalloc.get_traced_memory()[1] + sequence.nbytes)
            tracemalloc.stop()
        yield from summary(f"LZ77, 2^{power}, within {peak / 2**power:.1f} bytes a site", rows)


def repetitive() -> Iterator[Row]:
    for name, make in REPETITIVE.items():
        yield compare(name, make(2**20))
    yield from summary(
        "The same at 2^22", [compare(n, make(2**22)) for n, make in REPETITIVE.items()]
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
    times = best_times(
        lambda: cidflow.cid(grids["coins"], "context"), lambda: cidflow.cid(grids["coins"])
    )
    yield Row("`context`, 1024², coins", "`lz77`", *(t * 1e3 for t in times), "ms")
