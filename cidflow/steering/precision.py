"""The search for a precision: add values, seeds or time, whichever limits a transition's error.

A transition's error has four parts: the uncertainty of the fit, the spacing of the values, the
width of the bend, and its drift in time. Each round takes one `Step` against the largest part.
``python -m benchmarks.precision`` measures the cost, and how often the error covers the truth.
"""

import enum
import itertools
import math
from collections.abc import Callable

import numpy as np

from cidflow.analysis.transition.finding import Finding, Verdict
from cidflow.analysis.transition.locate import find_transitions, shows_drift
from cidflow.analysis.transition.thresholds import MIN_POINTS
from cidflow.core.axes import round_significant
from cidflow.steering.early_stopping import EarlyStopping
from cidflow.steering.outcome import Outcome
from cidflow.steering.state import AdaptiveState, Rounds

# A step in time adds half a decade of log-spaced times.
_TIMES_PER_DECADE = 10
_TIMES_PER_STEP = 5

# The shares of the precision below which the grid's spacing and the drift are left alone.
_GRID_SHARE = 0.7
_DRIFT_SHARE = 0.9

# A drift is believed with this many seeds, or with two or more if it is this many times the noise.
_SEEDS_TO_CONFIRM_DRIFT = 4
_CLEAR_DRIFT_RATIO = 2.0

_MAX_USELESS_TIME_STEPS = 2
_INTERVALS_TO_HALVE = 3
_MIN_VALUES_TO_SEED = 8
_AMPLE_SEEDS = 16
_MAX_SEEDS = 256

# Before it is concluded that there is no transition, the whole range is searched this many times,
# each with twice the seeds, and with twice the values unless those are ample.
_MAX_SEARCHES = 2
_AMPLE_VALUES = 40

# The search has stalled if this many rounds have not cut the error to this share.
_STALL_ROUNDS = 4
_USEFUL_ERROR_RATIO = 0.85


class Step(enum.StrEnum):
    """What a round adds."""

    VALUES = "values"
    SEEDS = "seeds"
    TIME = "time"


