"""A series of files as a stream of grids, all quantized in the same way."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import error_context
from cidflow.measure.symbols import as_lattice
from cidflow.readers import in_memory
from cidflow.readers.binning import Binning
from cidflow.readers.detection import format_named, read_frames
from cidflow.readers.frames import Frame, InputFile, Lattice, Particles
from cidflow.readers.listing import in_order, list_files
from cidflow.readers.options import parse_options
from cidflow.readers.sanity_checks import Doubts
from cidflow.readers.thresholding import AS_IS, Levels, choose_levels, needs_levels

_NAMED_FILES = 5

_Kind = TypeVar("_Kind", Lattice, Particles)


@dataclass(frozen=True)
class Quantized:
    path: Path
    index: int
    """Within its file."""
    frame: Frame
    grid: Array
    choice: Binning | Levels
    format: str
    columns: str

    @property
    def place(self) -> str:
        return f"{self.path}, frame {self.index}"

    @property
    def quantization(self) -> str:
        """What must be the same for two frames' values to compare."""
        return self.choice.text

    @property
    def understood(self) -> dict[str, str]:
        """How its file was read, in words."""
        frame, choice = self.frame, self.choice
        boxed = isinstance(frame, Particles) and isinstance(choice, Binning)
        box = choice.describe_box(frame) if boxed else ""  # type: ignore[union-attr, arg-type]
        return {"format": self.format, "columns": self.columns, "box": box}


class Series:
    """Only one frame is in memory at a time. A choice that needs them all reads them again.

    Parameters
    ----------
    files
        Names, or arrays that are in memory.
    among
        The files to choose thresholds and limits from, in place of `files`.
    lenient
        Whether a choice passes over the files that cannot be read.
    whole
        Whether a frame that is cut short is an error, not a warning.
    check_order
        Whether to warn if the times of the frames do not rise.
    """

    def __init__(
        self,
        files: Any,
        options: Mapping[str, Any],
        *,
        warn: Callable[[str], None] | None = None,
        among: Sequence[Path] = (),
        lenient: bool = False,
        whole: bool = False,
        check_order: bool = True,
    ) -> None:
        self.options = parse_options(options)
        if self.options.format is not None:
            format_named(self.options.format)
        self._held = files if in_memory.is_held(files) else None
        self.paths = list_files(files) if self._held is None else [in_memory.NAME]
        self.files_done = 0
        self._lenient, self._whole = lenient, whole
        self._say = warn or functools.partial(warnings.warn, stacklevel=3)
        self._warned: dict[str, set[str]] = {}
        self._kinds: dict[type, str] = {}
        self._reading = ""
        self._sources: dict[Path, InputFile] = {}
        self._doubts = Doubts(
            self._warn, only_last=whole or self._held is not None, check_order=check_order
        )
        self._binning: Binning | None = None
        self._current: Path | None = None
        self.paths = in_order(self.paths, self._first_time, self._warn)
        self._among = among or self.paths

    def __iter__(self) -> Iterator[Quantized]:
        for self.files_done, path in enumerate(self.paths):  # noqa: B020
            for index, frame in enumerate(self.read(path)):
                yield self.quantize(path, index, frame)
        self.files_done = len(self.paths)
        if not self._kinds:
            raise InputError("none of the files holds what you ask for")
        self.conclude()

    def read(self, path: Path) -> Iterator[Frame]:
        if self._held is not None:
            return in_memory.read_held(self._held, self._source(path))
        return read_frames(self._source(path), alone=len(self.paths) == 1)

    def quantize(self, path: Path, index: int, frame: Frame) -> Quantized:
        source, self._current = self._source(path), path
        if isinstance(frame, Lattice):
            choice: Binning | Levels = self._levels_of(frame)
        else:
            choice = self._binning = self._binning or self._choose_binning(path, index, frame)
        if self._kinds.setdefault(type(frame), choice.text) != choice.text:
            self._warn("some files hold symbols and others grey values, which do not compare")
        with error_context(f"{path}, frame {index}"):
            grid = as_lattice(choice.apply(frame, source.warn))  # type: ignore[arg-type]
        self._doubts.note(path, index, frame, grid, choice.text)
        return Quantized(
            path, index, frame, grid, choice, source.reading.format, source.reading.columns
        )

    def conclude(self) -> None:
        """Warn of what only all the frames show, such as options that had no effect."""
        self._doubts.conclude()
        if self.options.for_particles and Particles not in self._kinds:
            self._warn("the options for particles had no effect, as these files hold lattices")
        if self.options.for_lattices and Lattice not in self._kinds:
            self._warn("the options for grey levels had no effect, as these files hold particles")

    def _choose_binning(self, path: Path, index: int, frame: Particles) -> Binning:
        own, every = (
            functools.partial(self._frames, Particles, paths) for paths in (self.paths, self._among)
        )
        first = frame if (path, index) == (self.paths[0], 0) else None
        self._reading = str(path)
        return self._choosing(lambda: Binning(own, self.options, every, first))

    def _first_time(self, path: Path) -> float:
        with contextlib.suppress(InputError):
            return next((frame.time for frame in self.read(path)), math.nan)
        return math.nan

    @functools.cached_property
    def _levels(self) -> Levels:
        def frames() -> Iterator[Lattice]:
            every = self._frames(Lattice, self._among)
            return (frame for frame in every if needs_levels(frame, self.options))

        return self._choosing(lambda: choose_levels(frames, self.options))

    def _levels_of(self, frame: Lattice) -> Levels:
        return self._levels if needs_levels(frame, self.options) else AS_IS

    def _frames(self, kind: type[_Kind], paths: Sequence[Path]) -> Iterator[_Kind]:
        for path in paths:
            self._reading = str(path)
            with contextlib.suppress(*[InputError] * self._lenient):
                for frame in self.read(path):
                    if not isinstance(frame, kind):
                        break
                    yield frame

    def _choosing(self, choose: Any) -> Any:
        try:
            return choose()
        except InputError as error:
            named = str(error).startswith(self._reading)
            raise InputError(str(error) if named else f"{self._reading}: {error}") from None

    def _source(self, path: Path) -> InputFile:
        """Those of the first file and the current one are kept, while a choice reads the others."""
        if path not in self._sources:
            kept = (self.paths[0], self._current)
            self._sources = {p: source for p, source in self._sources.items() if p in kept}
            warn = functools.partial(self._warn, place=f"{path}: ")
            self._sources[path] = InputFile(path, self.options, warn, self._whole)
        return self._sources[path]

    def _warn(self, message: str, place: str = "") -> None:
        """What holds for a thousand files is said of the first few."""
        places = self._warned.setdefault(message, set())
        if place not in places and len(places) <= _NAMED_FILES:
            places.add(place)
            self._say(("and in more files: " if len(places) > _NAMED_FILES else place) + message)
