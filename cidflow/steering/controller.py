"""What the search for a precision has cost in a store, and what more would cost.

The rounds of all a sweep's models, side by side, on a store and within a budget.
"""

import bisect
import copy
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, TimesByRun, runs_to_blocks
from cidflow.core.jit import Array
from cidflow.engine.journal import Journal
from cidflow.steering.early_stopping import DEFAULT_LEAST, Settling, first_look
from cidflow.steering.options import Goal
from cidflow.steering.precision import FAILED, Aiming, outcome_of
from cidflow.steering.state import Rounds, Study
from cidflow.store import status_files
from cidflow.store.format.points import table_index
from cidflow.store.writer import StoreWriter
from cidflow.sweep.plan import Part, Plan

Key = tuple[str, float]
"""A label, and a value of the control."""


class Spending:
    def __init__(self, root: Path) -> None:
        self._seconds, self._time = defaultdict[Key, float](float), defaultdict[Key, float](float)
        for label, value, seconds, time in status_files.SPENT.read(root):
            self._seconds[label, value], self._time[label, value] = seconds, time
        self._saved = True

    def add(self, seconds: Mapping[Key, float], time: Mapping[Key, float]) -> None:
        """`time` is how far runs have got for it, summed over the seeds."""
        for total, more in (self._seconds, seconds), (self._time, time):
            for key, amount in more.items():
                total[key] += amount
                self._saved = False

    def total(self, labels: Iterable[str]) -> float:
        labels = set(labels)
        return sum(seconds for (label, _), seconds in self._seconds.items() if label in labels)

    def forecast(self, time: Mapping[Key, float]) -> float:
        """A value that has not run goes at the pace of the slower of its neighbours."""
        keys, total = sorted(key for key, known in self._time.items() if known), 0.0
        for key, amount in time.items():
            place = bisect.bisect_left(keys, key)
            around = [key] if self._time.get(key) else keys[max(place - 1, 0) : place + 1]
            paces = [self._seconds[k] / self._time[k] for k in around if k[0] == key[0]]
            total += amount * max(paces, default=0.0)
        return total

    def save(self, root: Path) -> None:
        if not self._saved:
            rows = [[*key, seconds, self._time[key]] for key, seconds in self._seconds.items()]
            status_files.SPENT.write(root, rows)
            self._saved = True


_STRIDE = 4  # On a budget, the sweep's own runs go on by this factor in time a round.


class Course:
    def __init__(self, plan: Plan, root: Path, goal: Goal | None) -> None:
        self._plan, self._goal, self._spending = plan, goal, Spending(root)
        self._plans: Iterator[Plan] | None = None
        self._outcomes: list[dict[str, Any]] | None = None

    def next_plan(self, store: StoreWriter, journal: Journal) -> Plan | None:
        self._plans = self._plans or self._all_plans(store, journal)
        return next(self._plans, None)

    def save(self, root: Path, spent: MutableMapping[Key, float]) -> None:
        if self._goal is not None:
            self._spending.add(spent, {})
            spent.clear()
            self._spending.save(root)
        if self._outcomes is not None:
            status_files.OUTCOMES.write(root, self._outcomes)
            self._outcomes = None

    def _all_plans(self, store: StoreWriter, journal: Journal) -> Iterator[Plan]:
        plan, goal = self._plan, self._goal
        models = [
            _Steered(part, plan, goal, store, journal)
            for part in plan.parts
            if not part.source.discovers_points
        ]
        going, labels = list(models), [model.part.label for model in models]
        while going := [model for model in going if model.propose()]:
            left = goal.seconds - self._spending.total(labels) if goal else math.inf
            bought: dict[Key, float] = {}
            for model in sorted(going, key=lambda model: self._spending.forecast(model.lacking)):
                if model.lacking and (left := left - self._spending.forecast(model.lacking)) <= 0:
                    going.remove(model)
                else:
                    model.accept()
                    bought |= model.lacking
            if bought:  # Otherwise an earlier driver has done this round.
                notice = next(model.notice for model in going if model.lacking)
                parts = tuple(model.part for model in models if model.part.due)
                yield dataclasses.replace(plan, parts=parts, notice=notice)
                self._spending.add({}, bought)
        others = (part for part in plan.parts if part.source.discovers_points)
        yield dataclasses.replace(plan, parts=(*(m.part for m in models if m.part.due), *others))
        if goal is not None:
            self._outcomes = [
                model.outcome(plan.control.name, self._spending.total([model.part.label]))
                for model in models
            ]


