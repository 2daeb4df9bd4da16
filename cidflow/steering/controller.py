"""Turning the rounds of all of a sweep's models into plans for one driver, within a budget."""

import dataclasses
import itertools
import math
from collections import defaultdict
from collections.abc import Iterator, MutableMapping
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, TimesByRun, runs_to_blocks
from cidflow.core.typing import Array
from cidflow.engine.journal import Journal
from cidflow.steering.early_stopping import DEFAULT_MIN_TIME_SHARE, EarlyStopping, earliest_stop
from cidflow.steering.options import Goal
from cidflow.steering.outcome import Outcome, outcome_record
from cidflow.steering.precision import PrecisionSearch
from cidflow.steering.spending import LabelAndValue, Spending
from cidflow.steering.state import AdaptiveState, Rounds
from cidflow.store import status_files
from cidflow.store.format.points import table_index
from cidflow.store.writer import StoreWriter
from cidflow.sweep.plan import Part, Plan

_TIME_FACTOR_ON_BUDGET = 4
"""With a budget, each round takes the sweep's own runs this factor further in time."""


class AdaptiveController:
    """The `RoundPlanner` of a steered sweep. Its models go through their rounds side by side."""

    def __init__(self, plan: Plan, root: Path, goal: Goal | None) -> None:
        self._plan, self._goal = plan, goal
        self._spending = Spending(root)
        self._plans: Iterator[Plan] | None = None
        self._unsaved_outcomes: list[dict[str, Any]] | None = None

    def next_plan(self, store: StoreWriter, journal: Journal) -> Plan | None:
        """Return the plan of the next round, or None after the last."""
        if self._plans is None:
            self._plans = self._all_plans(store, journal)
        return next(self._plans, None)

    def save(self, root: Path, spent: MutableMapping[LabelAndValue, float]) -> None:
        """Collect the core-seconds that have been `spent`, and write them and any outcomes."""
        if self._goal is not None:
            self._spending.add_seconds(spent)
            spent.clear()
            self._spending.save(root)
        if self._unsaved_outcomes is not None:
            status_files.OUTCOMES.write(root, self._unsaved_outcomes)
            self._unsaved_outcomes = None

    def _all_plans(self, store: StoreWriter, journal: Journal) -> Iterator[Plan]:
        plan = self._plan
        models = [
            _SteeredModel(part, plan, self._goal, store, journal)
            for part in plan.parts
            if not part.source.discovers_points
        ]
        labels = {model.part.label for model in models}

        def parts() -> list[Part]:
            return [model.part for model in models if model.part.due]

        active = models
        while active := [model for model in active if model.propose_round()]:
            active = self._affordable(active, labels)
            new_time: dict[LabelAndValue, float] = {}
            for model in active:
                model.accept_round()
                new_time |= model.missing_time
            if new_time:  # Otherwise an earlier driver has already computed this round.
                notice = next(model.notice for model in active if model.missing_time)
                yield dataclasses.replace(plan, parts=tuple(parts()), notice=notice)
                self._spending.add_simulated_time(new_time)

        # The last plan records which points are skipped, and takes in any files.
        unsteered = [part for part in plan.parts if part.source.discovers_points]
        yield dataclasses.replace(plan, parts=(*parts(), *unsteered))
        if self._goal is not None:
            self._unsaved_outcomes = [
                model.outcome(plan.control.name, self._spending.total_seconds([model.part.label]))
                for model in models
            ]

    def _affordable(self, models: list["_SteeredModel"], labels: set[str]) -> list["_SteeredModel"]:
        """Return the models whose proposed rounds fit the budget. The cheapest are funded first."""
        budget = self._goal.seconds if self._goal else math.inf
        seconds_left = budget - self._spending.total_seconds(labels)
        costs = {model: self._spending.forecast(model.missing_time) for model in models}
        refused = set()
        for model in sorted(models, key=costs.__getitem__):
            seconds_left -= costs[model]
            if model.missing_time and seconds_left <= 0:
                refused.add(model)
        return [model for model in models if model not in refused]


