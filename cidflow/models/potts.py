"""The q-state Potts ferromagnet, by Swendsen and Wang's flips (Phys. Rev. Lett. 58, 86, 1987).

Each pair of equal neighbours has the energy −1. In a cycle, each such pair is bonded with
probability 1 − exp(−1 / T), and every cluster of bonded sites takes a new state at random. The
transition is at T = 1 / ln(1 + √q). It is continuous up to q = 4, and of first order above.
"""

from typing import Any, ClassVar, Literal, Self

import numpy as np
import pydantic

from cidflow.core import correctly_rounded
from cidflow.core.jit import Array, inline, kernel, u64
from cidflow.models.base import Model, Snapshot, State
from cidflow.models.fields import Field
from cidflow.models.streams import below, draw, load, save, uniforms


class Potts(Model):
    """The Potts model of `q` states on a `size` × `size` lattice, swept over T/J.

    A ``"mixed"`` start is half ordered and half random. Either phase can then grow from the first
    cycle on, where after the other starts it would have to nucleate.
    """

    kind: ClassVar[str] = "potts"
    control: ClassVar[str] = "temperature"
    observables: ClassVar[dict[str, str]] = {
        "energy": "energy per site",
        "magnetization": "absolute magnetization per site",
    }

    size: int = pydantic.Field(default=128, ge=2, le=16384)
    q: int = pydantic.Field(default=3, ge=2, le=127)
    start: Literal["mixed", "ordered", "random"] = "mixed"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    def check(self, value: float) -> None:
        if value <= 0:
            raise ValueError(f"temperature {value:g} is impossible: it must be above 0")

    def snapshot_fields(self) -> dict[str, Field]:
        return {"grid": Field.grid(self.shape, "state", "int8", labels=True)}

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 128)})

    def initial_state(self, value: float, stream: Array) -> State:
        spins = (self.q * uniforms(self.size**2, stream)).astype(np.int8).reshape(self.shape)
        spins[: {"mixed": self.size // 2, "ordered": self.size, "random": 0}[self.start]] = 0
        bond = round(-correctly_rounded.expm1(-1 / value) * 2**32)  # a probability × 2^32
        return State({"spins": spins, "bond": np.array([bond])}, stream)

    def advance(self, state: State, until: float, budget: int) -> bool:
        due = int(min(until, 2**62)) - state.moves
        cycles = min(due, max(1, budget // self.size**2))
        _flip(state.arrays["spins"], self.q, state.arrays["bond"][0], state.stream, cycles)
        state.moves += cycles
        state.clock = float(state.moves)
        return cycles == due

    def snapshot(self, state: State) -> Snapshot:
        spins = state.arrays["spins"]
        equal = sum(np.count_nonzero(spins == np.roll(spins, 1, axis)) for axis in (0, 1))
        largest = np.bincount(spins.ravel()).max() / spins.size
        observables = {
            "energy": float(-equal / spins.size),
            "magnetization": float((self.q * largest - 1) / (self.q - 1)),
        }
        return Snapshot({"grid": spins.copy()}, observables)


@kernel
def _flip(lattice: Array, q: int, bond: int, stream: Array, cycles: int) -> None:
    side, words = len(lattice), load(stream)
    labels, bonds = np.zeros((side, side), np.uint32), np.empty((2, side), np.uint32)
    parent, states = np.zeros(side * side, np.uint32), np.empty(side * side, np.int8)
    coins, pairs, across = np.empty(side, np.uint64), np.empty(side + 1, np.uint64), bonds[1]
    for _ in range(cycles):
        used = u64(0)
        for y in range(side):
            words = _toss(coins, words)
            _bond(lattice[y], lattice[y - 1], coins, u64(bond), bonds)
            if not y:  # These bonds must wait until the last row has its labels.
                across = bonds[1].copy()
                bonds[1] = 0
            used = _label(labels[y], labels[y - 1], bonds, parent, used, pairs)
        for x in np.flatnonzero(across):
            _join(parent, labels[0, x], labels[-1, x])
        for label in range(used):  # A label's parent is earlier, so it has its state already.
            bits, words = draw(words)
            states[label] = below(bits, q)
            states[label] = states[parent[label]]
        spins, flat = lattice.ravel(), labels.ravel()
        for site in range(u64(len(spins))):
            spins[site] = states[flat[site]]
    save(stream, words)


@kernel
def _toss(coins: Array, words: Any) -> Any:
    """On its own, so that the words stay in registers."""
    for x in range(u64(len(coins))):
        coins[x], words = draw(words)
    return words


@inline
def _bond(row: Array, before: Array, coins: Array, chance: Any, bonds: Array) -> None:
    """All bits set where a site is bonded: in the first row to the left, in the second upward."""
    halves = coins.view(np.uint32)
    left, up, side = bonds[0], bonds[1], u64(len(row))
    left[0] = -((row[0] == row[-1]) & (halves[0] < chance))
    for x in range(u64(1), side):
        left[x] = -((row[x] == row[x - u64(1)]) & (halves[x] < chance))
    for x in range(side):
        up[x] = -((row[x] == before[x]) & (halves[side + x] < chance))


@inline
def _label(row: Array, before: Array, bonds: Array, parent: Array, used: Any, pairs: Array) -> Any:
    """Give each site the label of a neighbour that it is bonded to, or else a new one.

    A bond is a coin toss, so no branch depends on one. Only a site that is bonded to two different
    labels calls for a join, and those few are listed for later. Returns the labels used so far.
    """
    label, count, first, one = u64(0), u64(0), used, u64(1)
    lefts, ups = bonds[0], bonds[1]
    around, lefts[0] = lefts[0], 0
    for x in range(u64(len(row))):
        left, up, above = u64(lefts[x]), u64(ups[x]), u64(parent[before[x]])
        pairs[count] = label << u64(32) | above
        count += left & up & u64(label != above)
        fresh = ~(left | up)
        label = (label & (left & ~up)) | ((above & up) | (used & fresh))
        row[x] = label
        used += fresh & one
    for new in range(first, used):
        parent[new] = new
    for pair in range(count):
        _join(parent, pairs[pair] >> u64(32), pairs[pair] & u64(0xFFFFFFFF))
    if around:
        _join(parent, row[0], row[-1])
    return used


@inline
def _join(parent: Array, one: Any, other: Any) -> None:
    """Two steps nearly always reach a cluster's first label, so the loop is seldom entered."""
    first, second = parent[parent[one]], parent[parent[other]]
    while (parent[first] != first) | (parent[second] != second):
        parent[first], parent[second] = parent[parent[first]], parent[parent[second]]
        first, second = parent[first], parent[second]
    parent[max(first, second)] = parent[one] = parent[other] = min(first, second)
