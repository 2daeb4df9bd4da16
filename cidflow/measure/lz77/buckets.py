"""An approximate sort of the suffixes of a sequence into evenly filled buckets, in one pass.

An arithmetic code maps a text to a number in [0, 1). The first symbol selects an interval whose
width is the symbol's probability, the second selects a part of that interval, and so on. As the
intervals are in the order of their symbols, a smaller text never gets a larger number. The bucket
of a suffix is its number times the number of buckets, rounded down.

The probabilities come from a Markov model that is fitted to the sequence. The code keeps
lexicographic order whatever the model, so a poor model costs time and never exactness. A good one
spreads the suffixes evenly even at low entropy, where buckets that were named by a fixed number of
symbols would be crowded.

A *gram* is ``order + 1`` consecutive symbols, read as one integer with the first symbol highest.
"""

from dataclasses import dataclass

import numpy as np

from cidflow.core.jit import kernel, u64
from cidflow.core.portable_math import scalar_log2
from cidflow.core.typing import Array

# The probability 1 in fixed point. With 32 bits, the product of two probabilities fits a word.
_FIXED_POINT_ONE = 2**32 - 1
# The most bits in a gram. The model's table then stays in the processor's caches.
_MAX_GRAM_BITS = 16
# The model is fitted to one packed word in this many.
_SAMPLE_STRIDE = 7
# Added to each count, so that a gram that the sample missed still has an interval.
_PSEUDOCOUNT = 0.02


@dataclass(frozen=True)
class ArithmeticCode:
    """An arithmetic code in which a symbol's probability depends on the symbols before it."""

    bits: int
    """The bits for each packed symbol."""
    order: int
    """The number of earlier symbols on which the probability depends."""
    table: Array
    """Four numbers for each gram; see `_build_intervals`."""
    entropy: float
    """The entropy of the model, in bits per symbol."""

    @classmethod
    def fit(cls, labels: Array, packed: Array, bits: int, alphabet: int) -> "ArithmeticCode":
        """Fit the model to a sequence, given as symbol numbers and as `packing.pack` gives it."""
        # A short sequence gets a low order, so that there are at least 256 sites for each gram.
        gram_bits = min(_MAX_GRAM_BITS, len(labels).bit_length() - 9)
        order = max(gram_bits // bits - 1, 0)
        if order:
            sampled_words = packed[: len(labels) * bits // 64 + 1 : _SAMPLE_STRIDE]
            counts = _count_grams(sampled_words, bits, order)
            grams_per_context = 1 << bits
        else:
            counts = np.bincount(labels, minlength=alphabet)
            grams_per_context = alphabet
        table, entropy = _build_intervals(counts, grams_per_context, alphabet)
        return cls(bits=bits, order=order, table=table, entropy=entropy)

    def assign_buckets(self, labels: Array, bucket_count: int, out: Array) -> None:
        """Write each suffix's bucket to `out`. A smaller suffix never gets a larger bucket.

        The sequence counts as followed by zeros for ever, as it is when packed.
        """
        encode_suffixes(labels, self.table, self.bits, self.order, bucket_count, out)


@kernel
def _count_grams(words: Array, bits: int, order: int) -> Array:
    """Count the grams that lie wholly within one of these packed words."""
    gram_bits = bits * (order + 1)
    counts = np.zeros(1 << gram_bits, np.int64)
    for word in words:
        for shift in range(0, 64 - gram_bits + 1, bits):
            counts[(word << u64(shift)) >> u64(64 - gram_bits)] += 1
    return counts


@kernel
def _build_intervals(counts: Array, grams_per_context: int, alphabet: int) -> tuple[Array, float]:
    """Turn the counts of grams into the intervals of an arithmetic code.

    Widths are rounded down and starts are sums of widths, so intervals never overlap.

    Returns
    -------
    table
        Four fixed-point numbers for each gram. The first two are the start and the width of the
        *conditional* interval: that of the gram's last symbol, given the others. The last two are
        those of the *joint* interval: that of the whole gram, among all grams.
    entropy
        The entropy of the last symbol given the others, in bits.
    """
    table = np.zeros(4 * len(counts), np.uint32)
    total = counts.sum() + _PSEUDOCOUNT * alphabet * (len(counts) // grams_per_context)
    joint_start = 0
    entropy = 0.0
    for first_gram in range(0, len(counts), grams_per_context):
        context_total = counts[first_gram : first_gram + alphabet].sum() + _PSEUDOCOUNT * alphabet
        start = 0
        for gram in range(first_gram, first_gram + alphabet):
            weight = counts[gram] + _PSEUDOCOUNT
            width = int(weight / context_total * _FIXED_POINT_ONE)
            joint_width = int(weight / total * _FIXED_POINT_ONE)
            table[4 * gram] = start
            table[4 * gram + 1] = width
            table[4 * gram + 2] = joint_start
            table[4 * gram + 3] = joint_width
            start += width
            joint_start += joint_width
            if counts[gram]:
                entropy -= weight / total * scalar_log2(weight / context_total)
    return table, entropy


@kernel
def encode_suffixes(
    labels: Array, table: Array, bits: int, order: int, bucket_count: int, out: Array
) -> None:
    """Write each suffix's bucket to `out`. This is the kernel of `ArithmeticCode.assign_buckets`.

    The code of a suffix is the code of all that follows its first gram, the *tail*, scaled into
    that gram's joint interval. Scaling the tail into the gram's conditional interval instead gives
    the tail of the suffix that starts one position earlier. So one backward pass codes them all.
    """
    entry = u64(0)  # the index in `table` of the gram at position i: four times the gram
    tail = u64(0)
    symbol_bits = u64(bits)
    first_symbol_shift = u64(bits * order + 2)
    fraction_bits = u64(32)
    i = u64(len(labels))
    while i:
        i -= u64(1)
        # Drop the last symbol of the gram, and put the symbol at position i in front.
        entry = ((entry >> symbol_bits) & ~u64(3)) | (u64(labels[i]) << first_symbol_shift)
        code = table[entry + u64(2)] + ((table[entry + u64(3)] * tail) >> fraction_bits)
        tail = table[entry] + ((table[entry + u64(1)] * tail) >> fraction_bits)
        out[i] = (code * u64(bucket_count)) >> fraction_bits
