"""The entropy rate and the entropy production of one film, whose first axis is time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.correctly_rounded import LN2
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.lz77 import cross_lengths
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice, encode
from cidflow.measure.temporal.samples import BLOCKS, DEPTHS, Samples, Scores
from cidflow.measure.temporal.steadiness import is_steady
from cidflow.measure.temporal.trees import number_pairs

METHODS = ("context", "cross-parsing")
UNITS = {"entropy rate": "bits/site/frame", "entropy production": "nats/frame"}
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
_, _FEW_FRAMES, _MANY_SYMBOLS, _ONE_WAY, _UNSTEADY, _UNLEARNT, _TOGETHER, _LONG = range(len(DOUBTS))

_LEAST_STEPS, _AMPLE_FRAMES = 128, 32
_LEAST_VISITS = 5  # for each kind of step
_WHOLE_FRAMES = 50  # A frame counts as one symbol if each has come so often, in the mean.
_UNSEEN = 0.3  # The cost of what was never seen is a guess, and good to about this share.
_TOLERANCE, _NEGLIGIBLE = 0.015, 0.002


@dataclass(frozen=True)
class Rate:
    rate: float = math.nan
    error: float = math.nan
    doubt: int = 0
    """Its index in `DOUBTS`."""


def labelled(film: Array, reverse: Mapping[Any, Any] | None = None) -> tuple[Array, Array, int]:
    """The checked labels, the same with the symbols that time's reversal gives, and their bound."""
    if film.ndim > MAX_DIMENSIONS + 1:
        raise InputError(f"a frame has {MAX_DIMENSIONS} dimensions at most, got {film.ndim - 1}")
    values = as_lattice(film.ravel())
    shape = (len(film), *(side for side in film.shape[1:] if side > 1))
    labels, alphabet = encode(values)
    if not reverse:
        return labels.reshape(shape), labels.reshape(shape), alphabet
    labels, firsts = number_pairs(labels, np.zeros(len(labels), np.uint8))
    numbers = {symbol: n for n, symbol in enumerate(values[firsts].tolist())}
    if isinstance(symbol := next(iter(numbers)), str) != isinstance(next(iter(reverse)), str):
        raise InputError(f"reverse must name the film's own symbols, such as {symbol!r}")
    table = [numbers.setdefault(reverse.get(s, s), len(numbers)) for s in list(numbers)]
    labels = labels.astype(np.min_scalar_type(len(numbers))).reshape(shape)
    return labels, np.array(table, labels.dtype)[labels], len(numbers)


def reversal(reverse: Any) -> dict[Any, Any]:
    """From a dict, in which each pair may be given once; or a list, of what 0, 1, ... become."""
    if reverse is None:
        return {}
    if isinstance(reverse, str) or not (isinstance(reverse, Mapping) or np.ndim(reverse) == 1):
        raise InputError(f"reverse must be a dict such as {{1: -1}}, or a list; got {reverse!r}")
    given = (
        dict(reverse)
        if isinstance(reverse, Mapping)
        else dict(enumerate(np.asarray(reverse).tolist()))
    )
    table = {**{image: symbol for symbol, image in given.items()}, **given}
    for symbol, image in table.items():
        if table[image] != symbol:
            raise InputError(
                f"reversing time twice must restore every symbol, and takes {symbol!r} to "
                f"{image!r} and then to {table[image]!r}"
            )
    return table


def entropy_rate(labels: Array, alphabet: int, reach: int | None = None) -> Rate:
    """In bits a site and frame."""
    sites = labels[0].size
    if labels.size - sites < _LEAST_STEPS:
        return Rate(doubt=_FEW_FRAMES)
    if (labels == labels[0]).all():
        return Rate(0.0, 0.0)
    found = _entropy_rate(labels, alphabet, reach, LN2)
    (series,), kinds = _as_series([labels], alphabet)
    if labels.ndim > 1 and kinds * _WHOLE_FRAMES <= len(labels):  # Both are upper estimates.
        whole = _entropy_rate(series, kinds, None, sites * LN2)
        found = min(whole, found, key=lambda one: one.rate)
    return found if is_steady(labels) else Rate(found.rate, found.error, _UNSTEADY)


def _entropy_rate(film: Array, alphabet: int, reach: int | None, unit: float) -> Rate:
    scores = _scores([film], alphabet, reach)
    rate, learning = (
        scores.mean(scores.nats[0]),
        max(scores.mean(scores.early[0] - scores.nats[0]), 0),
    )
    error = math.hypot(scores.scatter(scores.nats[0]), 1.5 * learning)
    unlearnt = learning > max(_TOLERANCE * rate, _NEGLIGIBLE * unit)
    doubt = _MANY_SYMBOLS if scores.visits < _LEAST_VISITS else _UNLEARNT * unlearnt
    return Rate(rate / unit, error / unit, doubt or _LONG * scores.shallow)


