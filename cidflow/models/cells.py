"""Cell lists for disks of diameter 1 in a periodic square, updated in constant time per move.

The box is divided into square cells, and each cell is a doubly linked list of the disks in it. The
nodes are numbered: first the disks, then one head node for each cell, and last a sentinel that ends
every list. The heads and the sentinel let `link` and `unlink` work without a branch.

The lists are rebuilt from the positions after a restart, so no result may depend on the order of
the disks within a cell.
"""

from typing import NamedTuple

import numpy as np

from cidflow.core.jit import i64, inline, kernel, u64
from cidflow.core.typing import Array


class CellList(NamedTuple):
    """The linked lists of all cells."""

    successor: Array
    """The next node after each node."""
    predecessor: Array
    """The node before each disk."""
    per_side: int
    """The number of cells along a side of the box."""
    per_length: float
    """The number of cells per unit length."""


@kernel
def build_cells(positions: Array, side: float) -> CellList:
    """Put the disks into cells that are at least 1 wide.

    A search of the neighbouring cells needs three cells a side, so `side` must be at least 3.
    """
    per_side = int(side)
    nodes = len(positions) + per_side * per_side + 1
    sentinel = nodes - 1
    cells = CellList(
        successor=np.full(nodes, sentinel, np.uint32),
        predecessor=np.empty(nodes, np.uint32),
        per_side=per_side,
        per_length=per_side / side,
    )
    for disk in range(len(positions)):
        link(cells, positions, u64(disk))
    return cells


@inline
def cell_index(cells: CellList, coordinate: float) -> int:
    """Return the column that holds an x coordinate, or the row that holds a y coordinate."""
    return min(i64(coordinate * cells.per_length), cells.per_side - 1)


@inline
def nearby_indices(cells: CellList, coordinate: float) -> tuple[int, int, int]:
    """Return the previous, own and next column (or row) of a coordinate, wrapping around."""
    index = cell_index(cells, coordinate)
    last = cells.per_side - 1
    previous = index - 1 if index else last
    following = index + 1 if index < last else 0
    return previous, index, following


@inline
def first_node(cells: CellList, n_disks: int, row: int, column: int) -> np.uint64:
    """Return the first node in a cell. It is a disk if it is below `n_disks`, else the sentinel."""
    return u64(cells.successor[u64(n_disks + row * cells.per_side + column)])


@inline
def link(cells: CellList, positions: Array, disk: np.uint64) -> None:
    """Insert a disk at the front of the cell that holds its position."""
    row = cell_index(cells, positions[disk, 1])
    column = cell_index(cells, positions[disk, 0])
    head = u64(len(positions) + row * cells.per_side + column)
    first = cells.successor[head]
    cells.successor[disk] = first
    cells.predecessor[disk] = head
    cells.successor[head] = disk
    cells.predecessor[first] = disk


@inline
def unlink(cells: CellList, disk: np.uint64) -> None:
    """Remove a disk from its cell."""
    after, before = cells.successor[disk], cells.predecessor[disk]
    cells.successor[before] = after
    cells.predecessor[after] = before


@inline
def wrapped(coordinate: float, side: float) -> float:
    """Wrap a coordinate into [0, side). It must lie less than one side outside that interval."""
    coordinate += side if coordinate < 0 else 0.0
    return coordinate - side if coordinate >= side else coordinate


@inline
def overlap(positions: Array, disk: np.uint64, other: np.uint64, side: float) -> bool:
    """Return whether the nearest periodic images of two disks of diameter 1 overlap."""
    dx = abs(positions[disk, 0] - positions[other, 0])
    dy = abs(positions[disk, 1] - positions[other, 1])
    dx, dy = min(dx, side - dx), min(dy, side - dy)
    return dx * dx + dy * dy < 1
