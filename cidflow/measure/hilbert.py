"""Skilling's Hilbert curve (AIP Conf. Proc. 707, 381, 2004) through a box of any shape.

A cube in d dimensions has 2^d children of half its side. The curve visits them in Gray-code order,
so that consecutive children share a face. Inside each child it is the same curve again, reflected
and with its axes exchanged. There are few such *orientations*, so `_transition_tables` lists once,
for each of them, where each child lies and which orientation the curve has inside it.

The curve is then a depth-first traversal of the smallest power-of-two cube that encloses the box.
The traversal never enters a child that lies outside the box, so its cost is proportional to the
number of sites of the box, and not of the enclosing cube.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from cidflow.core.jit import kernel
from cidflow.core.typing import Array


class _Orientation(NamedTuple):
    """The way in which the standard curve is rotated and reflected inside one cube."""

    axes: tuple[tuple[int, int], ...]
    """For each axis of the box: the standard curve's axis that it follows, and 1 if reflected."""
    carry: int
    """The last bit of the curve's index so far, which the Gray code carries to the next level."""


def hilbert_order(shape: tuple[int, ...]) -> Array:
    """Return the C-order flat indices of `shape`, in the order in which the curve visits them.

    >>> hilbert_order((3, 4)).tolist()
    [0, 1, 5, 4, 8, 9, 10, 11, 7, 6, 2, 3]
    """
    sides = np.array(shape[::-1], np.int64)  # The curve's first coordinate is the last axis.
    strides = np.cumprod(sides) // sides
    levels = max(1, (max(shape) - 1).bit_length())
    corners, children = _transition_tables(len(shape))
    order = np.empty(math.prod(shape), np.uint32)
    _traverse(sides, strides, levels, corners, children, order)
    return order


@functools.cache
def _transition_tables(ndim: int) -> tuple[Array, Array]:
    """Tabulate the children of a cube, for every orientation that the curve can have in it.

    Orientations are numbered, with 0 for the whole cube. A child's `digit` is its rank along the
    curve, from 0 to 2^ndim − 1.

    Returns
    -------
    corners
        ``corners[orientation, digit, axis]`` is 0 if the child lies in the lower half of the cube
        along that axis, and 1 if it lies in the upper half.
    children
        ``children[orientation, digit]`` is the orientation inside the child.
    """
    standard = _Orientation(axes=tuple((axis, 0) for axis in range(ndim)), carry=0)
    orientations = [standard]
    numbers = {standard: 0}
    corners, children = [], []
    for orientation in orientations:  # The list grows as new orientations are met.
        for digit in range(2**ndim):
            corner, child = _descend(orientation, digit)
            if child not in numbers:
                numbers[child] = len(orientations)
                orientations.append(child)
            corners.append(corner)
            children.append(numbers[child])
    return np.reshape(corners, (-1, 2**ndim, ndim)), np.reshape(children, (-1, 2**ndim))


def _descend(orientation: _Orientation, digit: int) -> tuple[list[int], _Orientation]:
    """Return the corner of a cube's child number `digit`, and the curve's orientation inside it."""
    ndim = len(orientation.axes)
    gray_code = digit ^ (digit >> 1) ^ (orientation.carry << (ndim - 1))
    bits = [(gray_code >> (ndim - 1 - axis)) & 1 for axis in range(ndim)]

    # Skilling's rule: a set bit reflects the first axis, and a clear bit swaps its axis with it.
    relative = [(axis, 0) for axis in range(ndim)]
    for axis in reversed(range(ndim)):
        if bits[axis]:
            first_axis, reflected = relative[0]
            relative[0] = (first_axis, reflected ^ 1)
        else:
            relative[0], relative[axis] = relative[axis], relative[0]

    corner = [bits[axis] ^ flip for axis, flip in orientation.axes]
    axes = tuple((relative[axis][0], relative[axis][1] ^ flip) for axis, flip in orientation.axes)
    return corner, _Orientation(axes=axes, carry=digit & 1)


@kernel
def _traverse(
    sides: Array, strides: Array, levels: int, corners: Array, children: Array, order: Array
) -> None:
    """Write the flat index of each site of the box to `order`, in the order of the curve."""
    # These three arrays are the stack of the traversal. The children that are visited at `level`
    # have the side 2^level, so level 0 visits single sites.
    origin = np.zeros((levels + 1, len(sides)), np.int64)
    orientation = np.zeros(levels, np.int64)
    next_digit = np.zeros(levels, np.int64)
    level = levels - 1
    visited = 0
    while level < levels:
        digit = next_digit[level]
        if digit == children.shape[1]:  # All children are done: return to the parent.
            level += 1
            continue
        next_digit[level] += 1
        inside = True
        site = 0
        for axis in range(len(sides)):
            corner = origin[level + 1, axis] + (corners[orientation[level], digit, axis] << level)
            origin[level, axis] = corner
            inside &= corner < sides[axis]
            site += corner * strides[axis]
        if inside and level == 0:
            order[visited] = site
            visited += 1
        elif inside:
            orientation[level - 1] = children[orientation[level], digit]
            next_digit[level - 1] = 0
            level -= 1
