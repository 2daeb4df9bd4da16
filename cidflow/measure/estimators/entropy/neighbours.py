"""A lattice laid out for the kernel: padded, cut into blocks, with its neighbours' offsets."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from cidflow.core.jit import Array

NEIGHBOURS = 40
FRONT = 26

_BLOCK = 64
_LEAST_BLOCKS = 16
_MARGIN = 3  # Sites this near an edge lack neighbours, and are learnt from but not scored.


@dataclass(frozen=True)
class Frame:
    symbols: Array
    """Flat, and padded with a symbol of its own."""
    places: Array
    """Of each site of the lattice in `symbols`."""
    inner: Array
    """Whether each site is scored."""
    block: int
    scored: Array
    """How many sites are, in each block."""
    near: Array
    front: Array
    """The offsets of earlier sites: by distance, and along the front of the region before."""


def frame_of(lattice: Array, symbols: int) -> Frame:
    near, front = _offsets(lattice.ndim)
    reach = abs(np.vstack([near, front])).max(axis=0)
    padded = np.pad(lattice.astype(np.uint16), [(r, r) for r in reach], constant_values=symbols)
    strides = np.array(padded.strides) // padded.itemsize
    places, inner = np.zeros(lattice.shape, np.int64), np.ones(lattice.shape, bool)
    for axis, along in enumerate(np.ix_(*map(np.arange, lattice.shape))):
        places += (along + reach[axis]) * strides[axis]
        margin = min(_MARGIN, along.size // 8)
        inner &= (along >= margin) & (along < along.size - margin * (axis > 0))
    block = max(1, min(_BLOCK, lattice.size // _LEAST_BLOCKS))
    scored = np.add.reduceat(inner.ravel(), np.arange(0, lattice.size, block), dtype=np.int64)
    return Frame(
        padded.ravel(),
        places.ravel(),
        inner.ravel(),
        block,
        scored,
        near @ strides,
        front @ strides,
    )


@functools.cache
def _offsets(ndim: int) -> tuple[Array, Array]:
    """The front is all that matters where only nearest neighbours interact, and reaches further."""
    reach = NEIGHBOURS if ndim <= 2 else 4
    cube = itertools.product(range(-reach, reach + 1), repeat=ndim)
    earlier = [offset for offset in cube if offset < (0,) * ndim]
    earlier.sort(key=lambda offset: (sum(step * step for step in offset), [-s for s in offset]))
    front = [offset for offset in earlier if ndim == 1 or offset >= (-1,) + (0,) * (ndim - 1)]
    return np.array(earlier[:NEIGHBOURS]), np.array(front[:FRONT])
