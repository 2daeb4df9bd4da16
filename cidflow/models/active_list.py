"""Fast random picks from a list of active sites, for the rejection-free lattice kernels.

Each move changes the length of the list. If a pick were scaled by that length, the processor would
have to finish one move before it could start on the next. A pick is therefore drawn below a
*bound*, which is the length rounded up to six significant binary digits. It is drawn again in the
roughly 1% of cases where it falls past the end of the list.

The bound seldom changes, so it is a constant in a kernel's inner loop. The processor can then
overlap successive moves, and the kernel can look ahead in its random stream to prefetch the sites
that it is about to pick.
"""

import numpy as np

from cidflow.core.jit import inline, leading_zeros, u64
from cidflow.core.typing import Array
from cidflow.models.streams import Words, draw

# How many draws ahead of the current move a kernel prefetches.
_LOOKAHEAD_DRAWS = 6


def padded_copy(active: Array, sites: int) -> Array:
    """Copy the list into a buffer that has room for all `sites` and some padding.

    The padding keeps every pick below the bound, and one write past the end of the list, inside
    the buffer. The bound exceeds the length by at most 1/32.
    """
    buffer = np.zeros(sites + sites // 32 + 2, np.uint32)
    buffer[: len(active)] = active
    return buffer


@inline
def pick_bound(length: np.uint64) -> tuple[np.uint64, np.uint64]:
    """Return ``(bound, span)`` for a list of this length.

    The bound is the same for every length in ``(bound - span, bound]``. In unsigned arithmetic, the
    single comparison ``bound - length < span`` tests both ends of that interval.
    """
    span = u64(1) << (u64(58) - leading_zeros((length - u64(1)) | u64(32)))
    bound = ((length - u64(1)) | (span - u64(1))) + u64(1)
    return bound, span


@inline
def look_ahead(words: Words) -> Words:
    """Return the state that the random generator will have a few draws from now."""
    for _ in range(_LOOKAHEAD_DRAWS):
        _, words = draw(words)
    return words
