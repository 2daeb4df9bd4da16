"""A model as a source of snapshots, and one slice of its run."""

import dataclasses
import functools
import math
import pickle
import tracemalloc
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.clock import working_time
from cidflow.core.errors import InputError
from cidflow.core.fingerprint import INTERPRETER_TAG, CodeFingerprint
from cidflow.core.jit import Array
from cidflow.core.user_code import pickle_with_code
from cidflow.measure.temporal.samples import measuring_bytes, measuring_seconds
from cidflow.models.base import WORK_PER_SECOND, Model, State
from cidflow.models.fields import Field
from cidflow.models.protocol import Dynamics, given_parameters, is_built_in, model_fingerprint
from cidflow.sources.base import Cost, MeasureFunction, SliceContext, SliceFunction, Source
from cidflow.sources.model.film import FILM, Film, FilmRecorder
from cidflow.store.checkpoints import RecordedValues
from cidflow.store.format.code_record import CodeRecord
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.snapshots import EncodedSnapshot, Snapshots

_MOST_MOVES = 2**22  # A kernel returns, and can be stopped, after this much work.
_DURABLE_SECONDS = 1.0  # A checkpoint that took longer to reach is worth an fsync.
_FORECAST_SECONDS = 0.25
_FORECAST_MOVES = 2**19
_FORECAST_FRAMES = 16


