"""The models' kernels, in their steady states, beside plain loops and LAMMPS."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks import plain
from benchmarks.inputs import advanced, start
from benchmarks.lammps_abp import copy_to_lammps
from benchmarks.timing import Row, best_times
from cidflow.models import Abp, Clg, Manna, RandOrg
from cidflow.models.streams import new_stream

MOVES = 2**22
PLAIN = "a plain loop"


def lattice(model: Manna | Clg, density: float) -> Row:
    state, stream = advanced(model, start(model, density, 0), 300), new_stream()
    grid = model.snapshot(state).arrays["grid"].ravel().copy()
    if model.kind == "manna":
        name, peer = (
            f"Manna toppling, {model.size}²",
            lambda: plain.manna(grid, model.size, stream, MOVES),
        )
    else:
        name, peer = f"CLG hop, L = {model.size}", lambda: plain.clg(grid, stream, MOVES)
    times = best_times(lambda: model.advance(state, math.inf, MOVES), peer, repeats=9)
    return Row(f"{name}, ρ = {density}", PLAIN, *(t * 1e9 / MOVES for t in times), "ns/move")


def randorg() -> Row:
    model, cycles, stream = RandOrg(), 300, new_stream()
    state = advanced(model, start(model, 0.38, 0), 2000)
    positions, before, moves = state.arrays["positions"].copy(), state.moves, []
    ours, theirs = best_times(
        lambda: advanced(model, state, state.clock + cycles),
        lambda: moves.append(plain.randorg(positions, model._side, stream, cycles)),
    )
    each = ours * len(moves) / (state.moves - before), theirs / np.mean(moves)
    return Row("randorg cycle, φ = 0.38", PLAIN, *(t * 1e9 for t in each), "ns/displaced disk")


def abp() -> Row:
    """In a state that has begun to cluster, reached with a larger step."""
    model, coarse, steps = Abp(), Abp(dt=0.2), 1000
    state = start(model, 0.5, 0)
    clustered = advanced(coarse, start(coarse, 0.5, 0), 5000).arrays
    for name in ("positions", "headings", "ids"):
        state.arrays[name] = clustered[name]
    state.arrays["positions"] %= model._side
    state.arrays["quench"][0] = 0
    model._anchor(state.arrays, model._skin)
    peers = [
        copy_to_lammps(model, state, skin, every)
        for skin, every in ((0.1, 10), (0.2, 20), (0.4, 50))
    ]
    ours, *theirs = best_times(
        lambda: advanced(model, state, state.clock + steps * model.dt),
        *(lambda lmp=lmp: lmp.command(f"run {steps} pre no post no") for lmp in peers),
        repeats=3,
    )
    scale = 1e9 / steps / len(state.arrays["ids"])
    return Row("ABP step, φ = 0.5", "LAMMPS", ours * scale, min(theirs) * scale, "ns/disk")


def rows() -> Iterator[Row]:
    yield lattice(Manna(size=256), 0.72)
    yield lattice(Manna(size=1024), 0.72)
    yield lattice(Clg(), 0.6)
    yield randorg()
    yield abp()
