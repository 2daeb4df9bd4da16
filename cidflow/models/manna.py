"""The Manna sandpile with conserved particles, on a periodic square lattice.

Particles are dropped on sites independently. A site that holds more than `z_max` is active. Each
active site topples at rate 1 per cycle: it sends all its particles to nearest neighbours, each
chosen independently. With ``z_max = 1``, activity dies out below a density of about 0.683.
"""

import math
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow._jit import Array, i64, inline, kernel, prefetch, u64
from cidflow.models.active_list import look_ahead, rounded_up, with_room
from cidflow.models.base import MAX_SITES, Model, Snapshot, State, check_range
from cidflow.models.streams import below, draw, load, save

_MAX_DENSITY = 100  # Heights have 15 bits, which no pile comes near at this density.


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

    def _miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 128)})

    def _active(self, shown: Array) -> Array:
        return shown > self.z_max

    def _initial(self, value: float, stream: Array) -> State:
        heights = _drop(self.size**2, round(value * self.size**2), stream)
        active = np.flatnonzero(heights > self.z_max).astype(np.uint32)
        # A cell is twice the height, plus one on the lattice's edge. The kernel reads the cell
        # anyway, and so learns for free that a site's neighbours need no wrapping.
        edge = np.ones(self.shape, np.uint16)
        edge[1:-1, 1:-1] = 0
        cells = 2 * heights + edge.ravel()
        return State({"cells": cells, "active": active}, stream, absorbed=len(active) == 0)

    def _advance(self, state: State, until: float, budget: int) -> bool:
        cells, count = state.arrays["cells"], len(state.arrays["active"])
        active = with_room(state.arrays["active"], len(cells))
        count, state.clock, moves = _topple(
            cells, self.size, self.z_max, active, count, state.stream, state.clock, until, budget
        )
        state.arrays["active"] = active[:count]
        state.moves += moves
        state.absorbed = count == 0
        return moves < budget

    def _observe(self, state: State) -> Snapshot:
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
    words = load(stream)
    ahead = look_ahead(words)
    count, bound, span, moves = u64(count), u64(0), u64(0), 0
    while count and moves < budget:
        due = clock + 1 / i64(count)
        if due > until:
            break
        if bound - count >= span:
            bound, span = rounded_up(count)

        bits, ahead = draw(ahead)
        soon = u64(active[below(bits, bound)])
        prefetch(cells, soon - u64(side))
        prefetch(cells, soon)
        prefetch(cells, soon + u64(side))

        bits, words = draw(words)
        pick = below(bits, bound)
        if pick >= count:
            continue
        clock, moves = due, moves + 1
        site = u64(active[pick])
        count -= u64(1)
        active[pick] = active[count]
        cell = cells[site]
        cells[site] = cell & 1

        if cell & 1 or cell > 12:  # on the edge, or with more particles than `bits` can direct
            y, x = divmod(i64(site), side)
            for particle in range(cell >> 1):
                if particle and particle % 6 == 0:
                    bits, words = draw(words)
                    ahead = draw(ahead)[1]
                step = 1 if bits & u64(1) == 0 else side - 1
                if bits & u64(2):
                    target = (y + step) % side * side + x
                else:
                    target = y * side + (x + step) % side
                count = _add_particle(cells, u64(target), z_max, active, count)
                bits >>= u64(2)
        else:
            for _ in range(2):  # Every active site has two; a fixed count needs no branch.
                count = _add_particle(cells, site + offsets[bits & u64(3)], z_max, active, count)
                bits >>= u64(2)
            for _ in range(2, cell >> 1):
                count = _add_particle(cells, site + offsets[bits & u64(3)], z_max, active, count)
                bits >>= u64(2)
    save(stream, words)
    return i64(count), clock, moves


@inline
def _add_particle(cells: Array, site: Any, z_max: int, active: Array, count: Any) -> Any:
    """Returns the new length of the list. Writing past its end spares an unpredictable branch."""
    cell = cells[site]
    cells[site] = cell + 2
    active[count] = site
    return count + u64(cell >> 1 == z_max)
