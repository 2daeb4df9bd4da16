"""The layout in which the entropy estimator's kernel reads a lattice.

The lattice is padded on every side and flattened. A neighbour of any site is then at a fixed offset
from it, and the kernel needs no test for edges.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cidflow.core.typing import Array
from cidflow.measure.estimators.neighbourhoods import earlier_offsets

NEAREST_NEIGHBOURS = 40
"""The number of a site's neighbours, ranked by distance, that the kernel reads."""
FRONT_NEIGHBOURS = 26
"""The number of a site's neighbours along the front that the kernel reads."""

# A block has this many sites, or fewer if the lattice would otherwise have too few blocks.
_MAX_BLOCK_SIZE = 64
_MIN_BLOCKS = 16
# Sites this near an edge lack neighbours. The model learns from them, but they are not scored.
_UNSCORED_MARGIN = 3


@dataclass(frozen=True)
class PaddedLattice:
    """A lattice that is padded, flattened, and cut into blocks of consecutive sites in C order."""

    labels: Array
    """The flat, padded lattice. The padding has a label that no site has."""
    positions: Array
    """The index in `labels` of each site."""
    is_scored: Array
    """Whether each site is far enough from the edges to count toward the entropy."""
    block_size: int
    """The number of sites in each block; the last may have fewer."""
    scored_per_block: Array
    """The number of scored sites in each block."""
    nearest_offsets: Array
    """The offsets in `labels` of a site's earlier neighbours, ranked by distance."""
    front_offsets: Array
    """The offsets in `labels` of a site's earlier neighbours along the front."""

    @classmethod
    def from_lattice(cls, lattice: Array, symbol_count: int) -> "PaddedLattice":
        """Lay out a lattice whose labels are less than `symbol_count`, which labels the padding."""
        nearest, front = _neighbour_offsets(lattice.ndim)
        padding = abs(np.vstack([nearest, front])).max(axis=0)
        padded = np.pad(
            lattice.astype(np.uint16),
            [(width, width) for width in padding],
            constant_values=symbol_count,
        )
        strides = np.array(padded.strides) // padded.itemsize

        positions = np.zeros(lattice.shape, np.int64)
        is_scored = np.ones(lattice.shape, bool)
        for axis, coordinates in enumerate(np.ix_(*map(np.arange, lattice.shape))):
            positions += (coordinates + padding[axis]) * strides[axis]
            side = lattice.shape[axis]
            margin = min(_UNSCORED_MARGIN, side // 8)
            is_scored &= coordinates >= margin
            if axis > 0:  # Along the first axis, no earlier neighbour lies beyond the far edge.
                is_scored &= coordinates < side - margin

        block_size = max(1, min(_MAX_BLOCK_SIZE, lattice.size // _MIN_BLOCKS))
        block_starts = np.arange(0, lattice.size, block_size)
        return cls(
            labels=padded.ravel(),
            positions=positions.ravel(),
            is_scored=is_scored.ravel(),
            block_size=block_size,
            scored_per_block=np.add.reduceat(is_scored.ravel(), block_starts, dtype=np.int64),
            nearest_offsets=nearest @ strides,
            front_offsets=front @ strides,
        )


@functools.cache
def _neighbour_offsets(ndim: int) -> tuple[Array, Array]:
    """Return the neighbours by distance and those along the front, with a row for each offset."""
    by_distance, front = earlier_offsets(ndim, radius=NEAREST_NEIGHBOURS if ndim <= 2 else 4)
    return np.array(by_distance[:NEAREST_NEIGHBOURS]), np.array(front[:FRONT_NEIGHBOURS])
