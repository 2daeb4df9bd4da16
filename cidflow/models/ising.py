"""The 2D Ising ferromagnet, by Wolff's cluster flips (Phys. Rev. Lett. 62, 361, 1989).

A cluster grows from a random site to each aligned neighbour with probability 1 − exp(−2 / T), and
is flipped. A cycle is a fixed number of clusters that flips about as many spins as there are. The
number is measured in a warm-up from the ordered state, which ends at t = 0, and is then frozen:
stopping at a count of flipped spins instead would favour the states that follow large clusters.
"""

import math
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core import correctly_rounded
from cidflow.core.jit import Array, i64, inline, kernel, u64
from cidflow.models.base import Model, Snapshot, State, check_range, steps_due
from cidflow.models.fields import MAX_SITES, Field
from cidflow.models.streams import below, draw, load, save

_NO_LIMIT = 2**62


class Ising(Model):
    """The Ising model on a `size` × `size` lattice, swept over the temperature T/J."""

    kind: ClassVar[str] = "ising"
    control: ClassVar[str] = "temperature"
    observables: ClassVar[dict[str, str]] = {
        "energy": "energy per site",
        "magnetization": "absolute magnetization per site",
    }

    size: int = pydantic.Field(default=1024, ge=2, le=math.isqrt(MAX_SITES))

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def check(self, value: float) -> None:
        check_range("temperature", value, 1e-6, math.inf)

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 64)})

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "spin", "int8")}

    def initial_state(self, value: float, stream: Array) -> State:
        arrays: dict[str, Array] = {
            "spins": np.ones(self.shape, np.int8),
            # a probability × 2^32
            "bond": np.array([round(-correctly_rounded.expm1(-2 / value) * 2**32)]),
            "warm_up": np.zeros((2, 2), np.int64),  # the clusters and spins flipped in each half
        }
        return State(arrays, stream)

    def advance(self, state: State, until: float, budget: int) -> bool:
        warm_up, sites = state.arrays["warm_up"], self.size**2
        # At the critical point, the energy relaxes in a time that grows about as log2(size) / 2.
        half = 4 * max(self.size.bit_length(), 8) * sites
        for tally in warm_up:
            if tally[1] < half:
                tally += self._flip(state, _NO_LIMIT, min(budget, half - int(tally[1])))
                return False
        per_cycle = max(1, round(sites * int(warm_up[1, 0]) / int(warm_up[1, 1])))
        before = int(warm_up[:, 0].sum())
        due = before + per_cycle * steps_due(until, 1) - state.moves
        clusters, _ = self._flip(state, min(due, _NO_LIMIT), budget)
        state.clock = float(-((before - state.moves) // per_cycle))  # A cycle begun counts whole.
        return clusters == due

    def _flip(self, state: State, clusters: int, spins: int) -> tuple[int, int]:
        bond = int(state.arrays["bond"][0])
        done = _flip_clusters(state.arrays["spins"], bond, state.stream, clusters, spins)
        state.moves += done[0]
        return done

    def snapshot(self, state: State) -> Snapshot:
        spins = state.arrays["spins"]
        walls = sum(np.count_nonzero(spins != np.roll(spins, 1, axis)) for axis in (0, 1))
        observables = {
            "energy": float(2 * walls / spins.size - 2),
            "magnetization": abs(int(spins.sum(dtype=np.int64))) / spins.size,
        }
        return Snapshot({"grid": spins.copy()}, observables)


@kernel
def _flip_clusters(
    lattice: Array, bond: int, stream: Array, most_clusters: int, most_spins: int
) -> tuple[int, int]:
    """Flip whole clusters until either limit is reached; return the clusters and spins flipped."""
    spins, side, words = lattice.ravel(), len(lattice), load(stream)
    queue = np.empty(len(spins) + 1, np.uint32)  # A site is queued as y << 16 | x.
    clusters = flipped = 0
    while clusters < most_clusters and flipped < most_spins:
        bits, words = draw(words)
        y, x = divmod(i64(below(bits, len(spins))), side)
        old = spins[y * side + x]
        spins[y * side + x], queue[0] = -old, y << 16 | x
        visited, queued = u64(0), u64(1)
        while visited < queued:
            y, x = i64(queue[visited] >> 16), i64(queue[visited] & 0xFFFF)
            visited += u64(1)
            for step in (1, side - 1):
                bits, words = draw(words)
                next_x = x + step - (side if x + step >= side else 0)
                next_y = y + step - (side if y + step >= side else 0)
                high, low = i64(bits >> u64(32)) < bond, i64(bits & u64(0xFFFFFFFF)) < bond
                queued = _recruit(spins, side, y, next_x, old, high, queue, queued)
                queued = _recruit(spins, side, next_y, x, old, low, queue, queued)
        clusters, flipped = clusters + 1, flipped + i64(queued)
    save(stream, words)
    return clusters, flipped


@inline
def _recruit(
    spins: Array, side: int, y: int, x: int, old: int, bonded: bool, queue: Array, queued: Any
) -> Any:
    """Flip and queue the site if it joins, by arithmetic: a branch here would be a coin toss."""
    site = u64(y * side + x)
    joins = i64(bonded & (spins[site] == old))
    spins[site] -= 2 * old * joins
    queue[queued] = y << 16 | x
    return queued + u64(joins)
