"""LZ77 from an index of roughly sorted suffixes: the fast path.

The longest earlier match of a suffix is with one of its two neighbours in sorted order among the
earlier suffixes. Each neighbour lies in the suffix's own bucket, or else in the nearest occupied
bucket on that side. So a position costs one insertion, and only a factor's start costs a search,
of three short lists and a comparison of machine words for each entry.
"""

import threading
from typing import Any

import numpy as np

from cidflow.core.jit import (
    MASK_WIDTH,
    Array,
    i64,
    inline,
    kernel,
    leading_zeros,
    nonzero_mask,
    prefetch,
    u64,
)
from cidflow.measure.lz77.buckets import Code, encode_suffixes
from cidflow.measure.lz77.packing import pack, pack_into, word_at

_LOOKAHEAD = 48  # Buckets are fetched from memory this many positions before they are needed.

# Work is counted in about nanoseconds. A search may spend what the sites and factors before it
# have earned, so a hopeless input shows early, when giving up has wasted little.
_CANDIDATE_WORK = 8
_ADVANCE_PER_SITE = 2
_EARNED_PER_SITE = 6
_EARNED_PER_FACTOR = 24 * _CANDIDATE_WORK

_KEPT_WORDS = 2**23
_kept = threading.local()


def parse(
    labels: Array,
    alphabet: int,
    factors: Array,
    extra: int = 0,
    budget: int | None = None,
    known: int = 0,
) -> int | None:
    """Count the factors, and write (source, length) into as many rows as `factors` has.

    Returns None if the buckets are so crowded that the work outgrows its opening `budget`.
    If the first sites are `known`, only the rest is parsed, and only into parts of those.
    """
    sites = len(labels)
    packed, bits = pack(labels, alphabet)
    code = Code.fit(labels, packed, bits, alphabet)
    buckets = _buckets(sites, code)
    memory = _scratch(sites + _LOOKAHEAD + buckets + 2 * MASK_WIDTH)
    memory[sites:] = 0
    links, heads = memory[: sites + _LOOKAHEAD], memory[sites + _LOOKAHEAD :]
    code.assign(labels, buckets, links)
    if budget is None:
        budget = _ADVANCE_PER_SITE * sites + 2**14
    count = _parse(
        packed, bits.bit_length() - 1, sites, heads, links, factors, extra, budget, known
    )
    return count if count >= 0 else None


def count_rows(rows: Array, alphabet: int) -> Array:
    """The factors of each of many short sequences, under one code; -1 where the index gave up."""
    labels = rows.ravel()
    code = Code.fit(labels, *pack(labels, alphabet), alphabet)
    log_bits, buckets = code.bits.bit_length() - 1, _buckets(rows.shape[1], code)
    return _count_rows(rows, code.table, log_bits, code.order, buckets)


