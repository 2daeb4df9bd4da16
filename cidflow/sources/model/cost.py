"""Forecasts of a run's time, disk and memory, from a brief run of a miniature of its model.

Every cost is taken to be proportional to the number of sites.
"""

import dataclasses
import math
import tracemalloc
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from cidflow.core.clock import working_time
from cidflow.core.typing import Array
from cidflow.measure.temporal.samples import measuring_bytes, measuring_seconds
from cidflow.models.base import State
from cidflow.models.fields import Field
from cidflow.models.protocol import Dynamics
from cidflow.sources.base import Cost, MeasureFunction
from cidflow.sources.model.film import FILM, Film
from cidflow.store.snapshots import Snapshots

_TRIAL_SECONDS = 0.25
_MOVES_PER_CALL = 2**19
_TRIAL_FRAMES = 16


def forecast_cost(
    dynamics: Dynamics, value: float, until: float, film: Film | None, measure: MeasureFunction
) -> Cost:
    """Forecast the cost of a run at this `value` of the model's control, up to the time `until`."""
    miniature = dynamics.miniature()
    scale = _size_ratio(dynamics, miniature)
    state, run_seconds = _time_run(miniature, value, until)

    started = working_time()
    arrays = miniature.snapshot(state).arrays
    snapshot_bytes = _stored_bytes(arrays, miniature.fields)
    measure(arrays, miniature.fields)
    cost = Cost(
        run_seconds=scale * run_seconds,
        snapshot_seconds=scale * (working_time() - started),
        snapshot_bytes=scale * snapshot_bytes,
    )
    if film is None:
        return cost

    frames, seconds_per_frame = _time_frames(film, miniature, state)
    seconds_per_interval = cost.run_seconds / until * film.interval if until else 0.0
    film_seconds = film.frames * max(scale * seconds_per_frame, seconds_per_interval)
    trial_field = dataclasses.replace(film.field, shape=frames.shape)
    film_bytes = _stored_bytes({FILM: frames}, {FILM: trial_field}) * film.sites / frames.size
    return Cost(
        run_seconds=cost.run_seconds,
        snapshot_seconds=cost.snapshot_seconds + film_seconds + measuring_seconds(film.sites),
        snapshot_bytes=cost.snapshot_bytes + film_bytes,
    )


def forecast_memory(
    dynamics: Dynamics, value: float, film: Film | None, measure: MeasureFunction
) -> float:
    """Forecast the peak bytes of starting a run, and of storing and measuring one snapshot."""
    miniature = dynamics.miniature()
    snapshots = Snapshots(Path(), "", miniature.fields)
    was_tracing = tracemalloc.is_tracing()
    tracemalloc.start()  # It sees NumPy's arrays and Numba's.
    try:
        tracemalloc.reset_peak()
        before, _ = tracemalloc.get_traced_memory()
        state = miniature.start(float(value), 0)
        miniature.advance(state, 1.0, _MOVES_PER_CALL)
        arrays = snapshots.decode(snapshots.encode(miniature.snapshot(state).arrays))
        measure(arrays, miniature.fields)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        if not was_tracing:
            tracemalloc.stop()
    film_bytes = measuring_bytes(film.sites) if film else 0
    return film_bytes + (peak - before) * _size_ratio(dynamics, miniature)


def _time_run(dynamics: Dynamics, value: float, until: float) -> tuple[State, float]:
    """Run briefly, and return the state and the seconds that reaching `until` would take in all."""
    started = working_time()
    state = dynamics.start(float(value), 0)
    history = [(working_time(), 0.0)]
    while not dynamics.advance(state, until, _MOVES_PER_CALL):
        now = working_time()
        history.append((now, state.clock))
        # Early times are not typical, so the pace is that of the second half of the trial.
        midway_seconds, midway_clock = history[(len(history) - 1) // 2]
        if now - started > _TRIAL_SECONDS and state.clock > midway_clock > 0:
            pace = (now - midway_seconds) / (state.clock - midway_clock)
            return state, now - started + pace * (until - state.clock)
    return state, working_time() - started


def _time_frames(film: Film, dynamics: Dynamics, state: State) -> tuple[Array, float]:
    """Take the first frames of a film, and return them and the seconds that each took."""
    started, frames = working_time(), []
    for _ in range(min(film.frames, _TRIAL_FRAMES)):
        frames.append(film.frame_of(dynamics, state))
        dynamics.advance(state, state.clock + film.interval, _MOVES_PER_CALL)
    return np.stack(frames), (working_time() - started) / len(frames)


def _stored_bytes(arrays: Mapping[str, Array], fields: dict[str, Field]) -> int:
    return sum(map(len, Snapshots(Path(), "", fields).encode(arrays).values()))


def _size_ratio(dynamics: Dynamics, miniature: Dynamics) -> float:
    return math.prod(dynamics.model.shape) / math.prod(miniature.model.shape)
