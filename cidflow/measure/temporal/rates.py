"""The entropy rate and the entropy production of one film, each with an error and any doubt.

A film of lattices is measured in one of two ways. If its frames recur often, each distinct frame
becomes one symbol of a series, which loses nothing. Otherwise it is predicted site by site.

The docstring of this package outlines the method.
"""

import dataclasses
import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.correctly_rounded import LN2
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.lz77 import cross_lengths
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice, encode
from cidflow.measure.temporal.samples import BLOCKS, FilmSamples, Scores
from cidflow.measure.temporal.steadiness import is_steady
from cidflow.measure.temporal.trees import number_pairs

METHODS = ("context", "cross-parsing")
UNITS = {"entropy rate": "bits/site/frame", "entropy production": "nats/frame"}

# A film needs this many sites after its first frame to have any rate.
_MIN_SAMPLES = 128
# With fewer frames than this, an entropy production that is lost in its error is in doubt.
_MIN_FRAMES_TO_TRUST_ZERO = 32
# Each distinct transition must occur this often, on average.
_MIN_SAMPLES_PER_TRANSITION = 5
# A frame counts as one symbol if each distinct frame occurs this often, on average.
_MIN_FRAME_RECURRENCES = 50
# The earlier symbols in a context of a series. The second is tried if the first seems too few.
_SERIES_LAGS = (16, 64)
# The cost of a transition that was never seen is a guess, and good to about this share.
_UNSEEN_UNCERTAINTY = 0.3
# An entropy rate has converged if halving the training raises it by no more than this share,
_MAX_RELATIVE_RATE_CHANGE = 0.015
# or by no more than this many bits a site and frame.
_NEGLIGIBLE_RATE_CHANGE = 0.002
# An entropy production has converged if that changes it by no more than this share, or by noise.
_MAX_RELATIVE_PRODUCTION_CHANGE = 0.1
# Frames of up to this many sites are numbered one site at a time, and larger ones by their bytes.
_MAX_SITES_TO_NUMBER_BY_COLUMN = 16


class Doubt(enum.IntEnum):
    """A reason not to rely on a rate. Its value is the index of its explanation in `DOUBTS`."""

    NONE = 0
    FEW_FRAMES = 1
    MANY_SYMBOLS = 2
    ONE_WAY = 3
    UNSTEADY = 4
    NOT_CONVERGED = 5
    SITES_CHANGE_TOGETHER = 6
    LONG_MEMORY = 7


DOUBTS = (
    "",
    "there are too few frames",
    "there are too many symbols for so few frames; use fewer symbols, or a smaller window",
    "some steps are never seen backwards, so the true rate may be far higher, or infinite",
    "the film is not steady; leave out its start, or take a later one",
    "it is still changing with more data; give it more frames, or fewer symbols",
    "it is above zero, but may be far off: sites change together, and one current can count at "
    "several; take a window for a lower bound",
    "it may remember further back than a context reaches; take fewer steps, further apart",
)


@dataclass(frozen=True)
class Rate:
    """An entropy rate or an entropy production. It is NaN if the film cannot give one."""

    rate: float = math.nan
    error: float = math.nan
    doubt: Doubt = Doubt.NONE


class EncodedFilm(NamedTuple):
    """A validated film, as labels. The axes of a frame that have length 1 are dropped."""

    labels: Array
    conjugate_labels: Array
    """The same frames in the same order, with each symbol replaced by its time reversal."""
    alphabet: int
    """A number that exceeds every label of both."""


