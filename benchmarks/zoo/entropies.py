"""``python -m benchmarks.zoo.entropies [SIDE ...]``: `cidflow.entropy` against exact values."""

import functools
import math
import sys
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

import cidflow
from benchmarks.inputs import advanced, start
from benchmarks.zoo.stores import FOLDER
from benchmarks.zoo.systems import potts_point
from cidflow import exact
from cidflow.models import ClgAbsorbing, Potts

Rng = np.random.Generator
_BIT = 1 / math.log(2)


@numba.njit
def _exclude(sites: Any, diagonal: bool, sweeps: int, rng: Rng) -> None:
    n = len(sites)
    for _ in range(sweeps):
        for y in range(n):
            for x in range(n):
                around = (
                    sites[y - 1, x] + sites[y + 1 - n, x] + sites[y, x - 1] + sites[y, x + 1 - n]
                )
                around += diagonal * (sites[y - 1, x + 1 - n] + sites[y + 1 - n, x - 1])
                sites[y, x] = around == 0 and rng.random() < 0.5


def hard_cores(side: int, rng: Rng, diagonal: bool = False) -> Any:
    _exclude(sites := np.zeros((side, side), np.int8), diagonal, 60, rng)
    return sites


@numba.njit
def _recolour(colours: Any, sweeps: int, rng: Rng) -> None:
    n = len(colours)
    for _ in range(sweeps):
        for y in range(n):
            for x in range(n):
                other = colours[y - 1, x]
                if other == colours[y + 1 - n, x] == colours[y, x - 1] == colours[y, x + 1 - n]:
                    colours[y, x] = (other + 1 + (rng.random() < 0.5)) % 3


def square_ice(side: int, rng: Rng) -> Any:
    """As three-colourings."""
    _recolour(colours := (np.indices((side, side)).sum(axis=0) % 2).astype(np.int8), 400, rng)
    return colours


@numba.njit
def _worms(ways: Any, steps: int, rng: Rng) -> None:
    """Move dimers along Sandvik and Moessner's loops. A way's opposite differs in its last bit."""
    n, along_y, along_x = len(ways), (0, 0, 1, -1), (1, -1, 0, 0)
    while steps > 0:
        y0, x0 = rng.integers(0, n), rng.integers(0, n)
        y, x, way = y0, x0, np.int64(ways[y0, x0])
        while True:
            y, x = (y + along_y[way]) % n, (x + along_x[way]) % n
            way = ((way ^ 1) + 1 + int(3 * rng.random())) % 4
            ways[y, x] = way
            y, x = (y + along_y[way]) % n, (x + along_x[way]) % n
            way, ways[y, x] = np.int64(ways[y, x]), way ^ 1
            steps -= 1
            if (y, x) == (y0, x0):
                break


