"""Forecasting the cost of a plan from a few seconds of running its models in miniature.

This is the estimate that ``cidflow run --dry-run`` prints. It counts only the work that the store
still lacks.
"""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.typing import Array
from cidflow.models.fields import Field
from cidflow.sources.base import MeasureFunction
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.points import axis_indices, blocks_to_mask, table_index
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Keep, Retention
from cidflow.store.writer import plan_extension, preview_results
from cidflow.sweep.measurements import Compression
from cidflow.sweep.plan import Part, Plan

_MAX_SAMPLED_CONTROLS = 9
"""The number of control values at which a model is timed. The others are interpolated."""

_WORKER_BASE_BYTES = 300e6
"""The memory that a worker needs for Python, its libraries and Dask's nanny."""

_DISK_BLOCK_BYTES = 4096
"""The unit in which most disks allocate space to a file."""

_SNAPSHOTS_PER_CHECKPOINT = 2
"""The approximate size of a checkpoint, in snapshots."""


@dataclass(frozen=True)
class Forecast:
    """The work that a store still lacks for one model. An amount that is not known yet is NaN."""

    label: str
    runs: float = math.nan
    snapshots: float = math.nan
    disk_bytes: float = math.nan
    core_seconds: float = math.nan
    memory_bytes: float = math.nan
    """The memory that one worker needs."""


@dataclass(frozen=True)
class _UnitCosts:
    """The costs of one model, each as an array over its control values."""

    run_seconds: Array
    """The time to simulate one whole run."""
    snapshot_seconds: Array
    """The time to measure and store one snapshot."""
    snapshot_bytes: Array
    """The compressed size of one snapshot."""


def forecast(plan: Plan, root: Path | None) -> list[Forecast]:
    """Return a forecast for each model of a plan. Nothing is written, and no program is run.

    `root` is the store that the plan would extend, or None to forecast the whole plan.
    """
    missing = {part.label: np.ones(part.axes.shape, bool) for part in plan.parts}
    if root is not None:
        extension = plan_extension(root, plan.request())
        table = preview_results(root, extension)
        for part in plan.parts:
            if not part.source.discovers_points and part.label not in extension.dropped_models:
                missing[part.label] = _missing_points(plan, part, root, extension.after, table)
    return [_forecast_part(plan, part, missing[part.label]) for part in plan.parts]


def _missing_points(
    plan: Plan, part: Part, root: Path, manifest: Manifest, table: ResultsTable
) -> Array:
    """Return the mask, over the part's axes, of the points that would have to be simulated.

    These are the points that are not done, those whose discarded snapshots the plan restores, and
    those that lack a measurement and have no snapshot to take it from.
    """
    model = manifest.models[part.label]
    in_table = table_index(manifest, part.label, part.axes)
    in_model = np.ix_(*axis_indices(model.axes, part.axes))

    unfinished = ~table.done[in_table]
    if plan.settles:  # Runs that have been stopped early stay so.
        unfinished &= ~blocks_to_mask(model.axes, model.skipped)[in_model]

    current = Retention.of(manifest, part.label, table.done)
    planned = current.before_sweep(root, part.label, [part.axes], Keep.parse(plan.keep))
    discarded = current.discarded[in_model]
    restored = discarded & ~planned.discarded[in_model]

    variables = [
        name
        for name, measurement in plan.variables.items()
        if model.fields and not measurement.incompatibility(model.fields)
    ]
    return unfinished | restored | (discarded & table.lacking(in_table, variables))


def _forecast_part(plan: Plan, part: Part, missing: Array) -> Forecast:
    """Return the forecast for one model, given the mask of its points that are still to do."""
    if part.source.discovers_points:
        return Forecast(part.label)
    if not missing.any():
        return Forecast(part.label, runs=0, snapshots=0, disk_bytes=0.0, core_seconds=0.0)
    measure = _measure_function(plan, part)
    costs = _sample_costs(part, measure)

    # A run is assumed to resume from the last time before its first missing one.
    times = np.array(part.axes.times)
    first_missing = missing.argmax(axis=1)
    resume_times = np.where(first_missing > 0, times[first_missing - 1], 0)
    remaining_fraction = 1 - resume_times / max(times[-1], 1e-300)  # The last time may be 0.
    is_unfinished = missing.any(axis=1)

    # Each of these counts is an array over the control values.
    whole_runs = (is_unfinished * remaining_fraction).sum(axis=1)
    snapshots = missing.sum(axis=(1, 2))
    keep = Keep.parse(plan.keep) or Keep.ALL
    kept_snapshots = (missing & keep.select(np.ones_like(missing), part.axes)).sum(axis=(1, 2))
    stored_snapshots = kept_snapshots + _SNAPSHOTS_PER_CHECKPOINT * is_unfinished.sum(axis=1)

    file_bytes = np.ceil(costs.snapshot_bytes / _DISK_BLOCK_BYTES) * _DISK_BLOCK_BYTES
    extreme_controls = (part.axes.controls[0], part.axes.controls[-1])
    model_bytes = max(part.source.memory(value, measure) for value in extreme_controls)
    return Forecast(
        part.label,
        runs=int(is_unfinished.sum()),
        snapshots=int(snapshots.sum()),
        disk_bytes=float(stored_snapshots @ file_bytes),
        core_seconds=float(whole_runs @ costs.run_seconds + snapshots @ costs.snapshot_seconds),
        memory_bytes=_WORKER_BASE_BYTES + model_bytes,
    )


def _measure_function(plan: Plan, part: Part) -> MeasureFunction:
    """Return a function that applies to a snapshot every compression that the plan would."""
    compressions = [Compression()]
    for measurement in plan.measurements.values():
        if isinstance(measurement, Compression) and not measurement.incompatibility(
            part.source.fields
        ):
            compressions.append(measurement)

    def measure(arrays: dict[str, Array], fields: dict[str, Field]) -> None:
        for compression in compressions:
            compression.apply(arrays, fields)

    return measure


def _sample_costs(part: Part, measure: MeasureFunction) -> _UnitCosts:
    """Time a model at a few evenly spread control values, and interpolate between them."""
    controls = part.axes.controls
    last_time = part.axes.times[-1]
    positions = np.linspace(0, len(controls) - 1, _MAX_SAMPLED_CONTROLS).round().astype(int)
    sampled = [controls[position] for position in np.unique(positions)]
    # Warm up first: the first call fills caches, and libraries other than Numba compile in it.
    part.source.cost(sampled[-1], min(last_time, 1.0), measure)
    costs = [part.source.cost(value, last_time, measure) for value in sampled]
    return _UnitCosts(
        run_seconds=np.interp(controls, sampled, [cost.run_seconds for cost in costs]),
        snapshot_seconds=np.interp(controls, sampled, [cost.snapshot_seconds for cost in costs]),
        snapshot_bytes=np.interp(controls, sampled, [cost.snapshot_bytes for cost in costs]),
    )
