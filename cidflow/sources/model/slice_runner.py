"""One slice of a model's run: from its checkpoint, through the snapshots due, to a new one."""

import math

from cidflow.core.clock import working_time
from cidflow.models.base import WORK_PER_SECOND, Snapshot, State
from cidflow.models.protocol import Dynamics
from cidflow.sources.model.film import FILM, Film, FilmRecorder
from cidflow.sources.slice_context import SliceContext
from cidflow.store.checkpoints import RecordedValues

_MAX_MOVES_PER_CALL = 2**22  # A kernel returns, and so can be stopped, after this much work.
_DURABLE_SECONDS = 1.0  # A checkpoint that took longer than this to reach is worth an fsync.

_warmed_up: set[type] = set()
"""The model classes that this process has advanced before."""


class SliceRunner:
    """Advances a model's run until its slice ends."""

    def __init__(
        self, dynamics: Dynamics, value: float, film: Film | None, context: SliceContext
    ) -> None:
        self._dynamics, self._value, self._film, self._context = dynamics, value, film, context
        self._started = working_time()
        moves = context.request.seconds * WORK_PER_SECOND
        self._moves_per_call = int(min(max(moves, 1), _MAX_MOVES_PER_CALL))
        self._checkpoints = context.files.load_checkpoints()
        self._records: RecordedValues = {}
        for checkpoint in self._checkpoints:
            self._records |= checkpoint.written
        self._finished_films: list[FilmRecorder] = []
        self._absorbed_snapshot: Snapshot | None = None

    def run(self) -> None:
        """Take the wanted snapshots in order for as long as the slice lasts, then checkpoint."""
        context = self._context
        due = [moment for moment in context.times if not self._report_earlier_snapshot(moment)]
        if not due:
            return
        state = None
        for moment in due:
            state = self._best_state(state, moment)
            if not self._run_until(state, moment, last_time=due[-1]) or not context.may_write():
                break
            if not self._take_snapshot(state, moment):
                break
            if moment != due[-1] and context.must_stop():
                break
        else:
            # The times may all have been earlier than a checkpoint, whose state must not be lost.
            state = self._best_state(state, math.inf)
        assert state is not None
        self._save_checkpoint(state)

    def _report_earlier_snapshot(self, moment: float) -> bool:
        """Report the snapshot at this time if an earlier slice made it, and return whether so."""
        context = self._context
        if moment not in self._records or moment in context.request.damaged:
            return False
        if (report := context.recall(moment, self._records[moment])) is None:
            return False
        self._records[moment] = self._records[moment] | context.record_of(moment, report)
        context.output.snapshots[moment] = report
        return True

    def _best_state(self, current: State | None, moment: float) -> State:
        """Return the most advanced state at hand that has not passed `moment`.

        There is a choice only when a sweep adds times that lie before a checkpoint.
        """
        candidates = [] if current is None else [current]
        for checkpoint in self._checkpoints:
            if checkpoint.state.clock <= moment and checkpoint.state is not current:
                candidates.append(checkpoint.state)
        if not candidates:
            return self._dynamics.start(self._value, self._context.files.seed)
        return max(candidates, key=lambda state: state.moves)

    def _run_until(self, state: State, moment: float, last_time: float) -> bool:
        """Advance the state to `moment`, and return False if the slice ended first.

        On the way, this forecasts the seconds that the run needs to reach `last_time`.
        """
        output, model_class = self._context.output, type(self._dynamics.model)
        start_seconds, start_clock = working_time(), state.clock
        while True:
            reached = self._dynamics.advance(state, moment, self._moves_per_call)
            if state.absorbed:
                output.seconds_left = 0.0
            elif state.clock > start_clock and model_class not in _warmed_up:
                # The first call may compile code, which `working_time` leaves out only for Numba.
                _warmed_up.add(model_class)
                start_seconds, start_clock = working_time(), state.clock
            elif state.clock > start_clock:
                pace = (working_time() - start_seconds) / (state.clock - start_clock)
                output.seconds_left = pace * max(last_time - state.clock, 0)
            if reached or self._context.must_stop():
                return reached

    def _take_snapshot(self, state: State, moment: float) -> bool:
        """Store and report the state's snapshot. Returns False if its film is not finished."""
        snapshot = self._absorbed_snapshot or self._snapshot_with_film(state, moment)
        if snapshot is None:
            return False
        if state.absorbed:
            self._absorbed_snapshot = snapshot
        new = self._context.new_snapshot(moment, snapshot.arrays, snapshot.observables)
        new.write()
        self._context.output.snapshots[moment] = new.report
        self._records[moment] = new.record
        return True

    def _snapshot_with_film(self, state: State, moment: float) -> Snapshot | None:
        """Return the state's snapshot, or None if the slice ended during its film."""
        context, snapshot = self._context, self._dynamics.snapshot(state)
        if self._film is not None:
            recorder = FilmRecorder(self._film, self._dynamics, context.files, moment)
            frames = recorder.record(
                state, self._moves_per_call, context.must_stop, context.may_write
            )
            if frames is None or not context.may_write():
                return None
            snapshot.arrays[FILM] = frames
            self._finished_films.append(recorder)
        return snapshot

    def _save_checkpoint(self, state: State) -> None:
        """Save the state and the records, and delete the files that this makes obsolete."""
        if not self._context.may_write():
            return
        durable = working_time() - self._started > _DURABLE_SECONDS
        saved = self._context.files.save_checkpoint(state, self._records, durable=durable)
        for checkpoint in self._checkpoints:
            if checkpoint.path != saved and checkpoint.state.moves <= state.moves:
                checkpoint.path.unlink(missing_ok=True)
        for recorder in self._finished_films:
            recorder.delete_checkpoints()
