"""What a sweep would cost, from a few seconds of running its models in miniature."""

import math
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.jit import Array
from cidflow.measure.estimators import estimate
from cidflow.models.base import Model
from cidflow.store.layout import snapshot_chunks
from cidflow.store.results import ResultsTable, block
from cidflow.store.writer import manifest_for
from cidflow.sweep.plan import Part
from cidflow.sweep.sweep import Sweep

_SAMPLES = 9
_TRIAL_SECONDS = 0.25
_BUDGET = 2**19
_BLOCK_BYTES = 4096  # A file takes at least this much of most disks.


@dataclass(frozen=True)
class Forecast:
    """The work that a store still lacks of one model."""

    label: str
    runs: int
    snapshots: int
    disk_bytes: float
    core_seconds: float


def forecast(sweep: Sweep, root: Path | None) -> list[Forecast]:
    """Nothing is written. A sweep that the store would refuse is refused here too."""
    missing = {part.label: np.ones(part.axes.shape, bool) for part in sweep._plan.parts}
    if root is not None:
        manifest = manifest_for(root, sweep._plan)[1]
        done = ResultsTable(root, manifest).done
        missing = {p.label: ~done[block(manifest, p.label, p.axes)] for p in sweep._plan.parts}
    estimators = ["lz77", *(method.estimator for method in sweep._plan.methods.values())]
    return [_forecast(part, missing[part.label], estimators) for part in sweep._plan.parts]


def _forecast(part: Part, missing: Array, estimators: list[str]) -> Forecast:
    if not missing.any():
        return Forecast(part.label, 0, 0, 0.0, 0.0)
    controls, times = np.array(part.axes.controls), np.array(part.axes.times)
    small = part.model._miniature()
    scale = math.prod(part.model.shape) / math.prod(small.shape)
    picks = np.unique(np.linspace(0, len(controls) - 1, _SAMPLES).round().astype(int))
    _trial(
        small, controls[picks[-1]], min(times[-1], 1.0), estimators
    )  # Compilation is not to be timed.
    trials = scale * np.array([_trial(small, controls[i], times[-1], estimators) for i in picks])
    run_seconds, snapshot_seconds, snapshot_bytes = (
        np.interp(controls, controls[picks], column) for column in trials.T
    )
    # A run is taken to go on from the last time before its first missing one.
    first = missing.argmax(axis=1)
    share = 1 - np.where(first > 0, times[first - 1], 0) / max(times[-1], 1e-300)
    runs, snapshots = missing.any(axis=1), missing.sum(axis=(1, 2))
    files = snapshots + 2 * runs.sum(axis=1)  # A checkpoint is about two snapshots' worth.
    return Forecast(
        part.label,
        int(runs.sum()),
        int(snapshots.sum()),
        float(files @ (np.ceil(snapshot_bytes / _BLOCK_BYTES) * _BLOCK_BYTES)),
        float((runs * share).sum(axis=1) @ run_seconds + snapshots @ snapshot_seconds),
    )


def _trial(
    model: Model, value: float, until: float, estimators: list[str]
) -> tuple[float, float, float]:
    """The seconds of a whole run, and the seconds and bytes of one snapshot."""
    started = time.perf_counter()
    state = model._start(float(value), 0)
    marks, seconds = [(time.perf_counter(), 0.0)], 0.0
    while not (state.absorbed or model._advance(state, until, _BUDGET)):
        marks.append((time.perf_counter(), state.clock))
        then, clock = marks[(len(marks) - 1) // 2]  # Early times are faster or slower than most.
        if marks[-1][0] - started > _TRIAL_SECONDS and state.clock > clock > 0:
            seconds = (marks[-1][0] - then) / (state.clock - clock) * (until - state.clock)
            break
    finished = time.perf_counter()
    arrays = model._observe(state).arrays
    size = sum(
        len(snapshot_chunks(Path(), "", name, field).encode(arrays[name]))
        for name, field in model._fields().items()
    )
    for estimator in estimators:
        estimate(arrays["grid"], estimator)
    return finished - started + seconds, time.perf_counter() - finished, size
