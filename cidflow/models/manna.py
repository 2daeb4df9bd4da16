"""The Manna sandpile with conserved particles, on a periodic square lattice.

Particles are dropped on sites independently. A site that holds more than `z_max` is active. Each
active site topples at rate 1 per cycle: it sends all its particles to nearest neighbours, each
chosen independently. With ``z_max = 1``, activity dies out below a density of about 0.683.
"""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import Array, i64, inline, kernel, prefetch, u64
from cidflow.models.active_list import look_ahead, rounded_up, with_room
from cidflow.models.base import Model, Snapshot, State, check_range
from cidflow.models.fields import MAX_SITES
from cidflow.models.streams import below, draw, load, save

_MAX_DENSITY = 100  # Heights have 15 bits, which no pile comes near at this density.
_DIRECTED = 6  # the particles that the spare bits of one draw can direct


class Manna(Model):
    """The Manna model on a `size` × `size` lattice; a site above `z_max` is active."""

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
        heights = _drop(self.size**2, round(value * self.size**2), stream)
        active = np.flatnonzero(heights > self.z_max).astype(np.uint32)
        # A cell is twice the height, plus one on the lattice's edge. The kernel reads the cell
        # anyway, and so learns for free that a site's neighbours need no wrapping.
        edge = np.ones(self.shape, np.uint16)
        edge[1:-1, 1:-1] = 0
        cells = 2 * heights + edge.ravel()
        return State({"cells": cells, "active": active}, stream, absorbed=len(active) == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        cells, count = state.arrays["cells"], len(state.arrays["active"])
        active = with_room(state.arrays["active"], len(cells))
        count, state.clock, moves = _topple(
            cells, self.size, self.z_max, active, count, state.stream, state.clock, until, budget
        )
        state.arrays["active"] = active[:count]
        state.moves += moves
        state.absorbed = count == 0
        return moves < budget

    def snapshot(self, state: State) -> Snapshot:
        heights = (state.arrays["cells"] >> 1).view(np.int16).reshape(self.shape)
        return Snapshot({"grid": heights}, {"activity": len(state.arrays["active"]) / heights.size})


@kernel
def _drop(sites: int, particles: int, stream: Array) -> Array:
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
    count: Any,
    stream: Array,
    clock: float,
    until: float,
    budget: int,
) -> tuple[int, float, int]:
    offsets = np.array([1, -1, side, -side]).view(np.uint64)
    words, count, left = load(stream), u64(count), budget
    ahead = look_ahead(words)
    while count and left and clock + 1 / i64(count) <= until:
        bound, span = rounded_up(count)
        while bound - count < span and left:
            due = clock + 1 / i64(count)
            if due > until:
                break
            bits, ahead = draw(ahead)
            soon = u64(active[below(bits, bound)])
            prefetch(cells, soon - u64(side))
            prefetch(cells, soon)
            prefetch(cells, soon + u64(side))

            bits, words = draw(words)
            pick = below(bits, bound)
            if pick >= count:
                continue
            clock, left = due, left - 1
            site = u64(active[pick])
            count -= u64(1)
            active[pick] = active[count]
            cell = i64(cells[site])
            cells[site] = cell & 1

            if cell & 1 or cell > 2 * _DIRECTED:
                for first in range(0, cell >> 1, _DIRECTED):
                    if first:
                        bits, words = draw(words)
                        ahead = draw(ahead)[1]
                    for _ in range(min(_DIRECTED, (cell >> 1) - first)):
                        count = _add(cells, _neighbour(site, side, bits), z_max, active, count)
                        bits >>= u64(2)
                continue
            for _ in range(2):  # Every active site has two, and a fixed count needs no branch.
                count = _add(cells, site + offsets[bits & u64(3)], z_max, active, count)
                bits >>= u64(2)
            while cell > 4:
                count = _add(cells, site + offsets[bits & u64(3)], z_max, active, count)
                bits, cell = bits >> u64(2), cell - 2
    save(stream, words)
    return i64(count), clock, budget - left


@inline
def _neighbour(site: Any, side: int, bits: Any) -> Any:
    """Right, left, up or down by the two lowest bits, across the edges too."""
    y, x = divmod(i64(site), side)
    step = side - 1 if bits & u64(1) else 1
    return u64((y + step) % side * side + x if bits & u64(2) else y * side + (x + step) % side)


@inline
def _add(cells: Array, site: Any, z_max: int, active: Array, count: Any) -> Any:
    """Add a particle, and return the list's length. Writing past its end spares a branch."""
    cell = i64(cells[site])
    cells[site] = cell + 2
    active[count] = site
    return count + u64(cell >> 1 == z_max)
