"""The two-dimensional Ising ferromagnet, sampled with Wolff's cluster algorithm.

A cluster grows from a random site to each aligned neighbour with probability 1 − exp(−2 / T), and
all its spins are then flipped.
"""

import math
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core import correctly_rounded
from cidflow.core.jit import i64, inline, kernel, u64
from cidflow.core.typing import Array
from cidflow.models.base import MAX_STEPS, Model, Snapshot, State, check_range, steps_due
from cidflow.models.fields import MAX_SITES, Field
from cidflow.models.streams import below, draw, load, save

# The columns of the state's "warm_up" array, which has one row for each half of the warm-up.
_CLUSTERS = 0
_SPINS = 1


class Ising(Model):
    """The Ising ferromagnet on a periodic square lattice, sampled with Wolff's cluster algorithm.

    The spins are ±1, and the energy is E = −J Σ s_i s_j, summed over pairs of nearest neighbours.
    In one move, a cluster grows from a random site to each aligned neighbour with probability
    1 − exp(−2 / T), and all its spins are flipped. The transition is at
    T = 2 / ln(1 + √2) ≈ 2.269.

    A run starts with all spins up, and warms up for ``8 * max(8, size.bit_length())`` flips per
    spin. Time 0 is the end of the warm-up.

    Parameters
    ----------
    size : int, default 1024
        The side of the lattice, in sites, from 2 to 16384.

    See Also
    --------
    cidflow.exact.ising_energy : Onsager's exact energy.
    cidflow.exact.ising_entropy : Onsager's exact entropy.

    Notes
    -----
    - Kind: ``"ising"``.
    - Control: ``temperature``, T in units of J/k_B, at least 1e-6.
    - Unit of time: the cycle, a fixed number of clusters that flips ``size**2`` spins on average.
      That number is measured in the second half of the warm-up and then frozen. Ending a cycle at
      a count of flipped spins instead would favour the states that follow large clusters.
    - Observables: ``energy``, per site in units of J, and ``magnetization``, the absolute value of
      the mean spin.
    - Snapshot: ``grid``, the spins.

    References
    ----------
    U. Wolff, Phys. Rev. Lett. 62, 361 (1989).

    L. Onsager, Phys. Rev. 65, 117 (1944).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Ising(size=64)
    >>> model.shape
    (64, 64)
    >>> sweep = cidflow.Sweep(model, temperature=[2.0, 2.27, 3.0], time=[0, 10, 20])
    >>> results = cidflow.run(sweep, "ising.zarr")  # doctest: +SKIP
    """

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
        bond_probability = -correctly_rounded.expm1(-2 / value)
        arrays: dict[str, Array] = {
            "spins": np.ones(self.shape, np.int8),
            "bond": np.array([round(bond_probability * 2**32)]),  # a threshold for 32 random bits
            "warm_up": np.zeros((2, 2), np.int64),
        }
        return State(arrays, stream)

    def advance(self, state: State, until: float, budget: int) -> bool:
        warm_up = state.arrays["warm_up"]
        sites = self.size**2
        # At the critical point, the energy relaxes in a time that grows about as log2(size) / 2.
        spins_per_half = 4 * max(self.size.bit_length(), 8) * sites
        for counts in warm_up:
            spins_left = spins_per_half - int(counts[_SPINS])
            if spins_left > 0:
                counts += _flip(state, max_clusters=MAX_STEPS, max_spins=min(budget, spins_left))
                return False

        second_half = warm_up[1]
        clusters_per_cycle = max(
            1, round(sites * int(second_half[_CLUSTERS]) / int(second_half[_SPINS]))
        )
        warm_up_clusters = int(warm_up[:, _CLUSTERS].sum())
        clusters_due = warm_up_clusters + clusters_per_cycle * steps_due(until, 1) - state.moves
        clusters, _ = _flip(state, max_clusters=min(clusters_due, MAX_STEPS), max_spins=budget)
        # The division rounds up, so a cycle that has begun counts as a whole one.
        state.clock = float(-((warm_up_clusters - state.moves) // clusters_per_cycle))
        return clusters == clusters_due

    def snapshot(self, state: State) -> Snapshot:
        spins = state.arrays["spins"]
        unequal_pairs = sum(np.count_nonzero(spins != np.roll(spins, 1, axis)) for axis in (0, 1))
        observables = {
            "energy": float(2 * unequal_pairs / spins.size - 2),
            "magnetization": abs(int(spins.sum(dtype=np.int64))) / spins.size,
        }
        return Snapshot({"grid": spins.copy()}, observables)


def _flip(state: State, *, max_clusters: int, max_spins: int) -> tuple[int, int]:
    """Apply `_flip_clusters` to a state, count each cluster as a move, and return its result."""
    bond_threshold = int(state.arrays["bond"][0])
    clusters, spins = _flip_clusters(
        state.arrays["spins"], bond_threshold, state.stream, max_clusters, max_spins
    )
    state.moves += clusters
    return clusters, spins


@kernel
def _flip_clusters(
    lattice: Array, bond_threshold: int, stream: Array, max_clusters: int, max_spins: int
) -> tuple[int, int]:
    """Flip whole clusters, each grown breadth first, until either limit is reached.

    A bond forms if 32 random bits are below `bond_threshold`. Returns the number of clusters and
    the number of spins that were flipped.
    """
    spins = lattice.ravel()
    side = len(lattice)
    words = load(stream)
    queue = np.empty(len(spins) + 1, np.uint32)  # A site is queued as y << 16 | x.
    clusters = flipped = 0
    while clusters < max_clusters and flipped < max_spins:
        bits, words = draw(words)
        y, x = divmod(i64(below(bits, len(spins))), side)
        old_spin = spins[y * side + x]
        spins[y * side + x] = -old_spin
        queue[0] = y << 16 | x
        visited, queued = u64(0), u64(1)
        while visited < queued:
            y, x = i64(queue[visited] >> 16), i64(queue[visited] & 0xFFFF)
            visited += u64(1)
            for step in (1, side - 1):  # forwards and backwards, modulo the side
                bits, words = draw(words)
                next_x = x + step - (side if x + step >= side else 0)
                next_y = y + step - (side if y + step >= side else 0)
                x_bond = i64(bits >> u64(32)) < bond_threshold
                y_bond = i64(bits & u64(0xFFFFFFFF)) < bond_threshold
                queued = _grow_cluster(spins, side, y, next_x, old_spin, x_bond, queue, queued)
                queued = _grow_cluster(spins, side, next_y, x, old_spin, y_bond, queue, queued)
        clusters += 1
        flipped += i64(queued)
    save(stream, words)
    return clusters, flipped


@inline
def _grow_cluster(
    spins: Array,
    side: int,
    y: int,
    x: int,
    old_spin: int,
    bonded: bool,
    queue: Array,
    queued: np.uint64,
) -> np.uint64:
    """Flip and queue the site (y, x) if it is bonded and aligned, and return the queue's length.

    This uses arithmetic, because a branch on a random bond would often be mispredicted.
    """
    site = u64(y * side + x)
    joins = i64(bonded & (spins[site] == old_spin))
    spins[site] -= 2 * old_spin * joins
    queue[queued] = y << 16 | x
    return queued + u64(joins)
