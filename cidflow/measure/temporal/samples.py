"""Cross-validation of a context tree on the samples of a film.

A *sample* is one site of one frame, to be predicted from what precedes it. For the entropy
production, the film played backwards gives a second set of samples, which follow the forward ones
in every array. The tree is only ever trained on forward samples.

The samples fall into `BLOCKS` blocks, which are nearly independent and so give standard errors. A
block is a *span* of time; if the film is too short for so many spans, it is a *strip* of the frame
during one span. The blocks are grouped into four quarters, and those into two *folds*. Each fold is
scored by a tree that was trained on the other, and also by trees that were trained on just one
quarter, which shows how much the result still depends on the amount of data.
"""

import functools
import math
from dataclasses import dataclass

import numpy as np

from cidflow.core import correctly_rounded, portable_math
from cidflow.core.typing import Array
from cidflow.measure.temporal.features import (
    DEFAULT_MAX_DRIFT,
    MAX_PATCH_RADIUS,
    MAX_SELECTION_SAMPLES,
    SITE_IDENTITY,
    Feature,
    FeatureSelection,
    is_offset,
    select_features,
)
from cidflow.measure.temporal.trees import ContextTree, TreeFit

BLOCKS = 32
MAX_SAMPLES = 2**21
"""A larger film of lattices is sampled in stretches of sites, which move from span to span."""

# A film of lattices is predicted from two earlier frames if it has this many, and else from one.
_MIN_FRAMES_FOR_TWO_LAGS = 32
# A series needs this many frames for each earlier symbol in its contexts.
_MIN_SERIES_FRAMES_PER_LAG = 64
# A span of a film of lattices has at least this many steps for each earlier frame in its contexts.
_MIN_SPAN_STEPS_PER_LAG = 8
# With this many steps, each site can be learnt separately.
_MIN_STEPS_FOR_SITE_IDENTITY = 256
# A transition is one-way if chance would make any so lopsided with odds of 2 to minus this power.
_ONE_WAY_SIGNIFICANCE_BITS = 10


@dataclass(frozen=True)
class Scores:
    """The result of cross-validating on a film.

    The first three arrays hold a mean for each sample, with a row for each direction of time and a
    column for each block.
    """

    nats: Array
    """The code length."""
    half_trained_nats: Array
    """The code length with half as much training."""
    unseen_nats: Array
    """The part of the code length that comes from transitions never seen in training."""
    influence: Array
    """The effect that training on each block has on the difference between the directions."""
    weights: Array
    """Each block's share of the scored samples."""
    sample_count: int
    """The number of samples in one direction."""
    samples_per_transition: float
    """The number of samples for each distinct transition."""
    has_one_way_transition: bool
    """Whether some short transition is common backwards, and never occurs forwards."""
    ignores_context: bool
    """Whether a tree found no use for any feature. This is only tested with both directions."""
    has_long_memory: bool
    """Whether a series remembers over half as far as its contexts go, and so perhaps further."""
    sites_change_together: bool
    """Whether sites change together. If so, each may be credited with the same current."""

    def mean(self, block_values: Array) -> float:
        """Return the mean over all samples of a quantity that is given for each block."""
        return portable_math.dot(block_values, self.weights)

    def standard_error(self, block_values: Array) -> float:
        """Return the standard error of `mean`, from the scatter between the blocks."""
        blocks = int(np.count_nonzero(self.weights))
        residuals = (block_values - self.mean(block_values)) * self.weights
        return math.sqrt(portable_math.dot(residuals, residuals) * blocks / max(blocks - 1, 1))


