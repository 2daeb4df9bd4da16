"""The ``context`` estimator: context-tree weighting over a site's neighbours.

The *context* of a site at depth d is the symbols of its first d neighbours among the earlier sites.
Contexts form a tree: the root is the empty context, and each child adds one more neighbour.

Each node could code the sites that have its context by itself, predicting each from the counts so
far. With A symbols, of which symbol a comes n_a times and all together n times, the product of its
predictions is::

    P_local = Π_a [Γ(n_a + 1/A) / Γ(1/A)] / n!

Context-tree weighting gives even odds to stopping at a node and to splitting it::

    P_weighted = P_local                                           at the greatest depth
    P_weighted = (P_local + Π_children P_weighted(child)) / 2      above it

The root's P_weighted is the probability of the lattice. It depends only on the final counts, so
nothing need be coded site by site. `_context_keys` packs each site's context and symbol into one
integer, and a kernel counts those and evaluates the tree from its leaves up: `_weigh_dense_tree` if
a table of all possible contexts is small, and `_weigh_sparse_tree` if not. Inside the kernels, all
probabilities are natural logarithms.
"""

import functools
from typing import Any, NamedTuple

import numpy as np

from cidflow.core import correctly_rounded, portable_math
from cidflow.core.correctly_rounded import LN2
from cidflow.core.errors import InputError
from cidflow.core.jit import i64, inline, kernel, leading_zeros, u64
from cidflow.core.portable_math import scalar_log_gamma, scalar_logaddexp
from cidflow.core.typing import Array
from cidflow.measure.estimators.base import Estimate, relabel_by_first_appearance
from cidflow.measure.estimators.neighbourhoods import Offset, earlier_offsets

MAX_SYMBOLS = 256

# The deepest context has about log2(sites) bits, within these limits. A key has 32 bits, of which
# the site's own symbol takes up to 8.
_MIN_CONTEXT_BITS = 8
_MAX_CONTEXT_BITS = 24
# A table of all possible keys is used if it has at most this many entries for each site.
_MAX_TABLE_ENTRIES_PER_SITE = 2
# For counts below this, log Γ is looked up in a table.
_TABULATED_COUNTS = 256
# The cache of `_log_mean` has 2 to this power entries.
_CACHE_BITS = 11
# 2^64 divided by the golden ratio, for multiplicative hashing.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15


class _Tables(NamedTuple):
    """The lookup tables of the kernels, for a prior count of 1/A for each of A symbols."""

    log_rising_factorial: Array
    """log[Γ(n + 1/A) / Γ(1/A)] for each small count n."""
    log_factorial: Array
    """log n! for each small count n."""
    log_mean_cache: Array
    """Rows of two arguments of `_log_mean` and its result."""
    log_gamma_of_prior: float
    """log Γ(1/A)."""


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """Estimate by the code length of an adaptive model of each site given the sites before it.

    Parsing: none, and `scan` plays no part. Sites are coded in raster order. A site's context is
    its nearest neighbours that are already coded, never across an edge, up to about log2 L bits of
    them. Each context predicts from its own counts so far, and all depths of context are mixed by
    context-tree weighting (Willems, Shtarkov and Tjalkens, IEEE Trans. Inf. Theory 41, 653, 1995).
    ``cid_raw`` is −log2 of the probability of the whole lattice, divided by the number of sites: a
    true code length for a decoder that knows the shape and the symbols.

    Normalisation: none, as fair coins give 1.
    """
    lattice, symbol_count = relabel_by_first_appearance(labels, alphabet)
    if symbol_count > MAX_SYMBOLS:
        raise InputError(
            f"the context estimator takes {MAX_SYMBOLS} symbols at most, got {symbol_count}; "
            "quantize more coarsely, or use lz77"
        )
    bits_per_site = code_bits(lattice, symbol_count) / lattice.size
    return Estimate(cid=bits_per_site, cid_raw=bits_per_site)


