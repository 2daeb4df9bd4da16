"""Adding values of the control, seeds or time to a study, whichever limits a transition's error."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from cidflow.analysis.singularities import LEAST_POINTS, Finding
from cidflow.analysis.transition import RUN_LATER, findings_of, shows_drift
from cidflow.core.axes import rounded
from cidflow.steering.settling import Settling
from cidflow.steering.study import Rounds, Study

REACHED, NO_TRANSITION, STALLED, SPENT = "reached", "no transition", "stalled", "budget spent"

_LATER = 10 ** (np.arange(1, 6) / 10)
_HALVED = 3
_SEEDED = 8
_MOST_SEEDS = 256
_SEARCHES = 2  # with twice the points and seeds each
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
        self.outcome = SPENT
        """Until the rounds have come to an end of their own."""

    def findings(self) -> list[Finding]:
        """The sharpest bend, and any other that is sharp; or else why there is none."""
        first, *others = findings_of(self._study.curve("cid").dropna("time", how="all"))
        return [first, *(other for other in others if other.verdict == "found")]

    def rounds(self) -> Rounds:
        errors: list[float] = []
        searches, confirmed = 0, False
        while True:
            findings, before = self.findings(), self._extent()
            if math.isnan(findings[0].location):
                searches += len(self._study.seeds) >= LEAST_POINTS
                if searches > _SEARCHES - (findings[0].verdict == "none found"):
                    self.outcome = NO_TRANSITION
                    return
                steps = self._search()
            else:
                errors.append(max(finding.error for finding in findings))
                met = errors[-1] <= self._precision and not self._lacks_times()
                # An error that has just come out small may have done so by luck.
                if met and confirmed:
                    self.outcome = REACHED
                    return
                if not met and min(errors[-_PATIENCE:]) > _GAIN * min(
                    errors[:-_PATIENCE], default=math.inf
                ):
                    self.outcome = STALLED
                    return
                open_ = [f for f in findings if met or f.error > self._precision] or findings
                confirmed, steps = met, self._step(open_)
            if self._extent() == before:
                self.outcome = REACHED if confirmed else STALLED if errors else NO_TRANSITION
                return
            yield f"adding {steps}"
            yield from self._settling.rounds()

    def _step(self, findings: list[Finding]) -> str:
        steps = set()
        for finding in findings:
            noise = math.hypot(finding.spread, finding.spacing / 2)
            moving = finding.drift > max(noise, finding.width / 2)
            blurred = finding.width / 2 > noise and finding.advice == RUN_LATER
            if self._study.end and (moving or blurred or self._lacks_times()):
                steps.add("time")
            elif finding.spacing > max(finding.spread, finding.width / 2) and self._halve(finding):
                steps.add("values")
            else:
                self._add_seeds(self._nearest(finding))
                steps.add("seeds")
        if "time" in steps:
            self._add_time()
        return " and ".join(sorted(steps))

    def _search(self) -> str:
        study = self._study
        if len(study.seeds) >= LEAST_POINTS:
            self._add_seeds(study.controls)
        for pair in itertools.pairwise(study.controls):
            self._add_between(*pair)
        return "values and seeds"

    def _halve(self, finding: Finding) -> bool:
        def distance(pair: tuple[float, float]) -> float:
            return max(pair[0] - finding.location, finding.location - pair[1])

        pairs = sorted(itertools.pairwise(self._study.controls), key=distance)[:_HALVED]
        return sum(self._add_between(*pair) for pair in pairs) > 0

    def _add_between(self, low: float, high: float) -> bool:
        """The value near the middle that has the fewest digits."""
        study, digits = self._study, math.ceil(-math.log10((high - low) / 5))
        value = rounded(round((low + high) / 2, digits))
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
        study, last = self._study, self._study.times[-1]
        aim = study.end * _LATER[-1]
        if last < aim * 0.999:
            step = np.unique([rounded(time, 4) for time in study.end * _LATER])
            whole = not (study.times % 1).any()  # A program may count in steps.
            step = np.unique(np.ceil(step)) if whole else step
            study.times = np.append(
                study.times, step[step > 1.1 * last] if step[-1] > 1.1 * last else step[-1]
            )
        study.end = study.at_or_after(aim)

    def _lacks_times(self) -> bool:
        """Without an earlier time, the error would say nothing of drift."""
        study = self._study
        return bool(study.end) and not shows_drift(
            study.times[study.times <= max(study.reach.values())]
        )

    def _extent(self) -> tuple[float, int]:
        return self._study.end, sum(map(len, self._study.seeds.values()))
