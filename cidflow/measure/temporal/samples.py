"""A film as samples: each a site of a frame, forwards in time and perhaps backwards too.

The samples fall into blocks, which are nearly independent. Each half of the blocks, or fold, is
scored by a tree that has learnt the other.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cidflow.core import correctly_rounded, portable_math
from cidflow.core.jit import Array
from cidflow.measure.temporal.features import MARGIN, PLACE, REACH, Feature, choose
from cidflow.measure.temporal.trees import Tree

BLOCKS = 32
MOST_SAMPLES = 2**21
"""Of a larger film of lattices, strips are taken, which move from one span of time to the next."""

DEPTHS = (16, 64)
"""How many symbols of a series a context has; the second, if the first is `shallow`."""

_LOCAL_STEPS = 256  # With so many, each site can be learnt on its own.
_BEYOND_CHANCE = 10  # bits
_CHOSEN_FROM = 2**16 - 1


@dataclass(frozen=True)
class Scores:
    """The mean nats a sample in each block, with a row for each direction of time."""

    nats: Array
    early: Array
    """The same from half as much learning."""
    unseen: Array
    pulls: Array
    """What each block does to the difference between the directions, by being learnt."""
    weights: Array
    """Each block's share of the samples."""
    count: int
    """The samples in one direction."""
    visits: float
    """The samples for each kind of step."""
    one_way: bool
    """Whether some short step is common backwards, and never comes forwards."""
    blind: bool
    """Whether no context was of any use."""
    shallow: bool
    """Whether a series remembers over half as far as its contexts go, and so perhaps further."""
    together: bool
    """Whether sites change together. If so, each may be credited with the same current."""

    def mean(self, blocks: Array) -> float:
        return portable_math.dot(blocks, self.weights)

    def scatter(self, blocks: Array) -> float:
        """The standard error of `mean`."""
        count, excess = (
            int(np.count_nonzero(self.weights)),
            (blocks - self.mean(blocks)) * self.weights,
        )
        return math.sqrt(portable_math.dot(excess, excess) * count / max(count - 1, 1))


