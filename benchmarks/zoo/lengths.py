"""``python -m benchmarks.zoo.lengths``: `correlation_length` against exact values."""

import math

import numpy as np

import cidflow
from benchmarks.zoo.stores import FOLDER, results_of
from benchmarks.zoo.systems import ISING_POINT
from cidflow import analysis, sequences
from cidflow.models import Potts

TEMPERATURES = (3.2, 2.7, 2.5, 2.4, 2.33, ISING_POINT)


def ising_length(temperature: float) -> float:
    inverse = -(2 / temperature + math.log(math.tanh(1 / temperature)))
    return 1 / inverse if inverse > 1e-9 else math.inf


def _cells(found: list) -> str:
    return ", ".join(
        "outgrows"
        if one["outgrows"]
        else "hidden order"
        if one["hidden"]
        else f"{one['length'].item():.3g} ± {one['length_error'].item():.1g}"
        for one in found
    ).replace("nan ± nan", "cannot tell")


if __name__ == "__main__":
    halves = [temperature / 2 for temperature in TEMPERATURES]  # Two Potts states are Ising's.
    sweep = cidflow.Sweep(
        Potts(size=512, q=2, start="ordered"), temperature=halves, time=[80], seed=4
    )
    results_of(sweep, "lengths")
    grids = cidflow.open_snapshots(FOLDER / "lengths.zarr", "potts")["grid"].values[::-1, 0]
    print("| System | Exact | Four snapshots |\n|---|--:|---|")
    for temperature, own in zip(TEMPERATURES, grids, strict=True):
        cells = _cells([analysis.correlation_length(grid) for grid in own])
        print(f"| Ising, 512², T = {temperature:.3g} | {ising_length(temperature):.3g} | {cells} |")
    rng = np.random.default_rng(0)
    for mask, name in ((0, "A chain"), (sequences.rudin_shapiro(2**18), "XOR Rudin–Shapiro")):
        for length in (5, 20):
            walls = rng.random((4, 2**18)) < -math.expm1(-1 / length) / 2
            chains = np.cumsum(walls, axis=1) % 2 ^ mask
            print(
                f"| {name} | {length} | {_cells(list(map(analysis.correlation_length, chains)))} |"
            )
