"""A context tree that is fitted to some samples, frozen, and then scores the others.

A node is a context: the values of the first few features. A cell is a node and the symbol that came
with it. The depths are mixed by context-tree weighting, as in the estimator ``context``.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from cidflow.core import correctly_rounded, portable_math
from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import Array, kernel, leading_zeros, u64

_AMPLE = 10  # The shortest contexts are always used, if each of their cells has so many samples.
_ALWAYS, _SURE = 3, 0.999
_LEAST_VISITS = 6  # It grows no deeper once its nodes have so few samples each.


@dataclass(frozen=True)
class _Level:
    node_of_cell: Array
    parent_cell: Array
    parent_node: Array


@dataclass(frozen=True)
class Fit:
    """What a tree has learnt from some samples, level by level."""

    learnt: Array
    counts: list[Array]
    totals: list[Array]
    stops: list[Array]


class Tree:
    """It has room for all the samples, of which `scores` counts only some."""

    def __init__(self, symbols: Array, features: Iterable[Array]) -> None:
        self._cells, firsts = number_pairs(symbols, np.zeros(len(symbols), np.uint8))
        self._alphabet, root = max(len(firsts), 2), np.zeros(1, np.int32)
        self._levels = [_Level(zeros := np.zeros(len(firsts), np.int32), zeros, root)]
        for feature in features:
            cells, firsts = number_pairs(self._cells, feature)
            parents, self._cells = self._cells[firsts], cells
            above = self._levels[-1].node_of_cell[parents]
            nodes, firsts = number_pairs(above, feature[firsts])
            self._levels.append(_Level(nodes, parents, above[firsts]))
            if len(firsts) * _LEAST_VISITS > len(symbols):
                break

    def steps(self, samples: Array, depth: int) -> Array:
        """How often each symbol comes with each value of the first few features, among these."""
        return self._counts(samples)[: depth + 1][-1]

    def fit(self, learnt: Array) -> Fit:
        counts = self._counts(learnt)
        totals = [
            np.bincount(level.node_of_cell, n)
            for level, n in zip(self._levels, counts, strict=True)
        ]
        return Fit(learnt, counts, totals, self._stops(counts, totals, prior_of(self._alphabet)))

    def scores(self, fit: Fit, scored: Array) -> tuple[Array, Array]:
        """The nats of each scored sample, and the part of them for never having been seen."""
        prior, chance, unseen = prior_of(self._alphabet), np.zeros(1), np.zeros(1)
        own, new = np.full(1, 1 / self._alphabet), np.ones(1, bool)
        for level, count, total, weight in self._walk(fit):
            # A context that was never visited knows no more than its parent.
            parents = level.parent_cell
            own = np.where(
                total > 0, (count + prior) / (total + prior * self._alphabet), own[parents]
            )
            new = np.where(total > 0, count == 0, new[parents])
            chance, unseen = chance[parents] + weight * own, unseen[parents] + weight * new
        nats, cells = -portable_math.log(chance), self._cells[scored]
        return nats[cells], (nats * unseen)[cells]

    def pulls(self, fit: Fit, these: Array, those: Array) -> Array:
        """What each learnt sample adds, to first order, to the nats of `these` less `those`."""
        prior, pull = prior_of(self._alphabet), np.zeros(1)
        excesses = map(np.subtract, self._counts(these), self._counts(those))
        for (level, count, total, weight), excess in zip(self._walk(fit), excesses, strict=True):
            of_node = np.bincount(level.node_of_cell, excess)[level.node_of_cell]
            own = of_node / (total + prior * self._alphabet) - excess / (count + prior)
            pull = pull[level.parent_cell] + weight * own
        return pull[self._cells[fit.learnt]]

    def is_blind(self, fit: Fit) -> bool:
        """Whether it has found no use for any context."""
        return bool(fit.stops[0][0] > 0.5)

    def looks_beyond(self, fit: Fit, depth: int) -> bool:
        """Whether it is sure that some sample needs more features, and more than it always uses."""
        depth, deeper = max(depth, _ALWAYS) + 1, np.zeros(1)
        if depth >= len(self._levels):
            return False
        for n, (level, count, _, weight) in enumerate(self._walk(fit)):
            deeper = (deeper[level.parent_cell] + weight * (n >= depth)) * (count > 0)
        return bool(deeper.max() > _SURE)

    def _walk(self, fit: Fit) -> Iterator[tuple[_Level, Array, Array, Array]]:
        """From the root down, for each cell: its count, its node's, and that node's weight."""
        going = np.ones(1)
        for level, count, total, stop in zip(
            self._levels, fit.counts, fit.totals, fit.stops, strict=True
        ):
            nodes, going = level.node_of_cell, going[level.parent_node]
            yield level, count, total[nodes], (going * stop)[nodes]
            going = going * (1 - stop)

    def _counts(self, samples: Array) -> list[Array]:
        counts = [np.bincount(self._cells[samples], minlength=len(self._levels[-1].node_of_cell))]
        for level in self._levels[:0:-1]:
            counts.insert(0, np.bincount(level.parent_cell, counts[0]).astype(np.int64))
        return counts

    def _stops(self, counts: list[Array], totals: list[Array], prior: float) -> list[Array]:
        """For each node: the chance that its context is deep enough, if none above it was."""
        stops: list[Array] = []
        mass, weighted = prior * self._alphabet, np.zeros(0)
        for depth in reversed(range(len(self._levels))):
            own: Array = np.bincount(
                self._levels[depth].node_of_cell, _rising(counts[depth], prior)
            )
            own = own - _rising(totals[depth].astype(np.int64), mass)
            if not stops:
                stops, weighted = [np.ones(len(own))], own
                continue
            deeper = self._levels[depth + 1]
            below = np.bincount(deeper.parent_node, weighted)
            stops.insert(0, portable_math.logistic(own - below))
            weighted = portable_math.logaddexp(own, below) - LN2
            # A faint current does not pay for its context, but must show. Of two symbols, it takes
            # four in a row to differ from their reversal.
            if depth < (_ALWAYS if self._alphabet == 2 else 1):
                rare = counts[depth + 1] < _AMPLE
                stops[0] *= np.bincount(deeper.parent_node[deeper.node_of_cell], rare) > 0
        return stops


def prior_of(alphabet: int) -> float:
    """The count that each symbol starts with. Of many symbols, few follow any one context."""
    return 2 / alphabet


def _rising(counts: Array, prior: float) -> Array:
    """The logarithm of the rising factorial, Γ(count + prior) / Γ(prior), for each count."""
    return portable_math.log_gamma(counts, prior) - correctly_rounded.log_gamma(prior)


@kernel
def number_pairs(first: Array, second: Array) -> tuple[Array, Array]:
    """A number for each pair, in the order of their first appearances; and where those are."""
    width = u64(second.max()) + u64(1)
    kinds, bits = (u64(first.max()) + u64(1)) * width, u64(65) - leading_zeros(u64(len(first)))
    direct = kinds <= u64(1) << bits
    slots = np.full(kinds if direct else u64(1) << bits, -1, np.int32)
    numbers, places, count = np.empty(len(first), np.int32), np.empty(len(first), np.int32), 0
    for i in range(len(first)):
        slot = u64(first[i]) * width + u64(second[i])
        if not direct:
            slot = slot * u64(0x9E3779B97F4A7C15) >> (u64(64) - bits)
            while slots[slot] >= 0 and (
                first[places[slots[slot]]] != first[i] or second[places[slots[slot]]] != second[i]
            ):
                slot = (slot + u64(1)) & u64(len(slots) - 1)
        if slots[slot] < 0:
            slots[slot], places[count] = count, i
            count += 1
        numbers[i] = slots[slot]
    return numbers, places[:count].copy()
