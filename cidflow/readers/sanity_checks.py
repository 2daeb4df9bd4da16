"""Signs, in the frames as they come, that a file was not understood."""

import math
from collections.abc import Callable
from pathlib import Path

from cidflow.core.jit import Array
from cidflow.readers.frames import Frame, Lattice


class Doubts:
    """If `only_last`, the frames before the last are not seen, and it is one state of a run."""

    def __init__(self, warn: Callable[[str], None], *, only_last: bool, check_order: bool) -> None:
        self._warn, self._only_last = warn, only_last
        self._check_order = check_order
        self._said: set[str] = set()
        self._path: Path | None = None
        self._frames = self._uniform = self._lone = self._repeats = 0
        self._time, self._place = -math.inf, ""
        self._grid: Array | None = None

    def note(self, path: Path, index: int, frame: Frame, grid: Array, quantization: str) -> None:
        if path != self._path:
            self.conclude()
            self._path = path
        self._frames += 1
        if self._check_order and frame.time <= self._time:
            self._once(
                "times",
                f"the times do not rise: {path}, frame {index}, is at {frame.time:g}, after "
                f"{self._place} at {self._time:g}. The frames are taken in this order all the same",
            )
        if not math.isnan(frame.time):
            self._time, self._place = frame.time, f"{path.name}, frame {index},"
        if isinstance(frame, Lattice):
            blank = _is_uniform(frame.values)
        else:
            blank = not len(frame.positions)
            self._lone += len(frame.positions) == 1
            same = self._frames > 1 and self._grid is not None and _same(grid, self._grid)
            self._repeats += same and not (frame.positions[:100] % 1).any()  # a lattice's sites
            self._grid = grid
        self._uniform += blank
        if not blank and _is_uniform(grid):
            self._once(
                "uniform",
                f"with {quantization}, every site of a frame of {path.name} has one symbol, so its "
                "grid is uniform",
            )

    def conclude(self) -> None:
        """Of the file so far. A run may well begin or end in a state with nothing in it."""
        frames, path = self._frames, self._path
        if frames and not self._only_last:
            if self._uniform == frames:
                self._once("uniform", f"{path}: every frame is uniform, with one symbol throughout")
            elif 2 * self._lone > frames:
                self._once("lone", f"{path}: its frames have one particle each; see --frame-column")
            elif self._repeats == frames - 1 > 0:
                self._once("same", f"{path}: its sites never move; see --values or --species")
        self._frames = self._uniform = self._lone = self._repeats = 0

    def _once(self, kind: str, message: str) -> None:
        if kind not in self._said:
            self._said.add(kind)
            self._warn(message)


def _is_uniform(values: Array) -> bool:
    first = values.flat[0]
    return bool((values.flat[:64] == first).all() and (values == first).all())


def _same(one: Array, other: Array) -> bool:
    return one.shape == other.shape and bool((one == other).all())
