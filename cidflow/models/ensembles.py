"""Lattice ensembles that are sampled directly, as references for the dynamical models.

A run of one of these models is a single sample, which is the same at every time. Use more seeds to
get more samples.
"""

import math
from abc import abstractmethod
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.errors import InputError
from cidflow.core.jit import kernel
from cidflow.core.typing import Array
from cidflow.models.base import Model, Snapshot, State, check_range
from cidflow.models.clg import active_sites
from cidflow.models.fields import MAX_SITES, Field
from cidflow.models.streams import draw, load, random_mask, save, uniform, uniforms


class StaticModel(Model):
    """The base class of models without dynamics, whose initial state is already absorbed."""

    default_axes: ClassVar[dict[str, tuple[float, ...]]] = {"time": (0.0,)}

    @abstractmethod
    def _sample(self, value: float, stream: Array) -> Array:
        """Draw the grid for this value of the control."""

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "occupancy", "int8")}

    def initial_state(self, value: float, stream: Array) -> State:
        return State({"grid": self._sample(value, stream)}, stream, absorbed=True)

    def advance(self, state: State, until: float, budget: int) -> bool:
        return True

    def snapshot(self, state: State) -> Snapshot:
        return Snapshot(state.arrays)


class Bernoulli(StaticModel):
    """A lattice whose sites are occupied independently, each with the same probability.

    The number of particles therefore varies between samples. The exact entropy per site is
    H(ρ) = −ρ log2 ρ − (1 − ρ) log2 (1 − ρ).

    Parameters
    ----------
    size : int, default 1024
        The side of the lattice, in sites, at least 2. There can be up to 2^28 sites in all.
    dimensions : int, default 1
        The number of dimensions, from 1 to 4.

    See Also
    --------
    cidflow.exact.bernoulli_entropy : The exact entropy.

    Notes
    -----
    - Kind: ``"bernoulli"``.
    - Control: ``density``, the probability ρ that a site is occupied, from 0 to 1.
    - Unit of time: none applies. A run is one sample, the same at every time, so a sweep can leave
      out ``time``. Use seeds for more samples.
    - Observables: none.
    - Snapshot: ``grid``, which is 1 on an occupied site and 0 on an empty one.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Bernoulli(size=128, dimensions=2)
    >>> model.shape
    (128, 128)
    >>> sweep = cidflow.Sweep(model, density=[0.1, 0.3, 0.5], seed=4)
    >>> results = cidflow.run(sweep, "bernoulli.zarr")  # doctest: +SKIP
    """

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
        max_size = 2 ** (18 // self.dimensions)  # at most 2^18 sites
        return self.model_copy(update={"size": min(self.size, max_size)})

    def _sample(self, value: float, stream: Array) -> Array:
        return _occupy_independently(math.prod(self.shape), value, stream).reshape(self.shape)


@kernel
def _occupy_independently(sites: int, density: float, stream: Array) -> Array:
    """Return a flat grid in which each site is 1 with the probability `density`, and else 0."""
    grid = np.empty(sites, np.int8)
    words = load(stream)
    for site in range(sites):
        bits, words = draw(words)
        grid[site] = uniform(bits) < density
    save(stream, words)
    return grid


class _ConstrainedRing(StaticModel):
    """Uniformly sampled rings, with a fixed number of particles, on which one symbol is isolated.

    `_isolated_symbol` is the symbol that never occupies two adjacent sites: 1 for particles, or 0
    for holes.
    """

    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}
    _isolated_symbol: ClassVar[int]

    size: int = pydantic.Field(default=100_000, ge=3, le=MAX_SITES)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def check(self, value: float) -> None:
        low, high = (0, 0.5) if self._isolated_symbol == 1 else (0.5, 1)
        check_range(
            "density", value, low, high, reason="; give this model a density axis of its own"
        )
        if 2 * self._count_isolated(value) > self.size:
            raise InputError(f"density {value:g} is impossible at an odd size of {self.size}")

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 2**18)})

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        return active_sites(arrays["grid"])

    def snapshot(self, state: State) -> Snapshot:
        activity = float(active_sites(state.arrays["grid"]).mean())
        return Snapshot(state.arrays, {"activity": activity})

    def _count_isolated(self, density: float) -> int:
        """Return the number of sites that hold the isolated symbol at this density."""
        particles = round(density * self.size)
        return particles if self._isolated_symbol == 1 else self.size - particles

    def _sample(self, value: float, stream: Array) -> Array:
        # If 1 is the isolated symbol, a ring is a sequence of the tiles "10" and "0". Shuffle the
        # tiles, and rotate the ring at random. Every ring has the same number of tile boundaries at
        # which it could have been cut open, so all rings are equally likely.
        n_isolated = self._count_isolated(value)
        n_tiles = self.size - n_isolated
        long_tiles = np.flatnonzero(random_mask(n_tiles, n_isolated, stream))
        rotation = int(self.size * uniforms(1, stream)[0])
        # Each long tile shifts all later tiles by one extra site.
        isolated_sites = (long_tiles + np.arange(n_isolated) + rotation) % self.size
        ring = np.full(self.size, 1 - self._isolated_symbol, np.int8)
        ring[isolated_sites] = self._isolated_symbol
        return ring


