"""Harmonic repulsion between disks of diameter 2, through Verlet lists over cells."""

import math
from typing import Any

import numpy as np

from cidflow.core.jit import Array, add_pair, i64, inline, kernel, subtract_pair, u64

DIAMETER = 2.0
_BLOCK = 64


@kernel
def sort_by_cell(positions: Array, side: float, reach: float) -> tuple[Array, Array]:
    """The stable order that groups disks by cell, row by row, and where each cell starts in it."""
    across = min(int(side / reach), 3 + 2 * int(np.sqrt(len(positions))))
    cells = np.empty(len(positions), np.uint32)
    starts = np.zeros(across * across + 2, np.uint32)
    for i in range(len(positions)):
        column = min(int(positions[i, 0] * (across / side)), across - 1)
        row = min(int(positions[i, 1] * (across / side)), across - 1)
        cells[i] = row * across + column
        starts[cells[i] + u64(2)] += 1
    for cell in range(2, len(starts)):
        starts[cell] += starts[cell - 1]
    order = np.empty(len(positions), np.uint32)
    for i in range(len(positions)):
        order[starts[cells[i] + u64(1)]] = i
        starts[cells[i] + u64(1)] += 1
    return order, starts[:-1]


@kernel
def list_pairs(positions: Array, starts: Array, side: float, reach: float) -> Array:
    """Each pair closer than `reach`, once, for disks that are sorted by cell."""
    across = i64(np.rint(np.sqrt(len(starts) - 1)))
    pairs, count = np.empty((4 * len(positions) + 16, 2), np.uint32), u64(0)
    for row in range(across):
        here, above = row * across, (row + 1) % across * across
        for column in range(across):
            left, right = max(column - 1, 0), min(column + 1, across - 1)
            # Neighbouring cells of a row are one stretch of disks, except across the seam.
            stretch = starts[above + left], starts[above + right + 1]
            seam_above = seam_here = stretch[0], stretch[0]
            if column == 0 or column == across - 1:
                far = across - 1 - column
                seam_above = starts[above + far], starts[above + far + 1]
                if column:
                    seam_here = starts[here], starts[here + 1]
            for i in range(starts[here + column], starts[here + column + 1]):
                if i64(count) + len(positions) >= len(pairs):
                    pairs = np.concatenate((pairs, pairs))
                onward = np.uint32(i + 1), starts[here + right + 1]
                count = _add_close(positions, side, reach, i, onward, pairs, count)
                count = _add_close(positions, side, reach, i, stretch, pairs, count)
                count = _add_close(positions, side, reach, i, seam_above, pairs, count)
                count = _add_close(positions, side, reach, i, seam_here, pairs, count)
    return pairs[:count]


@inline
def _add_close(
    positions: Array, side: float, reach: float, i: Any, stretch: Any, pairs: Array, count: Any
) -> Any:
    for j in range(u64(stretch[0]), u64(stretch[1])):
        dx, dy = abs(positions[i, 0] - positions[j, 0]), abs(positions[i, 1] - positions[j, 1])
        dx, dy = min(dx, side - dx), min(dy, side - dy)
        pairs[count, 0], pairs[count, 1] = i, j
        count += u64(dx * dx + dy * dy < reach * reach)
    return count


@kernel
def add_forces(positions: Array, pairs: Array, side: float, forces: Array) -> None:
    """Add each pair's repulsion, for a spring constant of 1, to `forces`.

    Gathering, computing and scattering are three loops, so that the square roots vectorise.
    """
    xy, sums, ends = positions.ravel(), forces.ravel(), pairs.ravel()
    gaps, one, two = np.empty(2 * _BLOCK), u64(1), u64(2)
    for first in range(0, len(pairs), _BLOCK):
        block = ends[2 * first : 2 * (first + _BLOCK)]
        size = u64(len(block) // 2)
        for n in range(size):
            subtract_pair(gaps, n, xy, block[two * n], xy, block[two * n + one])
        for n in range(size):
            x, y = gaps[two * n], gaps[two * n + one]
            x, y = x - side * np.rint(x * (1 / side)), y - side * np.rint(y * (1 / side))
            push = DIAMETER / np.sqrt(x * x + y * y + 1e-300) - 1
            push = push if push > 0 else 0.0
            gaps[two * n], gaps[two * n + one] = push * x, push * y
        for n in range(size):
            i, j = block[two * n], block[two * n + one]
            add_pair(sums, i, sums, i, gaps, n)
            subtract_pair(sums, j, sums, j, gaps, n)


def energy_and_forces(positions: Array, side: float) -> tuple[float, Array]:
    """The total energy, and the force on each disk inside the box, for a spring constant of 1."""
    order, starts = sort_by_cell(positions, side, DIAMETER)
    pairs = order[list_pairs(positions[order], starts, side, DIAMETER)]
    forces = np.zeros_like(positions)
    add_forces(positions, pairs, side, forces)
    gaps = positions[pairs[:, 0]] - positions[pairs[:, 1]]
    gaps -= side * np.rint(gaps / side)
    return math.fsum((DIAMETER - np.sqrt((gaps**2).sum(axis=1))) ** 2) / 2, forces
