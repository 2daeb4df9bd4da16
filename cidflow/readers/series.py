"""A series of files as a stream of grids, all quantized in the same way."""

import functools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import at
from cidflow.measure.symbols import as_lattice
from cidflow.readers.binning import Binning
from cidflow.readers.formats import Files, list_files, read_frames
from cidflow.readers.frames import Frame, Lattice, Particles, Source
from cidflow.readers.levels import AS_IS, Levels, choose_levels, needs_levels
from cidflow.readers.options import parse_options

_Kind = TypeVar("_Kind", Lattice, Particles)


@dataclass(frozen=True)
class Quantized:
    path: Path
    index: int
    """Within its file."""
    frame: Frame
    grid: Array
    quantization: str
    """What must be the same for two frames' values to compare."""
    how: str
    bin_size: float | None

    @property
    def place(self) -> str:
        return f"{self.path}, frame {self.index}"


class Series:
    """Only one frame is in memory at a time. A choice that needs them all reads them again."""

    def __init__(self, files: Files, options: dict[str, Any]) -> None:
        self.options, self.paths = parse_options(options), list_files(files)
        self.files_done = 0
        self._warned: set[str] = set()
        self._reading = ""

    def __iter__(self) -> Iterator[Quantized]:
        kinds: dict[type, str] = {}
        for self.files_done, path in enumerate(self.paths):  # noqa: B020
            source = self._source(path)
            for index, frame in enumerate(read_frames(source)):
                choice = self.binning if isinstance(frame, Particles) else self._levels_of(frame)
                if kinds.setdefault(type(frame), choice.text) != choice.text:
                    self._warn(
                        "some files hold symbols and others grey values, which do not compare"
                    )
                with at(f"{path}, frame {index}"):
                    if isinstance(frame, Particles):
                        grid = self.binning.apply(frame, source.warn)
                    else:
                        grid = self._levels_of(frame).apply(frame)
                    grid = as_lattice(grid)
                yield Quantized(
                    path, index, frame, grid, choice.text, choice.how, getattr(choice, "size", None)
                )
        self.files_done = len(self.paths)
        if self.options.for_particles and Particles not in kinds:
            self._warn("the options for particles had no effect, as these files hold lattices")
        if self.options.for_lattices and Lattice not in kinds:
            self._warn("the options for grey levels had no effect, as these files hold particles")

    @functools.cached_property
    def binning(self) -> Binning:
        return self._choosing(lambda: Binning(lambda: self._frames(Particles), self.options))

    @functools.cached_property
    def _levels(self) -> Levels:
        def frames() -> Iterator[Lattice]:
            return (frame for frame in self._frames(Lattice) if needs_levels(frame, self.options))

        return self._choosing(lambda: choose_levels(frames, self.options))

    def _levels_of(self, frame: Lattice) -> Levels:
        return self._levels if needs_levels(frame, self.options) else AS_IS

    def _frames(self, kind: type[_Kind]) -> Iterator[_Kind]:
        for path in self.paths:
            self._reading = str(path)
            for frame in read_frames(self._source(path)):
                if not isinstance(frame, kind):
                    break
                yield frame

    def _choosing(self, choose: Any) -> Any:
        try:
            return choose()
        except InputError as error:
            named = str(error).startswith(self._reading)
            raise InputError(str(error) if named else f"{self._reading}: {error}") from None

    def _source(self, path: Path) -> Source:
        return Source(path, self.options, lambda message: self._warn(f"{path}: {message}"))

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)
