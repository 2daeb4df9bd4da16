"""Context-tree weighting over a site's neighbours."""

import functools
import itertools
import math

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array, i64, kernel, leading_zeros, u64
from cidflow.measure.estimators.base import Estimate, by_first_appearance

MAX_SYMBOLS = 256

Offsets = tuple[tuple[int, ...], ...]
_TABULATED = 256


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
    lattice, bits = lattice.squeeze().astype(np.uint8), (symbols - 1).bit_length()
    depth = max(2, min(max(lattice.size.bit_length() - 2, 8), 24) // bits)
    logs = []
    for offsets in _neighbourhoods(lattice.ndim, depth):
        keys = _keys(lattice, offsets, bits)
        keys.sort()
        logs.append(_weighted_log(keys, depth, bits, symbols))
    return float(math.log(len(logs)) - np.logaddexp.reduce(logs)) / math.log(2)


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
    keys = np.zeros(lattice.shape, np.uint32)
    for offset in offsets:
        keys |= _shift(lattice, offset, stand_in.copy())
        keys <<= bits
    return (keys | lattice).ravel()


def _shift(lattice: Array, offset: tuple[int, ...], out: Array) -> Array:
    """Set ``out[i] = lattice[i + offset]`` wherever that lies inside."""
    spans = [(step, max(side - abs(step), 0)) for step, side in zip(offset, out.shape, strict=True)]
    target = tuple(slice(max(-step, 0), max(-step, 0) + span) for step, span in spans)
    out[target] = lattice[tuple(slice(max(step, 0), max(step, 0) + span) for step, span in spans)]
    return out


@kernel
def _weighted_log(keys: Array, depth: int, bits: int, symbols: int) -> float:
    """The natural log of the weighted probability, from sorted keys.

    The product of a context's successive predictions depends only on its final counts. So nothing
    need be coded site by site: sorted keys visit the tree depth first, and each node is settled
    when the last of its keys has passed.
    """
    prior = 1 / symbols  # Krichevsky and Trofimov's 1/2, for two symbols
    rising = np.array([math.lgamma(n + prior) - math.lgamma(prior) for n in range(_TABULATED)])
    factorial = np.array([math.lgamma(n + 1.0) for n in range(_TABULATED)])
    counts, below = np.zeros((depth + 1, symbols), np.int64), np.zeros(depth + 1)
    weighted = 0.0
    for i in range(len(keys)):
        counts[depth, keys[i] & (1 << bits) - 1] += 1
        shared = -1  # the deepest node that the next key also passes through
        if i + 1 < len(keys):
            differing = 64 - i64(leading_zeros(u64(keys[i] ^ keys[i + 1]) >> u64(bits)))
            shared = depth - (differing + bits - 1) // bits if differing else depth
        for level in range(depth, shared, -1):
            own, total = 0.0, 0
            for symbol in range(symbols):
                n = counts[level, symbol]
                own += rising[n] if n < _TABULATED else math.lgamma(n + prior) - math.lgamma(prior)
                total, counts[level, symbol] = total + n, 0
                if level:
                    counts[level - 1, symbol] += n
            weighted = own - (factorial[total] if total < _TABULATED else math.lgamma(total + 1.0))
            if level < depth and total > 1:
                weighted = np.logaddexp(weighted, below[level]) - math.log(2)
            below[level] = 0.0
            if level:
                below[level - 1] += weighted
    return weighted
