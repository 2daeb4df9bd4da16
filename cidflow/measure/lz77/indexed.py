"""The fast LZ77 parser, which searches an index of approximately sorted suffixes.

Among all earlier suffixes, the longest match of a suffix is with one of its two neighbours in
sorted order. `buckets` assigns each suffix to a bucket in a way that keeps that order. So each
neighbour lies in the suffix's own bucket, or else in the nearest occupied bucket on its side.

The parser repeats three steps:

1. Insert the positions that the last factor covered into their buckets.
2. Find the bucket of the suffix at which the next factor starts, and the nearest occupied bucket
   on each side.
3. Compare the suffix with every entry of those three buckets, 64 bits at a time. The longest match
   is the next factor.

So most positions cost one insertion, and only the start of a factor costs a search.

Many near-copies of one long pattern crowd the buckets, and make the searches slow. The parser
therefore has a work budget, and gives up when that is spent.
"""

import threading
from typing import Any

import numpy as np

from cidflow.core.jit import (
    MASK_WIDTH,
    i64,
    inline,
    kernel,
    leading_zeros,
    nonzero_mask,
    prefetch,
    u64,
)
from cidflow.core.typing import Array
from cidflow.measure.lz77.buckets import ArithmeticCode, encode_suffixes
from cidflow.measure.lz77.packing import PADDING_WORDS, pack, pack_into, word_at

OVER_BUDGET = -1
"""The count that stands for a sequence on which the parser gave up."""

# A bucket is fetched from memory this many positions before it is needed.
_PREFETCH_DISTANCE = 48

# Work is counted in units of about a nanosecond. A search may spend what the sites and factors
# before it have earned, so a hopeless input shows early, when giving up has wasted little.
_WORK_PER_CANDIDATE = 8
_INITIAL_BUDGET_PER_SITE = 2
_BUDGET_EARNED_PER_SITE = 6
_BUDGET_EARNED_PER_FACTOR = 24 * _WORK_PER_CANDIDATE

# Each thread keeps up to this many 32-bit words (32 MiB) of index memory for its next call.
_MAX_CACHED_WORDS = 2**23
_thread_cache = threading.local()


def parse(
    labels: Array,
    alphabet: int,
    factors: Array,
    extra_symbols: int = 0,
    budget: int | None = None,
    reference_length: int = 0,
) -> int | None:
    """Count the factors of a sequence, or return None if the work outgrows the budget.

    Parameters
    ----------
    labels, alphabet
        The sequence, and a number that exceeds all its labels.
    factors
        An array of shape (n, 2), which receives (source, length) for the first n factors.
    extra_symbols
        The number of symbols that each factor takes after its match.
    budget
        The initial work budget, in about nanoseconds. By default it grows with the sequence.
    reference_length
        If not 0, only the sites after the first so many are parsed, with sources among those first.
    """
    sites = len(labels)
    packed, bits = pack(labels, alphabet)
    code = ArithmeticCode.fit(labels, packed, bits, alphabet)
    bucket_count = _choose_bucket_count(sites, code)

    memory = _index_memory(sites + _PREFETCH_DISTANCE + bucket_count + 2 * MASK_WIDTH)
    memory[sites:] = 0
    links = memory[: sites + _PREFETCH_DISTANCE]
    heads = memory[sites + _PREFETCH_DISTANCE :]
    code.assign_buckets(labels, bucket_count, out=links)

    if budget is None:
        budget = _INITIAL_BUDGET_PER_SITE * sites + 2**14
    count = _parse(
        packed=packed,
        log2_bits=bits.bit_length() - 1,
        sites=sites,
        heads=heads,
        links=links,
        factors=factors,
        extra_symbols=extra_symbols,
        budget=budget,
        reference_length=reference_length,
    )
    return None if count == OVER_BUDGET else count