class PrecisionSearch:
    """Adds points to one model until each of its transitions is placed within `precision`.

    `allows` returns whether the model can run at a value of the control.
    """

    def __init__(
        self,
        state: AdaptiveState,
        stopping: EarlyStopping,
        precision: float,
        allows: Callable[[float], bool],
    ) -> None:
        self.outcome = Outcome.BUDGET_SPENT
        """How it ended. Only a budget can stop the rounds before they set this themselves."""
        self._state = state
        self._stopping = stopping
        self._precision = precision
        self._allows = allows
        self._errors: list[float] = []
        """The largest error after each round that found a bend."""
        self._useless_time_steps = 0

    def findings(self) -> list[Finding]:
        """Return the sharpest bend and all other sharp ones, or else why there is none."""
        first, *others = find_transitions(self._state.curve("cid").dropna("time", how="all"))
        return [first, *(other for other in others if other.verdict == Verdict.FOUND)]

    def rounds(self) -> Rounds:
        """Add points round by round, and set `outcome` at the end."""
        searches, was_precise = 0, False
        steps: set[Step] = set()
        while True:
            findings, extent = self.findings(), self._extent()
            if math.isnan(findings[0].location):
                if len(self._state.controls) >= MIN_POINTS:
                    searches += 1
                # A bend that was seen and has vanished earns one more search.
                if searches > _MAX_SEARCHES + bool(self._errors):
                    self.outcome = Outcome.NO_TRANSITION
                    return
                self._search_whole_range()
                was_precise, steps = False, {Step.VALUES, Step.SEEDS}
            else:
                after_time_step = Step.TIME in steps
                self._note_error(findings, after_time_step)
                is_precise = self._errors[-1] <= self._precision and not self._needs_later_times()
                # An error may come out small by luck, so it must hold again with fresh seeds.
                if is_precise and was_precise:
                    self.outcome = Outcome.REACHED
                    return
                if not is_precise and self._has_stalled(findings[0]):
                    self.outcome = Outcome.STALLED
                    return
                was_precise = is_precise
                steps = self._improve(findings, after_time_step, is_precise)
            if self._extent() == extent:  # Nothing could be added.
                if was_precise:
                    self.outcome = Outcome.REACHED
                else:
                    self.outcome = Outcome.STALLED if self._errors else Outcome.NO_TRANSITION
                return
            yield f"adding {' and '.join(sorted(steps))}"
            yield from self._stopping.rounds()

    def _note_error(self, findings: list[Finding], after_time_step: bool) -> None:
        self._errors.append(max(finding.error for finding in findings))
        if after_time_step and self._errors[-1] > _USEFUL_ERROR_RATIO * self._errors[-2]:
            self._useless_time_steps += 1

    def _has_stalled(self, sharpest: Finding) -> bool:
        has_tried_enough = (
            self._useless_time_steps >= _MAX_USELESS_TIME_STEPS
            or self._seed_count(sharpest) >= _AMPLE_SEEDS
        )
        earlier = min(self._errors[:-_STALL_ROUNDS], default=math.inf)
        recent = min(self._errors[-_STALL_ROUNDS:])
        return has_tried_enough and recent > _USEFUL_ERROR_RATIO * earlier

    def _improve(
        self, findings: list[Finding], after_time_step: bool, is_precise: bool
    ) -> set[Step]:
        """Take one step for each bend that is not precise enough, or else for all of them."""
        targets = [finding for finding in findings if is_precise or finding.error > self._precision]
        steps = set()
        for bend in targets or findings:
            if self._needs_later_times() or (
                not is_precise and self._is_limited_by_time(bend, after_time_step)
            ):
                steps.add(Step.TIME)
            elif not is_precise and _is_limited_by_grid(bend) and self._halve_intervals(bend):
                steps.add(Step.VALUES)
            else:
                self._double_seeds(self._values_near(bend))
                steps.add(Step.SEEDS)
        if Step.TIME in steps:
            self._add_times()
        return steps

    def _is_limited_by_time(self, bend: Finding, after_time_step: bool) -> bool:
        """Return whether later times are clearly what this bend needs.

        Time is the most expensive step, and in a small system it can lead away from the transition.
        """
        useless = self._useless_time_steps
        if not self._state.end_time or useless >= _MAX_USELESS_TIME_STEPS:
            return False
        if useless and after_time_step:
            return False
        noise, blur = math.hypot(bend.spread, bend.spacing / 2), bend.width / 2
        is_drifting = bend.drift > max(noise, blur, _DRIFT_SHARE * self._precision)
        is_changing = bend.still_sharpening or not all(
            map(self._stopping.is_flat, self._values_near(bend)[:2])
        )
        seeds = self._seed_count(bend)
        if seeds >= _SEEDS_TO_CONFIRM_DRIFT:
            return is_drifting or (blur > noise and is_changing)
        return seeds > 1 and is_drifting and bend.drift > _CLEAR_DRIFT_RATIO * noise

    def _needs_later_times(self) -> bool:
        """Return whether the times span too little to measure a drift, which the error includes."""
        return bool(self._state.end_time) and not shows_drift(self._state.times_so_far())

    def _search_whole_range(self) -> None:
        controls = self._state.controls
        if len(controls) >= MIN_POINTS:
            self._double_seeds(controls)
        if len(controls) < _AMPLE_VALUES:
            for low, high in itertools.pairwise(controls):
                self._add_value_between(low, high)

    def _halve_intervals(self, bend: Finding) -> bool:
        """Halve the intervals nearest the bend that are still too wide. Return whether any was."""

        def distance(interval: tuple[float, float]) -> float:
            return max(interval[0] - bend.location, bend.location - interval[1])

        nearest = sorted(itertools.pairwise(self._state.controls), key=distance)
        allowance = self._precision  # If the drift alone exceeds it, later times will see to that.
        if (variance_left := self._precision**2 - bend.drift**2) > 0:
            allowance = max(math.sqrt(variance_left), self._precision / 2)
        added = False
        for low, high in nearest[:_INTERVALS_TO_HALVE]:
            if (high - low) / 2 > _GRID_SHARE * allowance:
                added |= self._add_value_between(low, high)
        return added

    def _add_value_between(self, low: float, high: float) -> bool:
        """Add a value with few digits near the middle. Return whether the model allows one."""
        digits = math.ceil(-math.log10((high - low) / 5))
        value = round_significant(round((low + high) / 2, digits))
        if not self._allows(value):  # The control may have to be a whole number.
            value = float(round(value))
        if not (low < value < high and self._allows(value)):
            return False
        state = self._state
        state.seeds[value] = min(state.seeds[low], state.seeds[high], key=len)
        state.run_until[value] = state.end_time
        return True

    def _double_seeds(self, values: list[float]) -> None:
        """Give each of the values at least twice as many seeds as the fewest of them has."""
        state, sweep_seeds = self._state, self._state.sweep_axes.seeds
        count = min(2 * min(len(state.seeds[value]) for value in values), _MAX_SEEDS)
        first_new = max(sweep_seeds) + 1
        seeds = (*sweep_seeds, *range(first_new, first_new + count - len(sweep_seeds)))
        for value in values:
            if len(state.seeds[value]) < count:
                state.seeds[value] = seeds
                state.stopped.discard(value)

    def _add_times(self) -> None:
        state = self._state
        last_step = math.ceil(_TIMES_PER_DECADE * math.log10(state.end_time) - 0.01)
        steps = range(last_step + 1, last_step + 1 + _TIMES_PER_STEP)
        later = np.array([round_significant(10 ** (step / _TIMES_PER_DECADE), 4) for step in steps])
        if not (state.times % 1).any():  # A program may count in whole steps.
            later = np.unique(np.ceil(later))
        # A time just after the present last one would add next to nothing.
        state.times = np.append(state.times, later[later > 1.05 * state.times[-1]])
        state.end_time = state.time_at_or_after(later[-1])

    def _values_near(self, bend: Finding) -> list[float]:
        """Return the values within two errors of the bend, or a few more, the nearest first."""
        controls = sorted(self._state.controls, key=lambda value: abs(value - bend.location))
        within = sum(abs(value - bend.location) < 2 * bend.error for value in controls)
        return controls[: max(_MIN_VALUES_TO_SEED, within)]

    def _seed_count(self, bend: Finding) -> int:
        return min(len(self._state.seeds[value]) for value in self._values_near(bend))

    def _extent(self) -> tuple[float, int]:
        """Return the end time and the number of runs, of which every step raises one."""
        return self._state.end_time, sum(map(len, self._state.seeds.values()))


def _is_limited_by_grid(bend: Finding) -> bool:
    return bend.spacing > max(bend.spread, bend.width / 4, bend.drift / 2)
