"""How the search for a precision ended, in numbers and in words.

Adding values of the control, seeds or time to a study, whichever limits a transition's error.
"""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from cidflow.analysis.transition.detect import MIN_POINTS, Finding
from cidflow.analysis.transition.locate import find_transitions, shows_drift
from cidflow.analysis.wording import format_with_error
from cidflow.core.axes import round_significant
from cidflow.progress.tally import format_duration
from cidflow.steering.early_stopping import Settling
from cidflow.steering.state import Rounds, Study


def outcome_of(
    label: str, outcome: str, findings: list[Finding], control: str, spent: float
) -> dict[str, Any]:
    """There are no `findings` if the sweep's own runs are unfinished."""
    placed = sorted((f for f in findings if math.isfinite(f.location)), key=lambda f: f.location)
    places = " and ".join(map(_place, placed))
    if outcome == REACHED:
        text = f"the precision is reached, at {control} {places}, for this size of system"
        if any(finding.width for finding in placed):
            text += "; a rounded bend may be a mere crossover, so see whether it sharpens with size"
    elif outcome == FAILED:
        text = "some runs failed, so no more were added"
    elif outcome == NO_TRANSITION:
        text = f"no transition was found, with more values and seeds too: {findings[0].reason}"
    elif outcome != SPENT:
        worst = max(placed, key=lambda finding: finding.error, default=None)
        why = (
            "it is rounded, so try a larger size" if worst and worst.width else "try a larger size"
        )
        text = f"more work no longer narrows it, at {control} {places or 'unknown'}; {why}"
    elif placed:
        text = f"the budget is spent, at {control} {places}"
    elif findings:
        text = "the budget is spent, with no transition found"
    else:
        text = 'the budget is spent within the sweep itself; shorten it, or use until = "settled"'
    return {
        "model": label,
        "outcome": outcome,
        "critical": [finding.location for finding in placed],
        "critical_error": [finding.error for finding in placed],
        "core_hours": spent / 3600,
        "message": f"{label}: {text}. It has used {format_duration(spent)} of a core.",
    }


def _place(finding: Finding) -> str:
    return format_with_error(finding.location, finding.error) + " (rounded)" * bool(finding.width)


REACHED, NO_TRANSITION, STALLED, SPENT = "reached", "no transition", "stalled", "budget spent"
FAILED = "failed"

_PER_DECADE, _LATER = 10, 5  # A step in time adds so many of such times.
_GRID_SHARE, _DRIFT_SHARE = 0.7, 0.9  # of the precision, that these parts of the error may keep
_SURE_SEEDS, _SURE_DRIFT = 4, 2.0  # With fewer, a drift counts only beyond so many times the noise.
_VAIN_TIMES = 2
_HALVED = 3
_SEEDED = 8
_AMPLE_SEEDS, _MOST_SEEDS = 16, 256
_SEARCHES = 2  # each with twice the seeds, and twice the values unless those are ample
_AMPLE_VALUES = 40
_PATIENCE, _GAIN = 4, 0.85  # It gives up once so many steps have not cut the error to this.