def dimers(side: int, rng: Rng) -> Any:
    """Each site's symbol is the way to its partner."""
    ways = np.tile(np.array([0, 1], np.int8), (side, side // 2))
    _worms(ways, 25 * side**2, rng)
    return ways


@numba.njit
def _flip_free_spins(spins: Any, sweeps: int, rng: Rng) -> None:
    n = len(spins)
    for _ in range(sweeps):
        for y in range(n):
            for x in range(n):
                around = (
                    spins[y - 1, x] + spins[y + 1 - n, x] + spins[y, x - 1] + spins[y, x + 1 - n]
                )
                if around + spins[y - 1, x + 1 - n] + spins[y + 1 - n, x - 1] == 0:
                    spins[y, x] = 1 if rng.random() < 0.5 else -1


def triangular(side: int, rng: Rng, strays: int = 0) -> Any:
    """The antiferromagnet at T = 0, on a side that is the next multiple of six."""
    along = np.arange(-(-side // 6) * 6)
    spins = np.where(np.subtract.outer(along, along) % 3, 1, -1).astype(np.int8)
    _flip_free_spins(spins, 500, rng)
    spins.flat[rng.integers(spins.size, size=strays)] = 2 + np.arange(strays)
    return spins


def potts(side: int, rng: Rng, q: int) -> Any:
    """At the transition; for q = 20, in the disordered phase."""
    model = Potts(size=side, q=q, start="random")
    state = start(model, potts_point(q), int(rng.integers(2**30)))
    return advanced(model, state, {2: 150, 3: 600, 20: 150}[q]).arrays["spins"]


def disordered_potts_entropy(q: int) -> float:
    """Baxter's free energy and latent heat at the transition (J. Phys. C 6, L445, 1973)."""
    angle, n = math.acosh(math.sqrt(q) / 2), np.arange(1, 200)
    log_z = math.log(q) / 2 + angle + 2 * np.sum(np.exp(-n * angle) * np.tanh(n * angle) / n)
    bonds = (1 + q**-0.5) * (1 - math.tanh(angle / 2) * np.prod(np.tanh(n * angle) ** 2))
    return (log_z - bonds / potts_point(q)) * _BIT


def tiles(side: int, rng: Rng, tile: int) -> Any:
    return np.tile(rng.random((tile, tile)) < 0.5, (side // tile,) * 2) ^ (
        rng.random((side, side)) < 0.01
    )


def crystal(side: int, rng: Rng, spacing: int) -> Any:
    grid, corners = np.zeros((side, side), np.int8), spacing * np.indices((side // spacing,) * 2)
    grid[tuple(corners + rng.integers(2, size=corners.shape))] = 1
    return grid


def running_sum(side: int, rng: Rng) -> Any:
    noise = (rng.random((side, side)) < 0.05) * rng.integers(1, 64, (side, side))
    return noise.cumsum(axis=0).cumsum(axis=1) % 64


def ring(side: int, rng: Rng) -> Any:
    return start(ClgAbsorbing(size=side**2), 0.4, int(rng.integers(2**30))).arrays["grid"]


_H, _with = exact.bernoulli_entropy, functools.partial
CASES: dict[str, tuple[Callable[[int, Rng], Any], float]] = {
    "Coins, p = 0.03": (lambda side, rng: rng.random((side, side)) < 0.03, _H(0.03)),
    "Hard squares": (hard_cores, 0.4074951 * _BIT),
    "Hard hexagons": (_with(hard_cores, diagonal=True), 0.3332427 * _BIT),
    "Triangular antiferromagnet": (triangular, 0.3230659 * _BIT),
    "The same, with three stray symbols": (_with(triangular, strays=3), 0.3230659 * _BIT),
    "Square ice": (square_ice, 1.5 * math.log2(4 / 3)),
    "Dimers": (dimers, 0.2915609 * _BIT),
    "Ising at Tc": (_with(potts, q=2), 0.442143),
    "Potts, q = 3, at Tc": (_with(potts, q=3), 0.699516),
    "Potts, q = 20, disordered at Tc": (_with(potts, q=20), disordered_potts_entropy(20)),
    "A tile of 8, 1% flipped": (_with(tiles, tile=8), _H(0.01)),
    "A tile of 16, 1% flipped": (_with(tiles, tile=16), _H(0.01)),
    "A crystal of spacing 4": (_with(crystal, spacing=4), 2 / 4**2),
    "A crystal of spacing 8": (_with(crystal, spacing=8), 2 / 8**2),
    "A ring with no `11`": (ring, exact.clg_absorbing_entropy(0.4)),
    "Running sums of 64 symbols": (running_sum, _H(0.05) + 0.05 * math.log2(63)),
}


def sample(name: str, side: int, seed: int = 0) -> Any:
    """Kept on disk, as the largest take a while to draw."""
    path = FOLDER / f"entropies/{list(CASES).index(name)}-{side}-{seed}.npy"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        np.save(path, CASES[name][0](side, np.random.default_rng([side, seed])))
    return np.load(path)


if __name__ == "__main__":
    sides = [int(word) for word in sys.argv[1:]] or [32, 64, 128, 256, 1024]
    print("| System |", " | ".join(f"{side}²" for side in sides), "|\n|---|" + "--:|" * len(sides))
    flagged = defaultdict(list)  # by the side, and whether the error is above 3%
    for name, (_, truth) in CASES.items():
        cells = []
        for side in sides:
            seeds = range(4 if side <= 256 else 1)
            found = [cidflow.entropy(sample(name, side, seed)) for seed in seeds]
            for h in found:
                flagged[side, abs(h.value / truth - 1) > 0.03].append(not h.reliable)
            mark = "" if found[0].reliable else " ?"
            off, error = 100 * (found[0].value / truth - 1), 100 * found[0].error / truth
            cells.append(f"{off:+.1f} ± {error:.1f}{mark}")
        print(f"| {name} |", " | ".join(cells), "|", flush=True)
    for bad, words in ((True, "above"), (False, "within")):
        cells = [f"{sum(flagged[side, bad])} of {len(flagged[side, bad])}" for side in sides]
        print(f"| **Flagged, of errors {words} 3%** |", " | ".join(cells), "|")
