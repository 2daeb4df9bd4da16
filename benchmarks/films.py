"""Series and films whose rates are known exactly."""

import math
from collections.abc import Callable

import numba
import numpy as np
from scipy.special import rel_entr

from cidflow.core.typing import Array

Generator = np.random.Generator


def ring(
    states: int, on: float, back: float, shape: int | tuple[int, ...], rng: Generator
) -> Array:
    """Walks around a ring, in their steady state. Time is the first axis."""
    draws = rng.random(shape)
    steps = (draws < on).astype(np.int64) - (draws > 1 - back)
    return (rng.integers(states, size=steps.shape[1:]) + steps.cumsum(axis=0)) % states


def ring_rate(on: float, back: float) -> float:
    return (on - back) * math.log(on / back)


def chain(matrix: Array, steps: int, rng: Generator) -> Array:
    return _walk(matrix.cumsum(axis=1), rng.random(steps + 1000))[-steps:]


@numba.njit
def _walk(sums: Array, draws: Array) -> Array:
    states = np.zeros(len(draws), np.int64)
    for i in range(1, len(draws)):
        states[i] = np.searchsorted(sums[states[i - 1], :-1], draws[i])
    return states


def chain_rate(matrix: Array) -> float:
    flows = np.linalg.matrix_power(matrix, 2**22)[0][:, None] * matrix
    return float(rel_entr(flows, flows.T).sum())


def plaquettes(driven: Array, frames: int, rng: Generator) -> Array:
    """A particle in each 2 × 2 plaquette, which circulates where `driven`."""
    shape = (frames, *driven.shape)
    corners = np.where(driven, ring(4, 0.5, 0.25, shape, rng), ring(4, 0.375, 0.375, shape, rng))
    film = np.zeros((frames, *(2 * side for side in driven.shape)), np.uint8)
    for corner, (y, x) in enumerate([(0, 0), (0, 1), (1, 1), (1, 0)]):
        film[:, y::2, x::2] = corners == corner
    return film


def hopping(
    shape: tuple[int, ...], frames: int, on: float, back: float, rng: Generator
) -> tuple[Array, float]:
    """A half-filled exclusion process, driven along the last axis; and all that it dissipates.

    `on` and `back` are the hops that a particle tries in a frame; along other axes, their mean.
    """
    sites = np.arange(math.prod(shape)).reshape(shape)
    rates = [(on + back) / 2] * (2 * len(shape) - 2) + [on, back]
    targets = [np.roll(sites, s, axis).ravel() for axis in range(len(shape)) for s in (-1, 1)]
    state = rng.permutation(sites.size) < sites.size // 2
    film = np.empty((frames, sites.size), bool)
    for frame in film:
        tries = rng.poisson(sum(rates) * sites.size)
        starts, ways = rng.integers(sites.size, size=tries), rng.random(tries) * sum(rates)
        _hop(state, starts, np.array(targets)[np.searchsorted(np.cumsum(rates), ways), starts])
        frame[:] = state
    free = (sites.size // 2) * (sites.size - sites.size // 2) / (sites.size - 1)
    return film.reshape(frames, *shape), free * ring_rate(on, back)


@numba.njit
def _hop(state: Array, starts: Array, ends: Array) -> None:
    for i in range(len(starts)):
        if state[starts[i]] and not state[ends[i]]:
            state[starts[i]], state[ends[i]] = False, True


def shaken(sites: int, frames: int, rng: Generator) -> tuple[Array, float]:
    """One pattern, moved by one walk, and seen with noise. It dissipates what the walk does."""
    shifts = ring(sites, 0.5, 0.25, (frames, 1), rng)
    pattern = rng.random(sites) < 0.5
    noise = rng.random((frames, sites)) < 0.05
    return pattern[np.arange(sites) - shifts] ^ noise, ring_rate(0.5, 0.25)


RULES: dict[str, tuple[int, Callable[[Array], Array]]] = {
    "identity": (2, lambda x: x),
    "rule 90": (1, lambda x: np.roll(x, 1) ^ np.roll(x, -1)),
    "rule 30": (1, lambda x: np.roll(x, 1) ^ (x | np.roll(x, -1))),
    "XOR of four": (
        2,
        lambda x: np.roll(x, 1, 0) ^ np.roll(x, -1, 0) ^ np.roll(x, 1, 1) ^ np.roll(x, -1, 1),
    ),
    "Toom": (2, lambda x: x.astype(int) + np.roll(x, -1, 0) + np.roll(x, -1, 1) >= 2),
    "Life": (
        2,
        lambda x: np.isin(
            2 * sum(np.roll(x, s, (0, 1)).astype(int) for s in _SQUARE) - x, (5, 6, 7)
        ),
    ),
}
_SQUARE = [(y, x) for y in (-1, 0, 1) for x in (-1, 0, 1)]


def automaton(
    rule: str, side: int, frames: int, drift: tuple[int, ...], rng: Generator, flips: float = 0.1
) -> Array:
    """Its entropy rate is that of the flips."""
    ndim, step = RULES[rule]
    film = [rng.random((side,) * ndim) < 0.5]
    for _ in range(frames + 100):
        moved = np.roll(step(film[-1]), drift[:ndim], range(ndim))
        film.append(moved ^ (rng.random(moved.shape) < flips))
    return np.array(film[-frames:])


def ring_matrix(states: int, on: float, back: float) -> Array:
    still = np.eye(states)
    return on * np.roll(still, 1, 1) + back * np.roll(still, -1, 1) + (1 - on - back) * still


def hidden_rate(matrix: Array, seen_as: Array, series: Array) -> float:
    """Of a long series, by the forward algorithm with the true chain."""
    ahead, back = (_log_likelihood(matrix, seen_as, one) for one in (series, series[::-1].copy()))
    return (ahead - back) / len(series)


@numba.njit
def _log_likelihood(matrix: Array, seen_as: Array, series: Array) -> float:
    belief, total = np.ones(len(matrix)) / len(matrix), 0.0
    for symbol in series:
        belief = (belief @ matrix) * (seen_as == symbol)
        total += math.log(belief.sum())
        belief /= belief.sum()
    return total
