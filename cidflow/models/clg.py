"""The conserved lattice gas on a ring.

Particles start on distinct random sites. A particle with exactly one occupied neighbour hops to
the empty one, at rate 1 per cycle. Activity dies out up to a density of 1/2; above it, the
fraction of sites whose particle has an occupied neighbour settles at (2ρ − 1) / ρ.

The state is the size of the stack of particles that follows each hole. Only the two ends of a
stack of two or more can hop, and a hop moves one particle to the next stack.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import Array, i64, kernel, u64
from cidflow.models.active_list import rounded_up, with_room
from cidflow.models.base import Model, Snapshot, State, check_range
from cidflow.models.fields import MAX_SITES, Field
from cidflow.models.streams import below, choose, draw, load, save


class Clg(Model):
    """The conserved lattice gas on a ring of `size` sites."""

    kind: ClassVar[str] = "clg"
    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}

    size: int = pydantic.Field(default=100_000, ge=3, le=MAX_SITES)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def check(self, value: float) -> None:
        check_range("density", value, 0, 1, ", as a site holds one particle at most")

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "occupancy", "int8")}

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 16384)})

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        return crowded(arrays["grid"])

    def initial_state(self, value: float, stream: Array) -> State:
        holes = np.flatnonzero(choose(self.size, round(value * self.size), stream) == 0)
        stacks = (np.diff(holes, append=holes[:1] + self.size) - 1).astype(np.int32)
        active = np.flatnonzero(stacks > 1).astype(np.uint32)
        arrays: dict[str, Array] = {
            "stacks": stacks,
            "active": active,
            "first_hole": holes[:1].copy(),
        }
        return State(arrays, stream, absorbed=len(active) == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        stacks, count = state.arrays["stacks"], len(state.arrays["active"])
        active = with_room(state.arrays["active"], len(stacks))
        count, state.clock, moves, shift = _hop(
            stacks, active, count, state.stream, state.clock, until, budget
        )
        state.arrays["active"] = active[:count]
        state.arrays["first_hole"] = (state.arrays["first_hole"] + shift) % self.size
        state.moves += moves
        state.absorbed = count == 0
        return moves < budget

    def snapshot(self, state: State) -> Snapshot:
        widths = state.arrays["stacks"] + 1
        ring = np.ones(self.size, np.int8)
        ring[(state.arrays["first_hole"] + np.cumsum(widths) - widths) % self.size] = 0
        return Snapshot({"grid": ring}, {"activity": float(crowded(ring).mean())})


def crowded(ring: Array) -> Array:
    """Which sites hold a particle with an occupied neighbour."""
    occupied = ring > 0
    return occupied & (np.roll(occupied, 1) | np.roll(occupied, -1))


@kernel
def _hop(
    stacks: Array, active: Array, count: Any, stream: Array, clock: float, until: float, budget: int
) -> tuple[int, float, int, int]:
    """Also returns how far the first hole has moved."""
    words = load(stream)
    count, moves, shift = u64(count), 0, 0
    # Each active stack has two particles that can hop.
    while count and moves < budget and clock + 0.5 / i64(count) <= until:
        bound, span = rounded_up(count)
        while bound - count < span and moves < budget:
            due = clock + 0.5 / i64(count)
            if due > until:
                break
            bits, words = draw(words)
            pick = below(bits, bound)
            if pick >= count:
                continue
            clock, moves = due, moves + 1

            source = u64(active[pick])
            direction = 2 * i64(bits & u64(1)) - 1
            target = source + u64(direction)
            if target >= u64(len(stacks)):  # across the first hole, which steps the other way
                target -= u64(direction * len(stacks))
                shift -= direction

            # The list is updated by arithmetic, as branches on these conditions would be guesses.
            stacks[source] -= 1
            spent = u64(stacks[source] == 1)
            count -= spent
            active[pick] = active[pick + spent * (count - pick)]
            stacks[target] += 1
            active[count] = target
            count += u64(stacks[target] == 2)
    save(stream, words)
    return i64(count), clock, moves, shift
