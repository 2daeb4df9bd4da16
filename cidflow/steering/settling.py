"""Taking a study's runs on until they have settled, or reached their last time."""

import itertools
import math

import numpy as np

from cidflow.analysis.singularities import find_singularities
from cidflow.analysis.transition import least_noise
from cidflow.core.axes import Axes
from cidflow.core.jit import Array
from cidflow.steering.flatness import is_flat, window
from cidflow.steering.study import Rounds, Study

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
            last, noise = curve.values[:, -1], least_noise(curve)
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
