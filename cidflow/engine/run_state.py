"""What the driver keeps in mind about each unfinished run."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.jit import Array
from cidflow.engine.task_queue import RetryState
from cidflow.sources.base import Source
from cidflow.store.format.points import axis_indices, table_index
from cidflow.store.results import Point
from cidflow.store.writer import StoreWriter


@dataclass(frozen=True)
class Block:
    """What the runs of one block of a model's points share."""

    label: str
    source: Source | None
    """None if snapshots are only to be measured."""
    row: int
    snapshot_index: dict[float, int]
    result_index: dict[float, int]
    let_go: Array | None
    """The points on the model's own axes whose snapshots are not kept, if there are any."""


@dataclass(slots=True, eq=False)
class Run:
    block: Block
    value: float
    seed: int
    value_index: int
    seed_index: int
    missing: int
    """The snapshots that still lack a value."""
    slice_seconds: float
    to_simulate: list[float] | None = None
    """Filled in when the run's turn first comes."""
    simulating: bool = True
    """Whether a slice is queued or running."""
    damaged: Counter[float] | None = None
    """How often the snapshot of a time has been found so."""
    lost: str = ""
    """Why a snapshot can never be had. The run fails for that once the rest are done."""
    in_flight: int = 0
    failed: bool = False
    setbacks: RetryState = field(default_factory=RetryState)

    def point(self, moment: float) -> Point:
        return self.block.row, self.value_index, self.block.result_index[moment], self.seed_index

    def passing(self, axes: Axes) -> frozenset[float]:
        """Its times whose snapshots are not kept. `axes` are the model's own."""
        if self.block.let_go is None:
            return frozenset()
        flags = self.block.let_go[axes.controls.index(self.value), :, axes.seeds.index(self.seed)]
        return frozenset(itertools.compress(axes.times, flags))

    @property
    def all_times(self) -> tuple[int, int, slice, int]:
        return self.block.row, self.value_index, slice(None), self.seed_index


def unfinished_runs(
    store: StoreWriter,
    label: str,
    axes: Axes,
    source: Source | None,
    variables: list[str],
    gone: Array | None,
    slice_seconds: float,
    count: Counter[str],
) -> Iterator[tuple[float, Run]]:
    """Those of a block, each with a guess at its cost. All its points are added to `count`."""
    manifest, results = store.manifest, store.results
    stored, index = manifest.models[label], table_index(manifest, label, axes)
    value_indices, time_indices, seed_indices = axis_indices(manifest.axes, axes)
    shared = Block(
        label,
        source,
        list(manifest.models).index(label),
        dict(zip(axes.times, axis_indices(stored.axes, axes)[1], strict=True)),
        dict(zip(axes.times, time_indices, strict=True)),
        gone,
    )
    wanted = np.ones(axes.shape, bool) if source else results.done[index]
    if source is None and gone is not None:
        wanted &= ~gone[np.ix_(*axis_indices(stored.axes, axes))]
    missing = (wanted & results.lacking(index, variables)).sum(axis=1)
    runs, snapshots = int(wanted.any(axis=1).sum()), int(wanted.sum())
    count.update(
        runs=runs,
        runs_done=runs - int(np.count_nonzero(missing)),
        snapshots=snapshots,
        snapshots_done=snapshots - int(missing.sum()),
    )
    sites = math.prod(stored.fields["grid"].shape) if stored.fields else 1
    for i, j in np.argwhere(missing).tolist():
        value, seed, left = axes.controls[i], axes.seeds[j], int(missing[i, j])
        run = Run(shared, value, seed, value_indices[i], seed_indices[j], left, slice_seconds)
        yield sites * (1 + axes.times[-1]) * abs(value), run
