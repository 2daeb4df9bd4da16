"""The rule behind ``until = "settled"``: extend each run only for as long as it is changing.

A flat run may be metastable, so it also goes on if its neighbour changed late, or if it lies next
to a transition. ``python -m benchmarks.settling`` measures what the rule saves and what it misses.
"""

import itertools
import math

import numpy as np

from cidflow.analysis.transition.detect import find_singularities
from cidflow.analysis.transition.locate import minimum_noise
from cidflow.core.axes import Axes
from cidflow.core.typing import Array
from cidflow.steering.flatness import is_flat, window
from cidflow.steering.state import TIME_TOLERANCE, AdaptiveState, Rounds

DEFAULT_MIN_TIME_SHARE = 1e-3
"""By default, no run stops before this share of the sweep's last time."""

_EXTENSION_FACTOR = 1.5
"""A run that is still changing is taken at least this factor further in time."""

_NEIGHBOUR_SHARE = 0.3
"""A run goes on to this share of the time at which a neighbouring value last changed."""

_MAX_VALUES_NEAR_TRANSITION = 6

# An interval is a jump if it is this many times steeper than both its neighbours, and if its rise
# is this many times the noise.
_JUMP_SLOPE_RATIO = 3.0
_JUMP_NOISE_RATIO = 6.0


def earliest_stop(times: Array, min_time: float) -> float:
    """Return the first time, from `min_time` on, at which a run has enough times to be judged."""
    start = int(np.searchsorted(times, min_time * TIME_TOLERANCE))
    for index in range(start, len(times)):
        if len(window(times[: index + 1])):
            return float(times[index])
    return float(times[-1])


class EarlyStopping:
    """Decides how far in time each value of the control is run."""

    def __init__(self, state: AdaptiveState, min_time: float) -> None:
        self.min_time = min_time
        """No run stops before this time."""
        self._state = state
        self._last_change: dict[float, float] = {}
        """The latest time at which each value was seen to be changing."""
        self._flat_cache: dict[tuple[float, float, tuple[int, ...]], bool] = {}

    def rounds(self) -> Rounds:
        """Extend the runs round by round, until each has settled or reached its last time."""
        state = self._state
        near_transition: set[float] = set()
        while True:
            state.stopped = set(state.run_until)
            extensions = self._extensions(near_transition)
            if not extensions and min(state.run_until.values()) < state.end_time:
                near_transition |= self._values_near_transitions()
                extensions = self._extensions(near_transition)
            if not extensions:
                return
            state.run_until |= extensions
            state.stopped -= extensions.keys()
            state.end_time = max(state.end_time, *extensions.values())
            yield f"to time {max(extensions.values()):g}"

    def is_flat(self, value: float) -> bool:
        """Return whether all variables are flat at this value, at the time that it has reached."""
        state = self._state
        key = value, state.run_until[value], state.seeds[value]
        if key not in self._flat_cache:
            times = state.times[state.times <= state.run_until[value]]
            times = times[window(times)]
            axes = Axes((value,), tuple(times.tolist()), state.seeds[value])
            self._flat_cache[key] = bool(len(times)) and all(
                is_flat(times, state.read(name, axes)[0]) for name in state.variables
            )
        return self._flat_cache[key]

    def _extensions(self, near_transition: set[float]) -> dict[float, float]:
        """Return the values that must be run further, each with its new time."""
        state, controls = self._state, self._state.controls
        for value in controls:
            if not self.is_flat(value):
                self._last_change[value] = state.run_until[value]
        extensions = {}
        for index, value in enumerate(controls):
            neighbours = controls[max(index - 1, 0) : index + 2]
            neighbours_change = max(self._last_change.get(other, 0) for other in neighbours)
            needed = max(self.min_time, _NEIGHBOUR_SHARE * neighbours_change)
            if not self.is_flat(value):
                further = _EXTENSION_FACTOR * state.run_until[value]
                needed = max(needed, further, state.first_positive_time)
            if value in near_transition:
                needed = max(needed, state.end_time)
            time = min(state.time_at_or_after(needed), state.last_time(value))
            if time > state.run_until[value]:
                extensions[value] = time
        return extensions

    def _values_near_transitions(self) -> set[float]:
        """Return the values on each side of a bend or a jump in any CID, and within its error."""
        controls = np.array(self._state.controls)
        values: set[float] = set()
        for name in self._state.variables:
            if not name.startswith("cid"):
                continue
            for location, error in self._transitions(name):
                nearest = controls[
                    np.argsort(abs(controls - location))[:_MAX_VALUES_NEAR_TRANSITION]
                ]
                values.update(nearest[abs(nearest - location) <= error].tolist())
                values.update(controls[controls < location][-1:].tolist())
                values.update(controls[controls > location][:1].tolist())
        return values

    def _transitions(self, variable: str) -> list[tuple[float, float]]:
        """Return the location and the error of each bend and jump at the latest time."""
        controls, curve = np.array(self._state.controls), self._state.curve(variable)
        samples, noise = curve.values[:, -1], minimum_noise(curve)
        findings = find_singularities(controls, samples, noise)
        bends = [(bend.location, bend.error) for bend in findings if math.isfinite(bend.location)]
        has_value = np.isfinite(samples).any(axis=1)
        jumps = _find_jumps(controls[has_value], samples[has_value], noise)
        return bends + [(location, 0.0) for location in jumps]


def _find_jumps(controls: Array, samples: Array, noise: float) -> list[float]:
    """Return the middles of the intervals that are far steeper than their neighbours.

    This finds jumps in curves that have too few points for a bend to be fitted.
    """
    if len(controls) < 4:
        return []
    rises = abs(np.diff(np.nanmean(samples, axis=1)))
    slopes = np.pad(rises / np.diff(controls), 1)
    is_steep = slopes[1:-1] > _JUMP_SLOPE_RATIO * np.maximum(slopes[:-2], slopes[2:])
    is_jump = is_steep & (rises > _JUMP_NOISE_RATIO * noise)
    intervals = itertools.compress(itertools.pairwise(controls), is_jump)
    return [(low + high) / 2 for low, high in intervals]