class Aiming:
    def __init__(
        self, study: Study, settling: Settling, precision: float, allows: Callable[[float], bool]
    ) -> None:
        self._study, self._settling, self._precision, self._allows = (
            study,
            settling,
            precision,
            allows,
        )
        self._vain_times = 0
        self.outcome = SPENT
        """Until the rounds have come to an end of their own."""

    def findings(self) -> list[Finding]:
        """The sharpest bend, and any other that is sharp; or else why there is none."""
        first, *others = find_transitions(self._study.curve("cid").dropna("time", how="all"))
        return [first, *(other for other in others if other.verdict == "found")]

    def rounds(self) -> Rounds:
        errors: list[float] = []
        searches, confirmed, steps = 0, False, set[str]()
        while True:
            findings, before = self.findings(), self._extent()
            if math.isnan(findings[0].location):
                searches += len(self._study.seeds) >= MIN_POINTS
                if searches > _SEARCHES + bool(errors):
                    self.outcome = NO_TRANSITION
                    return
                confirmed, steps = False, self._search()
            else:
                errors.append(max(finding.error for finding in findings))
                self._vain_times += "time" in steps and errors[-1] > _GAIN * errors[-2]
                met = errors[-1] <= self._precision and not self._lacks_times()
                earlier = min(errors[:-_PATIENCE], default=math.inf)
                tried = self._vain_times >= _VAIN_TIMES or self._seeds(findings[0]) >= _AMPLE_SEEDS
                if confirmed if met else tried and min(errors[-_PATIENCE:]) > _GAIN * earlier:
                    self.outcome = REACHED if met else STALLED
                    return
                # An error that has just come out small may have done so by luck, so it must stand
                # up to fresh seeds.
                open_ = [f for f in findings if met or f.error > self._precision] or findings
                confirmed, steps = met, {self._step(f, "time" in steps, met) for f in open_}
                if "time" in steps:
                    self._add_time()
            if self._extent() == before:
                self.outcome = REACHED if confirmed else STALLED if errors else NO_TRANSITION
                return
            yield f"adding {' and '.join(sorted(steps))}"
            yield from self._settling.rounds()

    def _step(self, finding: Finding, after_time: bool, met: bool) -> str:
        """Time is the dearest, and in a small system it can lead away from the transition."""
        study, nearest = self._study, self._nearest(finding)
        noise, blur = math.hypot(finding.spread, finding.spacing / 2), finding.width / 2
        seeds = self._seeds(finding)
        changing = finding.still_sharpening or not all(map(self._settling.is_flat, nearest[:2]))
        moving = finding.drift > max(noise, blur, _DRIFT_SHARE * self._precision)
        lagging = study.end and (moving or (blur > noise and changing))
        sure = seeds >= _SURE_SEEDS or (
            moving and finding.drift > _SURE_DRIFT * noise and seeds > 1
        )
        tired = self._vain_times >= _VAIN_TIMES or (self._vain_times and after_time)
        if self._lacks_times() or (lagging and sure and not (met or tired)):
            return "time"
        coarse = finding.spacing > max(finding.spread, blur / 2, finding.drift / 2)
        if coarse and not met and self._halve(finding):
            return "values"
        self._add_seeds(nearest)
        return "seeds"

    def _search(self) -> set[str]:
        study = self._study
        if len(study.seeds) >= MIN_POINTS:
            self._add_seeds(study.controls)
        for pair in itertools.pairwise(study.controls if len(study.seeds) < _AMPLE_VALUES else ()):
            self._add_between(*pair)
        return {"values", "seeds"}

    def _halve(self, finding: Finding) -> bool:
        def distance(pair: tuple[float, float]) -> float:
            return max(pair[0] - finding.location, finding.location - pair[1])

        pairs = sorted(itertools.pairwise(self._study.controls), key=distance)[:_HALVED]
        left = self._precision**2 - finding.drift**2  # If nothing is, time will see to the drift.
        room = self._precision if left <= 0 else max(math.sqrt(left), self._precision / 2)
        wide = [pair for pair in pairs if (pair[1] - pair[0]) / 2 > _GRID_SHARE * room]
        return sum(self._add_between(*pair) for pair in wide) > 0

    def _add_between(self, low: float, high: float) -> bool:
        """The value near the middle that has the fewest digits."""
        study, digits = self._study, math.ceil(-math.log10((high - low) / 5))
        value = round_significant(round((low + high) / 2, digits))
        if not self._allows(value):
            value = float(round(value))
        if not (low < value < high and self._allows(value)):
            return False
        study.seeds[value] = min(study.seeds[low], study.seeds[high], key=len)
        study.reach[value] = study.end
        return True

    def _nearest(self, finding: Finding) -> list[float]:
        controls = sorted(self._study.controls, key=lambda value: abs(value - finding.location))
        within = sum(abs(value - finding.location) < 2 * finding.error for value in controls)
        return controls[: max(_SEEDED, within)]

    def _seeds(self, finding: Finding) -> int:
        return min(len(self._study.seeds[value]) for value in self._nearest(finding))

    def _add_seeds(self, values: list[float]) -> None:
        """Twice as many as the fewest of them has."""
        study = self._study
        count = min(2 * min(len(study.seeds[value]) for value in values), _MOST_SEEDS)
        after = max(study.own.seeds) + 1
        seeds = (*study.own.seeds, *range(after, after + count - len(study.own.seeds)))
        for value in (value for value in values if len(study.seeds[value]) < count):
            study.seeds[value] = seeds
            study.stopped.discard(value)

    def _add_time(self) -> None:
        study = self._study
        start = math.ceil(_PER_DECADE * math.log10(study.end) - 0.01)
        later = np.array(
            [round_significant(10 ** ((start + n + 1) / _PER_DECADE), 4) for n in range(_LATER)]
        )
        if not (study.times % 1).any():  # A program may count in steps.
            later = np.unique(np.ceil(later))
        study.times = np.append(study.times, later[later > 1.05 * study.times[-1]])
        study.end = study.at_or_after(later[-1])

    def _lacks_times(self) -> bool:
        """Without an earlier time, the error would say nothing of drift."""
        study = self._study
        return bool(study.end) and not shows_drift(
            study.times[study.times <= max(study.reach.values())]
        )

    def _extent(self) -> tuple[float, int]:
        return self._study.end, sum(map(len, self._study.seeds.values()))
