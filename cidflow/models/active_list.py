"""Picking from a list of active sites, for the rejection-free lattice kernels.

A move changes the length of the list, so a pick that was scaled by that length would have to wait
for the move before it. A pick is therefore drawn below the length rounded up to six binary digits,
and drawn again in the 1% or so of cases where it is past the end. The rounded length seldom
changes, so it is constant in a kernel's inner loop. The processor can then overlap its moves,
and the kernel can look ahead in its random stream to fetch the sites that it will need.
"""

from typing import Any

import numpy as np

from cidflow.core.jit import Array, inline, leading_zeros, u64
from cidflow.models.streams import Words, draw

_LOOKAHEAD = 6


def with_room(active: Array, sites: int) -> Array:
    """A copy of the list in a buffer that any pick, and one write past the end, stays inside."""
    buffer = np.zeros(sites + sites // 32 + 2, np.uint32)
    buffer[: len(active)] = active
    return buffer


@inline
def rounded_up(length: Any) -> tuple[Any, Any]:
    """The bound for picks, and the number of lengths up to it that share this bound."""
    step = u64(1) << (u64(58) - leading_zeros((length - u64(1)) | u64(32)))
    return ((length - u64(1)) | (step - u64(1))) + u64(1), step


@inline
def look_ahead(words: Words) -> Words:
    """The stream as it will be a few draws from now."""
    for _ in range(_LOOKAHEAD):
        words = draw(words)[1]
    return words