class _Steered:
    """One model. Its `part` is that of the last round which was accepted."""

    def __init__(
        self, part: Part, plan: Plan, goal: Goal | None, store: StoreWriter, journal: Journal
    ) -> None:
        self.part, self.notice = part, ""
        self.lacking: dict[Key, float] = {}
        """For the proposed round: the time that the runs of each value have yet to cover."""
        self._store, self._journal, last = store, journal, part.axes.times[-1]
        stored = store.manifest.models[part.label]
        self._further = [
            name
            for name, m in plan.measurements.items()
            if not (stored.fields and m.objection(stored.fields))
        ]
        variables = ["cid", *stored.observables, *self._further]
        self._study = Study(
            part.axes, self._read, variables, self._sites, 0 if goal and plan.settles else last
        )
        least = DEFAULT_LEAST * last if plan.least_time is None else plan.least_time
        self._settling = Settling(self._study, least)
        self._aiming = (
            Aiming(self._study, self._settling, goal.precision, part.source.allows)
            if goal
            else None
        )
        self._rounds = self._all_rounds(plan.settles, goal is not None and goal.seconds < math.inf)
        self._accepted = self._state()
        if plan.settles and least < last > 0 and first_look(self._study.times, least) == last:
            journal.remark(
                [
                    f'"{part.label}" has too few times to tell when a run has settled, so all go '
                    "to the end; give five or more a decade"
                ]
            )

    def propose(self) -> bool:
        """Returns False once there is no further round."""
        if (notice := next(self._rounds, None)) is None:
            self.accept()
            return False
        self.notice, self.lacking = notice, self._lacking(self._points()[0])
        return True

    def accept(self) -> None:
        due, skipped = self._points()
        self.part = dataclasses.replace(
            self.part, due=runs_to_blocks(due), skipped=runs_to_blocks(skipped)
        )
        self._accepted = self._state()

    def outcome(self, control: str, spent: float) -> dict[str, Any]:
        assert self._aiming is not None
        outcome = FAILED if self._failed() else self._aiming.outcome
        vars(self._study).update(self._accepted)
        study = self._study
        whole = all(
            v in study.stopped or study.reach.get(v, -1) >= study.own.times[-1]
            for v in study.own.controls
        )
        findings = self._aiming.findings() if whole and not self._failed() else []
        return outcome_of(self.part.label, outcome, findings, control, spent)

    def _all_rounds(self, settles: bool, on_budget: bool) -> Rounds:
        study = self._study
        until = first_look(study.times, self._settling.least) if settles else study.own.times[-1]
        time = study.at_or_after(1e-300) if on_budget else until
        while not study.reach or max(study.reach.values()) < until:
            study.reach = dict.fromkeys(study.seeds, time := min(time, until))
            study.end = max(study.end, time)
            yield f"to time {time:g}"
            time = study.at_or_after(_STRIDE * time)
        if settles:
            yield from self._settling.rounds()
        if self._aiming is not None:
            for notice in self._aiming.rounds():
                if self._failed():  # More runs would fail too, or go where these have left a gap.
                    vars(study).update(self._accepted)
                    return
                yield notice

    def _state(self) -> dict[str, Any]:
        study = self._study
        return {
            name: copy.copy(vars(study)[name])
            for name in ("end", "times", "seeds", "reach", "stopped")
        }

    def _points(self) -> tuple[TimesByRun, TimesByRun]:
        """A run that has failed is left alone."""
        failed = self._failed()
        due, skipped = (
            {run: t for run, t in runs.items() if run not in failed}
            for runs in self._study.points()
        )
        return due, skipped

    def _failed(self) -> set[tuple[float, int]]:
        return {(f.value, f.seed) for f in self._journal.failures if f.model == self.part.label}

    def _lacking(self, due: TimesByRun) -> dict[Key, float]:
        lacking = defaultdict[Key, float](float)
        for axes in runs_to_blocks(due):
            missing, times = np.ones(axes.shape, bool), np.array([0, *axes.times])
            known, where = self._known(axes)
            missing[where] = self._store.results.lacking(known, self._further)
            for c, s in np.argwhere(missing.any(axis=1)).tolist():
                lacking[self.part.label, axes.controls[c]] += (
                    times[-1] - times[missing[c, :, s].argmax()]
                )
        return lacking

    def _read(self, variable: str, axes: Axes) -> Array:
        values, (known, where), results = (
            np.full(axes.shape, np.nan),
            self._known(axes),
            self._store.results,
        )
        values[where] = np.where(results.done[known], results.values[variable][known], np.nan)
        return values

    def _known(self, axes: Axes) -> tuple[Any, Any]:
        """The index of those of the points that the results have room for: there, and in `axes`."""
        manifest = self._store.manifest
        flags = list(map(np.isin, vars(axes).values(), vars(manifest.axes).values()))
        present = Axes(*map(tuple, map(itertools.compress, vars(axes).values(), flags)))
        return table_index(manifest, self.part.label, present), np.ix_(*flags)

    def _sites(self) -> int:
        fields = self._store.manifest.models[self.part.label].fields
        return math.prod(fields["grid"].shape) if fields else 1
