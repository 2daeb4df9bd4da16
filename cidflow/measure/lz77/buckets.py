"""Sort the suffixes of a sequence roughly, into evenly filled buckets, in one pass.

A suffix's bucket is the leading bits of its arithmetic code under a Markov model of the sequence.
An arithmetic code keeps lexicographic order whatever the model, so a poor model costs time and
never exactness. A good one spreads the suffixes evenly even at low entropy, where buckets named
by a fixed number of symbols would be crowded.
"""

from dataclasses import dataclass

import numpy as np

from cidflow.core.jit import Array, kernel, u64
from cidflow.core.portable_math import scalar_log2

_ONE = 2**32 - 1  # Probabilities are 32-bit fractions, so a product fits a machine word.
_MAX_GRAM_BITS = 16  # The model's table then stays in the caches.
_STRIDE = 7  # The model is fitted to one machine word in so many.
_PSEUDOCOUNT = 0.02


@dataclass(frozen=True)
class Code:
    """An arithmetic code in which each symbol's odds depend on the `order` symbols before it."""

    bits: int
    order: int
    table: Array
    entropy: float
    """Bits a symbol, as the code sees them."""

    @classmethod
    def fit(cls, labels: Array, packed: Array, bits: int, alphabet: int) -> "Code":
        gram_bits = min(_MAX_GRAM_BITS, len(labels).bit_length() - 9)
        order = max(gram_bits // bits - 1, 0)
        if order:
            counts = _sample_grams(packed[: len(labels) * bits // 64 + 1 : _STRIDE], bits, order)
        else:
            counts = np.bincount(labels, minlength=alphabet)
        return cls(bits, order, *_intervals(counts, 1 << bits if order else alphabet, alphabet))

    def assign(self, labels: Array, buckets: int, out: Array) -> None:
        """Write each suffix's bucket to `out`. A smaller suffix never gets a larger bucket.

        The sequence counts as followed by zeros for ever, as it is when packed.
        """
        encode_suffixes(labels, self.table, self.bits, self.order, buckets, out)


@kernel
def _sample_grams(words: Array, bits: int, order: int) -> Array:
    """Count words of ``order + 1`` symbols, at all offsets of some machine words."""
    gram_bits = bits * (order + 1)
    counts = np.zeros(1 << gram_bits, np.int64)
    for word in words:
        for shift in range(0, 64 - gram_bits + 1, bits):
            counts[(word << u64(shift)) >> u64(64 - gram_bits)] += 1
    return counts


@kernel
def _intervals(counts: Array, row: int, alphabet: int) -> tuple[Array, float]:
    """Each gram's (start, width) given its first symbols, then among all grams; and the entropy.

    Widths are rounded down and starts are their sums, so intervals never overlap.
    """
    table = np.zeros(4 * len(counts), np.uint32)
    total = counts.sum() + _PSEUDOCOUNT * alphabet * (len(counts) // row)
    joint_start, entropy = 0, 0.0
    for first in range(0, len(counts), row):
        context_total = counts[first : first + alphabet].sum() + _PSEUDOCOUNT * alphabet
        start = 0
        for gram in range(first, first + alphabet):
            weight = counts[gram] + _PSEUDOCOUNT
            width, joint_width = int(weight / context_total * _ONE), int(weight / total * _ONE)
            table[4 * gram], table[4 * gram + 1] = start, width
            table[4 * gram + 2], table[4 * gram + 3] = joint_start, joint_width
            start += width
            joint_start += joint_width
            if counts[gram]:
                entropy -= weight / total * scalar_log2(weight / context_total)
    return table, entropy


@kernel
def encode_suffixes(
    labels: Array, table: Array, bits: int, order: int, buckets: int, out: Array
) -> None:
    # Backward, because each suffix's code is the next one's, scaled into one interval.
    entry = tail = u64(0)  # The entry is the gram's place in the table.
    shift, lift, half = u64(bits), u64(bits * order + 2), u64(32)
    i = u64(len(labels))
    while i:
        i -= u64(1)
        entry = ((entry >> shift) & ~u64(3)) | (u64(labels[i]) << lift)
        code = table[entry + u64(2)] + ((table[entry + u64(3)] * tail) >> half)
        tail = table[entry] + ((table[entry + u64(1)] * tail) >> half)
        out[i] = (code * u64(buckets)) >> half
