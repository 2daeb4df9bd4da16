"""What the driver remembers about each unfinished run, and the totals over all of them."""

import heapq
import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.typing import Array
from cidflow.engine.journal import Journal
from cidflow.engine.retry_policy import RetryState
from cidflow.progress.costs import CostEstimator
from cidflow.progress.tally import Progress
from cidflow.sources.base import Source
from cidflow.store.format.points import axis_indices, table_index
from cidflow.store.results import Point
from cidflow.store.writer import StoreWriter

# Runs whose cost is still unknown get their slices before the others.
_UNTRIED, _TRIED = 0, 1


@dataclass(frozen=True)
class RunGroup:
    """What the runs of one block of a model's points have in common."""

    label: str
    source: Source | None
    """None if stored snapshots are to be measured and nothing simulated."""
    model_index: int
    """The model's row in the results."""
    snapshot_index: dict[float, int]
    """The index of each time on the model's own time axis."""
    result_index: dict[float, int]
    """The index of each time on the time axis of the results."""
    discarded: Array | None
    """A mask over the model's own axes of the snapshots that are not kept, if there are any."""


@dataclass(slots=True, eq=False)
class Run:
    """One model at one value of the control and one seed, while it has work left."""

    group: RunGroup
    value: float
    seed: int
    value_index: int
    seed_index: int
    """These two indices refer to the axes of the results."""
    missing: int
    """The number of its points that still lack a value."""
    slice_seconds: float
    to_simulate: list[float] | None = None
    """The times whose snapshots are still to be made. None until the run's first turn."""
    has_slice: bool = True
    """Whether a slice of it is queued or running. It never has two at once."""
    times_damaged: Counter[float] | None = None
    """How often the snapshot at each time has been found damaged, if any has."""
    loss: str = ""
    """Why one of its snapshots can never be had. It fails for that once the rest are done."""
    tasks_in_flight: int = 0
    failed: bool = False
    retry_state: RetryState = field(default_factory=RetryState)

    @property
    def label(self) -> str:
        """The label of its model."""
        return self.group.label

    @property
    def all_times(self) -> tuple[int, int, slice, int]:
        """The index of all its points in the results."""
        return self.group.model_index, self.value_index, slice(None), self.seed_index

    def point(self, moment: float) -> Point:
        """Return the index of its point at this time in the results."""
        time_index = self.group.result_index[moment]
        return self.group.model_index, self.value_index, time_index, self.seed_index

    def discarded_times(self, model_axes: Axes) -> frozenset[float]:
        """Return the times whose snapshots are not kept."""
        if self.group.discarded is None:
            return frozenset()
        control, seed = model_axes.controls.index(self.value), model_axes.seeds.index(self.seed)
        return frozenset(
            itertools.compress(model_axes.times, self.group.discarded[control, :, seed])
        )