class _SteeredModel:
    """One model of a steered sweep. It proposes each round, and the controller may accept it."""

    def __init__(
        self, part: Part, plan: Plan, goal: Goal | None, store: StoreWriter, journal: Journal
    ) -> None:
        self.part = part
        """The model with the points of the last round that was accepted."""
        self.notice = ""
        """The purpose of the proposed round."""
        self.missing_time: dict[LabelAndValue, float] = {}
        """The simulated time that the proposed round must still cover, summed over the seeds."""
        self._store, self._journal = store, journal
        stored, last_time = store.manifest.models[part.label], part.axes.times[-1]
        self._extra_variables = [
            name
            for name, measurement in plan.measurements.items()
            if not (stored.fields and measurement.incompatibility(stored.fields))
        ]
        self._state = AdaptiveState(
            sweep_axes=part.axes,
            read=self._read,
            variables=["cid", *stored.observables, *self._extra_variables],
            sites=self._sites,
            end_time=0 if goal and plan.settles else last_time,
            times=np.array(part.axes.times),
            seeds=dict.fromkeys(part.axes.controls, part.axes.seeds),
        )
        self._accepted_state = self._state.copy()
        min_time = (
            DEFAULT_MIN_TIME_SHARE * last_time if plan.least_time is None else plan.least_time
        )
        self._stopping = EarlyStopping(self._state, min_time)
        self._search = None
        if goal is not None:
            self._search = PrecisionSearch(
                self._state, self._stopping, goal.precision, part.source.allows
            )
        self._rounds = self._all_rounds(
            stops_early=plan.settles, has_budget=goal is not None and goal.seconds < math.inf
        )
        could_stop = plan.settles and last_time > max(min_time, 0)
        if could_stop and earliest_stop(self._state.times, min_time) == last_time:
            message = (
                f'"{part.label}" has too few times to tell when a run has settled, so all go '
                "to the end; give five or more a decade"
            )
            journal.warn([message])

    def propose_round(self) -> bool:
        """Work out the next round, and return False if there is none."""
        notice = next(self._rounds, None)
        if notice is None:
            self.accept_round()  # The rules may have stopped further runs.
            return False
        due, _ = self._points()
        self.notice, self.missing_time = notice, self._missing_time(due)
        return True

    def accept_round(self) -> None:
        """Make the proposed points those of `part`."""
        due, skipped = self._points()
        self.part = dataclasses.replace(
            self.part, due=runs_to_blocks(due), skipped=runs_to_blocks(skipped)
        )
        self._accepted_state = self._state.copy()

    def outcome(self, control: str, core_seconds: float) -> dict[str, Any]:
        """Return the record of how the search ended, judged on the rounds that were accepted."""
        assert self._search is not None
        state, label = self._state, self.part.label
        if self._failed_runs():
            return outcome_record(label, Outcome.FAILED, [], control, core_seconds)
        state.restore(self._accepted_state)
        is_sweep_finished = all(
            value in state.stopped or state.run_until.get(value, -1) >= state.sweep_axes.times[-1]
            for value in state.sweep_axes.controls
        )
        findings = self._search.findings() if is_sweep_finished else []
        return outcome_record(label, self._search.outcome, findings, control, core_seconds)

    def _all_rounds(self, *, stops_early: bool, has_budget: bool) -> Rounds:
        """Run the sweep's own points, then extend those that are changing, then search."""
        state = self._state
        target = state.sweep_axes.times[-1]
        if stops_early:
            target = earliest_stop(state.times, self._stopping.min_time)
        # With a budget, short rounds come first, so that the cost of the long ones is known.
        time = state.first_positive_time if has_budget else target
        while not state.run_until or max(state.run_until.values()) < target:
            time = min(time, target)
            state.run_until = dict.fromkeys(state.seeds, time)
            state.end_time = max(state.end_time, time)
            yield f"to time {time:g}"
            time = state.time_at_or_after(_TIME_FACTOR_ON_BUDGET * time)
        if stops_early:
            yield from self._stopping.rounds()
        if self._search is not None:
            for notice in self._search.rounds():
                if self._failed_runs():  # More runs would fail too, or crowd into the gap.
                    state.restore(self._accepted_state)
                    return
                yield notice

    def _points(self) -> tuple[TimesByRun, TimesByRun]:
        """Return the points to compute and those to skip, without the runs that have failed."""
        due, skipped = self._state.points()
        for run in self._failed_runs():
            due.pop(run, None)
            skipped.pop(run, None)
        return due, skipped

    def _failed_runs(self) -> set[tuple[float, int]]:
        failures, label = self._journal.failures, self.part.label
        return {(failure.value, failure.seed) for failure in failures if failure.model == label}

    def _missing_time(self, due: TimesByRun) -> dict[LabelAndValue, float]:
        """Return the simulated time from the last finished point of each run to its end."""
        missing_time = defaultdict[LabelAndValue, float](float)
        for axes in runs_to_blocks(due):
            in_results, in_axes = self._stored_indices(axes)
            is_missing = np.ones(axes.shape, bool)
            is_missing[in_axes] = self._store.results.lacking(in_results, self._extra_variables)
            previous_times = np.array([0, *axes.times])
            for control, seed in np.argwhere(is_missing.any(axis=1)).tolist():
                start = previous_times[is_missing[control, :, seed].argmax()]
                missing_time[self.part.label, axes.controls[control]] += axes.times[-1] - start
        return missing_time

    def _read(self, variable: str, axes: Axes) -> Array:
        results = self._store.results
        in_results, in_axes = self._stored_indices(axes)
        values = np.full(axes.shape, np.nan)
        values[in_axes] = np.where(
            results.done[in_results], results.values[variable][in_results], np.nan
        )
        return values

    def _stored_indices(self, axes: Axes) -> tuple[Any, Any]:
        """Index the points of `axes` that the store has room for, in its results and in `axes`."""
        manifest = self._store.manifest
        wanted, stored = vars(axes).values(), vars(manifest.axes).values()
        masks = list(map(np.isin, wanted, stored))
        present = Axes(*map(tuple, map(itertools.compress, wanted, masks)))
        return table_index(manifest, self.part.label, present), np.ix_(*masks)

    def _sites(self) -> int:
        fields = self._store.manifest.models[self.part.label].fields
        return math.prod(fields["grid"].shape) if fields else 1
