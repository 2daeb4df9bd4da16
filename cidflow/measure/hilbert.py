"""Skilling's Hilbert curve (AIP Conf. Proc. 707, 381, 2004) through a box of any shape.

The curve visits the 2^d half-size cubes of a cube in Gray-code order, and inside each it is the
same curve, reflected and with its axes exchanged. There are few such orientations, so they are
tabulated, and the curve is a depth-first walk that never enters a cube outside the box.
"""

import functools
import math

import numpy as np

from cidflow.core.jit import Array, kernel

# For each axis of the box, the axis of the standard curve that it follows and whether it is
# reflected; then the last bit of the index so far, which the Gray code carries downward.
_Orientation = tuple[tuple[tuple[int, int], ...], int]


def hilbert_order(shape: tuple[int, ...]) -> Array:
    """The C-order flat indices of `shape`, in the order in which the curve visits them.

    >>> hilbert_order((3, 4)).tolist()
    [0, 1, 5, 4, 8, 9, 10, 11, 7, 6, 2, 3]
    """
    sides = np.array(shape[::-1], np.int64)  # The curve's first coordinate is the last axis.
    strides = np.cumprod(sides) // sides
    order = np.empty(math.prod(shape), np.uint32)
    levels = max(1, (max(shape) - 1).bit_length())
    _walk(sides, strides, levels, *_tables(len(shape)), order)
    return order


def _descend(orientation: _Orientation, digit: int) -> tuple[list[int], _Orientation]:
    """The corner of a cube's child number `digit`, and the curve's orientation inside it."""
    axes, carry = orientation
    ndim = len(axes)
    code = digit ^ (digit >> 1) ^ (carry << (ndim - 1))
    bits = [(code >> (ndim - 1 - axis)) & 1 for axis in range(ndim)]
    inner = [(axis, 0) for axis in range(ndim)]
    for axis in reversed(range(ndim)):
        if bits[axis]:
            inner[0] = (inner[0][0], inner[0][1] ^ 1)
        else:
            inner[0], inner[axis] = inner[axis], inner[0]
    corner = [bits[axis] ^ flip for axis, flip in axes]
    composed = tuple((inner[axis][0], inner[axis][1] ^ flip) for axis, flip in axes)
    return corner, (composed, digit & 1)


@functools.cache
def _tables(ndim: int) -> tuple[Array, Array]:
    """``corners[orientation, digit, axis]`` and ``children[orientation, digit]``."""
    orientations: list[_Orientation] = [(tuple((axis, 0) for axis in range(ndim)), 0)]
    numbers = {orientations[0]: 0}
    corners, children = [], []
    for orientation in orientations:  # grows as new ones are met
        for digit in range(2**ndim):
            corner, child = _descend(orientation, digit)
            if child not in numbers:
                numbers[child] = len(orientations)
                orientations.append(child)
            corners.append(corner)
            children.append(numbers[child])
    return np.reshape(corners, (-1, 2**ndim, ndim)), np.reshape(children, (-1, 2**ndim))


@kernel
def _walk(
    sides: Array, strides: Array, levels: int, corners: Array, children: Array, order: Array
) -> None:
    # One entry a level on the path from the whole cube (levels - 1) down to the sites (0).
    origin = np.zeros((levels + 1, len(sides)), np.int64)
    orientation = np.zeros(levels, np.int64)
    next_digit = np.zeros(levels, np.int64)
    level, visited = levels - 1, 0
    while level < levels:
        digit = next_digit[level]
        if digit == children.shape[1]:
            level += 1
            continue
        next_digit[level] += 1
        inside, site = True, 0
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
