"""The q-state Potts ferromagnet, sampled with the Swendsen–Wang cluster algorithm.

In a cycle, each pair of equal neighbours is bonded with probability 1 − exp(−1 / T), and every
cluster of bonded sites then takes a new state at random.
"""

from typing import ClassVar, Literal, Self

import numpy as np
import pydantic

from cidflow.core import correctly_rounded
from cidflow.core.jit import inline, kernel, u64
from cidflow.core.typing import Array
from cidflow.models.base import MAX_STEPS, Model, Snapshot, State
from cidflow.models.fields import Field
from cidflow.models.streams import Words, below, draw, load, save, uniforms


class Potts(Model):
    """The q-state Potts ferromagnet on a periodic square lattice, with Swendsen–Wang updates.

    Each site is in one of `q` states, and each pair of equal nearest neighbours has the energy −J.
    In one update, each such pair is bonded with probability 1 − exp(−1 / T), and every cluster of
    bonded sites takes a new state at random. The transition is at T = 1 / ln(1 + √q). It is
    continuous up to q = 4, and of first order above.

    There is no warm-up, so leave the early times out of equilibrium averages.

    Parameters
    ----------
    size : int, default 128
        The side of the lattice, in sites, from 2 to 16384.
    q : int, default 3
        The number of states, from 2 to 127.
    start : {"mixed", "ordered", "random"}, default "mixed"
        The state at time 0. A mixed start is half ordered and half random, so that either phase
        can grow from the first cycle. After the other starts, a new phase has to nucleate.

    Notes
    -----
    - Kind: ``"potts"``.
    - Control: ``temperature``, T in units of J/k_B, above 0.
    - Unit of time: the cycle, which is one update of every cluster.
    - Observables: ``energy``, per site in units of J, and ``magnetization``, which is
      (q f − 1) / (q − 1) if a fraction f of the sites is in the most common state.
    - Snapshot: ``grid``, the state of each site, from 0 to q − 1.

    References
    ----------
    R. H. Swendsen and J.-S. Wang, Phys. Rev. Lett. 58, 86 (1987).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Potts(size=64, q=8)
    >>> model.shape
    (64, 64)
    >>> sweep = cidflow.Sweep(model, temperature=[0.7, 0.745, 0.8], time=[200, 400])
    >>> results = cidflow.run(sweep, "potts.zarr")  # doctest: +SKIP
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
        ordered_rows = {"mixed": self.size // 2, "ordered": self.size, "random": 0}[self.start]
        spins[:ordered_rows] = 0
        bond_probability = -correctly_rounded.expm1(-1 / value)
        bond_threshold = round(bond_probability * 2**32)  # for comparison with 32 random bits
        return State({"spins": spins, "bond": np.array([bond_threshold])}, stream)

    def advance(self, state: State, until: float, budget: int) -> bool:
        cycles_due = int(min(until, MAX_STEPS)) - state.moves
        cycles = min(cycles_due, max(1, budget // self.size**2))
        spins, bond_threshold = state.arrays["spins"], state.arrays["bond"][0]
        _swendsen_wang(spins, self.q, bond_threshold, state.stream, cycles)
        state.moves += cycles
        state.clock = float(state.moves)
        return cycles == cycles_due

    def snapshot(self, state: State) -> Snapshot:
        spins = state.arrays["spins"]
        equal_pairs = sum(np.count_nonzero(spins == np.roll(spins, 1, axis)) for axis in (0, 1))
        largest_fraction = np.bincount(spins.ravel()).max() / spins.size
        observables = {
            "energy": float(-equal_pairs / spins.size),
            "magnetization": float((self.q * largest_fraction - 1) / (self.q - 1)),
        }
        return Snapshot({"grid": spins.copy()}, observables)


@kernel
def _swendsen_wang(lattice: Array, q: int, bond_threshold: int, stream: Array, cycles: int) -> None:
    """Apply `cycles` Swendsen–Wang updates to the lattice, in place.

    The clusters are found row by row, as in the Hoshen–Kopelman algorithm. Each site gets a
    provisional label, and the union-find forest `parent` merges the labels of one cluster. A
    label's parent is never greater than the label itself.
    """
    side = len(lattice)
    words = load(stream)
    labels = np.zeros((side, side), np.uint32)
    bonds = np.empty((2, side), np.uint32)
    parent = np.zeros(side * side, np.uint32)
    new_states = np.empty(side * side, np.int8)  # by label
    random_bits = np.empty(side, np.uint64)
    merges = np.empty(side + 1, np.uint64)
    boundary_bonds = bonds[1]
    for _ in range(cycles):
        n_labels = u64(0)
        for y in range(side):
            words = _fill_random_bits(random_bits, words)
            _place_bonds(lattice[y], lattice[y - 1], random_bits, u64(bond_threshold), bonds)
            if not y:  # The bonds from the first row to the last must wait for the last's labels.
                boundary_bonds = bonds[1].copy()
                bonds[1] = 0
            n_labels = _label_row(labels[y], labels[y - 1], bonds, parent, n_labels, merges)
        for x in np.flatnonzero(boundary_bonds):
            _union(parent, labels[0, x], labels[-1, x])

        # A root keeps the state that it draws. Any other label copies the state of its parent,
        # which comes earlier and so is already final.
        for label in range(n_labels):
            bits, words = draw(words)
            new_states[label] = below(bits, q)
            new_states[label] = new_states[parent[label]]
        spins, site_labels = lattice.ravel(), labels.ravel()
        for site in range(u64(len(spins))):
            spins[site] = new_states[site_labels[site]]
    save(stream, words)


@kernel
def _fill_random_bits(out: Array, words: Words) -> Words:
    """Fill `out` with 64-bit draws, and return the generator's new state.

    This is a separate kernel so that the generator's words stay in registers.
    """
    for x in range(u64(len(out))):
        out[x], words = draw(words)
    return words


@inline
def _place_bonds(
    row: Array, previous_row: Array, random_bits: Array, threshold: np.uint64, bonds: Array
) -> None:
    """Decide the bonds of one row, using 32 random bits for each.

    ``bonds[0]`` receives each site's bond to its left neighbour, and ``bonds[1]`` its bond to the
    previous row. A bond is a mask with all bits set, and the absence of one is 0.
    """
    draws = random_bits.view(np.uint32)
    left, up, side = bonds[0], bonds[1], u64(len(row))
    left[0] = -((row[0] == row[-1]) & (draws[0] < threshold))
    for x in range(u64(1), side):
        left[x] = -((row[x] == row[x - u64(1)]) & (draws[x] < threshold))
    for x in range(side):
        up[x] = -((row[x] == previous_row[x]) & (draws[side + x] < threshold))


@inline
def _label_row(
    labels: Array,
    previous_labels: Array,
    bonds: Array,
    parent: Array,
    n_labels: np.uint64,
    merges: Array,
) -> np.uint64:
    """Give each site of a row the label of a neighbour that it is bonded to, or else a new label.

    The bonds are random, so the main loop selects with bit masks rather than with branches. Only a
    site that is bonded to two different labels requires a union. Those few pairs of labels are
    collected in the scratch array `merges`, and united afterwards. Returns the new `n_labels`.
    """
    label = u64(0)
    n_merges = u64(0)
    first_new_label = n_labels
    left_bonds, up_bonds = bonds[0], bonds[1]
    boundary_bond = left_bonds[0]  # from the first site to the last, which has no label yet
    left_bonds[0] = 0
    for x in range(u64(len(labels))):
        left, up = u64(left_bonds[x]), u64(up_bonds[x])
        label_above = u64(parent[previous_labels[x]])
        merges[n_merges] = label << u64(32) | label_above
        n_merges += left & up & u64(label != label_above)
        unbonded = ~(left | up)
        label = (label & (left & ~up)) | ((label_above & up) | (n_labels & unbonded))
        labels[x] = label
        n_labels += unbonded & u64(1)
    for new_label in range(first_new_label, n_labels):
        parent[new_label] = new_label
    for i in range(n_merges):
        _union(parent, merges[i] >> u64(32), merges[i] & u64(0xFFFFFFFF))
    if boundary_bond:
        _union(parent, labels[0], labels[-1])
    return n_labels


@inline
def _union(parent: Array, label_a: np.uint64, label_b: np.uint64) -> None:
    """Merge the clusters of two labels, under the smaller of their two roots.

    Two steps up the forest nearly always reach a root, so the loop is seldom entered.
    """
    root_a, root_b = parent[parent[label_a]], parent[parent[label_b]]
    while (parent[root_a] != root_a) | (parent[root_b] != root_b):
        parent[root_a], parent[root_b] = parent[parent[root_a]], parent[parent[root_b]]
        root_a, root_b = parent[root_a], parent[root_b]
    parent[max(root_a, root_b)] = parent[label_a] = parent[label_b] = min(root_a, root_b)
