"""Context-tree weighting over a site's neighbours."""

import functools
import itertools
from typing import Any

import numpy as np

from cidflow.core import correctly_rounded, portable_math
from cidflow.core.correctly_rounded import LN2
from cidflow.core.errors import InputError
from cidflow.core.jit import Array, i64, inline, kernel, leading_zeros, u64
from cidflow.core.portable_math import scalar_log_gamma, scalar_logaddexp
from cidflow.measure.estimators.base import Estimate, by_first_appearance

MAX_SYMBOLS = 256

Offsets = tuple[tuple[int, ...], ...]
_TABULATED = 256
_DENSE = 2  # the most entries a site in a table of all contexts
_MEMO_BITS = 11


def estimate(labels: Array, alphabet: int, scan: str) -> Estimate:
    """The code length of an adaptive model that predicts each site from those before it.

    Parsing: none, and `scan` plays no part. Sites are coded in raster order. A site's context is
    its nearest neighbours that are already coded, never across an edge, up to about log2 L bits of
    them. Each context predicts from its own counts so far, and all depths of context are mixed by
    context-tree weighting (Willems, Shtarkov and Tjalkens, IEEE Trans. Inf. Theory 41, 653, 1995).
    ``cid_raw`` is −log2 of the probability of the whole lattice, over the sites: a true code length
    for a decoder that knows the shape and the symbols.

    Normalisation: none, as fair coins give 1.
    """
    lattice, symbols = by_first_appearance(labels, alphabet)
    if symbols > MAX_SYMBOLS:
        raise InputError(
            f"the context estimator takes {MAX_SYMBOLS} symbols at most, got {symbols}; "
            "quantize more coarsely, or use lz77"
        )
    raw = code_bits(lattice, symbols) / lattice.size
    return Estimate(raw, raw)


