"""Choosing what a site is predicted from: sites of earlier frames, and earlier sites of its own.

No single site says anything of a rule such as the XOR of four, so whole patches of the frame before
are tried, at every drift within reach. The best is pruned, and then grows a feature at a time.
"""

import itertools
from collections.abc import Callable

import numpy as np

from cidflow.core.jit import Array, kernel, u64
from cidflow.core.portable_math import scalar_log
from cidflow.measure.temporal.trees import prior_of

Feature = tuple[int, ...]
"""An offset in time and in space; or with one number, the axis whose parity is the feature."""

PLACE: Feature = ()
"""Which site it is."""
Cost = Callable[[list[Feature]], float]

REACH = {1: 16, 2: 8, 3: 3, 4: 1}
"""The largest drift that is looked for, in sites a frame along each axis, by dimension."""
MARGIN = 2

_MOST_FEATURES, _SPARE = 16, 3
_SEARCHED = 2**14
_BEYOND_CHANCE = 15  # nats


def choose(
    values: Callable[[Feature], Array],
    symbols: Array,
    reach: tuple[int, ...],
    lags: int,
    *,
    local: bool,
) -> tuple[list[Feature], bool]:
    """`values` gives a feature of the samples that have these `symbols`. `local` allows PLACE.

    Also returns whether sites change together: whether their own frame tells more than the past.
    """
    known: dict[Feature, Array] = {}
    alphabet = max(len(np.unique(symbols)), 2)

    def cost(features: list[Feature], count: int | None = None) -> float:
        keys = np.zeros(len(symbols[:count]), np.uint64)
        for feature in features:
            if feature not in known:
                known[feature] = values(feature)
            _join(keys, known[feature])
        return _code_length(keys, symbols, alphabet, prior_of(alphabet))

    ndim, origin = len(reach), (0,) * len(reach)
    drifts = itertools.product(*(range(-r, r + 1) for r in reach))
    nearest_first = sorted(drifts, key=lambda drift: sum(map(abs, drift)))
    patches = [_patch(drift, shape) for shape in _shapes(ndim, alphabet) for drift in nearest_first]
    patch = min([[], *patches], key=lambda features: cost(features, _SEARCHED))
    near = _ball(ndim, 4 if ndim <= 2 else 1)
    pool = [*_patch(origin, near), *_patch(patch[0][1:] if patch else origin, near)]
    pool += [(0, *offset) for offset in near if offset < origin]
    pool += [(-lag, *offset) for lag in range(2, lags + 1) for offset in _ball(ndim, 1)]
    pool = list(dict.fromkeys([*pool, *((axis,) for axis in range(ndim))]))
    # A film may be driven in one way here and in another there, which would cancel if pooled.
    starts = [_pruned(patch, cost), *[[PLACE]] * local]
    grown = [_grown(start, pool, cost) for start in starts]
    features, least = min(grown, key=lambda pair: pair[1])
    past = [f for f in features if len(f) <= ndim or f[0] < 0]
    together = len(past) < len(features) and all(
        cost(past[:count]) > least + _BEYOND_CHANCE for count in range(len(past) + 1)
    )
    return features, together


def _pruned(features: list[Feature], cost: Cost) -> list[Feature]:
    """The most telling first, and without those that tell nothing."""
    while features:
        losses = {f: cost([other for other in features if other != f]) for f in features}
        features = sorted(features, key=losses.__getitem__, reverse=True)
        if losses[features[-1]] > cost(features):
            break
        features.pop()
    return features


def _grown(chosen: list[Feature], pool: list[Feature], cost: Cost) -> tuple[list[Feature], float]:
    """With a few more than pay here, as the whole film can afford more, and a tree prunes itself.

    Also returns the least cost on the way.
    """
    pool, spare, least = [f for f in pool if f not in chosen], _SPARE, cost(chosen)
    while pool and spare and len(chosen) < _MOST_FEATURES:
        costs = {feature: cost([*chosen, feature]) for feature in pool}
        pool.remove(best := min(costs, key=costs.__getitem__))
        chosen, spare, least = (
            [*chosen, best],
            spare - (costs[best] > least),
            min(least, costs[best]),
        )
    return chosen, least


def _shapes(ndim: int, alphabet: int) -> list[list[tuple[int, ...]]]:
    """A site, a cross and a square; in one dimension, three sites and five."""
    shapes = [_ball(ndim, square) for square in (0, 1, 4 if ndim == 1 else 2)]
    return [s for s in shapes if len(s) == 1 or alphabet ** len(s) < 2 * _SEARCHED]


def _ball(ndim: int, square: int) -> list[tuple[int, ...]]:
    cube = itertools.product(range(-MARGIN, MARGIN + 1), repeat=ndim)
    sizes = {offset: sum(step * step for step in offset) for offset in cube}
    return sorted((offset for offset in sizes if sizes[offset] <= square), key=sizes.__getitem__)


def _patch(drift: tuple[int, ...], shape: list[tuple[int, ...]]) -> list[Feature]:
    return [(-1, *(a + b for a, b in zip(drift, offset, strict=True))) for offset in shape]


@kernel
def _join(keys: Array, values: Array) -> None:
    for i in range(len(keys)):
        keys[i] = (keys[i] + u64(values[i]) + u64(1)) * u64(0x9E3779B97F4A7C15)


@kernel
def _code_length(keys: Array, symbols: Array, alphabet: int, prior: float) -> float:
    """Of the symbols, each predicted by those before it with its key. Collisions are let pass."""
    nodes, cells = np.zeros((2, 2**18), np.uint16)
    nats, product = 0.0, 1.0
    for i in range(len(keys)):
        key = (keys[i] ^ keys[i] >> u64(29)) * u64(0xBF58476D1CE4E5B9)
        node = key >> u64(46)
        cell = (node + u64(symbols[i]) * u64(40503)) & u64(2**18 - 1)
        product *= (nodes[node] + prior * alphabet) / (min(cells[cell], nodes[node]) + prior)
        nodes[node] += 1
        cells[cell] += 1
        if i % 16 == 15:
            nats, product = nats + scalar_log(product), 1.0
    return nats + scalar_log(product)