@kernel
def _count_rows(rows: Array, table: Array, log_bits: int, order: int, buckets: int) -> Array:
    sites, bits, counts = rows.shape[1], 1 << log_bits, np.empty(len(rows), np.int64)
    packed, factors = np.zeros(sites * bits // 64 + 3, np.uint64), np.empty((0, 2), np.int32)
    links = np.zeros(sites + _LOOKAHEAD, np.uint32)
    heads = np.empty(buckets + 2 * MASK_WIDTH, np.uint32)
    for n in range(len(rows)):
        heads[:] = 0
        pack_into(rows[n], bits, packed)
        encode_suffixes(rows[n], table, bits, order, buckets, links)
        counts[n] = _parse(
            packed, log_bits, sites, heads, links, factors, i64(0), 64 * sites + 2**16, i64(0)
        )
    return counts


def _buckets(sites: int, code: Code) -> int:
    """Fewer make insertions cheaper and searches dearer, and low entropy has few searches."""
    return int(sites * min(max(2 * code.entropy, 1 / 16), 7 / 8)) + 1


def _scratch(words: int) -> Array:
    """Each thread keeps its index's memory, as fresh pages would add a third to the time."""
    if words > _KEPT_WORDS:
        return np.empty(words, np.uint32)
    if len(getattr(_kept, "memory", ())) < words:
        _kept.memory = np.empty(words, np.uint32)
    return _kept.memory[:words]


@kernel
def _parse(
    packed: Array,
    log_bits: int,
    sites: int,
    heads: Array,
    links: Array,
    factors: Array,
    extra: int,
    work: int,
    known: int,
) -> int:
    # A bucket is a linked list. links[i] holds the bucket of position i until i is inserted, and
    # the next entry of its list afterwards. An entry is 4 * position + 2, plus 1 if the list goes
    # on: knowing that spares a cache miss at the end of each list.
    heads[:MASK_WIDTH] = heads[-MASK_WIDTH:] = 2  # Position 0 fences both ends.
    buckets = heads[MASK_WIDTH:]
    pending = np.zeros(4, np.uint64)  # a ring of the entries still to be tried
    scale, one = u64(log_bits), u64(1)
    start, end, count = u64(0), u64(max(known, 1)), i64(not known)
    indexed = u64(known if known else sites)
    if len(factors):
        factors[0, 0], factors[0, 1] = -1, 0

    while end < u64(sites):
        for position in range(start, min(end, indexed)):
            prefetch(buckets, u64(links[position + u64(_LOOKAHEAD)]))
            bucket = links[position]
            head = buckets[bucket]
            links[position] = head
            buckets[bucket] = (position << u64(2)) | u64(2) | u64(head != 0)
        start = end

        home = u64(links[start]) + u64(MASK_WIDTH)
        below, above = _occupied_around(heads, home)
        work -= i64(above - below) // MASK_WIDTH
        pending[0], pending[1], pending[2] = heads[below], heads[above], heads[home]
        tried, queued = u64(0), u64(2) + u64(heads[home] != 0)

        # One loop serves all three lists, so the processor mispredicts one ending, not three.
        here, rest = start << scale, (u64(sites) - start) << scale
        ours, source, longest = word_at(packed, here), u64(0), u64(0)  # in bits
        while tried < queued:
            entry = pending[tried & u64(3)]
            position, more = entry >> u64(2), entry & one
            pending[queued & u64(3)] = links[position * more]
            tried, queued = tried + one, queued + more
            matched = leading_zeros(ours ^ word_at(packed, position << scale))
            if matched == u64(64):
                matched, words = _long_match(packed, here, position << scale, longest, rest)
                work -= words + _CANDIDATE_WORK
                if work < 0:
                    return -1
                if matched >= rest:
                    queued = tried
            source = position if matched > longest else source
            longest = max(longest, matched)

        length = min(longest, rest) >> scale
        if count < len(factors):
            factors[count, 0], factors[count, 1] = i64(source) if length else -1, length
        count += 1
        end = start + max(length + u64(extra), one)
        work += _EARNED_PER_FACTOR + _EARNED_PER_SITE * i64(length) - _CANDIDATE_WORK * i64(tried)
        if work < 0 and end < u64(sites):
            return -1
    return count


@inline
def _occupied_around(heads: Array, home: Any) -> tuple[Any, Any]:
    """The nearest occupied buckets below and above `home`."""
    width, one = u64(MASK_WIDTH), u64(1)
    low, high = home - width, home + one
    while nonzero_mask(heads, low) == 0:
        low -= width
    while nonzero_mask(heads, high) == 0:
        high += width
    upward = nonzero_mask(heads, high)
    below = low + u64(63) - leading_zeros(nonzero_mask(heads, low))
    return below, high + u64(63) - leading_zeros(upward & ~(upward - one))


@inline
def _long_match(packed: Array, here: Any, there: Any, longest: Any, rest: Any) -> tuple[Any, int]:
    """The bits that agree, given that 64 do, or 0 if no more than `longest`; and the words read."""
    if u64(128) <= longest < rest:  # A rival must agree where the best match ended: look there.
        probe = longest - u64(63)
        if word_at(packed, here + probe) != word_at(packed, there + probe):
            return u64(0), 1
    matched, differ = u64(0), u64(0)
    while differ == 0 and matched + u64(64) < rest:
        matched += u64(64)
        differ = word_at(packed, here + matched) ^ word_at(packed, there + matched)
    return matched + leading_zeros(differ), i64(matched >> u64(6))
