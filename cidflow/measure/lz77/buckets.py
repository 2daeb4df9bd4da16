"""Sort the suffixes of a sequence roughly, into evenly filled buckets, in one pass.

A suffix's bucket is the leading bits of its arithmetic code under a Markov model of the sequence.
An arithmetic code keeps lexicographic order whatever the model, so a poor model costs time and
never exactness. A good one spreads the suffixes evenly even at low entropy, where buckets named
by a fixed number of symbols would be crowded.
"""

import numpy as np

from cidflow._jit import Array, kernel, u64

_ONE = 2**32 - 1  # Probabilities are 32-bit fractions, so a product fits a machine word.
_MAX_GRAM_BITS = 12  # The model's table then stays in the fastest caches.
_SAMPLES = 2**15
_PSEUDOCOUNT = 0.02


def assign(
    labels: Array, packed: Array, bits: int, alphabet: int, buckets: int, out: Array
) -> None:
    """Write each suffix's bucket to `out`. A smaller suffix never gets a larger bucket.

    The sequence counts as followed by zeros for ever, as it is in `packed`.
    """
    gram_bits = min(_MAX_GRAM_BITS, len(labels).bit_length() - 7)
    order = max(gram_bits // bits - 1, 0)
    if order:
        counts = _sample_grams(packed, len(labels), bits, order)
    else:
        counts = np.bincount(labels, minlength=alphabet).astype(np.float64)
    table = _code_table(counts, 1 << bits if order else alphabet, alphabet)
    _encode_suffixes(labels, table, bits, order, buckets, out)


@kernel
def _sample_grams(packed: Array, sites: int, bits: int, order: int) -> Array:
    """Count words of ``order + 1`` symbols, at all offsets of evenly spaced machine words."""
    gram_bits = bits * (order + 1)
    counts = np.zeros(1 << gram_bits)
    for word in packed[: sites * bits // 64 + 1 : max(1, sites // _SAMPLES)]:
        for shift in range(0, 64 - gram_bits + 1, bits):
            counts[(word << u64(shift)) >> u64(64 - gram_bits)] += 1
    return counts


@kernel
def _code_table(counts: Array, row: int, alphabet: int) -> Array:
    """Each gram's interval (start, width): given its first symbols, then among all grams.

    Widths are rounded down and starts are their sums, so intervals never overlap.
    """
    table = np.zeros((len(counts), 4), np.uint32)
    total = counts.sum() + _PSEUDOCOUNT * alphabet * (len(counts) // row)
    joint_start = 0
    for first in range(0, len(counts), row):
        context_total = counts[first : first + alphabet].sum() + _PSEUDOCOUNT * alphabet
        start = 0
        for gram in range(first, first + alphabet):
            weight = (counts[gram] + _PSEUDOCOUNT) * _ONE
            width, joint_width = int(weight / context_total), int(weight / total)
            table[gram, 0], table[gram, 1] = start, width
            table[gram, 2], table[gram, 3] = joint_start, joint_width
            start += width
            joint_start += joint_width
    return table


@kernel
def _encode_suffixes(
    labels: Array, table: Array, bits: int, order: int, buckets: int, out: Array
) -> None:
    # Backward, because each suffix's code is the next one's, scaled into one interval.
    gram = tail = u64(0)
    for back in range(len(labels)):
        i = u64(len(labels) - 1 - back)
        gram = (gram >> u64(bits)) | (u64(labels[i]) << u64(bits * order))
        code = table[gram, 2] + ((table[gram, 3] * tail) >> u64(32))
        tail = table[gram, 0] + ((table[gram, 1] * tail) >> u64(32))
        out[i] = (code * u64(buckets)) >> u64(32)