class RunTracker:
    """The runs of one plan: which of them gets the next slice, and how many are done."""

    def __init__(self, store: StoreWriter, journal: Journal) -> None:
        self.costs = CostEstimator()
        self.spent = defaultdict[tuple[str, float], float](float)
        """The core-seconds used for each label and value, until a steered sweep collects them."""
        self._store, self._journal = store, journal
        self._waiting: list[tuple[int, float, int, Run]] = []
        self._tiebreaker = itertools.count()
        self._running: set[Run] = set()
        self._runs = len(journal.failures)  # Failures of earlier rounds count as runs too.
        self._runs_done = self._snapshots = self._snapshots_done = 0

    @property
    def unfinished(self) -> int:
        """The number of runs that are neither done nor failed."""
        return self._runs - self._runs_done - len(self._journal.failures)

    def progress(self, notice: str) -> Progress:
        """Return the counts of runs and snapshots, and the forecast of the work that is left."""
        return Progress(
            runs=self._runs,
            runs_done=self._runs_done,
            runs_running=sum(not run.failed for run in self._running),
            runs_failed=len(self._journal.failures),
            snapshots=self._snapshots,
            snapshots_done=self._snapshots_done,
            core_seconds_left=self.costs.total(),
            notice=notice,
        )

    def add_block(
        self,
        label: str,
        axes: Axes,
        *,
        source: Source | None,
        variables: list[str],
        discarded: Array | None,
        slice_seconds: float,
    ) -> None:
        """Count a block of a model's points, and queue its runs that lack one of the `variables`.

        Without a `source`, only the points that are done and have a snapshot are counted.
        """
        manifest, results = self._store.manifest, self._store.results
        stored = manifest.models[label]
        in_results, in_model = table_index(manifest, label, axes), axis_indices(stored.axes, axes)
        value_indices, time_indices, seed_indices = axis_indices(manifest.axes, axes)
        group = RunGroup(
            label=label,
            source=source,
            model_index=list(manifest.models).index(label),
            snapshot_index=dict(zip(axes.times, in_model[1], strict=True)),
            result_index=dict(zip(axes.times, time_indices, strict=True)),
            discarded=discarded,
        )

        wanted = np.ones(axes.shape, bool) if source else results.done[in_results]
        if source is None and discarded is not None:
            wanted &= ~discarded[np.ix_(*in_model)]
        missing = (wanted & results.lacking(in_results, variables)).sum(axis=1)
        runs, snapshots = int(wanted.any(axis=1).sum()), int(wanted.sum())
        self._runs += runs
        self._runs_done += runs - int(np.count_nonzero(missing))
        self._snapshots += snapshots
        self._snapshots_done += snapshots - int(missing.sum())

        sites = math.prod(stored.fields["grid"].shape) if stored.fields else 1
        for i, j in np.argwhere(missing).tolist():
            run = Run(
                group=group,
                value=axes.controls[i],
                seed=axes.seeds[j],
                value_index=value_indices[i],
                seed_index=seed_indices[j],
                missing=int(missing[i, j]),
                slice_seconds=slice_seconds,
            )
            guessed_cost = sites * (1 + axes.times[-1]) * abs(run.value)
            self._push(run, _UNTRIED, guessed_cost)
            self.costs.expect(label, 1)
            self._journal.retry(label, (run.value, run.seed))

    def add_failed(self, label: str, reasons: Mapping[tuple[float, int], str]) -> None:
        """Count runs that failed before they could start, given by value and seed."""
        self._runs += len(reasons)
        for (value, seed), reason in reasons.items():
            self._journal.fail(label, value, seed, reason)

    def queue_slice(self, run: Run) -> None:
        """Queue the run for another slice, if it needs one. The costliest runs go first."""
        if not run.to_simulate or run.has_slice:
            return
        run.has_slice = True
        if (seconds_left := self.costs.left(run)) is None:
            self._push(run, _UNTRIED, math.inf)
        else:
            self._push(run, _TRIED, seconds_left)

    def pop_waiting(self) -> Run | None:
        """Return the run whose turn for a slice it is, or None if no run is waiting."""
        return heapq.heappop(self._waiting)[-1] if self._waiting else None

    def count_task(self, run: Run, change: int) -> None:
        """Add `change` to the number of the run's tasks that are out."""
        run.tasks_in_flight += change
        if run.tasks_in_flight:
            self._running.add(run)
        else:
            self._running.discard(run)

    def finish_points(self, run: Run, done: int, lost: Mapping[float, str]) -> None:
        """Count points that need no more work, and end the run if they were its last.

        `lost` says, by time, why a point can never get its value.
        """
        run.missing -= done + len(lost)
        run.loss = run.loss or next(iter(lost.values()), "")
        self._snapshots_done += done
        if run.missing or run.failed or not (done or lost):
            return
        if run.loss:
            self._fail(run, run.loss)
        else:
            self._runs_done += 1
            self.costs.drop(run.label, run)

    def give_up(self, run: Run, reason: str) -> None:
        """Record the run as failed, unless it has already ended."""
        if run.missing and not run.failed:
            self._fail(run, reason)

    def _fail(self, run: Run, reason: str) -> None:
        run.failed = True
        self.costs.drop(run.label, run)
        self._journal.fail(run.label, run.value, run.seed, reason)

    def _push(self, run: Run, stage: int, cost: float) -> None:
        heapq.heappush(self._waiting, (stage, -cost, next(self._tiebreaker), run))
