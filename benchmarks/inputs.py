"""Sequences of a given length, as users' sweeps and as adversaries would make them."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np

import cidflow
from cidflow import sequences
from cidflow.core.typing import Array
from cidflow.models import Clg, Ising, Manna, RandOrg
from cidflow.models.base import Model, State
from cidflow.models.protocol import Dynamics

Maker = Callable[[int], Array]

_CACHE = Path(__file__).parents[1] / "build/benchmark-inputs"


def start(model: Model, value: float, seed: int) -> State:
    return Dynamics(model).start(value, seed)


def advanced(model: Model, state: State, time: float) -> State:
    while not (state.absorbed or model.advance(state, time, 2**26)):
        pass
    return state


def snapshot(model: Model, value: float, time: float, seed: int = 0) -> Array:
    return model.snapshot(advanced(model, start(model, value, seed), time)).arrays["grid"]


def scanned(model: Model, value: float, time: float) -> Array:
    """Kept on disk, as the largest take minutes to simulate."""
    path = _CACHE / f"{model.kind}-{model.size}-{value}-{time}.npy"
    if not path.exists():
        grid = snapshot(model, value, time)
        _CACHE.mkdir(parents=True, exist_ok=True)
        np.save(path, cidflow.flatten(grid.clip(0)).astype(np.uint8))
    return np.load(path)


def coins(sites: int, bias: float = 0.5) -> Array:
    return (np.random.default_rng(0).random(sites, np.float32) < bias).view(np.uint8)


def late(sites: int) -> float:
    return 1000 if sites <= 2**20 else 100


def disks(sites: int) -> Array:
    side = math.isqrt(sites)
    return scanned(RandOrg(size=min(163 * side // 256, 4096), bins=side), 0.35, late(sites) // 10)


TYPICAL: dict[str, Maker] = {
    "coin flips": coins,
    "Bernoulli 0.05": lambda n: coins(n, 0.05),
    "Manna early": lambda n: scanned(Manna(size=math.isqrt(n)), 0.68, 1),
    "Manna late": lambda n: scanned(Manna(size=math.isqrt(n)), 0.68, late(n)),
    "CLG 0.45": lambda n: scanned(Clg(size=n), 0.45, late(n)),
    "Ising 2.2": lambda n: scanned(Ising(size=math.isqrt(n)), 2.2, 0),
    "quantized disks": disks,
}

REPETITIVE: dict[str, Maker] = {
    "constant": lambda n: np.zeros(n, np.uint8),
    "period 2": sequences.periodic,
    "period 1024": lambda n: np.tile(coins(1024), n // 1024),
    "Fibonacci word": sequences.fibonacci_word,
    "one long repeat": lambda n: np.tile(coins(n // 2), 2),
    "runs, defects at 0.001": lambda n: coins(n, 0.001),
    "period 37, defects at 0.001": lambda n: (np.arange(n) % 37 == 0) ^ coins(n, 0.001),
    "period 1024, defects at 0.01": lambda n: np.tile(coins(1024), n // 1024) ^ coins(n, 0.01),
}
