"""The conserved lattice gas on a ring.

A particle that has exactly one occupied neighbour hops to its empty neighbour at rate 1.

The simulation does not store the ring itself. It stores the position of the first hole, and the
size of the *stack* of adjacent particles that follows each hole. Only the two end particles of a
stack of two or more can hop, and a hop moves one particle to the neighbouring stack.
"""

from collections.abc import Mapping
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import i64, kernel, u64
from cidflow.core.typing import Array
from cidflow.models.active_list import padded_copy, pick_bound
from cidflow.models.base import Model, Snapshot, State, check_range
from cidflow.models.fields import MAX_SITES, Field
from cidflow.models.streams import below, draw, load, random_mask, save


class Clg(Model):
    """The conserved lattice gas on a ring.

    At time 0, ``round(density * size)`` particles occupy distinct random sites. A particle that has
    exactly one occupied neighbour hops to its empty neighbour at rate 1. Activity dies out up to
    the critical density ρ = 1/2. Above it, the activity settles at (2ρ − 1) / ρ.

    Parameters
    ----------
    size : int, default 100000
        The length of the ring, in sites, from 3 to 2^28.

    See Also
    --------
    ClgAbsorbing : Samples the absorbing states uniformly.
    ClgActive : Samples the active steady states uniformly.

    Notes
    -----
    - Kind: ``"clg"``.
    - Control: ``density``, the fraction ρ of sites that are occupied, from 0 to 1.
    - Unit of time: the cycle, in which a particle that can hop does so once on average. Each hop
      advances the clock by 1 / (number of particles that can hop).
    - Observable: ``activity``, the fraction of sites that hold a particle with at least one
      occupied neighbour.
    - Snapshot: ``grid``, which is 1 on an occupied site and 0 on an empty one.

    References
    ----------
    M. Rossi, R. Pastor-Satorras and A. Vespignani, Phys. Rev. Lett. 85, 1803 (2000).

    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Clg(size=10_000)
    >>> model.shape
    (10000,)
    >>> sweep = cidflow.Sweep(model, density=[0.3, 0.5, 0.6], time=[0, 100, 10_000])
    >>> results = cidflow.run(sweep, "clg.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "clg"
    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}

    size: int = pydantic.Field(default=100_000, ge=3, le=MAX_SITES)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size,)

    def check(self, value: float) -> None:
        check_range("density", value, 0, 1, reason=", as a site holds one particle at most")

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "occupancy", "int8")}

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 16384)})

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        return active_sites(arrays["grid"])

    def initial_state(self, value: float, stream: Array) -> State:
        ring = random_mask(self.size, round(value * self.size), stream)
        holes = np.flatnonzero(ring == 0)
        stacks = (np.diff(holes, append=holes[:1] + self.size) - 1).astype(np.int32)
        active = np.flatnonzero(stacks > 1).astype(np.uint32)
        arrays: dict[str, Array] = {
            "stacks": stacks,
            "active": active,
            "first_hole": holes[:1].copy(),  # empty if the ring is full
        }
        return State(arrays, stream, absorbed=len(active) == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        stacks = state.arrays["stacks"]
        active = padded_copy(state.arrays["active"], len(stacks))
        n_active, state.clock, moves, first_hole_shift = _hop(
            stacks=stacks,
            active=active,
            n_active=len(state.arrays["active"]),
            stream=state.stream,
            clock=state.clock,
            until=until,
            budget=budget,
        )
        state.arrays["active"] = active[:n_active]
        state.arrays["first_hole"] = (state.arrays["first_hole"] + first_hole_shift) % self.size
        state.moves += moves
        state.absorbed = n_active == 0
        return moves < budget

    def snapshot(self, state: State) -> Snapshot:
        hole_spacings = state.arrays["stacks"] + 1
        holes = (state.arrays["first_hole"] + np.cumsum(hole_spacings) - hole_spacings) % self.size
        ring = np.ones(self.size, np.int8)
        ring[holes] = 0
        return Snapshot({"grid": ring}, {"activity": float(active_sites(ring).mean())})


def active_sites(ring: Array) -> Array:
    """Return a mask of the sites that hold a particle with at least one occupied neighbour."""
    occupied = ring > 0
    return occupied & (np.roll(occupied, 1) | np.roll(occupied, -1))


@kernel
def _hop(
    stacks: Array,
    active: Array,
    n_active: int | np.uint64,
    stream: Array,
    clock: float,
    until: float,
    budget: int,
) -> tuple[int, float, int, int]:
    """Make random hops up to the time `until`, or for at most `budget` hops.

    The first `n_active` entries of `active` list the stacks of two or more particles;
    `cidflow.models.active_list` explains how they are picked. Both arrays are updated in place.
    Returns the new `n_active`, the new clock, the number of hops, and the displacement of the first
    hole in sites.
    """
    words = load(stream)
    n_active, moves, first_hole_shift = u64(n_active), 0, 0
    # Each active stack has two particles that can hop, so a hop takes 1 / (2 n_active) cycles.
    while n_active and moves < budget and clock + 0.5 / i64(n_active) <= until:
        bound, span = pick_bound(n_active)
        while bound - n_active < span and moves < budget:
            move_time = clock + 0.5 / i64(n_active)
            if move_time > until:
                break
            bits, words = draw(words)
            pick = below(bits, bound)
            if pick >= n_active:
                continue
            clock, moves = move_time, moves + 1

            source = u64(active[pick])
            direction = 2 * i64(bits & u64(1)) - 1
            target = source + u64(direction)
            # The unsigned comparison also catches −1. In both cases the particle crosses the first
            # hole, which therefore steps the other way.
            if target >= u64(len(stacks)):
                target -= u64(direction * len(stacks))
                first_hole_shift -= direction

            # The list is updated by arithmetic, because branches here would be unpredictable. If
            # the source becomes inactive, the last entry of the list takes its place.
            stacks[source] -= 1
            deactivated = u64(stacks[source] == 1)
            n_active -= deactivated
            active[pick] = active[pick + deactivated * (n_active - pick)]
            stacks[target] += 1
            active[n_active] = target
            n_active += u64(stacks[target] == 2)
    save(stream, words)
    return i64(n_active), clock, moves, first_hole_shift
