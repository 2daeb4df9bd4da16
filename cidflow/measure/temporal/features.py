"""Selection of the features from which a site of a film is predicted.

A feature is usually the symbol of another site, in an earlier frame or earlier in the same frame.
A list of features is judged by its *cost*: the code length of a sample of sites under a quick
adaptive model, which also pays for every context that it has to learn.

A greedy search alone would fail, as no single site says anything about a rule such as the XOR of
four. So the search has three steps:

1. Try whole patches of the previous frame, at every drift of the pattern up to a limit.
2. Prune the best patch of the sites that do not help.
3. Add the best further feature, one at a time.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cidflow.core.jit import kernel, u64
from cidflow.core.portable_math import scalar_log
from cidflow.core.typing import Array
from cidflow.measure.temporal.trees import HASH_MULTIPLIER, prior_count

Feature = tuple[int, ...]
"""One of three things, told apart by their lengths.

- ``(time_offset, *space_offsets)`` is the symbol at that offset from the predicted site.
- ``(axis,)``, in a film of lattices, is the parity of the site's coordinate along that axis.
- ``()`` is `SITE_IDENTITY`.
"""

SITE_IDENTITY: Feature = ()
"""The feature that says which site of the frame it is, so that each site is learnt separately."""

DEFAULT_MAX_DRIFT = {1: 16, 2: 8, 3: 3, 4: 1}
"""The largest drift that is looked for, in sites a frame along each axis, by dimension."""
MAX_PATCH_RADIUS = 2
"""The furthest that a feature lies from the drifted site, in sites along each axis."""
MAX_SELECTION_SAMPLES = 2**16 - 1
"""The most samples on which features are chosen. The counts of `_code_length` have 16 bits."""

_MAX_FEATURES = 16
# The search ends after this many features that did not lower the cost. They are kept, since the
# whole film can afford more than the sample can, and a tree prunes itself.
_SPARE_FEATURES = 3
# There are many patches, so each is judged on only this many samples.
_PATCH_SEARCH_SAMPLES = 2**14
# A gain in code length of this many nats is taken to be more than chance.
_SIGNIFICANT_GAIN = 15
# Each of the two tables of `_code_length` has 2 to this power entries.
_TABLE_BITS = 18
_TABLE_SIZE = 2**_TABLE_BITS

_Offset = tuple[int, ...]
_CostFunction = Callable[[list[Feature]], float]


class FeatureSelection(NamedTuple):
    """The result of `select_features`."""

    features: list[Feature]
    """The features, in the order in which a tree should use them."""
    sites_change_together: bool
    """Whether earlier sites of the same frame tell more about a site than the past alone does."""


def is_offset(feature: Feature, ndim: int) -> bool:
    """Return whether a feature is another site's symbol, in frames of `ndim` dimensions."""
    return len(feature) > ndim


def select_features(
    feature_values: Callable[[Feature], Array],
    symbols: Array,
    *,
    max_drift: tuple[int, ...],
    lags: int,
    allow_site_identity: bool,
) -> FeatureSelection:
    """Choose the features that best predict a sample of sites.

    Parameters
    ----------
    feature_values
        A function that returns a feature's value for each sample.
    symbols
        The symbol of each sample. The samples are in random order.
    max_drift
        The largest drift to try along each axis, in sites a frame.
    lags
        The number of earlier frames that may be used.
    allow_site_identity
        Whether there are enough frames to learn each site separately.
    """
    ndim = len(max_drift)
    alphabet = max(len(np.unique(symbols)), 2)
    cached_values: dict[Feature, Array] = {}

    def cost(features: list[Feature], max_samples: int = len(symbols)) -> float:
        keys = np.zeros(min(len(symbols), max_samples), np.uint64)
        for feature in features:
            if feature not in cached_values:
                cached_values[feature] = feature_values(feature)
            _extend_keys(keys, cached_values[feature])
        return _code_length(keys, symbols, alphabet, prior_count(alphabet))

    patches = _candidate_patches(max_drift, alphabet)
    best_patch = min(patches, key=lambda patch: cost(patch, _PATCH_SEARCH_SAMPLES))
    drift = best_patch[0][1:] if best_patch else (0,) * ndim  # A patch starts with its centre.
    candidates = _candidate_features(drift, lags)

    features, lowest_cost = _grow(_prune(best_patch, cost), candidates, cost)
    if allow_site_identity:
        # A film may be driven in one way here and in another there, which would cancel if pooled.
        local_features, local_cost = _grow([SITE_IDENTITY], candidates, cost)
        if local_cost < lowest_cost:
            features, lowest_cost = local_features, local_cost

    not_same_frame = [
        feature for feature in features if not is_offset(feature, ndim) or feature[0] < 0
    ]
    sites_change_together = len(not_same_frame) < len(features) and all(
        cost(not_same_frame[:count]) > lowest_cost + _SIGNIFICANT_GAIN
        for count in range(len(not_same_frame) + 1)
    )
    return FeatureSelection(features, sites_change_together)