@dataclass(frozen=True)
class Simulation(Source):
    """A sweep over one of the model's parameters holds the model's own control at `fixed`."""

    model: Model
    control: str
    fixed: float | None = None
    film: Film | None = None
    tried: CodeRecord | None = None
    """Its rules with a trial run, if there has been one."""

    def __getstate__(self) -> dict[str, Any]:
        """Without what is cached, which holds live functions."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def at(self, value: float) -> tuple[Dynamics, float]:
        """The model of a run, and the value of its own control."""
        if self.fixed is None:
            return self._dynamics, value
        given = given_parameters(self.model)
        return Dynamics(type(self.model)(**{**given, self.control: value})), self.fixed

    def check(self, values: tuple[float, ...]) -> None:
        for value in values:
            dynamics, own = self.at(value)
            dynamics.model.check(own)
            if dynamics.fields != self._dynamics.fields:
                raise InputError(
                    f"{self.control} changes the form of a snapshot, so it cannot be the control; "
                    "give it as a list of the model's parameters instead"
                )
        if any(self.control in form.dims for form in self._dynamics.fields.values()) or (
            self.control in self._dynamics.fields
        ):
            raise InputError(
                f'the control cannot be named "{self.control}", as part of a snapshot is'
            )

    def allows(self, value: float) -> bool:
        try:
            self.check((value,))
        except InputError:  # Its control may be a whole number.
            return False
        return True

    @property
    def fields(self) -> dict[str, Field]:
        return {**self._dynamics.fields, **({FILM: self.film.field} if self.film else {})}

    @property
    def parameters(self) -> dict[str, Any]:
        if self.fixed is None:
            return self.model.model_dump()
        return {**self.model.model_dump(exclude={self.control}), self.model.control: self.fixed}

    @functools.cached_property
    def reach(self) -> CodeFingerprint | None:
        """None for a built-in model, whose rules never change."""
        return None if is_built_in(self.model) else model_fingerprint(type(self.model))

    @functools.cached_property
    def packed(self) -> bytes:
        """Pickled, so that a scheduler never has to import a user's class."""
        return pickle_with_code(
            (self.model, self.control, self.fixed, self.film), [type(self.model)]
        )

    def table(self) -> dict[str, Any]:
        return {"kind": self.model.kind, **self.parameters, **self._settings}

    @property
    def _settings(self) -> dict[str, Any]:
        return {FILM: self.film.table} if self.film else {}

    def entry(self, axes: Axes) -> StoredModel:
        model, dynamics = self.model, self._dynamics
        rules = self.tried or (
            CodeRecord(self.reach.digests, INTERPRETER_TAG) if self.reach else None
        )
        described = model.kind, self.parameters, self.fields, model.observables
        return StoredModel(*described, dynamics.time_unit, self._settings, rules).with_request(axes)

    def maker(self, value: float, seed: int) -> SliceFunction:
        return functools.partial(_make, self.packed)

    def cost(self, value: float, until: float, measure: MeasureFunction) -> Cost:
        whole, value = self.at(value)
        small = whole.miniature()
        scale = math.prod(whole.model.shape) / math.prod(small.model.shape)
        started = working_time()
        state = small.start(float(value), 0)
        marks, seconds = [(working_time(), 0.0)], 0.0
        while not small.advance(state, until, _FORECAST_MOVES):
            marks.append((working_time(), state.clock))
            then, clock = marks[(len(marks) - 1) // 2]  # Early times are unlike most.
            if marks[-1][0] - started > _FORECAST_SECONDS and state.clock > clock > 0:
                seconds = (marks[-1][0] - then) / (state.clock - clock) * (until - state.clock)
                break
        finished = working_time()
        arrays = small.snapshot(state).arrays
        snapshots = Snapshots(Path(), "", small.fields)
        size = sum(map(len, snapshots.encode(arrays).values()))
        measure(arrays, small.fields)
        costs = finished - started + seconds, working_time() - finished, size
        cost = Cost(*(scale * cost for cost in costs))
        return self._with_film(cost, small, state, scale, until) if self.film else cost

    def _with_film(
        self, cost: Cost, small: Dynamics, state: State, scale: float, until: float
    ) -> Cost:
        assert self.film is not None
        film, frames, started = self.film, list[Array](), working_time()
        while len(frames) < min(film.frames, _FORECAST_FRAMES):
            frames.append(film.frame_of(small, state))
            small.advance(state, state.clock + film.interval, _FORECAST_MOVES)
        taken, each = np.stack(frames), (working_time() - started) / len(frames) * scale
        pace = cost.run_seconds / until if until else 0.0
        seconds = film.frames * max(each, pace * film.interval) + measuring_seconds(film.sites)
        form = dataclasses.replace(film.field, shape=taken.shape)
        (chunk,) = Snapshots(Path(), "", {FILM: form}).encode({FILM: taken}).values()
        size = len(chunk) * film.sites / taken.size
        return Cost(cost.run_seconds, cost.snapshot_seconds + seconds, cost.snapshot_bytes + size)

    def memory(self, value: float, measure: MeasureFunction) -> float:
        whole, value = self.at(value)
        small, was_tracing = whole.miniature(), tracemalloc.is_tracing()
        snapshots = Snapshots(Path(), "", small.fields)
        tracemalloc.start()  # It sees NumPy's arrays and Numba's.
        try:
            tracemalloc.reset_peak()
            before = tracemalloc.get_traced_memory()[0]
            state = small.start(float(value), 0)
            small.advance(state, 1.0, _FORECAST_MOVES)
            measure(snapshots.decode(snapshots.encode(small.snapshot(state).arrays)), small.fields)
            peak = tracemalloc.get_traced_memory()[1] - before
        finally:
            if not was_tracing:
                tracemalloc.stop()
        film = measuring_bytes(self.film.sites) if self.film else 0
        return film + peak * math.prod(whole.model.shape) / math.prod(small.model.shape)

    @functools.cached_property
    def _dynamics(self) -> Dynamics:
        return Dynamics(self.model)


@functools.lru_cache(maxsize=64)
def unpacked(packed: bytes) -> Simulation:
    return Simulation(*pickle.loads(packed))


_warm: set[type] = set()
"""The classes that this process has advanced before."""


def _make(packed: bytes, work: SliceContext) -> None:
    source = unpacked(packed)
    _Stretch(*source.at(work.files.value), source.film, work).run()


class _Stretch:
    """Goes on from the run's checkpoint for a while, writing the snapshots that fall due."""

    def __init__(
        self, dynamics: Dynamics, value: float, film: Film | None, work: SliceContext
    ) -> None:
        self._film, self._shot = film, list[FilmRecorder]()
        self._dynamics, self._value, self._work, self._files = dynamics, value, work, work.files
        self._started = working_time()
        self._budget = int(min(max(work.seconds * WORK_PER_SECOND, 1), _MOST_MOVES))
        self._checkpoints = work.files.load_checkpoints()
        self._written: RecordedValues = {}
        for checkpoint in self._checkpoints:
            self._written |= checkpoint.written
        self._final: tuple[EncodedSnapshot, dict[str, float]] | None = None

    def run(self) -> None:
        work, due = self._work, []
        for moment in work.times:
            known = moment in self._written and moment not in work.rebuild
            if known and (noted := work.recall(moment, self._written[moment])) is not None:
                work.written[moment] = self._written[moment] = noted
            else:
                due.append(moment)
        if not due:
            return
        state = None
        for moment in due:
            state = self._latest(state, moment)
            if not self._reach(state, moment, due[-1]) or not work.is_wanted():
                break
            if not self._write_snapshot(state, moment) or (moment != due[-1] and work.must_stop()):
                break
        else:
            state = self._latest(state, math.inf)
        assert state is not None
        self._save(state)

    def _latest(self, state: State | None, moment: float) -> State:
        """The most advanced state at hand that has not passed `moment`.

        There is a choice only when a sweep adds times before a checkpoint.
        """
        states = [checkpoint.state for checkpoint in self._checkpoints]
        states = [other for other in states if other.clock <= moment and other is not state]
        if state is not None:
            states.insert(0, state)
        if not states:
            return self._dynamics.start(self._value, self._files.seed)
        return max(states, key=lambda state: state.moves)

    def _reach(self, state: State, moment: float, last: float) -> bool:
        started, clock, kind = working_time(), state.clock, type(self._dynamics.model)
        while True:
            reached = self._dynamics.advance(state, moment, self._budget)
            if state.absorbed:
                self._work.seconds_left = 0.0
            elif state.clock > clock and kind not in _warm:
                # Our clock leaves out Numba's compiling, but not that of other libraries.
                _warm.add(kind)
                started, clock = working_time(), state.clock
            elif state.clock > clock:
                pace = (working_time() - started) / (state.clock - clock)
                self._work.seconds_left = pace * max(last - state.clock, 0)
            if reached or self._work.must_stop():
                return reached

    def _write_snapshot(self, state: State, moment: float) -> bool:
        """Returns False if its film is not finished."""
        snapshots, work = self._files.snapshots, self._work
        if self._final is None:
            snapshot = self._dynamics.snapshot(state)
            if self._film is not None:
                shoot = FilmRecorder(self._film, self._dynamics, self._files, moment)
                frames = shoot.take(state, self._budget, work.must_stop, work.is_wanted)
                if frames is None or not work.is_wanted():
                    return False
                snapshot.arrays[FILM] = frames
                self._shot.append(shoot)
            chunks, observables = snapshots.encode(snapshot.arrays), snapshot.observables
            if state.absorbed:
                self._final = chunks, observables
        else:
            chunks, observables = self._final
        noted = {**observables, **self._work.put(moment, chunks)}
        self._written[moment] = self._work.written[moment] = noted
        return True

    def _save(self, state: State) -> None:
        """Checkpoint, now that the snapshots are written, and drop what that makes useless."""
        if not self._work.is_wanted():
            return
        durable = working_time() - self._started > _DURABLE_SECONDS
        saved = self._files.save_checkpoint(state, self._written, durable=durable)
        for checkpoint in self._checkpoints:
            if checkpoint.path != saved and checkpoint.state.moves <= state.moves:
                checkpoint.path.unlink(missing_ok=True)
        for shoot in self._shot:
            shoot.clear()