def encode_film(film: Array, reverse: Mapping[Any, Any] | None = None) -> EncodedFilm:
    """Validate a film, and replace its symbols by labels.

    `reverse` says what each symbol becomes when time is reversed, as a velocity changes its sign.
    Symbols that it does not list stay the same.
    """
    if film.ndim > MAX_DIMENSIONS + 1:
        raise InputError(f"a frame has {MAX_DIMENSIONS} dimensions at most, got {film.ndim - 1}")
    values = as_lattice(film.ravel())
    shape = (len(film), *(side for side in film.shape[1:] if side > 1))
    labels, alphabet = encode(values)
    if not reverse:
        return EncodedFilm(labels.reshape(shape), labels.reshape(shape), alphabet)

    labels, first_indices = number_pairs(labels, np.zeros(len(labels), np.uint8))
    symbols = values[first_indices].tolist()
    if isinstance(symbols[0], str) != isinstance(next(iter(reverse)), str):
        raise InputError(f"reverse must name the film's own symbols, such as {symbols[0]!r}")
    label_of = {symbol: label for label, symbol in enumerate(symbols)}
    # A reversed symbol that the film never shows gets a new label.
    conjugates = [
        label_of.setdefault(reverse.get(symbol, symbol), len(label_of)) for symbol in symbols
    ]
    labels = labels.astype(np.min_scalar_type(len(label_of))).reshape(shape)
    return EncodedFilm(labels, np.array(conjugates, labels.dtype)[labels], len(label_of))


def reversal_table(reverse: Any) -> dict[Any, Any]:
    """Validate the user's `reverse` option, and return what each symbol becomes in reversed time.

    The option is None, a dict in which each pair need only be given one way round, or a list of
    what 0, 1, 2, ... become.
    """
    if reverse is None:
        return {}
    if isinstance(reverse, Mapping):
        pairs = dict(reverse)
    elif not isinstance(reverse, str) and np.ndim(reverse) == 1:
        pairs = dict(enumerate(np.asarray(reverse).tolist()))
    else:
        raise InputError(f"reverse must be a dict such as {{1: -1}}, or a list; got {reverse!r}")
    table = {image: symbol for symbol, image in pairs.items()} | pairs
    for symbol, image in table.items():
        if table[image] != symbol:
            raise InputError(
                f"reversing time twice must restore every symbol, and takes {symbol!r} to "
                f"{image!r} and then to {table[image]!r}"
            )
    return table


def entropy_rate(labels: Array, alphabet: int, reach: int | None = None) -> Rate:
    """Estimate the entropy rate of an encoded film, in bits a site and frame.

    `reach` is the largest drift of a pattern to look for, in sites a frame along each axis.
    """
    if labels[1:].size < _MIN_SAMPLES:
        return Rate(doubt=Doubt.FEW_FRAMES)
    if (labels == labels[0]).all():
        return Rate(rate=0.0, error=0.0)
    result = _entropy_rate_by_contexts(labels, alphabet, max_drift=reach, sites_per_sample=1)
    (series,), distinct_frames = _number_frames([labels], alphabet)
    if labels.ndim > 1 and _frames_recur(distinct_frames, len(labels)):
        by_frames = _entropy_rate_by_contexts(
            series, distinct_frames, max_drift=None, sites_per_sample=labels[0].size
        )
        # Both are upper estimates, so the lower is the better.
        result = min(by_frames, result, key=lambda estimate: estimate.rate)
    return result if is_steady(labels) else dataclasses.replace(result, doubt=Doubt.UNSTEADY)


def entropy_production(labels: Array, conjugate_labels: Array, alphabet: int, method: str) -> Rate:
    """Estimate the entropy production of an encoded film, in nats a frame, by one of `METHODS`.

    Cross-parsing always takes each frame as one symbol. Contexts do so only if the frames recur.
    """
    films = [labels, conjugate_labels[::-1]]
    series, distinct_frames = _number_frames(films, alphabet)
    steady = is_steady(labels)
    if method == "context" and labels.ndim > 1 and not _frames_recur(distinct_frames, len(labels)):
        return _production(films, alphabet, method, steady=steady)
    return _production(series, distinct_frames, method, steady=steady)


def window_production(
    labels: Array, conjugate_labels: Array, alphabet: int, method: str, steady: bool
) -> Rate:
    """Estimate the entropy production of a small window of a film, with each frame as one symbol.

    The caller says whether the film is `steady`, which shows better in the whole than in a window.
    """
    series, distinct_frames = _number_frames([labels, conjugate_labels[::-1]], alphabet)
    return _production(series, distinct_frames, method, steady=steady)


