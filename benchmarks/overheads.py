"""What surrounds the kernels: the cluster and the store, and starting up."""

import multiprocessing
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import cidflow
from benchmarks.inputs import advanced, start
from benchmarks.timing import Row, best_times
from cidflow.models import Manna
from cidflow.models.base import Model


def bare_run(model: Model, value: float, seed: int, times: tuple[float, ...]) -> list[float]:
    state = start(model, value, seed)
    return [cidflow.cid(model.snapshot(advanced(model, state, t)).arrays["grid"]) for t in times]


def bare_pool(sweep: cidflow.Sweep, chunk: int) -> None:
    (part,) = sweep._plan.parts
    axes = part.axes
    runs = [
        (part.source.model, v, s, axes.times) for v in reversed(axes.controls) for s in axes.seeds
    ]
    with multiprocessing.get_context("spawn").Pool(2) as pool:
        pool.starmap(bare_run, runs, chunk)


def both(sweep: cidflow.Sweep, chunk: int) -> list[float]:
    bare_run(Manna(size=16), 0.8, 0, (1,))  # Fill the compile cache for both.
    with tempfile.TemporaryDirectory() as store:
        return best_times(
            lambda: cidflow.run(sweep, store, workers=2, progress=False),
            lambda: bare_pool(sweep, chunk),
            repeats=1,
        )


def sweeps() -> Iterator[Row]:
    peer, density = "a bare pool of 2", {"start": 0.66, "stop": 0.76, "num": 11}
    long = cidflow.Sweep(
        Manna(size=512), density=density, time={"stop": 1.5e4, "per_decade": 8}, seed=4
    )
    for number in 1, 2, 3:
        yield Row(f"A sweep of 44 runs, 2 workers, timing {number}", peer, *both(long, 1), "s")
    density = {"start": 0.7, "stop": 0.8, "num": 100}
    short = cidflow.Sweep(Manna(size=64), density=density, time=[0, 10, 500], seed=20)
    times = (seconds * 1e3 / 6000 for seconds in both(short, 20))
    yield Row("2000 short runs of 3 snapshots, 2 workers", peer, *times, "ms/snapshot")


def startup() -> Iterator[Row]:
    commands = {
        "`cidflow --help`": [Path(sys.executable).with_name("cidflow"), "--help"],
        "A first `cid`": [sys.executable, "-c", "import cidflow; cidflow.cid([[0, 1] * 32] * 64)"],
        "`import numba`": [sys.executable, "-c", "import numba"],
    }
    calls = (
        lambda c=c: subprocess.run(c, check=True, capture_output=True) for c in commands.values()
    )
    *ours, theirs = best_times(*calls, repeats=7)
    for name, seconds in zip(commands, ours, strict=False):
        yield Row(name, "`import numba`", seconds, theirs, "s")
