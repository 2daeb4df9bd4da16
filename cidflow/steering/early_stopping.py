"""Whether a few values in time are flat within their noise.

The noise is what is left once a shape has been fitted, so nothing about the system is assumed. For
white Gaussian noise, the share r² that a given shape explains follows a beta distribution.

Taking a study's runs on until they have settled, or reached their last time.
"""

import functools
import itertools
import math

import numpy as np
from scipy import special

from cidflow.analysis.selection import FLAT_SPAN
from cidflow.analysis.transition.detect import find_singularities
from cidflow.analysis.transition.locate import minimum_noise
from cidflow.core.axes import Axes
from cidflow.core.jit import Array
from cidflow.steering.state import Rounds, Study

LEAST_TIMES = 8

_MOST_TIMES = 12  # Closer ones would not be independent.
# The chances that noise alone is taken for a change.
_TREND_CHANCE, _SHAPE_CHANCE, _SHARED_CHANCE = 0.03, 0.01, 0.001


def window(times: Array) -> Array:
    """The indices of the times that judge the last: a decade's, or more if those are too few."""
    positive = np.flatnonzero(times > 0)
    if len(positive) < LEAST_TIMES or times[positive[0]] * FLAT_SPAN > times[-1] * 1.001:
        return positive[:0]
    first = np.searchsorted(times, 1.001 * times[-1] / FLAT_SPAN) - 1
    indices = np.arange(min(first, len(times) - LEAST_TIMES), len(times))
    if len(indices) <= _MOST_TIMES:
        return indices
    aims = np.geomspace(times[indices[0]], times[-1], _MOST_TIMES)
    spread = np.unique(abs(np.log(times[indices] / aims[:, None])).argmin(axis=1))
    even = np.linspace(0, len(indices) - 1, _MOST_TIMES).round().astype(int)
    return indices[spread if len(spread) >= LEAST_TIMES else even]


def is_flat(times: Array, samples: Array) -> bool:
    """`samples` has a row for each time and a column for each seed. NaN stands for no value."""
    if not (known := np.isfinite(samples)).any():
        return True
    samples = samples[:, known.any(axis=0)]
    samples = np.where(np.isfinite(samples), samples, np.nanmedian(samples, axis=0))
    shapes, seeds = _shapes(tuple(times)), samples.shape[1]
    mean, each = _unit(samples.mean(axis=1)), _unit(samples.T)

    def explains(some: Array, curves: Array, chance: float) -> bool:
        most = special.betainccinv(0.5, len(times) / 2 - 1, chance / len(some))
        return bool(((some @ curves.T) ** 2).max() > most)

    return not (
        explains(shapes[:1], mean, _TREND_CHANCE)
        or explains(shapes, mean, _SHAPE_CHANCE)
        or (seeds > 1 and explains(shapes, each, _SHAPE_CHANCE / seeds))
        or (seeds > 1 and mean.any() and _seeds_move_alike(samples))
    )


def _seeds_move_alike(samples: Array) -> bool:
    """An analysis of variance. It sees a change of any shape, such as an oscillation."""
    (times, seeds), moves = samples.shape, samples - samples.mean(axis=0)
    shared = seeds * (moves.mean(axis=1) ** 2).sum() / (moves**2).sum()
    return bool(
        shared > special.betainccinv((times - 1) / 2, (times - 1) * (seeds - 1) / 2, _SHARED_CHANCE)
    )


@functools.lru_cache(maxsize=256)
def _shapes(times: tuple[float, ...]) -> Array:
    """A trend; then steps, and trends that begin or end within the window."""
    x = np.log(times)
    lead = x - x[1:-1, None]
    return _unit(np.vstack([x, x > x[:-1, None], np.maximum(lead, 0), np.minimum(lead, 0)]))


def _unit(curves: Array) -> Array:
    """With mean 0 and length 1; or all 0, if only rounding moves it."""
    centred = curves - curves.mean(axis=-1, keepdims=True)
    length = np.linalg.norm(centred, axis=-1, keepdims=True)
    return centred / np.where(
        length > 1e-12 * abs(curves).max(axis=-1, keepdims=True), length, np.inf
    )