def entropy_production(labels: Array, turned: Array, alphabet: int, method: str) -> Rate:
    """In nats a frame. Where frames seldom recur, contexts take them site by site."""
    films, kinds = _as_series([labels, turned[::-1]], alphabet)
    if method == "context" and labels.ndim > 1 and kinds * _WHOLE_FRAMES > len(labels):
        films, kinds = [labels, turned[::-1]], alphabet
    return _production(films, kinds, method, is_steady(labels))


def window_production(
    labels: Array, turned: Array, alphabet: int, method: str, steady: bool
) -> Rate:
    """Each frame is one symbol. Whether it is `steady` shows better in the whole film."""
    return _production(*_as_series([labels, turned[::-1]], alphabet), method, steady)


def _production(films: list[Array], alphabet: int, method: str, steady: bool) -> Rate:
    ahead, back = films
    if ahead[1:].size < _LEAST_STEPS:
        return Rate(doubt=_FEW_FRAMES)
    if (ahead == ahead[0]).all() and (back == ahead).all():
        found = Rate(0.0, 0.0)
    else:
        found = (
            _by_contexts(films, alphabet)
            if method == "context"
            else _by_parsing(ahead, back, alphabet)
        )
    return found if steady else Rate(found.rate, found.error, _UNSTEADY)


def _by_contexts(films: list[Array], alphabet: int) -> Rate:
    scores, sites = _scores(films, alphabet, None), films[0][0].size
    if scores.visits < _LEAST_VISITS:
        return Rate(doubt=_MANY_SYMBOLS)
    gaps, early, unseen = (part[1] - part[0] for part in (scores.nats, scores.early, scores.unseen))
    rate, one_way = scores.mean(gaps), scores.mean(unseen)
    # A rate is a current times a force. A block moves the first when it is scored, and the
    # second when it is learnt.
    scatter, learning = scores.scatter(gaps + scores.pulls), abs(rate - scores.mean(early))
    doubt = _UNLEARNT * (learning > max(0.1 * abs(rate), 2 * scatter))
    if scores.one_way or one_way > max(_UNSEEN * abs(rate), 3 * scores.scatter(unseen)):
        doubt = _ONE_WAY
    # With no context there is no current; but one that cannot pay for a context could be there.
    hidden = scores.blind * 2 * correctly_rounded.log(scores.visits) / scores.visits
    # A current that is seen x of its errors from zero gives 2x² ± 4x nats in all. Had it been
    # two errors stronger, it would give 8x + 8 more: the scatter alone shrinks with bad luck.
    scatter += 4 / scores.count
    error = math.hypot(scatter, 2 * learning, _UNSEEN * one_way, hidden)
    if len(films[0]) < _AMPLE_FRAMES and rate < 2 * error:  # It may be far from zero all the same.
        doubt = doubt or _FEW_FRAMES
    if scores.together and rate > 2 * error and doubt != _ONE_WAY:
        doubt = _TOGETHER
    return Rate(rate * sites, error * sites, doubt or _LONG * scores.shallow)


def _scores(films: list[Array], alphabet: int, reach: int | None) -> Scores:
    for depth in DEPTHS:
        scores = Samples(films, alphabet, reach, depth).scores(inner=len(films) == 1)
        if not scores.shallow:
            break
    return scores


def _by_parsing(forwards: Array, backwards: Array, alphabet: int) -> Rate:
    """Ziv and Merhav's estimate, IEEE Trans. Inf. Theory 39, 1270 (1993), from two halves."""
    steps = [
        set((film[:-1].astype(np.int64) * alphabet + film[1:]).tolist())
        for film in (forwards, backwards)
    ]
    if len(forwards) < _LEAST_VISITS * len(steps[0]):
        return Rate(doubt=_MANY_SYMBOLS)
    half = len(forwards) // 2
    ends = [
        np.cumsum(cross_lengths(y, forwards[:half], alphabet)) - 1
        for y in (forwards[-half:], backwards[:half])
    ]
    ahead, back = (np.bincount(places * BLOCKS // half, minlength=BLOCKS) for places in ends)
    gaps = (back[::-1] - ahead) * correctly_rounded.log(half) / half
    return Rate(
        gaps.sum(), 2 * gaps.std(ddof=1) * math.sqrt(BLOCKS), _ONE_WAY * (steps[0] != steps[1])
    )


def _as_series(films: list[Array], alphabet: int) -> tuple[list[Array], int]:
    """With a label for each distinct frame, and their number."""
    if films[0].ndim == 1:
        return films, alphabet
    rows = np.concatenate([film.reshape(len(film), -1) for film in films])
    if rows.shape[1] > 16:
        seen: dict[bytes, int] = {}
        numbers = np.array([seen.setdefault(row.tobytes(), len(seen)) for row in rows], np.int32)
    else:
        numbers = np.zeros(len(rows), np.int32)
        for column in rows.T:
            numbers = number_pairs(numbers, np.ascontiguousarray(column))[0]
    return np.split(numbers, len(films)), int(numbers.max()) + 1