def _candidate_patches(max_drift: tuple[int, ...], alphabet: int) -> list[list[Feature]]:
    """Return the empty patch, and each shape of patch at each drift, with the simplest first.

    The shapes are one site, a cross and a square; or in one dimension, one, three and five sites. A
    shape is left out if it has too many patterns to be learnt from the samples.
    """
    ndim = len(max_drift)
    drifts = sorted(
        itertools.product(*(range(-limit, limit + 1) for limit in max_drift)),
        key=lambda drift: sum(map(abs, drift)),
    )
    patches: list[list[Feature]] = [[]]
    for squared_radius in (0, 1, 4 if ndim == 1 else 2):
        shape = _ball(ndim, squared_radius)
        if len(shape) == 1 or alphabet ** len(shape) < 2 * _PATCH_SEARCH_SAMPLES:
            patches += [_patch(drift, shape) for drift in drifts]
    return patches


def _candidate_features(drift: _Offset, lags: int) -> list[Feature]:
    """Return the distinct features that may be added one at a time."""
    ndim = len(drift)
    origin = (0,) * ndim
    nearby = _ball(ndim, squared_radius=4 if ndim <= 2 else 1)
    previous_frame = _patch(origin, nearby) + _patch(drift, nearby)
    same_frame = [(0, *offset) for offset in nearby if offset < origin]
    older_frames = [(-lag, *offset) for lag in range(2, lags + 1) for offset in _ball(ndim, 1)]
    parities = [(axis,) for axis in range(ndim)]
    return list(dict.fromkeys([*previous_frame, *same_frame, *older_frames, *parities]))


def _prune(features: list[Feature], cost: _CostFunction) -> list[Feature]:
    """Drop the features that do not lower the cost, and put the most informative first."""
    while features:
        cost_without = {
            feature: cost([other for other in features if other != feature]) for feature in features
        }
        features = sorted(features, key=cost_without.__getitem__, reverse=True)
        if cost_without[features[-1]] > cost(features):
            break
        features.pop()
    return features


def _grow(
    features: list[Feature], candidates: list[Feature], cost: _CostFunction
) -> tuple[list[Feature], float]:
    """Append the best candidate repeatedly, and return the features and the lowest cost seen."""
    candidates = [candidate for candidate in candidates if candidate not in features]
    lowest_cost = cost(features)
    spares_left = _SPARE_FEATURES
    while candidates and spares_left and len(features) < _MAX_FEATURES:
        cost_with = {candidate: cost([*features, candidate]) for candidate in candidates}
        best = min(cost_with, key=cost_with.__getitem__)
        candidates.remove(best)
        features = [*features, best]
        if cost_with[best] > lowest_cost:
            spares_left -= 1
        lowest_cost = min(lowest_cost, cost_with[best])
    return features, lowest_cost


def _ball(ndim: int, squared_radius: int) -> list[_Offset]:
    """Return the offsets within a distance of the origin, nearest first."""
    cube = itertools.product(range(-MAX_PATCH_RADIUS, MAX_PATCH_RADIUS + 1), repeat=ndim)
    squared_lengths = {offset: sum(step * step for step in offset) for offset in cube}
    inside = [offset for offset, length in squared_lengths.items() if length <= squared_radius]
    return sorted(inside, key=squared_lengths.__getitem__)


def _patch(centre: _Offset, shape: list[_Offset]) -> list[Feature]:
    """Return the sites of the previous frame that make up `shape` around `centre`."""
    return [(-1, *(a + b for a, b in zip(centre, offset, strict=True))) for offset in shape]


@kernel
def _extend_keys(keys: Array, values: Array) -> None:
    """Hash one more feature's values into the samples' context keys, in place."""
    for i in range(len(keys)):
        keys[i] = (keys[i] + u64(values[i]) + u64(1)) * u64(HASH_MULTIPLIER)


@kernel
def _code_length(keys: Array, symbols: Array, alphabet: int, prior: float) -> float:
    """Return the nats of the symbols, each predicted from the earlier ones with the same key.

    The counts of each key, and of each key with a symbol, are kept in two hash tables. Collisions
    are ignored, as the result only serves to rank lists of features.
    """
    key_counts, pair_counts = np.zeros((2, _TABLE_SIZE), np.uint16)
    nats = 0.0
    product = 1.0  # of inverse probabilities, so that one logarithm serves 16 samples
    for i in range(len(keys)):
        mixed = (keys[i] ^ (keys[i] >> u64(29))) * u64(0xBF58476D1CE4E5B9)
        key_slot = mixed >> u64(64 - _TABLE_BITS)
        pair_slot = (key_slot + u64(symbols[i]) * u64(40503)) & u64(_TABLE_SIZE - 1)
        # After a collision, the count of a pair could exceed that of its key.
        product *= (key_counts[key_slot] + prior * alphabet) / (
            min(pair_counts[pair_slot], key_counts[key_slot]) + prior
        )
        key_counts[key_slot] += 1
        pair_counts[pair_slot] += 1
        if i % 16 == 15:
            nats += scalar_log(product)
            product = 1.0
    return nats + scalar_log(product)