def code_bits(lattice: Array, symbols: int) -> float:
    """−log2 of the probability of a lattice of labels below `symbols`."""
    lattice, bits = lattice.squeeze().astype(np.uint8, "C"), (symbols - 1).bit_length()
    depth = max(2, min(max(lattice.size.bit_length() - 2, 8), 24) // bits)
    logs, tables = [], _tables(symbols)
    for offsets in _neighbourhoods(lattice.ndim, depth):
        keys = _keys(lattice, offsets, bits)
        if 1 << bits * (depth + 1) <= _DENSE * lattice.size:
            logs.append(_from_table(keys, depth, bits, symbols, tables))
        else:
            keys.sort()
            logs.append(_from_sorted(keys, depth, bits, symbols, tables))
    total = functools.reduce(portable_math.logaddexp, np.array(logs)[:, None])
    return (correctly_rounded.log(len(logs)) - float(total[0])) / LN2


@functools.cache
def _neighbourhoods(ndim: int, depth: int) -> set[Offsets]:
    """Two orders in which to take earlier sites, which are mixed at the price of one bit.

    One is by distance. The other keeps to the front of the coded region, which is all that matters
    where only nearest neighbours interact, and so reaches much further.
    """
    reach = depth if ndim <= 2 else 3
    cube = itertools.product(range(-reach, reach + 1), repeat=ndim)
    earlier = [offset for offset in cube if offset < (0,) * ndim]
    earlier.sort(key=lambda offset: (sum(step * step for step in offset), [-s for s in offset]))
    front = [offset for offset in earlier if ndim == 1 or offset >= (-1,) + (0,) * (ndim - 1)]
    return {tuple(earlier[:depth]), tuple(front[:depth])}


def _keys(lattice: Array, offsets: Offsets, bits: int) -> Array:
    """For each site, its neighbours' symbols, the nearest highest, and then its own."""
    # Beyond an edge stands a copy of the nearest coded neighbour, or 0 for the very first site.
    stand_in = np.zeros_like(lattice)
    for axis in range(lattice.ndim):
        _shift(lattice, tuple(-(other == axis) for other in range(lattice.ndim)), stand_in)
    keys, shifted = np.zeros(lattice.shape, np.uint32), np.empty_like(lattice)
    every = (*offsets, (0,) * lattice.ndim)
    for first in range(0, len(every), 8 // bits):  # A byte at a time moves less memory.
        group, byte = every[first : first + 8 // bits], np.zeros_like(lattice)
        for offset in group:
            shifted[...] = stand_in
            byte *= np.uint8((1 << bits) % 256)
            byte |= _shift(lattice, offset, shifted)
        keys <<= bits * len(group)
        keys |= byte
    return keys.ravel()


def _shift(lattice: Array, offset: tuple[int, ...], out: Array) -> Array:
    """Set ``out[i] = lattice[i + offset]`` wherever that lies inside."""
    spans = [(step, max(side - abs(step), 0)) for step, side in zip(offset, out.shape, strict=True)]
    target = tuple(slice(max(-step, 0), max(-step, 0) + span) for step, span in spans)
    out[target] = lattice[tuple(slice(max(step, 0), max(step, 0) + span) for step, span in spans)]
    return out


@kernel
def _from_table(keys: Array, depth: int, bits: int, symbols: int, tables: Any) -> float:
    """The natural log of the weighted probability, level by level from the counts of all contexts.

    The product of a context's successive predictions depends only on its final counts. So nothing
    need be coded site by site.
    """
    counts = np.zeros(1 << bits * (depth + 1), np.uint32)
    for key in keys:
        counts[key] += 1
    weighted = np.empty(1 << bits * depth)
    if symbols == 2:  # With constants, the loops unroll.
        return _by_levels(counts, weighted, depth, 1, 2, tables)
    return _by_levels(counts, weighted, depth, bits, symbols, tables)


@inline
def _by_levels(
    counts: Array, weighted: Array, depth: int, bits: int, symbols: int, tables: Any
) -> float:
    nodes, width = u64(len(weighted)), u64(1) << u64(bits)
    for node in range(nodes):
        weighted[node] = _own(counts, node * width, symbols, tables)[0]
    for _ in range(depth):  # Each level takes the place of the one below it.
        nodes >>= u64(bits)
        for node in range(nodes):
            first, below = node * width, 0.0
            for symbol in range(u64(symbols)):
                total = np.uint32(0)
                for child in range(first, first + u64(symbols)):
                    total += counts[child * width + symbol]
                counts[first + symbol] = total
                below += weighted[first + symbol]
            own, count = _own(counts, first, symbols, tables)
            weighted[node] = _mixed(own, below, tables) if count > 1 else own
    return weighted[0]


@kernel
def _from_sorted(keys: Array, depth: int, bits: int, symbols: int, tables: Any) -> float:
    """The same where most contexts never occur.

    Sorted keys visit the tree depth first, and a node is settled when its last key has passed.
    """
    counts, below = np.zeros((depth + 1) * symbols, np.uint32), np.zeros(depth + 1)
    weighted = 0.0
    for i in range(len(keys)):
        counts[depth * symbols + (keys[i] & (1 << bits) - 1)] += 1
        shared = -1  # the deepest node that the next key also passes through
        if i + 1 < len(keys):
            differing = 64 - i64(leading_zeros(u64(keys[i] ^ keys[i + 1]) >> u64(bits)))
            shared = depth - (differing + bits - 1) // bits if differing else depth
        for level in range(depth, shared, -1):
            weighted, count = _own(counts, u64(level * symbols), symbols, tables)
            for entry in range(level * symbols, (level + 1) * symbols):
                if level:
                    counts[entry - symbols] += counts[entry]
                counts[entry] = 0
            if level < depth and count > 1:
                weighted = _mixed(weighted, below[level], tables)
            below[level] = 0.0
            if level:
                below[level - 1] += weighted
    return weighted


def _tables(symbols: int) -> tuple[Array, Array, Array, float]:
    """The logs of rising factorials and of factorials, the memo of `_mixed`, and log Γ(prior)."""
    prior = 1 / symbols  # Krichevsky and Trofimov's 1/2, for two symbols
    log_gammas = portable_math.log_gamma(np.arange(_TABULATED), prior)
    factorial = portable_math.log_gamma(np.arange(_TABULATED), 1.0)
    return log_gammas - log_gammas[0], factorial, np.ones((1 << _MEMO_BITS, 3)), log_gammas[0]


@inline
def _own(counts: Array, first: Any, symbols: int, tables: Any) -> tuple[float, int]:
    """The log of the probability that one context gives its sites, and their number."""
    rising, factorial, _, log_gamma_of_prior = tables
    prior, own, total = 1 / symbols, 0.0, u64(0)
    for entry in range(first, first + u64(symbols)):
        n = counts[entry]
        own += rising[n] if n < _TABULATED else scalar_log_gamma(n + prior) - log_gamma_of_prior
        total += n
    return own - (factorial[total] if total < _TABULATED else scalar_log_gamma(total + 1.0)), total


@inline
def _mixed(own: float, below: float, tables: Any) -> float:
    """Small subtrees are much alike, so the last results are remembered."""
    memo, word = (
        tables[2],
        np.float64(own).view(np.uint64) + u64(3) * np.float64(below).view(np.uint64),
    )
    slot = word * u64(0x9E3779B97F4A7C15) >> u64(64 - _MEMO_BITS)
    if memo[slot, 0] != own or memo[slot, 1] != below:
        memo[slot, 0], memo[slot, 1] = own, below
        memo[slot, 2] = scalar_logaddexp(own, below) - LN2
    return memo[slot, 2]
