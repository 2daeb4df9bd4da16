"""Packing of labels into 64-bit words, so that many symbols can be compared at once.

The first symbol takes the highest bits of the first word. Words therefore compare as the text does,
and the leading zeros of the XOR of two words are the bits for which two texts agree.
"""

from typing import Any

import numpy as np

from cidflow.core.jit import inline, kernel, u64
from cidflow.core.typing import Array

PADDING_WORDS = 3
"""The words after the last full one: a partial word, and zeros that `word_at` may read."""


def pack(labels: Array, alphabet: int) -> tuple[Array, int]:
    """Pack a sequence of labels into 64-bit words.

    Returns the words, followed by zeros, and the number of bits for each symbol. That number is a
    power of two, so no symbol straddles two words.
    """
    bits = next(bits for bits in (1, 2, 4, 8, 16, 32) if alphabet <= 1 << bits)
    packed = np.zeros(len(labels) * bits // 64 + PADDING_WORDS, np.uint64)
    if bits == 1:
        packed_bytes = np.packbits(labels)
        packed.view(np.uint8)[: len(packed_bytes)] = packed_bytes
        return packed.view(">u8").astype(np.uint64), bits
    pack_into(labels, bits, packed)
    return packed, bits


@kernel
def pack_into(labels: Array, bits: int, packed: Array) -> None:
    """Write `labels` to the first words of `packed`, at `bits` bits each."""
    per_word = 64 // bits
    word_count = -(-len(labels) // per_word)  # rounded up
    for index in range(word_count):
        symbols = labels[index * per_word : (index + 1) * per_word]
        word = u64(0)
        for i in range(len(symbols)):
            word |= u64(symbols[i]) << u64(64 - bits * (i + 1))
        packed[index] = word


@inline
def word_at(packed: Array, bit: Any) -> Any:
    """Return the 64 bits that start at bit number `bit`."""
    index = bit >> u64(6)
    shift = bit & u64(63)
    # The second word is shifted in two steps, because a shift by 64 is undefined.
    return (packed[index] << shift) | (packed[index + u64(1)] >> u64(1) >> (u64(63) - shift))
