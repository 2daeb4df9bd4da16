"""Warnings about frames which suggest that a file was misread or badly quantized."""

import enum
import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.typing import Array
from cidflow.readers.frames import Frame, Lattice

_SAMPLED_POSITIONS = 100  # This many positions suffice to tell integer coordinates from others.
_SAMPLED_SITES = 64  # Checking these first rejects most grids without a pass over all sites.


class _Symptom(enum.Enum):
    """The kinds of warning. Each is given at most once for a series."""

    TIMES_NOT_RISING = enum.auto()
    UNIFORM = enum.auto()
    SINGLE_PARTICLES = enum.auto()
    STATIC_SITES = enum.auto()


@dataclass
class _FrameCounts:
    """The number of frames seen in the current file, in all and with each symptom."""

    total: int = 0
    blank: int = 0
    """Uniform lattices, and frames with no particles."""
    single_particle: int = 0
    repeated: int = 0
    """Frames of particles at integer coordinates whose grid equals the previous frame's."""


class SanityChecker:
    """A checker that is shown each frame of a series in turn, and warns about suspicious ones.

    Parameters
    ----------
    warn
        Called with the text of each warning.
    only_last
        Whether only the last frame of a file is checked, as one state of a run. A single state may
        well be blank, so the checks of a file as a whole are skipped.
    check_order
        Whether to warn if the times of the frames do not rise.
    """

    def __init__(self, warn: Callable[[str], None], *, only_last: bool, check_order: bool) -> None:
        self._warn = warn
        self._only_last = only_last
        self._check_order = check_order
        self._reported: set[_Symptom] = set()
        self._path: Path | None = None
        self._counts = _FrameCounts()
        self._previous_time = -math.inf
        self._previous_location = ""
        self._previous_grid: Array | None = None

    def check_frame(
        self, path: Path, index: int, frame: Frame, grid: Array, quantization: str
    ) -> None:
        """Check frame number `index` of a file, and the `grid` that `quantization` made of it."""
        if path != self._path:
            self.finish_file()
            self._path = path
        self._check_time(path, index, frame.time)

        counts = self._counts
        counts.total += 1
        if isinstance(frame, Lattice):
            is_blank = _is_uniform(frame.values)
        else:
            is_blank = len(frame.positions) == 0
            if len(frame.positions) == 1:
                counts.single_particle += 1
            # A table that lists every site of a lattice looks like particles that never move.
            if self._repeats_previous_grid(grid) and _are_integers(frame.positions):
                counts.repeated += 1
            self._previous_grid = grid

        if is_blank:
            counts.blank += 1
        elif _is_uniform(grid):
            self._warn_once(
                _Symptom.UNIFORM,
                f"with {quantization}, every site of a frame of {path.name} has one symbol, so its "
                "grid is uniform",
            )

    def finish_file(self) -> None:
        """Warn about symptoms of the current file as a whole, and reset the counts.

        A few blank frames are no symptom, because a run may begin or end in an empty state.
        """
        counts, path = self._counts, self._path
        self._counts = _FrameCounts()
        if counts.total == 0 or self._only_last:
            return
        if counts.blank == counts.total:
            self._warn_once(
                _Symptom.UNIFORM, f"{path}: every frame is uniform, with one symbol throughout"
            )
        elif 2 * counts.single_particle > counts.total:
            self._warn_once(
                _Symptom.SINGLE_PARTICLES,
                f"{path}: its frames have one particle each; see --frame-column",
            )
        elif counts.total > 1 and counts.repeated == counts.total - 1:
            self._warn_once(
                _Symptom.STATIC_SITES, f"{path}: its sites never move; see --values or --species"
            )

    def _check_time(self, path: Path, index: int, time: float) -> None:
        """Warn if `time` is not later than that of the last frame that had a time."""
        if self._check_order and time <= self._previous_time:
            self._warn_once(
                _Symptom.TIMES_NOT_RISING,
                f"the times do not rise: {path}, frame {index}, is at {time:g}, after "
                f"{self._previous_location} at {self._previous_time:g}. The frames are taken in "
                "this order all the same",
            )
        if not math.isnan(time):
            self._previous_time = time
            self._previous_location = f"{path.name}, frame {index},"

    def _repeats_previous_grid(self, grid: Array) -> bool:
        """Return whether `grid` equals that of the previous particle frame in the same file."""
        previous = self._previous_grid
        if self._counts.total == 1 or previous is None:
            return False
        return grid.shape == previous.shape and bool((grid == previous).all())

    def _warn_once(self, symptom: _Symptom, message: str) -> None:
        if symptom not in self._reported:
            self._reported.add(symptom)
            self._warn(message)


def _is_uniform(values: Array) -> bool:
    first = values.flat[0]
    return bool((values.flat[:_SAMPLED_SITES] == first).all() and (values == first).all())


def _are_integers(positions: Array) -> bool:
    """Return whether the first few positions all have integer coordinates."""
    return not (positions[:_SAMPLED_POSITIONS] % 1).any()