def _entropy_rate_by_contexts(
    film: Array, alphabet: int, *, max_drift: int | None, sites_per_sample: int
) -> Rate:
    """Return the held-out code length of a film, in bits a site and frame."""
    scores = _cross_validate([film], alphabet, max_drift)
    nats = scores.nats[0]
    rate = scores.mean(nats)
    learning_gain = max(scores.mean(scores.half_trained_nats[0] - nats), 0)
    error = math.hypot(scores.standard_error(nats), 1.5 * learning_gain)
    unit = sites_per_sample * LN2  # one bit a site, in nats a sample

    if scores.samples_per_transition < _MIN_SAMPLES_PER_TRANSITION:
        doubt = Doubt.MANY_SYMBOLS
    elif learning_gain > max(_MAX_RELATIVE_RATE_CHANGE * rate, _NEGLIGIBLE_RATE_CHANGE * unit):
        doubt = Doubt.NOT_CONVERGED
    elif scores.has_long_memory:
        doubt = Doubt.LONG_MEMORY
    else:
        doubt = Doubt.NONE
    return Rate(rate=rate / unit, error=error / unit, doubt=doubt)


def _production(films: list[Array], alphabet: int, method: str, *, steady: bool) -> Rate:
    """Return the entropy production, given the film played forwards and played backwards."""
    forward, backward = films
    if forward[1:].size < _MIN_SAMPLES:
        return Rate(doubt=Doubt.FEW_FRAMES)
    if (forward == forward[0]).all() and (backward == forward).all():
        result = Rate(rate=0.0, error=0.0)
    elif method == "context":
        result = _production_by_contexts(forward, backward, alphabet)
    else:
        result = _production_by_cross_parsing(forward, backward, alphabet)
    return result if steady else dataclasses.replace(result, doubt=Doubt.UNSTEADY)


def _production_by_contexts(forward: Array, backward: Array, alphabet: int) -> Rate:
    """Return the held-out code length of the backward film less that of the forward film."""
    scores = _cross_validate([forward, backward], alphabet, max_drift=None)
    visits = scores.samples_per_transition
    if visits < _MIN_SAMPLES_PER_TRANSITION:
        return Rate(doubt=Doubt.MANY_SYMBOLS)

    # Each of these has a value for each block, in nats a sample.
    excess = scores.nats[1] - scores.nats[0]
    half_trained_excess = scores.half_trained_nats[1] - scores.half_trained_nats[0]
    unseen_excess = scores.unseen_nats[1] - scores.unseen_nats[0]

    rate = scores.mean(excess)
    unseen_rate = scores.mean(unseen_excess)
    learning_change = abs(rate - scores.mean(half_trained_excess))
    # An entropy production is a current times a force. A block's noise enters the current when the
    # block is scored, and the force when the tree is trained on it.
    standard_error = scores.standard_error(excess + scores.influence)
    # A current that is seen x of its errors from zero gives 2x² ± 4x nats in all. Had it been two
    # errors stronger, it would give 8x + 8 more. The standard error alone shrinks with bad luck, so
    # 4 nats are added to let two errors cover that.
    statistical_error = standard_error + 4 / scores.sample_count
    # With no context there is no current; but one too weak to pay for a context could be there.
    hidden_rate = 2 * correctly_rounded.log(visits) / visits if scores.ignores_context else 0.0
    error = math.hypot(
        statistical_error, 2 * learning_change, _UNSEEN_UNCERTAINTY * unseen_rate, hidden_rate
    )

    max_unseen_rate = max(_UNSEEN_UNCERTAINTY * abs(rate), 3 * scores.standard_error(unseen_excess))
    if scores.has_one_way_transition or unseen_rate > max_unseen_rate:
        doubt = Doubt.ONE_WAY
    elif scores.sites_change_together and rate > 2 * error:
        doubt = Doubt.SITES_CHANGE_TOGETHER
    elif learning_change > max(_MAX_RELATIVE_PRODUCTION_CHANGE * abs(rate), 2 * standard_error):
        doubt = Doubt.NOT_CONVERGED
    elif len(forward) < _MIN_FRAMES_TO_TRUST_ZERO and rate < 2 * error:
        doubt = Doubt.FEW_FRAMES  # The true rate may be far from zero all the same.
    elif scores.has_long_memory:
        doubt = Doubt.LONG_MEMORY
    else:
        doubt = Doubt.NONE
    sites = forward[0].size
    return Rate(rate=rate * sites, error=error * sites, doubt=doubt)


