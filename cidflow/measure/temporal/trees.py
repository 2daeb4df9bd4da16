"""A context tree that is fitted to some samples, frozen, and then scores the others.

Each sample has a symbol, and a value for each of an ordered list of features. A *node* at depth d
is a context: a combination of values of the first d features. A *cell* is a node together with a
symbol that came with it. Only nodes and cells that occur are stored. They are numbered on each
level, so a level is a few flat arrays, and `np.bincount` sums from one level to the level above.

A node predicts a symbol by its smoothed frequency among the node's training samples. The tree's
prediction is a weighted mean over the nodes on the path from the root to the sample's leaf. A
node's weight is the posterior probability that the right context ends there, by context-tree
weighting, which `cidflow.measure.estimators.context` describes.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cidflow.core import correctly_rounded, portable_math
from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import kernel, leading_zeros, u64
from cidflow.core.typing import Array

HASH_MULTIPLIER = 0x9E3779B97F4A7C15
"""2^64 divided by the golden ratio, for multiplicative hashing."""

# The tree grows no deeper once its nodes have fewer samples than this, on average.
_MIN_SAMPLES_PER_NODE = 6
# A faint current does not pay for its context, but must still show. So the first feature is always
# used; or with two symbols this many, as it takes four in a row to differ from their reversal.
_FORCED_BINARY_DEPTH = 3
# A feature is forced in that way only where each of its cells has this many samples.
_MIN_SAMPLES_PER_FORCED_CELL = 10
# The posterior probability above which a deep context counts as certainly needed.
_CERTAINTY = 0.999


@dataclass(frozen=True)
class _Level:
    """The nodes and cells at one depth of the tree."""

    node_of_cell: Array
    """The node to which each cell belongs."""
    parent_cell: Array
    """For each cell, the cell of the same symbol on the level above."""
    parent_node: Array
    """For each node, its parent on the level above."""


@dataclass(frozen=True)
class TreeFit:
    """What a tree has learnt from its training samples. Each list has an array for each level."""

    training: Array
    """The indices of the training samples."""
    cell_counts: list[Array]
    """The number of training samples in each cell."""
    node_counts: list[Array]
    """The number of training samples in each node."""
    stop_probabilities: list[Array]
    """For each node, the probability that its context is deep enough, if none above it was."""


class _FittedLevel(NamedTuple):
    """One level of a fitted tree. Each array has an entry for each cell."""

    level: _Level
    cell_count: Array
    node_count: Array
    weight: Array
    """The weight of the cell's node in the tree's prediction."""


class ContextTree:
    """The tree of all contexts that occur among some samples, for training or not.

    Parameters
    ----------
    symbols
        The symbol of each sample.
    features
        For each feature in turn, its value for each sample. The tree takes only as many features as
        the number of samples can support.
    """

    def __init__(self, symbols: Array, features: Iterable[Array]) -> None:
        cell_of_sample, first_samples = number_pairs(symbols, np.zeros(len(symbols), np.uint8))
        self._alphabet = max(len(first_samples), 2)
        self._prior = prior_count(self._alphabet)
        # The root has a cell for each symbol. Its parents are a single imaginary node and cell.
        zeros = np.zeros(len(first_samples), np.int32)
        root = _Level(node_of_cell=zeros, parent_cell=zeros, parent_node=np.zeros(1, np.int32))
        self._levels = [root]

        for values in features:
            parent_of_sample = cell_of_sample
            cell_of_sample, first_samples = number_pairs(parent_of_sample, values)
            parent_cell = parent_of_sample[first_samples]
            node_above_cell = self._levels[-1].node_of_cell[parent_cell]
            node_of_cell, first_cells = number_pairs(node_above_cell, values[first_samples])
            self._levels.append(_Level(node_of_cell, parent_cell, node_above_cell[first_cells]))
            node_count = len(first_cells)
            if node_count * _MIN_SAMPLES_PER_NODE > len(symbols):
                break
        self._leaf_cell_of_sample = cell_of_sample

    def count_transitions(self, samples: Array, depth: int) -> Array:
        """Count these samples in each cell at `depth`, or at the leaves if the tree is shallower.

        Such a cell is a *transition*: a symbol, with the values of the first `depth` features.
        """
        return self._count_cells(samples)[min(depth, len(self._levels) - 1)]

    def fit(self, training: Array) -> TreeFit:
        """Fit the tree to the samples with these indices."""
        cell_counts = self._count_cells(training)
        node_counts = [
            np.bincount(level.node_of_cell, counts)
            for level, counts in zip(self._levels, cell_counts, strict=True)
        ]
        return TreeFit(
            training=training,
            cell_counts=cell_counts,
            node_counts=node_counts,
            stop_probabilities=self._stop_probabilities(cell_counts, node_counts),
        )

    def score(self, fit: TreeFit, samples: Array) -> tuple[Array, Array]:
        """Return the code length in nats of each of these samples, and its unseen part.

        The unseen part is the code length times the weight of the nodes that never saw the sample's
        symbol in training. Their predictions rest on the prior alone.
        """
        probability = np.zeros(1)
        unseen_weight = np.zeros(1)
        prediction = np.full(1, 1 / self._alphabet)
        is_unseen = np.ones(1, bool)
        for level, cell_count, node_count, weight in self._descend(fit):
            parents = level.parent_cell
            frequency = (cell_count + self._prior) / (node_count + self._prior * self._alphabet)
            # A node without training samples knows no more than its parent.
            prediction = np.where(node_count > 0, frequency, prediction[parents])
            is_unseen = np.where(node_count > 0, cell_count == 0, is_unseen[parents])
            probability = probability[parents] + weight * prediction
            unseen_weight = unseen_weight[parents] + weight * is_unseen
        nats = -portable_math.log(probability)
        cells = self._leaf_cell_of_sample[samples]
        return nats[cells], (nats * unseen_weight)[cells]

    def influence(self, fit: TreeFit, backward: Array, forward: Array) -> Array:
        """Return the effect of each training sample on a difference of two code lengths.

        The difference is the total nats of the `backward` samples less that of the `forward` ones.
        The effect is its derivative by the count of the sample's cell, averaged over the depths.
        """
        influence = np.zeros(1)
        excesses = map(np.subtract, self._count_cells(backward), self._count_cells(forward))
        for fitted, cell_excess in zip(self._descend(fit), excesses, strict=True):
            level = fitted.level
            node_excess = np.bincount(level.node_of_cell, cell_excess)[level.node_of_cell]
            # One more sample makes every symbol of its node dearer, and its own symbol cheaper.
            increase = node_excess / (fitted.node_count + self._prior * self._alphabet)
            decrease = cell_excess / (fitted.cell_count + self._prior)
            influence = influence[level.parent_cell] + fitted.weight * (increase - decrease)
        return influence[self._leaf_cell_of_sample[fit.training]]

    def ignores_context(self, fit: TreeFit) -> bool:
        """Return whether the fit prefers the root, and so has found no use for any feature."""
        return bool(fit.stop_probabilities[0][0] > 0.5)

    def needs_more_features(self, fit: TreeFit, feature_count: int) -> bool:
        """Return whether some training sample certainly needs more than this many features.

        The features that are always used are no evidence of such a need.
        """
        min_depth = max(feature_count, _FORCED_BINARY_DEPTH) + 1
        if min_depth >= len(self._levels):
            return False
        deep_weight = np.zeros(1)
        for depth, fitted in enumerate(self._descend(fit)):
            deep_weight = deep_weight[fitted.level.parent_cell]
            if depth >= min_depth:
                deep_weight = np.where(fitted.cell_count > 0, deep_weight + fitted.weight, 0.0)
        return bool(deep_weight.max() > _CERTAINTY)

    def _descend(self, fit: TreeFit) -> Iterator[_FittedLevel]:
        """Yield the levels of a fitted tree, from the root down."""
        reached = np.ones(1)  # for each node, the probability that no node above it was deep enough
        for depth, level in enumerate(self._levels):
            stop = fit.stop_probabilities[depth]
            reached = reached[level.parent_node]
            yield _FittedLevel(
                level=level,
                cell_count=fit.cell_counts[depth],
                node_count=fit.node_counts[depth][level.node_of_cell],
                weight=(reached * stop)[level.node_of_cell],
            )
            reached = reached * (1 - stop)

    def _count_cells(self, samples: Array) -> list[Array]:
        """Count these samples in each cell, with an array for each level from the root down."""
        leaf_cells = len(self._levels[-1].node_of_cell)
        counts = [np.bincount(self._leaf_cell_of_sample[samples], minlength=leaf_cells)]
        for level in reversed(self._levels[1:]):
            counts.insert(0, np.bincount(level.parent_cell, counts[0]).astype(np.int64))
        return counts

    def _stop_probabilities(
        self, cell_counts: list[Array], node_counts: list[Array]
    ) -> list[Array]:
        """Weight the tree from its leaves up, and return `TreeFit.stop_probabilities`."""

        def local_log_probability(depth: int) -> Array:
            """Return the log probability that each node by itself gives its training samples."""
            by_cell = _log_rising_factorial(cell_counts[depth], self._prior)
            by_node = _log_rising_factorial(
                node_counts[depth].astype(np.int64), self._prior * self._alphabet
            )
            return np.bincount(self._levels[depth].node_of_cell, by_cell) - by_node

        forced_depth = _FORCED_BINARY_DEPTH if self._alphabet == 2 else 1
        leaf_depth = len(self._levels) - 1
        weighted = local_log_probability(leaf_depth)
        stop_probabilities = [np.ones(len(weighted))]
        for depth in reversed(range(leaf_depth)):
            children = self._levels[depth + 1]
            local = local_log_probability(depth)
            split = np.bincount(children.parent_node, weighted)
            stop = portable_math.logistic(local - split)
            weighted = portable_math.logaddexp(local, split) - LN2
            if depth < forced_depth:
                # A node may stop here only if one of its children has a cell with few samples.
                is_rare = cell_counts[depth + 1] < _MIN_SAMPLES_PER_FORCED_CELL
                stop *= np.bincount(children.parent_node[children.node_of_cell], is_rare) > 0
            stop_probabilities.insert(0, stop)
        return stop_probabilities


def prior_count(alphabet: int) -> float:
    """Return the count that each symbol starts with.

    It is small for a large alphabet, since few of its symbols follow any one context.
    """
    return 2 / alphabet


def _log_rising_factorial(counts: Array, prior: float) -> Array:
    """Return log[Γ(count + prior) / Γ(prior)] for each count."""
    return portable_math.log_gamma(counts, prior) - correctly_rounded.log_gamma(prior)


@kernel
def number_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """Number the distinct pairs ``(first[i], second[i])`` in the order of their first appearance.

    Both arrays hold non-negative integers. Returns the number of the pair at each index, and the
    index at which each number first appears.
    """
    width = u64(second.max()) + u64(1)
    possible_pairs = (u64(first.max()) + u64(1)) * width
    # `slots` maps a pair to its number. It is a hash table with linear probing that is under half
    # full, unless a slot for every possible pair takes no more room than that.
    slot_bits = u64(65) - leading_zeros(u64(len(first)))
    is_direct = possible_pairs <= u64(1) << slot_bits
    slots = np.full(possible_pairs if is_direct else u64(1) << slot_bits, -1, np.int32)
    numbers = np.empty(len(first), np.int32)
    first_indices = np.empty(len(first), np.int32)
    count = 0
    for i in range(len(first)):
        slot = u64(first[i]) * width + u64(second[i])
        if not is_direct:
            slot = (slot * u64(HASH_MULTIPLIER)) >> (u64(64) - slot_bits)
            while slots[slot] >= 0 and (
                first[first_indices[slots[slot]]] != first[i]
                or second[first_indices[slots[slot]]] != second[i]
            ):
                slot = (slot + u64(1)) & u64(len(slots) - 1)
        if slots[slot] < 0:
            slots[slot] = count
            first_indices[count] = i
            count += 1
        numbers[i] = slots[slot]
    return numbers, first_indices[:count].copy()