DEFAULT_LEAST = 1e-3
"""The least time, as a share of the sweep's last."""

_LOOK = 1.5  # A run that is still changing goes at least this factor further.
_NEIGHBOUR = 0.3  # of the time at which the next value was last seen to change
_MOST_BESIDE = 6
_JUMP_SLOPE, _JUMP_ERRORS = 3.0, 6.0


def first_look(times: Array, least: float) -> float:
    """The earliest time at which a run could stop."""
    start = int(np.searchsorted(times, least * 0.999))
    looks = (times[i] for i in range(start, len(times)) if len(window(times[: i + 1])))
    return float(next(looks, times[-1]))


class Settling:
    def __init__(self, study: Study, least: float) -> None:
        self._study, self.least = study, least
        self._changing: dict[float, float] = {}
        """The latest time at which each value was seen to change."""
        self._judged: dict[tuple[float, float, tuple[int, ...]], bool] = {}

    def rounds(self) -> Rounds:
        study, beside = self._study, set[float]()
        while True:
            study.stopped = set(study.reach)
            if not (further := self._wanted(beside)) and min(study.reach.values()) < study.end:
                beside |= self._beside_transitions()
                further = self._wanted(beside)
            if not further:
                return
            study.reach |= further
            study.stopped -= further.keys()
            study.end = max(study.end, *further.values())
            yield f"to time {max(further.values()):g}"

    def is_flat(self, value: float) -> bool:
        study = self._study
        key = value, study.reach[value], study.seeds[value]
        if key not in self._judged:
            times = study.times[study.times <= study.reach[value]]
            times = times[window(times)]
            axes = Axes((value,), tuple(times.tolist()), study.seeds[value])
            self._judged[key] = bool(len(times)) and all(
                is_flat(times, study.read(name, axes)[0]) for name in study.variables
            )
        return self._judged[key]

    def _wanted(self, beside: set[float]) -> dict[float, float]:
        """The values that must go further, and how far."""
        study, controls, further = self._study, self._study.controls, {}
        self._changing |= {v: study.reach[v] for v in controls if not self.is_flat(v)}
        for place, value in enumerate(controls):
            reach, around = study.reach[value], controls[max(place - 1, 0) : place + 2]
            need = max(
                self.least,
                0 if self.is_flat(value) else max(_LOOK * reach, study.at_or_after(1e-300)),
                _NEIGHBOUR * max(self._changing.get(other, 0) for other in around),
                study.end * (value in beside),
            )
            if (time := min(study.at_or_after(need), study.last_time(value))) > reach:
                further[value] = time
        return further

    def _beside_transitions(self) -> set[float]:
        """A plateau there may be metastable."""
        x, chosen = np.array(self._study.controls), set()
        for name in (name for name in self._study.variables if name.startswith("cid")):
            curve = self._study.curve(name)
            last, noise = curve.values[:, -1], minimum_noise(curve)
            present = np.isfinite(last).any(axis=1)
            bends = find_singularities(x, last, noise)
            places = [(b.location, b.error) for b in bends if math.isfinite(b.location)]
            for place, error in places + _jumps(x[present], last[present], noise):
                nearest = x[np.argsort(abs(x - place))[:_MOST_BESIDE]]
                chosen |= {
                    *nearest[abs(nearest - place) <= error],
                    *x[x < place][-1:],
                    *x[x > place][:1],
                }
        return set(map(float, chosen))


def _jumps(x: Array, samples: Array, noise: float) -> list[tuple[float, float]]:
    """Intervals that are far steeper than those beside them, where no bend can be fitted."""
    if len(x) < 4:
        return []
    y = np.nanmean(samples, axis=1)
    slopes = np.pad(abs(np.diff(y) / np.diff(x)), 1)
    steep = slopes[1:-1] > _JUMP_SLOPE * np.maximum(slopes[:-2], slopes[2:])
    clear = abs(np.diff(y)) > _JUMP_ERRORS * noise
    return [((a + b) / 2, 0.0) for a, b in itertools.compress(itertools.pairwise(x), steep & clear)]
