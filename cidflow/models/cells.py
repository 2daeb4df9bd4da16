"""Cell lists for a periodic square, in which moving one disk costs the same whatever their number.

Each cell is a doubly linked list. The nodes are the disks, then one head for each cell, then one
node that ends every list; so linking and unlinking need no branch. The lists are rebuilt from the
positions after a restart, so no result may depend on their order.
"""

from typing import Any

import numpy as np

from cidflow.core.jit import Array, i64, inline, kernel, u64

Cells = tuple[Array, Array, int, float]
"""Each node's successor and predecessor, the cells a side, and the cells per unit length."""


@kernel
def build_cells(positions: Array, side: float) -> Cells:
    """Cells at least 1 wide. A search needs three or more a side."""
    across = int(side)
    nodes = len(positions) + across * across + 1
    cells = (
        np.full(nodes, nodes - 1, np.uint32),
        np.empty(nodes, np.uint32),
        across,
        across / side,
    )
    for disk in range(len(positions)):
        link(cells, positions, u64(disk))
    return cells


@inline
def column_of(cells: Cells, coordinate: float) -> int:
    return min(i64(coordinate * cells[3]), cells[2] - 1)


@inline
def around(cells: Cells, coordinate: float) -> tuple[int, int, int]:
    """The column, or row, that holds a coordinate, between its two neighbours."""
    middle, last = column_of(cells, coordinate), cells[2] - 1
    return middle - 1 if middle else last, middle, middle + 1 if middle < last else 0


@inline
def first_in(cells: Cells, disks: int, row: int, column: int) -> Any:
    """The first node of a cell; it is a disk if it is below `disks`."""
    return u64(cells[0][u64(disks + row * cells[2] + column)])


@inline
def link(cells: Cells, positions: Array, disk: Any) -> None:
    following, preceding, across, _ = cells
    row, column = column_of(cells, positions[disk, 1]), column_of(cells, positions[disk, 0])
    head = u64(len(positions) + row * across + column)
    first = following[head]
    following[disk], preceding[disk] = first, head
    following[head] = preceding[first] = disk


@inline
def unlink(cells: Cells, disk: Any) -> None:
    following, preceding, _, _ = cells
    after, before = following[disk], preceding[disk]
    following[before], preceding[after] = after, before


@inline
def wrapped(coordinate: float, side: float) -> float:
    """Back into [0, side), from less than one side outside it."""
    coordinate += side if coordinate < 0 else 0.0
    return coordinate - side if coordinate >= side else coordinate


@inline
def overlap(positions: Array, one: Any, other: Any, side: float) -> bool:
    """Whether two disks of diameter 1 overlap, across the edges too."""
    dx = abs(positions[one, 0] - positions[other, 0])
    dy = abs(positions[one, 1] - positions[other, 1])
    dx, dy = min(dx, side - dx), min(dy, side - dy)
    return dx * dx + dy * dy < 1
