"""Systems that must be simulated."""

from typing import Any

import numba
import numpy as np

from cidflow.models import CustomModel

Rng = np.random.Generator


@numba.njit
def _percolate(sites: Any, p: float, bonds: bool, source: float, rng: Rng) -> None:
    left = sites[-1]
    for i in range(len(sites)):
        parents, left = sites[i] + left, sites[i]
        chance = source if not parents else p * (2 - p) if bonds and parents == 2 else p
        sites[i] = chance > 0 and rng.random() < chance


class DirectedPercolation(CustomModel):
    """In 1 + 1 dimensions, of sites or of bonds. A `source` of activity removes the transition."""

    control = "p"
    observables = {"activity": "active fraction"}  # noqa: RUF012
    size: int = 8192
    bonds: bool = False
    source: float = 0.0

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def start(self, p: float, rng: Rng) -> dict[str, Any]:
        return {"sites": np.ones(self.size, np.int8), "p": p}

    def cycle(self, state: dict[str, Any], rng: Rng) -> bool:
        _percolate(state["sites"], float(state["p"]), self.bonds, self.source, rng)
        return not (self.source or state["sites"].any())

    def observe(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"grid": state["sites"], "activity": state["sites"].mean()}


@numba.njit
def _metropolis(spins: Any, temperature: float, field: float, rng: Rng) -> None:
    side = len(spins)
    chances = np.exp(-2 * (np.arange(-4, 5) + np.array([[-field], [field]])) / temperature)
    for y in range(side):
        for x in range(side):
            spin = spins[y, x]
            around = (
                spins[y - 1, x] + spins[y + 1 - side, x] + spins[y, x - 1] + spins[y, x + 1 - side]
            )
            spins[y, x] = (
                -spin if rng.random() < chances[(spin + 1) // 2, spin * around + 4] else spin
            )


class IsingInField(CustomModel):
    control = "temperature"
    size: int = 128
    field: float = 0.05

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def start(self, temperature: float, rng: Rng) -> dict[str, Any]:
        return {"spins": np.ones(self.shape, np.int8), "temperature": temperature}

    def cycle(self, state: dict[str, Any], rng: Rng) -> None:
        _metropolis(state["spins"], float(state["temperature"]), self.field, rng)

    def observe(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"grid": state["spins"]}


class Traffic(CustomModel):
    """Rule 184, which jams above half filling."""

    size: int = 16384

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def start(self, density: float, rng: Rng) -> dict[str, Any]:
        return {"cars": rng.permutation(self.size) < density * self.size}

    def cycle(self, state: dict[str, Any], rng: Rng) -> None:
        cars = state["cars"]
        state["cars"] = cars & np.roll(cars, -1) | ~cars & np.roll(cars, 1)

    def observe(self, state: dict[str, Any]) -> dict[str, Any]:
        return {"grid": state["cars"]}
