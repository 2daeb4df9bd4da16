"""Lattice ensembles that are sampled directly: what the dynamics are compared with.

A run is one sample, the same at every time. More seeds give more samples.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.errors import InputError
from cidflow.core.jit import Array, kernel
from cidflow.models.base import Model, Snapshot, State, check_range
from cidflow.models.clg import crowded
from cidflow.models.fields import MAX_SITES, Field
from cidflow.models.streams import choose, draw, load, save, uniform, uniforms


class StaticModel(Model):
    """A model with no dynamics."""

    default_axes: ClassVar[dict[str, tuple[float, ...]]] = {"time": (0.0,)}

    @abstractmethod
    def _sample(self, value: float, stream: Array) -> Array: ...

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "occupancy", "int8")}

    def initial_state(self, value: float, stream: Array) -> State:
        return State({"grid": self._sample(value, stream)}, stream, absorbed=True)

    def advance(self, state: State, until: float, budget: int) -> bool:
        return True

    def snapshot(self, state: State) -> Snapshot:
        return Snapshot(state.arrays)


class Bernoulli(StaticModel):
    """Sites occupied independently, on a cube of side `size` in 1 to 4 `dimensions`."""

    kind: ClassVar[str] = "bernoulli"

    size: int = pydantic.Field(default=1024, ge=2)
    dimensions: int = pydantic.Field(default=1, ge=1, le=4)

    @pydantic.model_validator(mode="after")
    def _check_sites(self) -> Self:
        if self.size**self.dimensions > MAX_SITES:
            raise ValueError(f"size {self.size} in {self.dimensions} dimensions is over 2^28 sites")
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,) * self.dimensions

    def check(self, value: float) -> None:
        check_range("density", value, 0, 1)

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 2 ** (18 // self.dimensions))})

    def _sample(self, value: float, stream: Array) -> Array:
        return _occupy(math.prod(self.shape), value, stream).reshape(self.shape)


class _Ring(StaticModel):
    """Rings with an exact number of particles, on which one symbol never follows itself."""

    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}
    _lonely: ClassVar[int]

    size: int = pydantic.Field(default=100_000, ge=3, le=MAX_SITES)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def check(self, value: float) -> None:
        low, high = (0, 0.5) if self._lonely else (0.5, 1)
        check_range("density", value, low, high, "; give this model a density axis of its own")
        if 2 * self._count(value) > self.size:
            raise InputError(f"density {value:g} is impossible at an odd size of {self.size}")

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        return crowded(arrays["grid"])

    def _count(self, value: float) -> int:
        particles = round(value * self.size)
        return particles if self._lonely else self.size - particles

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 2**18)})

    def _sample(self, value: float, stream: Array) -> Array:
        # Shuffle tiles "10" and "0", and turn the ring at random. Every ring has as many tiles at
        # which it could have been cut open, so all are equally likely.
        count = self._count(value)
        pairs = np.flatnonzero(choose(self.size - count, count, stream))
        turn = int(self.size * uniforms(1, stream)[0])
        ring = np.full(self.size, 1 - self._lonely, np.int8)
        ring[(pairs + np.arange(count) + turn) % self.size] = self._lonely
        return ring

    def snapshot(self, state: State) -> Snapshot:
        return Snapshot(state.arrays, {"activity": float(crowded(state.arrays["grid"]).mean())})


class ClgAbsorbing(_Ring):
    """The absorbing states of the lattice gas, uniformly: rings of `size` with no ``11``."""

    kind: ClassVar[str] = "clg-absorbing"
    _lonely: ClassVar[int] = 1


class ClgActive(_Ring):
    """The steady states of the active lattice gas, uniformly: rings of `size` with no ``00``."""

    kind: ClassVar[str] = "clg-active"
    _lonely: ClassVar[int] = 0


@kernel
def _occupy(sites: int, density: float, stream: Array) -> Array:
    grid, words = np.empty(sites, np.int8), load(stream)
    for site in range(sites):
        bits, words = draw(words)
        grid[site] = uniform(bits) < density
    save(stream, words)
    return grid