def count_rows(rows: Array, alphabet: int) -> Array:
    """Count the factors of many short sequences, with one arithmetic code for them all.

    A row on which the parser gave up gets `OVER_BUDGET`.
    """
    labels = rows.ravel()
    packed, bits = pack(labels, alphabet)
    code = ArithmeticCode.fit(labels, packed, bits, alphabet)
    bucket_count = _choose_bucket_count(rows.shape[1], code)
    return _count_rows(rows, code.table, bits.bit_length() - 1, code.order, bucket_count)


@kernel
def _count_rows(rows: Array, table: Array, log2_bits: int, order: int, bucket_count: int) -> Array:
    """Pack, index and parse each row in turn, in one set of buffers."""
    sites = rows.shape[1]
    bits = 1 << log2_bits
    counts = np.empty(len(rows), np.int64)
    packed = np.zeros(sites * bits // 64 + PADDING_WORDS, np.uint64)
    no_factors = np.empty((0, 2), np.int32)
    links = np.zeros(sites + _PREFETCH_DISTANCE, np.uint32)
    heads = np.empty(bucket_count + 2 * MASK_WIDTH, np.uint32)
    for row in range(len(rows)):
        heads[:] = 0
        pack_into(rows[row], bits, packed)
        encode_suffixes(rows[row], table, bits, order, bucket_count, links)
        counts[row] = _parse(
            packed=packed,
            log2_bits=log2_bits,
            sites=sites,
            heads=heads,
            links=links,
            factors=no_factors,
            extra_symbols=i64(0),
            budget=64 * sites + 2**16,
            reference_length=i64(0),
        )
    return counts


def _choose_bucket_count(sites: int, code: ArithmeticCode) -> int:
    """Return the number of buckets for a sequence, which is lower at low entropy.

    Fewer buckets make insertions cheaper and searches dearer, and low entropy means few searches.
    """
    buckets_per_site = min(max(2 * code.entropy, 1 / 16), 7 / 8)
    return int(sites * buckets_per_site) + 1


def _index_memory(words: int) -> Array:
    """Return uninitialised memory, reusing this thread's: fresh pages add a third to the time."""
    if words > _MAX_CACHED_WORDS:
        return np.empty(words, np.uint32)
    if len(getattr(_thread_cache, "memory", ())) < words:
        _thread_cache.memory = np.empty(words, np.uint32)
    return _thread_cache.memory[:words]


@kernel
def _parse(
    packed: Array,
    log2_bits: int,
    sites: int,
    heads: Array,
    links: Array,
    factors: Array,
    extra_symbols: int,
    budget: int,
    reference_length: int,
) -> int:
    """Run the three steps of the module's docstring, and return the count or `OVER_BUDGET`.

    Each bucket is a linked list of positions, with the latest first. An *entry* of a list is
    ``4 * position + 2``, plus 1 if the list continues. The 2 tells position 0 from an empty list,
    which is 0, and the 1 spares a cache miss at the end of each list.

    Parameters
    ----------
    packed, log2_bits, sites
        The sequence as `pack` returns it, log2 of the bits for each symbol, and its length.
    heads
        The first entry of each bucket, with `MASK_WIDTH` sentinels at each end. It starts as zeros.
    links
        ``links[i]`` is the bucket of position i until that position is inserted, and the next entry
        of its list afterwards.
    factors, extra_symbols, budget, reference_length
        As for `parse`.
    """
    # The sentinels hold position 0, so that a search for an occupied bucket always ends.
    heads[:MASK_WIDTH] = heads[-MASK_WIDTH:] = 2
    buckets = heads[MASK_WIDTH:]
    queue = np.zeros(4, np.uint64)  # a ring buffer of the entries that are still to be compared
    to_bits = u64(log2_bits)  # Shifting a number of sites left by this gives a number of bits.
    one = u64(1)

    # The last factor spans the sites from `start` to `end`. At first that is the reference, which
    # is not counted, or else the first symbol, which is always new.
    start = u64(0)
    end = u64(max(reference_length, 1))
    count = i64(not reference_length)
    source_limit = u64(reference_length if reference_length else sites)
    if len(factors):
        factors[0, 0] = -1
        factors[0, 1] = 0

    while end < u64(sites):
        # 1. Insert the positions of the last factor.
        for position in range(start, min(end, source_limit)):
            prefetch(buckets, u64(links[position + u64(_PREFETCH_DISTANCE)]))
            bucket = links[position]
            head = buckets[bucket]
            links[position] = head
            buckets[bucket] = (position << u64(2)) | u64(2) | u64(head != 0)
        start = end

        # 2. Queue the first entries of the three buckets. The suffix's own bucket may be empty.
        home = u64(links[start]) + u64(MASK_WIDTH)
        below, above = _nearest_occupied_buckets(heads, home)
        budget -= i64(above - below) // MASK_WIDTH
        queue[0], queue[1], queue[2] = heads[below], heads[above], heads[home]
        compared = u64(0)
        queued = u64(2) + u64(heads[home] != 0)

        # 3. Find the longest match, in bits. One loop serves all three lists, so the processor
        # mispredicts the end of one loop and not of three.
        start_bit = start << to_bits
        remaining = (u64(sites) - start) << to_bits
        first_word = word_at(packed, start_bit)
        source = u64(0)
        longest = u64(0)
        while compared < queued:
            entry = queue[compared & u64(3)]
            position = entry >> u64(2)
            continues = entry & one
            # To avoid a branch, an entry is always written, but counted only if the list continues.
            queue[queued & u64(3)] = links[position * continues]
            compared += one
            queued += continues
            matched = leading_zeros(first_word ^ word_at(packed, position << to_bits))
            if matched == u64(64):
                matched, words_read = _extend_match(
                    packed, start_bit, position << to_bits, longest, remaining
                )
                budget -= words_read + _WORK_PER_CANDIDATE
                if budget < 0:
                    return OVER_BUDGET
                if matched >= remaining:  # No match can be longer, so empty the queue.
                    queued = compared
            source = position if matched > longest else source
            longest = max(longest, matched)

        length = min(longest, remaining) >> to_bits
        if count < len(factors):
            factors[count, 0] = i64(source) if length else -1
            factors[count, 1] = length
        count += 1
        end = start + max(length + u64(extra_symbols), one)
        earned = _BUDGET_EARNED_PER_FACTOR + _BUDGET_EARNED_PER_SITE * i64(length)
        budget += earned - _WORK_PER_CANDIDATE * i64(compared)
        if budget < 0 and end < u64(sites):
            return OVER_BUDGET
    return count


@inline
def _nearest_occupied_buckets(heads: Array, home: Any) -> tuple[Any, Any]:
    """Return the indices in `heads` of the nearest occupied buckets below and above `home`."""
    width = u64(MASK_WIDTH)
    one = u64(1)
    # Step outward, testing `width` buckets at once.
    low = home - width
    high = home + one
    while nonzero_mask(heads, low) == 0:
        low -= width
    while nonzero_mask(heads, high) == 0:
        high += width
    # The nearest are the highest set bit of the lower mask, and the lowest of the upper mask.
    upper_mask = nonzero_mask(heads, high)
    below = low + u64(63) - leading_zeros(nonzero_mask(heads, low))
    above = high + u64(63) - leading_zeros(upper_mask & ~(upper_mask - one))
    return below, above


@inline
def _extend_match(
    packed: Array, start_bit: Any, source_bit: Any, longest: Any, remaining: Any
) -> tuple[Any, int]:
    """Measure a match whose first 64 bits are known to agree.

    Returns the length of the match in bits, and the number of words that were read. The length may
    run past the `remaining` bits of the sequence, and may be given as 0 for a match that cannot
    exceed the `longest` so far.
    """
    if u64(128) <= longest < remaining:
        # A longer match must agree where the longest so far ended, so look there first.
        offset = longest - u64(63)
        if word_at(packed, start_bit + offset) != word_at(packed, source_bit + offset):
            return u64(0), 1
    matched = u64(0)
    difference = u64(0)
    while difference == 0 and matched + u64(64) < remaining:
        matched += u64(64)
        difference = word_at(packed, start_bit + matched) ^ word_at(packed, source_bit + matched)
    return matched + leading_zeros(difference), i64(matched >> u64(6))