def code_bits(lattice: Array, symbol_count: int) -> float:
    """Return −log2 of the probability of a lattice whose labels are less than `symbol_count`."""
    lattice = lattice.squeeze().astype(np.uint8, "C")
    bits = (symbol_count - 1).bit_length()
    context_bits = min(max(lattice.size.bit_length() - 2, _MIN_CONTEXT_BITS), _MAX_CONTEXT_BITS)
    depth = max(2, context_bits // bits)
    possible_keys = 1 << (bits * (depth + 1))
    tables = _build_tables(symbol_count)

    log_probabilities = []
    for offsets in _neighbour_orders(lattice.ndim, depth):
        keys = _context_keys(lattice, offsets, bits)
        if possible_keys <= _MAX_TABLE_ENTRIES_PER_SITE * lattice.size:
            log_probabilities.append(_weigh_dense_tree(keys, depth, bits, symbol_count, tables))
        else:
            keys.sort()
            log_probabilities.append(_weigh_sparse_tree(keys, depth, bits, symbol_count, tables))

    # The mean of two probabilities costs at most one bit more than the better of them.
    log_sum = functools.reduce(portable_math.logaddexp, np.array(log_probabilities)[:, None])
    return (correctly_rounded.log(len(log_probabilities)) - float(log_sum[0])) / LN2


@functools.cache
def _neighbour_orders(ndim: int, depth: int) -> set[tuple[Offset, ...]]:
    """Return the first `depth` neighbours by distance, and along the front if those differ."""
    by_distance, front = earlier_offsets(ndim, radius=depth if ndim <= 2 else 3)
    return {tuple(by_distance[:depth]), tuple(front[:depth])}


def _context_keys(lattice: Array, offsets: tuple[Offset, ...], bits: int) -> Array:
    """Pack each site's context and symbol into one integer, at `bits` bits for each symbol.

    The nearest neighbour takes the highest bits, and the site's own symbol the lowest.
    """
    # A neighbour beyond an edge is replaced by the nearest coded site, or 0 for the very first.
    substitute = np.zeros_like(lattice)
    for axis in range(lattice.ndim):
        one_step_back = tuple(-1 if other == axis else 0 for other in range(lattice.ndim))
        _copy_shifted(lattice, one_step_back, out=substitute)

    keys = np.zeros(lattice.shape, np.uint32)
    neighbours = np.empty_like(lattice)
    key_offsets = (*offsets, (0,) * lattice.ndim)
    # Symbols are first gathered into bytes, which moves less memory than adding each to the keys.
    symbols_per_byte = 8 // bits
    for first in range(0, len(key_offsets), symbols_per_byte):
        group = key_offsets[first : first + symbols_per_byte]
        byte = np.zeros_like(lattice)
        for offset in group:
            neighbours[...] = substitute
            _copy_shifted(lattice, offset, out=neighbours)
            byte *= np.uint8((1 << bits) % 256)  # a left shift by `bits`
            byte |= neighbours
        keys <<= bits * len(group)
        keys |= byte
    return keys.ravel()


def _copy_shifted(lattice: Array, offset: Offset, out: Array) -> None:
    """Set ``out[i] = lattice[i + offset]`` wherever ``i + offset`` lies inside the lattice."""
    sources, targets = [], []
    for step, side in zip(offset, out.shape, strict=True):
        overlap = max(side - abs(step), 0)
        sources.append(slice(max(step, 0), max(step, 0) + overlap))
        targets.append(slice(max(-step, 0), max(-step, 0) + overlap))
    out[tuple(targets)] = lattice[tuple(sources)]


def _build_tables(symbol_count: int) -> _Tables:
    prior = 1 / symbol_count  # For two symbols, this is Krichevsky and Trofimov's 1/2.
    log_gammas = portable_math.log_gamma(np.arange(_TABULATED_COUNTS), prior)
    return _Tables(
        log_rising_factorial=log_gammas - log_gammas[0],
        log_factorial=portable_math.log_gamma(np.arange(_TABULATED_COUNTS), 1.0),
        log_mean_cache=np.ones((1 << _CACHE_BITS, 3)),  # No log probability is 1, so none matches.
        log_gamma_of_prior=log_gammas[0],
    )


@kernel
def _weigh_dense_tree(
    keys: Array, depth: int, bits: int, symbol_count: int, tables: _Tables
) -> float:
    """Return log P_weighted of the root, from a table of the counts of all possible keys."""
    counts = np.zeros(1 << (bits * (depth + 1)), np.uint32)
    for key in keys:
        counts[key] += 1
    weighted = np.empty(1 << (bits * depth))
    if symbol_count == 2:  # With constant arguments, the compiler unrolls the loops.
        return _weigh_levels(counts, weighted, depth, 1, 2, tables)
    return _weigh_levels(counts, weighted, depth, bits, symbol_count, tables)


@inline
def _weigh_levels(
    counts: Array, weighted: Array, depth: int, bits: int, symbol_count: int, tables: _Tables
) -> float:
    """Evaluate the tree one level at a time, from the leaves up, and return the root's value.

    On any level, ``counts[node * width + symbol]`` is a node's count of a symbol, and
    ``weighted[node]`` is its log P_weighted. Its children are numbered from ``node * width``. Each
    level overwrites the start of both arrays, where the level below has already been read.
    """
    node_count = u64(len(weighted))
    width = u64(1) << u64(bits)
    for node in range(node_count):
        weighted[node] = _local_log_probability(counts, node * width, symbol_count, tables)[0]
    for _ in range(depth):
        node_count >>= u64(bits)
        for node in range(node_count):
            first = node * width
            split = 0.0  # the log of the product of the children's P_weighted
            for symbol in range(u64(symbol_count)):
                total = np.uint32(0)
                for child in range(first, first + u64(symbol_count)):
                    total += counts[child * width + symbol]
                counts[first + symbol] = total
                split += weighted[first + symbol]
            local, sites = _local_log_probability(counts, first, symbol_count, tables)
            # With one site or none, splitting gives the same probability as stopping.
            weighted[node] = _log_mean(local, split, tables) if sites > 1 else local
    return weighted[0]


@kernel
def _weigh_sparse_tree(
    keys: Array, depth: int, bits: int, symbol_count: int, tables: _Tables
) -> float:
    """Return log P_weighted of the root from sorted keys, visiting only the contexts that occur.

    Sorted keys traverse the tree depth first, so only the nodes on the path to the current key are
    open, one on each level. When a node's last key has passed, the node is evaluated, and its
    counts and its result are added to its parent's.
    """
    counts = np.zeros((depth + 1) * symbol_count, np.uint32)  # for each level and symbol
    split = np.zeros(depth + 1)  # for each level, the sum of log P_weighted of finished children
    weighted = 0.0
    for i in range(len(keys)):
        counts[depth * symbol_count + (keys[i] & ((1 << bits) - 1))] += 1
        shared_level = -1  # that of the deepest node through which the next key also passes
        if i + 1 < len(keys):
            differing_bits = 64 - i64(leading_zeros(u64(keys[i] ^ keys[i + 1]) >> u64(bits)))
            shared_level = depth - (differing_bits + bits - 1) // bits if differing_bits else depth
        for level in range(depth, shared_level, -1):
            weighted, sites = _local_log_probability(
                counts, u64(level * symbol_count), symbol_count, tables
            )
            for entry in range(level * symbol_count, (level + 1) * symbol_count):
                if level:
                    counts[entry - symbol_count] += counts[entry]
                counts[entry] = 0
            if level < depth and sites > 1:
                weighted = _log_mean(weighted, split[level], tables)
            split[level] = 0.0
            if level:
                split[level - 1] += weighted
    return weighted


@inline
def _local_log_probability(
    counts: Array, first: Any, symbol_count: int, tables: _Tables
) -> tuple[float, int]:
    """Return log P_local, and the number of sites, of the node whose counts start at `first`."""
    log_rising_factorial, log_factorial, _, log_gamma_of_prior = tables
    prior = 1 / symbol_count
    numerator = 0.0
    sites = u64(0)
    for entry in range(first, first + u64(symbol_count)):
        count = counts[entry]
        numerator += (
            log_rising_factorial[count]
            if count < _TABULATED_COUNTS
            else scalar_log_gamma(count + prior) - log_gamma_of_prior
        )
        sites += count
    denominator = (
        log_factorial[sites] if sites < _TABULATED_COUNTS else scalar_log_gamma(sites + 1.0)
    )
    return numerator - denominator, sites


@inline
def _log_mean(local: float, split: float, tables: _Tables) -> float:
    """Return log[(exp(local) + exp(split)) / 2].

    Small subtrees often have the same counts, so recent results are cached by their arguments.
    """
    cache = tables.log_mean_cache
    word = np.float64(local).view(np.uint64) + u64(3) * np.float64(split).view(np.uint64)
    slot = (word * u64(_HASH_MULTIPLIER)) >> u64(64 - _CACHE_BITS)
    if cache[slot, 0] != local or cache[slot, 1] != split:
        cache[slot, 0] = local
        cache[slot, 1] = split
        cache[slot, 2] = scalar_logaddexp(local, split) - LN2
    return cache[slot, 2]
