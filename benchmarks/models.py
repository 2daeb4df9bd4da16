"""The models' kernels, in their steady states, beside plain loops and LAMMPS."""

import math
from collections.abc import Iterator

import numpy as np

from benchmarks import plain
from benchmarks.inputs import advanced, start
from benchmarks.lammps_abp import copy_to_lammps
from benchmarks.timing import Row, best_times
from cidflow.models import Abp, Clg, Manna, Potts, RandOrg, Vicsek
from cidflow.models.streams import new_stream

MOVES = 2**22
PLAIN = "a plain loop"


def lattice(model: Manna | Clg, density: float) -> Row:
    state, stream = advanced(model, start(model, density, 0), 300), new_stream()
    grid = model.snapshot(state).arrays["grid"].ravel().astype(np.uint8)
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
    model._reset_anchors(state.arrays, model._skin)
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


def potts() -> Row:
    model, cycles, stream = Potts(size=256), 32, new_stream()
    temperature = 1 / math.log(1 + math.sqrt(model.q))
    state = advanced(model, start(model, temperature, 0), 100)
    spins, bond = state.arrays["spins"].copy(), -math.expm1(-1 / temperature)
    times = best_times(
        lambda: advanced(model, state, state.clock + cycles),
        lambda: plain.potts(spins, model.q, bond, stream, cycles),
        repeats=9,
    )
    each = (t * 1e9 / cycles / spins.size for t in times)
    return Row("Potts cycle, q = 3, 256², at Tc", PLAIN, *each, "ns/site")


def vicsek() -> Row:
    model, cycles, stream = Vicsek(), 200, new_stream()
    state = advanced(model, start(model, 0.45, 0), 500)
    points = state.arrays["points"].copy()
    times = best_times(
        lambda: advanced(model, state, state.clock + cycles),
        lambda: plain.vicsek(points, model.size, model.speed, 0.45, stream, cycles),
        repeats=9,
    )
    each = (t * 1e9 / cycles / model.particles for t in times)
    return Row("Vicsek cycle, 2048 points, η = 0.45", PLAIN, *each, "ns/point")


def rows() -> Iterator[Row]:
    yield lattice(Manna(size=256), 0.72)
    yield lattice(Manna(size=1024), 0.72)
    yield lattice(Clg(), 0.6)
    yield randorg()
    yield potts()
    yield vicsek()
    yield abp()
