"""The Manna sandpile with conserved particles, on a periodic square lattice.

A site that holds more than `z_max` particles topples at rate 1: each of its particles moves to one
of the four nearest neighbours, chosen independently at random.
"""

import math
from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import i64, inline, kernel, prefetch, u64
from cidflow.core.typing import Array
from cidflow.models.active_list import look_ahead, padded_copy, pick_bound
from cidflow.models.base import Model, Snapshot, State, check_range
from cidflow.models.fields import MAX_SITES
from cidflow.models.streams import below, draw, load, save

# In particles per site. A height is stored in 15 bits, and no pile comes near that at this density.
_MAX_DENSITY = 100

# A direction takes 2 random bits, and a draw has 12 to spare after it has picked a site.
_DIRECTIONS_PER_DRAW = 6


class Manna(Model):
    """The Manna sandpile with conserved particles, on a periodic square lattice.

    At time 0, ``round(density * size**2)`` particles are dropped on independent random sites. A
    site that holds more than `z_max` particles is *active*. Each active site topples at rate 1: it
    sends every one of its particles to a nearest neighbour, chosen independently at random. With
    ``z_max = 1``, activity dies out below a critical density of about 0.683.

    Parameters
    ----------
    size : int, default 1024
        The side of the lattice, in sites, from 2 to 16384.
    z_max : int, default 1
        The largest number of particles that a site holds without toppling, from 1 to 100.

    Notes
    -----
    - Kind: ``"manna"``.
    - Control: ``density``, in particles per site, from 0 to 100.
    - Unit of time: the cycle, in which an active site topples once on average. Each toppling
      advances the clock by 1 / (number of active sites).
    - Observable: ``activity``, the fraction of sites that are active.
    - Snapshot: ``grid``, the number of particles on each site.

    References
    ----------
    S. S. Manna, J. Phys. A 24, L363 (1991).

    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Manna(size=128)
    >>> model.shape
    (128, 128)
    >>> sweep = cidflow.Sweep(model, density=[0.6, 0.68, 0.72], time=[0, 100, 10_000])
    >>> results = cidflow.run(sweep, "manna.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "manna"
    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}

    size: int = pydantic.Field(default=1024, ge=2, le=math.isqrt(MAX_SITES))
    z_max: int = pydantic.Field(default=1, ge=1, le=_MAX_DENSITY)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def check(self, value: float) -> None:
        check_range("density", value, 0, _MAX_DENSITY)

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 128)})

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        return arrays["grid"] > self.z_max

    def initial_state(self, value: float, stream: Array) -> State:
        heights = _drop_particles(self.size**2, round(value * self.size**2), stream)
        active = np.flatnonzero(heights > self.z_max).astype(np.uint32)
        # A site's "cell" is twice its height, plus 1 if it is on the edge of the lattice. The
        # kernel reads the cell anyway, and so learns at no cost whether its neighbours wrap around.
        on_edge = np.ones(self.shape, np.uint16)
        on_edge[1:-1, 1:-1] = 0
        cells = 2 * heights + on_edge.ravel()
        return State({"cells": cells, "active": active}, stream, absorbed=len(active) == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        cells = state.arrays["cells"]
        active = padded_copy(state.arrays["active"], len(cells))
        n_active, state.clock, moves = _topple(
            cells=cells,
            side=self.size,
            z_max=self.z_max,
            active=active,
            n_active=len(state.arrays["active"]),
            stream=state.stream,
            clock=state.clock,
            until=until,
            budget=budget,
        )
        state.arrays["active"] = active[:n_active]
        state.moves += moves
        state.absorbed = n_active == 0
        return moves < budget

    def snapshot(self, state: State) -> Snapshot:
        heights = (state.arrays["cells"] >> 1).view(np.int16).reshape(self.shape)
        return Snapshot({"grid": heights}, {"activity": len(state.arrays["active"]) / heights.size})


@kernel
def _drop_particles(sites: int, particles: int, stream: Array) -> Array:
    """Drop each particle on an independent random site, and return the heights."""
    heights = np.zeros(sites, np.uint16)
    words = load(stream)
    for _ in range(particles):
        bits, words = draw(words)
        heights[below(bits, sites)] += 1
    save(stream, words)
    return heights


@kernel
def _topple(
    cells: Array,
    side: int,
    z_max: int,
    active: Array,
    n_active: int | np.uint64,
    stream: Array,
    clock: float,
    until: float,
    budget: int,
) -> tuple[int, float, int]:
    """Topple random active sites up to the time `until`, or for at most `budget` topplings.

    Each entry of `cells` is ``2 * height + on_edge``. The first `n_active` entries of `active` list
    the active sites; `cidflow.models.active_list` explains how they are picked. Both arrays are
    updated in place. Returns the new `n_active`, the new clock and the number of topplings.
    """
    offsets = np.array([1, -1, side, -side]).view(np.uint64)
    words, n_active, moves_left = load(stream), u64(n_active), budget
    future_words = look_ahead(words)
    while n_active and moves_left and clock + 1 / i64(n_active) <= until:
        bound, span = pick_bound(n_active)
        while bound - n_active < span and moves_left:
            move_time = clock + 1 / i64(n_active)
            if move_time > until:
                break

            # Prefetch the three rows around the site that is likely to topple a few moves later.
            bits, future_words = draw(future_words)
            future_site = u64(active[below(bits, bound)])
            prefetch(cells, future_site - u64(side))
            prefetch(cells, future_site)
            prefetch(cells, future_site + u64(side))

            # Pick an active site, remove it from the list, and empty it.
            bits, words = draw(words)
            pick = below(bits, bound)
            if pick >= n_active:
                continue
            clock, moves_left = move_time, moves_left - 1
            site = u64(active[pick])
            n_active -= u64(1)
            active[pick] = active[n_active]
            cell = i64(cells[site])
            cells[site] = cell & 1

            # The general case: the neighbours wrap around, or the pile needs more random bits.
            if cell & 1 or cell > 2 * _DIRECTIONS_PER_DRAW:
                height = cell >> 1
                for sent in range(0, height, _DIRECTIONS_PER_DRAW):
                    if sent:
                        bits, words = draw(words)
                        _, future_words = draw(future_words)
                    for _ in range(min(_DIRECTIONS_PER_DRAW, height - sent)):
                        target = _periodic_neighbour(site, side, bits)
                        n_active = _add_particle(cells, target, z_max, active, n_active)
                        bits >>= u64(2)
                continue

            # The common case. Every active site has at least two particles, and a loop of fixed
            # length needs no branch. The second loop sends the rest.
            for _ in range(2):
                target = site + offsets[bits & u64(3)]
                n_active = _add_particle(cells, target, z_max, active, n_active)
                bits >>= u64(2)
            while cell > 4:
                target = site + offsets[bits & u64(3)]
                n_active = _add_particle(cells, target, z_max, active, n_active)
                bits >>= u64(2)
                cell -= 2
    save(stream, words)
    return i64(n_active), clock, budget - moves_left


@inline
def _periodic_neighbour(site: np.uint64, side: int, bits: np.uint64) -> np.uint64:
    """Return the neighbour that the two lowest bits select: 0 to 3 mean +x, −x, +y and −y."""
    y, x = divmod(i64(site), side)
    step = side - 1 if bits & u64(1) else 1
    return u64((y + step) % side * side + x if bits & u64(2) else y * side + (x + step) % side)


@inline
def _add_particle(
    cells: Array, site: np.uint64, z_max: int, active: Array, n_active: int | np.uint64
) -> np.uint64:
    """Add a particle to a site, list the site if that activates it, and return the new `n_active`.

    To avoid a branch, the site is always written just past the end of the list, and the list grows
    to include it only if it has become active.
    """
    cell = i64(cells[site])
    cells[site] = cell + 2
    active[n_active] = site
    return n_active + u64(cell >> 1 == z_max)
