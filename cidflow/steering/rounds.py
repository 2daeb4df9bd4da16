"""The rounds of all a sweep's models, side by side, on a store and within a budget."""

import copy
import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, Runs, blocks_of
from cidflow.core.jit import Array
from cidflow.engine.journal import Journal
from cidflow.steering.aiming import FAILED, Aiming
from cidflow.steering.goal import Goal
from cidflow.steering.outcomes import outcome_of
from cidflow.steering.settling import DEFAULT_LEAST, Settling, first_look
from cidflow.steering.spending import Key, Spending
from cidflow.steering.study import Rounds, Study
from cidflow.store import notes
from cidflow.store.points import block
from cidflow.store.writer import StoreWriter
from cidflow.sweep.plan import Part, Plan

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
            notes.write_outcomes(root, self._outcomes)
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
        self.part = dataclasses.replace(self.part, due=blocks_of(due), skipped=blocks_of(skipped))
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

    def _points(self) -> tuple[Runs, Runs]:
        """A run that has failed is left alone."""
        failed = self._failed()
        due, skipped = (
            {run: t for run, t in runs.items() if run not in failed}
            for runs in self._study.points()
        )
        return due, skipped

    def _failed(self) -> set[tuple[float, int]]:
        return {(f.value, f.seed) for f in self._journal.failures if f.model == self.part.label}

    def _lacking(self, due: Runs) -> dict[Key, float]:
        lacking = defaultdict[Key, float](float)
        for axes in blocks_of(due):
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
        return block(manifest, self.part.label, present), np.ix_(*flags)

    def _sites(self) -> int:
        fields = self._store.manifest.models[self.part.label].fields
        return math.prod(fields["grid"].shape) if fields else 1
