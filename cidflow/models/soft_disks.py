"""Neighbour lists and forces for soft disks of diameter 2 in a periodic square, as `Abp` uses.

Two disks at a distance r < 2 repel with the force 2 − r, and have the energy (2 − r)² / 2. The
caller multiplies both by its spring constant. `sort_by_cell` groups the disks by cell, `list_pairs`
builds a Verlet list from the sorted disks, and `add_forces` evaluates the forces on that list.
"""

import math

import numpy as np

from cidflow.core.jit import add_pair, i64, inline, kernel, subtract_pair, u64
from cidflow.core.typing import Array

DIAMETER = 2.0
"""The diameter of a disk. The unit of length is the radius."""

# How many pairs `add_forces` processes at a time, in a buffer that stays in the cache.
_PAIRS_PER_BLOCK = 64


@kernel
def sort_by_cell(positions: Array, side: float, cutoff: float) -> tuple[Array, Array]:
    """Sort the disks into square cells at least `cutoff` wide, with a stable counting sort.

    Returns ``(order, starts)``. Cells are numbered row by row, and the disks in cell c are
    ``order[starts[c] : starts[c + 1]]``.
    """
    # A dilute system gets wider cells, so that there are only about four cells per disk.
    per_side = min(int(side / cutoff), 3 + 2 * int(np.sqrt(len(positions))))
    cell_of_disk = np.empty(len(positions), np.uint32)
    # Cell c is counted at c + 2. After the running sum, entry c + 1 is the start of cell c, and
    # serves as its write cursor. Filling the cell moves that entry to the start of cell c + 1.
    starts = np.zeros(per_side * per_side + 2, np.uint32)
    for i in range(len(positions)):
        column = min(int(positions[i, 0] * (per_side / side)), per_side - 1)
        row = min(int(positions[i, 1] * (per_side / side)), per_side - 1)
        cell_of_disk[i] = row * per_side + column
        starts[cell_of_disk[i] + u64(2)] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    order = np.empty(len(positions), np.uint32)
    for i in range(len(positions)):
        order[starts[cell_of_disk[i] + u64(1)]] = i
        starts[cell_of_disk[i] + u64(1)] += 1
    return order, starts[:-1]


@kernel
def list_pairs(positions: Array, starts: Array, side: float, cutoff: float) -> Array:
    """Return one row (i, j) for each pair of disks that are closer than `cutoff`.

    The positions must be sorted by cell, and `starts` is from `sort_by_cell`. To list each pair
    once, a disk is compared only with the later disks of its own cell, with the cell to its right,
    and with the three cells in the row above.
    """
    per_side = i64(np.rint(np.sqrt(len(starts) - 1)))
    pairs = np.empty((4 * len(positions) + 16, 2), np.uint32)
    n_pairs = u64(0)
    for row in range(per_side):
        # The numbers of the first cell in this row and in the row above.
        this_row, next_row = row * per_side, (row + 1) % per_side * per_side
        for column in range(per_side):
            left, right = max(column - 1, 0), min(column + 1, per_side - 1)
            # Adjacent cells of a row are one range of disks. A cell on the other side of the
            # periodic boundary needs a range of its own, which is empty for inner columns.
            above = starts[next_row + left], starts[next_row + right + 1]
            wrap_above = wrap_right = above[0], above[0]
            if column == 0 or column == per_side - 1:
                opposite = per_side - 1 - column
                wrap_above = starts[next_row + opposite], starts[next_row + opposite + 1]
                if column:
                    wrap_right = starts[this_row], starts[this_row + 1]
            for i in range(starts[this_row + column], starts[this_row + column + 1]):
                if i64(n_pairs) + len(positions) >= len(pairs):
                    pairs = np.concatenate((pairs, pairs))  # Double the capacity.
                later = np.uint32(i + 1), starts[this_row + right + 1]
                n_pairs = _append_pairs(positions, side, cutoff, i, later, pairs, n_pairs)
                n_pairs = _append_pairs(positions, side, cutoff, i, above, pairs, n_pairs)
                n_pairs = _append_pairs(positions, side, cutoff, i, wrap_above, pairs, n_pairs)
                n_pairs = _append_pairs(positions, side, cutoff, i, wrap_right, pairs, n_pairs)
    return pairs[:n_pairs]


@inline
def _append_pairs(
    positions: Array,
    side: float,
    cutoff: float,
    i: int,
    candidates: tuple[np.uint32, np.uint32],
    pairs: Array,
    n_pairs: np.uint64,
) -> np.uint64:
    """Append (i, j) for each close disk j in ``range(*candidates)``, and return the new `n_pairs`.

    To avoid a branch, every candidate is written, and only a close one is counted.
    """
    for j in range(u64(candidates[0]), u64(candidates[1])):
        dx, dy = abs(positions[i, 0] - positions[j, 0]), abs(positions[i, 1] - positions[j, 1])
        dx, dy = min(dx, side - dx), min(dy, side - dy)
        pairs[n_pairs, 0], pairs[n_pairs, 1] = i, j
        n_pairs += u64(dx * dx + dy * dy < cutoff * cutoff)
    return n_pairs


@kernel
def add_forces(positions: Array, pairs: Array, side: float, forces: Array) -> None:
    """Add the repulsion of each listed pair to `forces`, for a spring constant of 1.

    Each block of pairs passes through three loops, so that the square roots can be vectorised.
    """
    flat_positions, flat_forces, flat_pairs = positions.ravel(), forces.ravel(), pairs.ravel()
    vectors = np.empty(2 * _PAIRS_PER_BLOCK)
    one, two = u64(1), u64(2)
    for first in range(0, len(pairs), _PAIRS_PER_BLOCK):
        block = flat_pairs[2 * first : 2 * (first + _PAIRS_PER_BLOCK)]
        n_pairs = u64(len(block) // 2)
        # Gather the separation of each pair.
        for n in range(n_pairs):
            i, j = block[two * n], block[two * n + one]
            subtract_pair(vectors, n, flat_positions, i, flat_positions, j)
        # Replace each separation with the force. The 1e-300 avoids a division by zero.
        for n in range(n_pairs):
            x, y = vectors[two * n], vectors[two * n + one]
            x, y = x - side * np.rint(x * (1 / side)), y - side * np.rint(y * (1 / side))
            force_per_length = DIAMETER / np.sqrt(x * x + y * y + 1e-300) - 1
            force_per_length = force_per_length if force_per_length > 0 else 0.0
            vectors[two * n], vectors[two * n + one] = force_per_length * x, force_per_length * y
        # Scatter the forces to both disks.
        for n in range(n_pairs):
            i, j = block[two * n], block[two * n + one]
            add_pair(flat_forces, i, flat_forces, i, vectors, n)
            subtract_pair(flat_forces, j, flat_forces, j, vectors, n)


def energy_and_forces(positions: Array, side: float) -> tuple[float, Array]:
    """Return the total energy and the force on each disk, for a spring constant of 1.

    The positions must lie inside the box, and need not be sorted.
    """
    order, starts = sort_by_cell(positions, side, DIAMETER)
    pairs = order[list_pairs(positions[order], starts, side, DIAMETER)]
    forces = np.zeros_like(positions)
    add_forces(positions, pairs, side, forces)
    separations = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    separations -= side * np.rint(separations / side)
    overlaps = DIAMETER - np.sqrt((separations**2).sum(axis=1))
    return math.fsum(overlaps**2) / 2, forces