class ClgAbsorbing(_ConstrainedRing):
    """The absorbing states of the conserved lattice gas, sampled uniformly.

    Every ring of ``round(density * size)`` particles in which no two particles are adjacent is
    equally likely. The exact entropy per site is (1 − ρ) H(ρ / (1 − ρ)), where H is the binary
    entropy function.

    Parameters
    ----------
    size : int, default 100000
        The length of the ring, in sites, from 3 to 2^28.

    See Also
    --------
    Clg : The dynamics.
    cidflow.exact.clg_absorbing_entropy : The exact entropy.

    Notes
    -----
    - Kind: ``"clg-absorbing"``.
    - Control: ``density``, the fraction ρ of sites that are occupied, from 0 to 0.5.
    - Unit of time: none applies. A run is one sample, the same at every time, so a sweep can leave
      out ``time``. Use seeds for more samples.
    - Observable: ``activity``, as in `Clg`. It is always 0.
    - Snapshot: ``grid``, which is 1 on an occupied site and 0 on an empty one.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.ClgAbsorbing(size=10_000)
    >>> model.shape
    (10000,)
    >>> sweep = cidflow.Sweep(model, density=[0.1, 0.3, 0.5], seed=4)
    >>> results = cidflow.run(sweep, "absorbing.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "clg-absorbing"
    _isolated_symbol: ClassVar[int] = 1


class ClgActive(_ConstrainedRing):
    """The active steady states of the conserved lattice gas, sampled uniformly.

    Every ring of ``round(density * size)`` particles in which no two holes are adjacent is equally
    likely. The exact entropy per site is ρ H((1 − ρ) / ρ), where H is the binary entropy function.

    Parameters
    ----------
    size : int, default 100000
        The length of the ring, in sites, from 3 to 2^28.

    See Also
    --------
    Clg : The dynamics.
    cidflow.exact.clg_active_entropy : The exact entropy.

    Notes
    -----
    - Kind: ``"clg-active"``.
    - Control: ``density``, the fraction ρ of sites that are occupied, from 0.5 to 1.
    - Unit of time: none applies. A run is one sample, the same at every time, so a sweep can leave
      out ``time``. Use seeds for more samples.
    - Observable: ``activity``, the fraction of sites that hold a particle with at least one
      occupied neighbour.
    - Snapshot: ``grid``, which is 1 on an occupied site and 0 on an empty one.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.ClgActive(size=10_000)
    >>> model.shape
    (10000,)
    >>> sweep = cidflow.Sweep(model, density=[0.5, 0.7, 0.9], seed=4)
    >>> results = cidflow.run(sweep, "active.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "clg-active"
    _isolated_symbol: ClassVar[int] = 0