def _cross_validate(films: list[Array], alphabet: int, max_drift: int | None) -> Scores:
    """Score a film in one direction or both, with longer contexts if a series needs them."""
    for lags in _SERIES_LAGS:
        samples = FilmSamples(films, alphabet, max_drift=max_drift, series_lags=lags)
        scores = samples.cross_validate(interior_only=len(films) == 1)
        if not scores.has_long_memory:
            break
    return scores


def _production_by_cross_parsing(forward: Array, backward: Array, alphabet: int) -> Rate:
    """Return the estimate of Ziv and Merhav, IEEE Trans. Inf. Theory 39, 1270 (1993).

    The second half of the series, y, is cut greedily into phrases that occur in the first half, x.
    With C phrases and halves of length n, the rate is (ln n / n) [C(y reversed | x) − C(y | x)].
    The error is twice the standard error between blocks of y.
    """
    forward_transitions = _distinct_transitions(forward, alphabet)
    if len(forward) < _MIN_SAMPLES_PER_TRANSITION * len(forward_transitions):
        return Rate(doubt=Doubt.MANY_SYMBOLS)
    half = len(forward) // 2

    def phrases_per_block(sequence: Array) -> Array:
        phrase_ends = np.cumsum(cross_lengths(sequence, forward[:half], alphabet)) - 1
        return np.bincount(phrase_ends * BLOCKS // half, minlength=BLOCKS)

    forward_phrases = phrases_per_block(forward[-half:])
    backward_phrases = phrases_per_block(backward[:half])[::-1]  # in the order of forward time
    block_rates = (backward_phrases - forward_phrases) * correctly_rounded.log(half) / half
    is_one_way = forward_transitions != _distinct_transitions(backward, alphabet)
    return Rate(
        rate=block_rates.sum(),
        error=2 * block_rates.std(ddof=1) * math.sqrt(BLOCKS),
        doubt=Doubt.ONE_WAY if is_one_way else Doubt.NONE,
    )


def _distinct_transitions(series: Array, alphabet: int) -> set[int]:
    """Return the pairs of consecutive labels that occur in a series, each as one integer."""
    return set((series[:-1].astype(np.int64) * alphabet + series[1:]).tolist())


def _frames_recur(distinct_frames: int, frame_count: int) -> bool:
    """Return whether frames recur often enough for each to be learnt as one symbol."""
    return distinct_frames * _MIN_FRAME_RECURRENCES <= frame_count


def _number_frames(films: list[Array], alphabet: int) -> tuple[list[Array], int]:
    """Turn films of one shape into series, with one label for each distinct frame of any of them.

    Returns the series and their alphabet. Films that are already series are returned as they are.
    """
    if films[0].ndim == 1:
        return films, alphabet
    frames = np.concatenate([film.reshape(len(film), -1) for film in films])
    if frames.shape[1] > _MAX_SITES_TO_NUMBER_BY_COLUMN:
        label_of: dict[bytes, int] = {}
        labels = np.array(
            [label_of.setdefault(frame.tobytes(), len(label_of)) for frame in frames], np.int32
        )
    else:
        labels = np.zeros(len(frames), np.int32)
        for column in frames.T:
            labels, _ = number_pairs(labels, np.ascontiguousarray(column))
    return np.split(labels, len(films)), int(labels.max()) + 1
