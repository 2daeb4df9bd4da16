"""What a plan would cost, from a few seconds of running its models in miniature."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.jit import Array
from cidflow.models.fields import Field
from cidflow.store.format.points import axis_indices, blocks_to_mask, table_index
from cidflow.store.retention import Keep, Retention
from cidflow.store.writer import plan_extension, preview_results
from cidflow.sweep.measurements import Compression
from cidflow.sweep.plan import Part, Plan

_SAMPLES = 9
_WORKER_BYTES = 300e6  # Python, its libraries and Dask's nanny
_BLOCK_BYTES = 4096  # A file takes at least this much of most disks.


@dataclass(frozen=True)
class Forecast:
    """The work that a store still lacks of one model. What cannot be known yet is NaN."""

    label: str
    runs: float
    snapshots: float
    disk_bytes: float
    core_seconds: float
    memory_bytes: float
    """Of one worker."""


def forecast(plan: Plan, root: Path | None) -> list[Forecast]:
    """Nothing is written, and no program is run."""
    missing = {part.label: np.ones(part.axes.shape, bool) for part in plan.parts}
    if root is not None:
        extension = plan_extension(root, plan.request())
        table = preview_results(root, extension)
        for part in (
            part
            for part in plan.parts
            if not part.source.discovers_points and part.label not in extension.dropped_models
        ):
            index, stored = (
                table_index(extension.after, part.label, part.axes),
                extension.after.models[part.label],
            )
            own, done = (
                np.ix_(*axis_indices(stored.axes, part.axes)),
                table.done[table_index(extension.after, part.label)],
            )
            retention = Retention(stored, done)
            planned = retention.before_sweep(root, part.label, [part.axes], Keep.parse(plan.keep))
            gone = retention.discarded[own]
            back = gone & ~planned.discarded[own]
            variables = [
                n
                for n, m in plan.variables.items()
                if stored.fields and not m.objection(stored.fields)
            ]
            skipped = blocks_to_mask(stored.axes, stored.skipped * plan.settles)[own]
            missing[part.label] = (
                (~table.done[index] & ~skipped) | back | (gone & table.lacking(index, variables))
            )
    return [_forecast(part, missing[part.label], plan) for part in plan.parts]


def _forecast(part: Part, missing: Array, plan: Plan) -> Forecast:
    if part.source.discovers_points:
        return Forecast(part.label, *[math.nan] * 5)
    if not missing.any():
        return Forecast(part.label, 0, 0, 0.0, 0.0, math.nan)
    fields, further = part.source.fields, plan.measurements
    own = [m for m in further.values() if isinstance(m, Compression) and not m.objection(fields)]

    def measure(arrays: dict[str, Array], fields: dict[str, Field]) -> None:
        for compression in (Compression(), *own):
            compression.apply(arrays, fields)

    controls, times = np.array(part.axes.controls), np.array(part.axes.times)
    picks = np.unique(np.linspace(0, len(controls) - 1, _SAMPLES).round().astype(int))
    # The first calls fill caches, and other libraries than Numba compile in them.
    part.source.cost(part.axes.controls[picks[-1]], min(times[-1], 1.0), measure)
    trials = [vars(part.source.cost(part.axes.controls[i], times[-1], measure)) for i in picks]
    run_seconds, snapshot_seconds, snapshot_bytes = (
        np.interp(controls, controls[picks], [trial[name] for trial in trials])
        for name in trials[0]
    )
    # A run is taken to go on from the last time before its first missing one.
    first = missing.argmax(axis=1)
    share = 1 - np.where(first > 0, times[first - 1], 0) / max(times[-1], 1e-300)
    runs, snapshots = missing.any(axis=1), missing.sum(axis=(1, 2))
    kept = missing & Keep(plan.keep or Keep.ALL).select(np.ones_like(missing), part.axes)
    files = kept.sum(axis=(1, 2)) + 2 * runs.sum(
        axis=1
    )  # A checkpoint is about two snapshots' worth.
    return Forecast(
        part.label,
        int(runs.sum()),
        int(snapshots.sum()),
        float(files @ (np.ceil(snapshot_bytes / _BLOCK_BYTES) * _BLOCK_BYTES)),
        float((runs * share).sum(axis=1) @ run_seconds + snapshots @ snapshot_seconds),
        _WORKER_BYTES + max(part.source.memory(part.axes.controls[i], measure) for i in (0, -1)),
    )
