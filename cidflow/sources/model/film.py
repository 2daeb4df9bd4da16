"""A film at each of a run's times, taken on a copy of its state.

The run itself never stops at a frame, so it cannot change. A film that outlasts a slice is saved
beside the run's checkpoints, with the copy's state.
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
from cidflow.core.jit import Array
from cidflow.models.base import State
from cidflow.models.fields import Field
from cidflow.models.protocol import Dynamics
from cidflow.store.checkpoints import load_checkpoints, save_checkpoint
from cidflow.store.format.inventory import Inventory
from cidflow.store.run_files import RunFiles

FILM = "film"
"""The name of the field."""

_TAKEN = "film.taken"  # No model's array has a point in its name.


class View(Protocol):
    def grid(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> Array:
        """The symbols of one frame."""


@dataclass(frozen=True)
class Film:
    frames: int
    interval: float
    view: View
    field: Field
    table: dict[str, Any]
    """Its keys in a sweep."""

    @property
    def sites(self) -> int:
        return math.prod(self.field.shape)

    def frame_of(self, dynamics: Dynamics, state: State) -> Array:
        grid = self.view.grid(dynamics.snapshot(state).arrays, dynamics.fields)
        if not np.array_equal(frame := grid.astype(self.field.dtype), grid):
            raise ValueError(f"a film holds {self.field.dtype}, and this frame has {grid.max()}")
        return frame


class FilmRecorder:
    """One film in the making, from the time `start`."""

    def __init__(self, film: Film, dynamics: Dynamics, files: RunFiles, start: float) -> None:
        self._film, self._dynamics, self._start = film, dynamics, start
        self._folder: Path = files.checkpoint_folder / f"film-{start!r}"
        self._identity = f"{files.identity} {sorted(film.table.items())}"

    def take(
        self,
        state: State,
        budget: int,
        must_stop: Callable[[], bool],
        may_write: Callable[[], bool],
    ) -> Array | None:
        """Returns None if it had to stop first. `state` is that at the start, and is left alone."""
        film, frames = self._film, np.empty(self._film.field.shape, self._film.field.dtype)
        saved = load_checkpoints(self._folder, self._identity)
        state = max((one.state for one in saved), key=_progress) if saved else copy.deepcopy(state)
        earlier = state.arrays.pop(_TAKEN, frames[:0])
        frames[: (count := len(earlier))] = earlier
        while count < film.frames:
            due = round_significant(self._start + count * film.interval)
            if not count or self._dynamics.advance(state, due, budget):
                frames[count : None if state.absorbed else count + 1] = film.frame_of(
                    self._dynamics, state
                )
                count = film.frames if state.absorbed else count + 1
            if count < film.frames and must_stop():
                if may_write():
                    whole = dataclasses.replace(
                        state, arrays={**state.arrays, _TAKEN: frames[:count]}
                    )
                    self._save(whole, [one.path for one in saved])
                return None
        return frames

    def clear(self) -> None:
        """Once the film is in its snapshot, and a checkpoint says so."""
        Inventory().add_run_checkpoints(self._folder).delete()

    def _save(self, state: State, former: list[Path]) -> None:
        make_folder(self._folder.parents[1])
        with contextlib.suppress(FileNotFoundError):  # A duplicate has finished it, and cleared up.
            path = save_checkpoint(self._folder, self._identity, state, {}, durable=True)
            for old in set(former) - {path}:
                old.unlink(missing_ok=True)


def _progress(state: State) -> tuple[int, int]:
    return len(state.arrays[_TAKEN]), state.moves