class FilmSamples:
    """The samples of a film, and their division into blocks and folds.

    Parameters
    ----------
    films
        The labels of the film played forwards, and optionally of the film played backwards.
    alphabet
        A number that exceeds every label.
    max_drift
        The largest drift to look for, in sites a frame; or None for the default.
    series_lags
        For a series, the most earlier symbols that a context may have.
    """

    def __init__(
        self, films: list[Array], alphabet: int, *, max_drift: int | None, series_lags: int
    ) -> None:
        frame_count = len(films[0])
        self._frame_shape = films[0].shape[1:]
        self._is_series = not self._frame_shape
        self._directions = len(films)
        if max_drift is None:
            max_drift = DEFAULT_MAX_DRIFT.get(len(self._frame_shape), 0)
        self._max_drift = tuple(min(max_drift, side // 3) for side in self._frame_shape)
        if self._is_series:
            self._lags = min(series_lags, max(1, frame_count // _MIN_SERIES_FRAMES_PER_LAG))
        else:
            self._lags = 2 if frame_count >= _MIN_FRAMES_FOR_TWO_LAGS else 1

        # The frames are padded with a label of their own, so that every feature is at a fixed
        # offset in `_labels`. The strides are those of direction, time, and each axis of space.
        padding = [drift + MAX_PATCH_RADIUS for drift in self._max_drift]
        labels = np.stack(films).astype(np.min_scalar_type(alphabet), copy=False)
        pad_widths = [(width, width) for width in (0, 0, *padding)]
        padded = np.pad(labels, pad_widths, constant_values=alphabet)
        self._labels = padded.ravel()
        self._strides = np.array(padded.strides) // padded.itemsize

        # A step is the arrival of a frame that has all its earlier frames. A backward step is put
        # into the span of the forward step that it reverses, so that both fall into one block.
        times = np.arange(self._lags, frame_count)
        self._step_count = len(times)
        spans = BLOCKS
        if not self._is_series:
            spans = min(BLOCKS, max(1, len(times) // (_MIN_SPAN_STEPS_PER_LAG * self._lags)))
        forward_times = np.stack([times, frame_count - times][: self._directions])
        self._span_of_step = forward_times * spans // frame_count

        # `sites` has a row for each span, and `_positions` the index in `_labels` of each sample.
        sites = _sample_sites(math.prod(self._frame_shape), MAX_SAMPLES // len(times), spans)
        self._coordinates = () if self._is_series else np.unravel_index(sites, self._frame_shape)
        site_offsets = np.zeros(sites.shape, np.int64)
        for axis, coordinates in enumerate(self._coordinates):
            site_offsets += (coordinates + padding[axis]) * self._strides[2 + axis]
        direction_starts = np.arange(self._directions)[:, None] * self._strides[0]
        frame_starts = direction_starts + times * self._strides[1]
        self._positions = (frame_starts[..., None] + site_offsets[self._span_of_step]).ravel()
        self._forward_count = len(self._positions) // self._directions

        strips = BLOCKS // spans
        strip_of_site = np.arange(sites.shape[1]) * strips // sites.shape[1]
        blocks = self._span_of_step[..., None] * strips + strip_of_site
        self._block_of_sample = blocks.astype(np.uint8).ravel()
        self._quarter_of_sample = _quarter_of_block(spans, strips)[self._block_of_sample]

    def cross_validate(self, *, interior_only: bool) -> Scores:
        """Train on each fold in turn, score the other, and collect the results by block.

        With `interior_only`, samples whose features lie beyond an edge are not scored, unless that
        would leave no more than a quarter of them.
        """
        symbols = self._labels[self._positions]
        forward = np.arange(self._forward_count)
        fold_of_sample = self._quarter_of_sample // 2
        # The sums of the three kinds of nats in `Scores`, and the number of scored samples.
        totals = np.zeros((4, self._directions, BLOCKS))
        influence = np.zeros(BLOCKS)
        samples_per_transition = math.inf
        has_one_way_transition = ignores_context = has_long_memory = sites_change_together = False

        tree = None
        for fold in (0, 1):
            training = np.flatnonzero(fold_of_sample[: self._forward_count] == fold)
            is_scored = fold_of_sample != fold
            selection = self._select_features(training, symbols)
            features = selection.features
            sites_change_together |= selection.sites_change_together
            if tree is None or not self._is_series:  # A series has the same features in both folds.
                tree = ContextTree(symbols, map(self._feature_values, features))
            if interior_only:
                is_interior = is_scored & self._is_interior(features)
                if is_interior.sum() > is_scored.sum() / 4:
                    is_scored = is_interior

            fit = tree.fit(training)
            totals += self._score_blocks(tree, fit, is_scored)
            transitions = int(np.count_nonzero(tree.count_transitions(forward, depth=1)))
            samples_per_transition = min(samples_per_transition, self._forward_count / transitions)
            if self._is_series:
                has_long_memory |= tree.needs_more_features(fit, len(features) // 2)
            if self._directions == 2:
                influence += self._block_influence(tree, fit, is_scored)
                ignores_context |= tree.ignores_context(fit)
                has_one_way_transition |= self._has_one_way_transition(tree)

        sizes = totals[3]
        nats, half_trained_nats, unseen_nats = totals[:3] / np.maximum(sizes, 1)
        # A block counts only if it has samples in every direction.
        weights = sizes.mean(axis=0) * sizes.all(axis=0)
        return Scores(
            nats=nats,
            half_trained_nats=half_trained_nats,
            unseen_nats=unseen_nats,
            influence=influence / np.maximum(sizes[0], 1),
            weights=weights / weights.sum(),
            sample_count=self._forward_count,
            samples_per_transition=samples_per_transition,
            has_one_way_transition=has_one_way_transition,
            ignores_context=ignores_context,
            has_long_memory=has_long_memory,
            sites_change_together=sites_change_together,
        )

    def _score_blocks(self, tree: ContextTree, fit: TreeFit, is_scored: Array) -> Array:
        """Score one fold, and return four sums for each direction and block.

        They are the nats, the nats with half the training, the unseen nats, and the sample count.
        """
        nats, unseen_nats = tree.score(fit, is_scored)
        in_odd_quarter = self._quarter_of_sample[fit.training] % 2 == 1
        by_even_quarter = tree.score(tree.fit(fit.training[~in_odd_quarter]), is_scored)[0]
        by_odd_quarter = tree.score(tree.fit(fit.training[in_odd_quarter]), is_scored)[0]
        half_trained_nats = (by_even_quarter + by_odd_quarter) / 2

        directions = np.repeat(np.arange(self._directions, dtype=np.uint8), self._forward_count)
        groups = (directions * BLOCKS + self._block_of_sample)[is_scored]
        sums = [
            np.bincount(groups, values, minlength=self._directions * BLOCKS)
            for values in (nats, half_trained_nats, unseen_nats, None)
        ]
        return np.reshape(sums, (4, self._directions, BLOCKS))

    def _block_influence(self, tree: ContextTree, fit: TreeFit, is_scored: Array) -> Array:
        """Return the total effect of each training block on the backward less the forward nats."""
        scored = np.flatnonzero(is_scored)
        forward, backward = np.split(scored, [np.count_nonzero(is_scored[: self._forward_count])])
        influence = tree.influence(fit, backward=backward, forward=forward)
        return np.bincount(self._block_of_sample[fit.training], influence, minlength=BLOCKS)

    def _has_one_way_transition(self, tree: ContextTree) -> bool:
        """Return whether a transition that never occurs forwards is common backwards.

        If both directions were alike, n occurrences would all be backward with probability 2^−n.
        The threshold for n allows for the number of transitions that are tested.
        """
        forward = np.arange(self._forward_count)
        depths = (1,) if self._is_series else (1, 2)
        for depth in depths:
            forward_counts = tree.count_transitions(forward, depth)
            backward_counts = tree.count_transitions(forward + self._forward_count, depth)
            threshold = _ONE_WAY_SIGNIFICANCE_BITS + correctly_rounded.log2(len(backward_counts))
            if backward_counts[forward_counts == 0].max(initial=0) > threshold:
                return True
        return False

    def _select_features(self, training: Array, symbols: Array) -> FeatureSelection:
        """Choose features from the training samples. Those of a series are its latest symbols."""
        if self._is_series:
            latest: list[Feature] = [(-lag,) for lag in range(1, self._lags + 1)]
            return FeatureSelection(latest, sites_change_together=False)
        random_words = np.random.PCG64(0).random_raw(min(len(training), MAX_SELECTION_SAMPLES))
        if len(training) <= MAX_SELECTION_SAMPLES:  # Shuffle them all.
            subset = training[np.argsort(random_words, kind="stable")]
        else:  # Draw with replacement.
            subset = training[random_words % np.uint64(len(training))]
        return select_features(
            functools.partial(self._feature_values, samples=subset),
            symbols[subset],
            max_drift=self._max_drift,
            lags=self._lags,
            allow_site_identity=self._step_count >= _MIN_STEPS_FOR_SITE_IDENTITY,
        )

    def _feature_values(self, feature: Feature, samples: Array | slice = slice(None)) -> Array:
        """Return the value of a feature for each of these samples, by default for all."""
        positions = self._positions[samples]
        if feature == SITE_IDENTITY:
            return (positions % self._strides[1]).astype(np.int32)
        if is_offset(feature, len(self._frame_shape)):
            return self._labels[positions + self._strides[1:] @ feature]
        (axis,) = feature
        padded_coordinates = positions % self._strides[1 + axis] // self._strides[2 + axis]
        return (padded_coordinates % 2).astype(self._labels.dtype)

    def _is_interior(self, features: list[Feature]) -> Array:
        """Return, for each sample, whether all these features lie inside the frame."""
        inside = np.ones((BLOCKS, 1) if self._is_series else self._coordinates[0].shape, bool)
        for feature in features:
            if not is_offset(feature, len(self._frame_shape)):
                continue
            for axis, side in enumerate(self._frame_shape):
                shifted = self._coordinates[axis] + feature[1 + axis]
                inside &= (shifted >= 0) & (shifted < side)
        return inside[self._span_of_step].ravel()


def measuring_seconds(sites: int) -> float:
    """Return roughly the time to measure both rates of a film with this many sites in all."""
    return 1.0 * min(1, sites / 2**16) + 1.5e-6 * min(sites, MAX_SAMPLES) + 2e-8 * sites


def measuring_bytes(sites: int) -> float:
    """Return roughly the memory to measure a film with this many sites in all."""
    return 200 * min(sites, MAX_SAMPLES) + 12 * sites


def _quarter_of_block(spans: int, strips: int) -> Array:
    """Assign each block to a quarter. Quarters 0 and 1 are the first fold, and 2 and 3 the second.

    What flows out of one span flows into the next, so the quarters are consecutive in time, and the
    two folds meet only once. With fewer than four spans, the strips alternate instead.
    """
    span, strip = np.divmod(np.arange(BLOCKS), strips)
    if spans >= 4:
        return (span * 4 // spans).astype(np.uint8)
    fold = strip % 2
    return (fold * 2 + strip // 2 % 2).astype(np.uint8)


def _sample_sites(site_count: int, max_sites: int, spans: int) -> Array:
    """Return the flat indices of the sites to sample, with a row for each span.

    A frame with over `max_sites` sites is cut into `BLOCKS` equal parts, and each span takes one
    stretch of consecutive sites from each part.
    """
    if site_count <= max(max_sites, BLOCKS):
        return np.tile(np.arange(site_count), (spans, 1))
    stretch_length = max(max_sites // BLOCKS, 1)
    parts = np.arange(BLOCKS)[:, None]
    part_starts = parts * site_count // BLOCKS
    part_sizes = (parts + 1) * site_count // BLOCKS - part_starts
    # Irrational steps spread the stretches evenly, whatever the frame's shape.
    shifts = (np.arange(spans)[:, None, None] * (math.sqrt(5) - 1) / 2 + parts * math.sqrt(2)) % 1
    within_part = ((shifts * part_sizes).astype(int) + np.arange(stretch_length)) % part_sizes
    return (part_starts + within_part).reshape(spans, -1)
