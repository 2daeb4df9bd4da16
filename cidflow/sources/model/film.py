"""Films: short series of frames that start at each of a run's snapshot times.

A film is recorded on a copy of the run's state. The run itself never stops at a frame, so filming
cannot change it. A film that outlasts a slice is saved beside the run's checkpoints, together with
the state of the copy.
"""

import contextlib
import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from cidflow.core.axes import round_significant
from cidflow.core.filesystem import make_folder
from cidflow.core.typing import Array
from cidflow.models.base import State
from cidflow.models.fields import Field
from cidflow.models.protocol import Dynamics
from cidflow.store.checkpoints import Checkpoint, load_checkpoints, save_checkpoint
from cidflow.store.format.inventory import Inventory
from cidflow.store.run_files import RunFiles

FILM = "film"
"""The name of the field that holds a snapshot's film."""

_RECORDED_FRAMES = "film.taken"
"""The array in a film's checkpoint that holds the frames so far. No model's array has a dot."""


class View(Protocol):
    """A rule for turning a model's snapshot into one frame of a film."""

    def grid(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> Array:
        """Return the frame's grid of symbols, given the snapshot's arrays and their fields."""


@dataclass(frozen=True)
class Film:
    """The settings of the films that a sweep records."""

    frames: int
    """The number of frames in a film."""
    interval: float
    """The time between two frames, in the model's unit."""
    view: View
    field: Field
    """The field that stores a film. Its first axis runs over the frames."""
    table: dict[str, Any]
    """The film's keys in a sweep."""

    @property
    def sites(self) -> int:
        """The number of sites in all the frames together."""
        return math.prod(self.field.shape)

    def frame_of(self, dynamics: Dynamics, state: State) -> Array:
        """Return the frame that shows `state`. Raise a ValueError if the film's dtype cannot."""
        grid = self.view.grid(dynamics.snapshot(state).arrays, dynamics.fields)
        frame = grid.astype(self.field.dtype)
        if not np.array_equal(frame, grid):
            raise ValueError(f"a film holds {self.field.dtype}, and this frame has {grid.max()}")
        return frame


class FilmRecorder:
    """The recording of the one film of a run that begins at the time `start`."""

    def __init__(self, film: Film, dynamics: Dynamics, files: RunFiles, start: float) -> None:
        self._film = film
        self._dynamics = dynamics
        self._start = start
        self._folder: Path = files.checkpoint_folder / f"film-{start!r}"
        self._identity = f"{files.identity} {sorted(film.table.items())}"

    def record(
        self,
        initial_state: State,
        moves_per_call: int,
        must_stop: Callable[[], bool],
        may_write: Callable[[], bool],
    ) -> Array | None:
        """Record the film, or continue it from its checkpoint, and return its frames.

        `initial_state` is the run's state at the film's start, and is not modified. If `must_stop`
        becomes true first, the unfinished film is saved and the result is None.
        """
        film = self._film
        checkpoints = load_checkpoints(self._folder, self._identity)
        if checkpoints:
            state = max((checkpoint.state for checkpoint in checkpoints), key=_progress)
        else:
            state = copy.deepcopy(initial_state)
        frames = np.empty(film.field.shape, film.field.dtype)
        saved_frames = state.arrays.pop(_RECORDED_FRAMES, frames[:0])
        count = len(saved_frames)
        frames[:count] = saved_frames

        while count < film.frames:
            frame_time = round_significant(self._start + count * film.interval)
            if count == 0 or self._dynamics.advance(state, frame_time, moves_per_call):
                frame = film.frame_of(self._dynamics, state)
                if state.absorbed:  # Nothing will move again.
                    frames[count:] = frame
                    return frames
                frames[count] = frame
                count += 1
            if count < film.frames and must_stop():
                if may_write():
                    self._save(state, frames[:count], superseded=checkpoints)
                return None
        return frames

    def delete_checkpoints(self) -> None:
        """Delete the film's checkpoints, once it is stored and the run's checkpoint says so."""
        Inventory().add_run_checkpoints(self._folder).delete()

    def _save(self, state: State, frames: Array, superseded: list[Checkpoint]) -> None:
        """Write a checkpoint of the unfinished film, and delete the earlier ones."""
        with_frames = dataclasses.replace(state, arrays={**state.arrays, _RECORDED_FRAMES: frames})
        make_folder(self._folder.parents[1])
        # A duplicate task may have finished the film, and deleted its folder.
        with contextlib.suppress(FileNotFoundError):
            path = save_checkpoint(self._folder, self._identity, with_frames, {}, durable=True)
            for checkpoint in superseded:
                if checkpoint.path != path:
                    checkpoint.path.unlink(missing_ok=True)


def _progress(state: State) -> tuple[int, int]:
    """Return the key that orders a film's checkpoints: the number of frames, then of moves."""
    return len(state.arrays[_RECORDED_FRAMES]), state.moves
