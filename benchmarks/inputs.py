"""Sequences of a given length, as users' sweeps and as adversaries would make them."""

import math
from collections.abc import Callable

import numpy as np

import cidflow
from cidflow._jit import Array
from cidflow.models import Clg, Manna
from cidflow.models.base import Model

Maker = Callable[[int], Array]


def snapshot(model: Model, value: float, time: float, seed: int = 0) -> Array:
    state = model._start(value, seed)
    while not (state.absorbed or model._advance(state, time, 2**24)):
        pass
    return model._observe(state).arrays["grid"]


def scanned(model: Model, value: float, time: float) -> Array:
    return cidflow.flatten(snapshot(model, value, time)).astype(np.uint8)


def coins(sites: int, bias: float = 0.5) -> Array:
    return (np.random.default_rng(0).random(sites, np.float32) < bias).view(np.uint8)


def fibonacci(sites: int) -> Array:
    shorter, word = np.uint8([0]), np.uint8([0, 1])
    while len(word) < sites:
        shorter, word = word, np.concatenate([word, shorter])
    return word[:sites].copy()


TYPICAL: dict[str, Maker] = {
    "coin flips": coins,
    "Bernoulli 0.05": lambda n: coins(n, 0.05),
    "Manna 0.68, t = 1": lambda n: scanned(Manna(size=math.isqrt(n)), 0.68, 1),
    "Manna 0.68, t = 1000": lambda n: scanned(Manna(size=math.isqrt(n)), 0.68, 1000),
    "CLG 0.45, t = 1000": lambda n: scanned(Clg(size=n), 0.45, 1000),
}

REPETITIVE: dict[str, Maker] = {
    "constant": lambda n: np.zeros(n, np.uint8),
    "period 2": lambda n: np.resize(np.uint8([0, 1]), n),
    "period 1000": lambda n: np.resize(coins(1000), n),
    "Fibonacci word": fibonacci,
    "one long repeat": lambda n: np.resize(coins(n // 2), n),
    "runs, defects at 0.001": lambda n: coins(n, 0.001),
    "period 37, defects at 0.001": lambda n: (np.arange(n) % 37 == 0) ^ coins(n, 0.001),
    "period 1000, defects at 0.01": lambda n: np.resize(coins(1000), n) ^ coins(n, 0.01),
}
