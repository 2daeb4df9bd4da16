"""Symbols packed into machine words, first symbol highest, so that words compare as text does."""

from typing import Any

import numpy as np

from cidflow.core.jit import Array, inline, kernel, u64


def pack(labels: Array, alphabet: int) -> tuple[Array, int]:
    """Return the words, followed by zeros, and the bits a symbol (a power of two)."""
    bits = next(bits for bits in (1, 2, 4, 8, 16, 32) if alphabet <= 1 << bits)
    packed = np.zeros(len(labels) * bits // 64 + 3, np.uint64)
    if bits == 1:
        packed.view(np.uint8)[: -(-len(labels) // 8)] = np.packbits(labels)
        return packed.view(">u8").astype(np.uint64), bits
    pack_into(labels, bits, packed)
    return packed, bits


@kernel
def pack_into(labels: Array, bits: int, packed: Array) -> None:
    per_word = 64 // bits
    for index in range(-(-len(labels) // per_word)):
        symbols = labels[index * per_word : (index + 1) * per_word]
        word = u64(0)
        for i in range(len(symbols)):
            word |= u64(symbols[i]) << u64(64 - bits * (i + 1))
        packed[index] = word


@inline
def word_at(packed: Array, bit: Any) -> Any:
    """The 64 bits that start at bit number `bit`."""
    index, shift = bit >> u64(6), bit & u64(63)
    return (packed[index] << shift) | (packed[index + u64(1)] >> u64(1) >> (u64(63) - shift))