class Samples:
    """`films` are the labels forwards, and if a second is given, backwards."""

    def __init__(self, films: list[Array], alphabet: int, reach: int | None, depth: int) -> None:
        frames, *shape = films[0].shape
        self._shape, self._directions = tuple(shape), len(films)
        most = REACH.get(len(shape), 0) if reach is None else reach
        self._reach = tuple(min(most, side // 3) for side in shape)
        self._lags = (1 + (frames >= 32)) if shape else min(depth, max(1, frames // 64))
        pads = [(0, 0), (0, 0), *((r + MARGIN,) * 2 for r in self._reach)]
        labels = np.stack(films).astype(np.min_scalar_type(alphabet), copy=False)
        padded = np.pad(labels, pads, constant_values=alphabet)
        self._labels, self._strides = padded.ravel(), np.array(padded.strides) // padded.itemsize

        times = np.arange(self._lags, frames)
        self._steps = len(times)
        # A step and its reversal must fall into one block.
        spans = min(BLOCKS, max(1, len(times) // (8 * self._lags))) if shape else BLOCKS
        strips, moments = BLOCKS // spans, np.stack([times, frames - times][: len(films)])
        self._spans = span = moments * spans // frames

        sites = _strips(math.prod(shape), MOST_SAMPLES // len(times), spans)
        self._indices = np.unravel_index(sites, shape) if shape else ()
        places = np.zeros(sites.shape, np.int64)
        for index, pad, stride in zip(self._indices, pads[2:], self._strides[2:], strict=True):
            places += (index + pad[0]) * stride
        starts = np.arange(len(films))[:, None] * self._strides[0] + times * self._strides[1]
        self._places = (starts[..., None] + places[span]).ravel()

        strip = np.arange(sites.shape[1]) * strips // sites.shape[1]
        self._blocks = (span[..., None] * strips + strip).astype(np.uint8).ravel()
        # What flows out of one span flows into the next, so the two folds meet in time only once.
        span, strip = np.divmod(np.arange(BLOCKS), strips)
        self._quarters = span * 4 // spans if spans >= 4 else strip % 2 * 2 + strip // 2 % 2

    def scores(self, *, inner: bool) -> Scores:
        """If `inner`, the sites whose context crosses an edge are left out, unless most do."""
        count, blocks = len(self._places) // self._directions, self._blocks
        rows = np.repeat(np.arange(self._directions, dtype=np.uint8) * BLOCKS, count) + blocks
        sums, symbols = np.zeros((4, self._directions * BLOCKS)), self._labels[self._places]
        quarters = self._quarters.astype(np.uint8)[blocks]
        tree, visits, pulls, one_way, blind = None, math.inf, np.zeros(BLOCKS), False, False
        together = shallow = False
        for fold in 0, 1:
            learnt, scored = np.flatnonzero(quarters[:count] // 2 == fold), quarters // 2 != fold
            features, coupled = self._features(learnt, symbols)
            together |= coupled
            if tree is None or self._shape:
                tree = Tree(symbols, (self._values(feature) for feature in features))
            if inner and (whole := scored & self._inside(features)).sum() > scored.sum() / 4:
                scored = whole
            fit = tree.fit(learnt)
            shallow |= not self._shape and tree.looks_beyond(fit, len(features) // 2)
            nats, unseen = tree.scores(fit, scored)
            halves = [
                tree.scores(tree.fit(learnt[quarters[learnt] % 2 == n]), scored)[0] for n in (0, 1)
            ]
            for total, each in zip(sums, (nats, sum(halves) / 2, unseen, None), strict=True):
                total += np.bincount(rows[scored], each, len(total))
            visits = min(visits, count / int(np.count_nonzero(tree.steps(np.arange(count), 1))))
            if self._directions == 1:
                continue
            ahead, back = np.split(np.flatnonzero(scored), [np.count_nonzero(scored[:count])])
            pulls += np.bincount(blocks[learnt], tree.pulls(fit, back, ahead), BLOCKS)
            blind |= tree.is_blind(fit)
            for depth in (1, 2) if self._shape else (1,):
                ahead, back = (tree.steps(np.arange(count) + start, depth) for start in (0, count))
                threshold = _BEYOND_CHANCE + correctly_rounded.log2(len(back))
                one_way |= back[ahead == 0].max(initial=0) > threshold
        *parts, sizes = sums.reshape(4, self._directions, BLOCKS)
        nats, early, unseen = parts / np.maximum(sizes, 1)
        weights = sizes.mean(axis=0) * sizes.all(axis=0)
        return Scores(
            nats,
            early,
            unseen,
            pulls / np.maximum(sizes[0], 1),
            weights / weights.sum(),
            count,
            visits,
            one_way,
            blind,
            shallow,
            together,
        )

    def _features(self, learnt: Array, symbols: Array) -> tuple[list[Feature], bool]:
        if not self._shape:
            return [(-lag,) for lag in range(1, self._lags + 1)], False
        picks = np.random.PCG64(0).random_raw(min(len(learnt), _CHOSEN_FROM))
        some = learnt[
            np.argsort(picks, kind="stable")
            if len(picks) == len(learnt)
            else picks % np.uint64(len(learnt))
        ]
        values = functools.partial(self._values, samples=some)
        local = self._steps >= _LOCAL_STEPS
        return choose(values, symbols[some], self._reach, self._lags, local=local)

    def _values(self, feature: Feature, samples: Array | slice = slice(None)) -> Array:
        places = self._places[samples]
        if feature == PLACE:
            return (places % self._strides[1]).astype(np.int32)
        if len(feature) > len(self._shape):
            return self._labels[places + self._strides[1:] @ feature]
        outer, inner = self._strides[feature[0] + 1 : feature[0] + 3]
        return (places % outer // inner % 2).astype(self._labels.dtype)

    def _inside(self, features: list[Feature]) -> Array:
        inside = np.ones(self._indices[0].shape if self._shape else (BLOCKS, 1), bool)
        for feature in (f for f in features if len(f) > len(self._shape)):
            for index, step, side in zip(self._indices, feature[1:], self._shape, strict=True):
                inside &= (index + step >= 0) & (index + step < side)
        return inside[self._spans].ravel()


def measuring_seconds(sites: int) -> float:
    """Roughly, for both rates of a film of so many sites in all."""
    return 1.0 * min(1, sites / 2**16) + 1.5e-6 * min(sites, MOST_SAMPLES) + 2e-8 * sites


def measuring_bytes(sites: int) -> float:
    return 200 * min(sites, MOST_SAMPLES) + 12 * sites


def _strips(sites: int, most: int, spans: int) -> Array:
    """A row for each span: all the sites, or a stretch from each of some equal parts of them."""
    if sites <= max(most, BLOCKS):
        return np.tile(np.arange(sites), (spans, 1))
    length, parts = max(most // BLOCKS, 1), np.arange(BLOCKS)[:, None]
    firsts, sizes = (
        parts * sites // BLOCKS,
        np.diff(np.arange(BLOCKS + 1) * sites // BLOCKS)[:, None],
    )
    # Irrational steps spread the stretches evenly, whatever the frame's shape.
    shifts = (np.arange(spans)[:, None, None] * (math.sqrt(5) - 1) / 2 + parts * math.sqrt(2)) % 1
    return (firsts + ((shifts * sizes).astype(int) + np.arange(length)) % sizes).reshape(spans, -1)
