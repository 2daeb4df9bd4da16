"""LZ77 from an index of roughly sorted suffixes: the fast path.

The longest earlier match of a suffix is with one of its two neighbours in sorted order among the
earlier suffixes. Each neighbour lies in the suffix's own bucket, or else in the nearest occupied
bucket on that side. So a position costs one insertion, and only a factor's start costs a search,
of a few comparisons between machine words.
"""

import numpy as np

from cidflow._jit import Array, i64, kernel, leading_zeros, prefetch, u64
from cidflow.measure.lz77 import buckets
from cidflow.measure.lz77.packing import pack, word_at

_SITES_PER_BUCKET = 2
_LOOKAHEAD = 48  # Buckets are fetched from memory this many positions before they are needed.

# Work is counted in empty buckets passed. The budget is about a quarter of what the suffix array
# would take, so that giving up is never slower than a suffix array with a full match table.
_CANDIDATE_WORK = 16
_WORD_WORK = 3
_WORK_PER_SITE = 64


def parse(labels: Array, alphabet: int, factors: Array, budget: int | None = None) -> int | None:
    """Count the factors, and write (source, length) into as many rows as `factors` has.

    Returns None if the buckets are so crowded that the work exceeds `budget`.
    """
    sites = len(labels)
    packed, bits = pack(labels, alphabet)
    heads = np.zeros(sites // _SITES_PER_BUCKET + 1, np.uint32)
    links = np.empty(sites + _LOOKAHEAD, np.uint32)
    links[sites:] = 0
    buckets.assign(labels, packed, bits, alphabet, len(heads), links)
    if budget is None:
        budget = _WORK_PER_SITE * sites
    count = _parse(packed, bits.bit_length() - 1, sites, heads, links, factors, budget)
    return count if count >= 0 else None


@kernel
def _parse(
    packed: Array, log_bits: int, sites: int, heads: Array, links: Array, factors: Array, work: int
) -> int:
    # A bucket is a linked list of positions, stored plus one so that 0 ends it. links[i] holds
    # the bucket of position i until i is inserted, and the next entry of its list afterwards.
    scale, one = u64(log_bits), u64(1)
    start, count = u64(0), 0
    while start < u64(sites):
        here, rest = start << scale, (u64(sites) - start) << scale
        first_word = word_at(packed, here)
        source, longest = u64(0), u64(0)  # in bits
        home = bucket = i64(links[start])
        missing_below = missing_above = True

        while True:
            entry = u64(heads[u64(bucket)])
            while entry:
                there = (entry - one) << scale
                entry = u64(links[entry - one])
                work -= _CANDIDATE_WORK
                ours, theirs, matched = first_word, word_at(packed, there), u64(0)
                if ours == theirs:
                    # A rival must agree where the best match ended: try there before reading on.
                    if longest >= u64(128):
                        probe = longest - u64(63)
                        if word_at(packed, here + probe) != word_at(packed, there + probe):
                            continue
                    while ours == theirs and matched + u64(64) < rest:
                        matched += u64(64)
                        ours = word_at(packed, here + matched)
                        theirs = word_at(packed, there + matched)
                        work -= _WORD_WORK
                    if work < 0:
                        return -1
                matched += leading_zeros(ours ^ theirs)
                missing_below &= theirs > ours
                missing_above &= theirs < ours
                source = there if matched > longest else source
                longest = max(longest, matched)
                if longest >= rest:
                    break

            if longest >= rest or not (missing_below or missing_above):
                break
            step = -1 if missing_below else 1
            missing_above &= missing_below
            missing_below = False
            bucket = home + step
            while 0 <= bucket < len(heads) and heads[u64(bucket)] == 0:
                bucket += step
            work -= abs(bucket - home)
            if not 0 <= bucket < len(heads):
                if not missing_above:
                    break
                bucket = home  # Nothing lies below. Reading home again leads on upward.

        if work < 0:
            return -1
        length = min(longest, rest) >> scale
        if count < len(factors):
            factors[count, 0] = i64(source >> scale) if length else -1
            factors[count, 1] = length
        count += 1
        end = start + max(length, one)
        if end < u64(sites):
            for position in range(start, end):
                prefetch(heads, u64(links[position + u64(_LOOKAHEAD)]))
                slot = links[position]
                links[position] = heads[slot]
                heads[slot] = position + one
        start = end
    return count
