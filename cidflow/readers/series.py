"""A series of files as a stream of grids, all quantized in the same way."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import at
from cidflow.measure.symbols import as_lattice
from cidflow.readers import held
from cidflow.readers.binning import Binning
from cidflow.readers.formats import list_files, read_frames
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
    choice: Binning | Levels

    @property
    def place(self) -> str:
        return f"{self.path}, frame {self.index}"

    @property
    def quantization(self) -> str:
        """What must be the same for two frames' values to compare."""
        return self.choice.text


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
    """

    def __init__(
        self,
        files: Any,
        options: dict[str, Any],
        *,
        warn: Callable[[str], None] | None = None,
        among: Sequence[Path] = (),
        lenient: bool = False,
        whole: bool = False,
    ) -> None:
        self.options = parse_options(options)
        self._held = files if held.is_held(files) else None
        self.paths = list_files(files) if self._held is None else [held.NAME]
        self.files_done = 0
        self._among, self._lenient, self._whole = among or self.paths, lenient, whole
        self._say = warn or functools.partial(warnings.warn, stacklevel=3)
        self._warned: set[str] = set()
        self._kinds: dict[type, str] = {}
        self._reading = ""

    def __iter__(self) -> Iterator[Quantized]:
        for self.files_done, path in enumerate(self.paths):  # noqa: B020
            for index, frame in enumerate(self.read(path)):
                yield self.quantize(path, index, frame)
        self.files_done = len(self.paths)
        self.check_options()

    def read(self, path: Path) -> Iterator[Frame]:
        if self._held is not None:
            return held.read_held(self._held, self._source(path))
        return read_frames(self._source(path))

    def quantize(self, path: Path, index: int, frame: Frame) -> Quantized:
        choice = self._binning if isinstance(frame, Particles) else self._levels_of(frame)
        if self._kinds.setdefault(type(frame), choice.text) != choice.text:
            self._warn("some files hold symbols and others grey values, which do not compare")
        with at(f"{path}, frame {index}"):
            grid = choice.apply(frame, self._source(path).warn)  # type: ignore[arg-type]
            return Quantized(path, index, frame, as_lattice(grid), choice)

    def check_options(self) -> None:
        """Warn of those that had no effect on the frames so far."""
        if self.options.for_particles and Particles not in self._kinds:
            self._warn("the options for particles had no effect, as these files hold lattices")
        if self.options.for_lattices and Lattice not in self._kinds:
            self._warn("the options for grey levels had no effect, as these files hold particles")

    @functools.cached_property
    def _binning(self) -> Binning:
        own, every = (
            functools.partial(self._frames, Particles, paths) for paths in (self.paths, self._among)
        )
        return self._choosing(lambda: Binning(own, self.options, every))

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

    def _source(self, path: Path) -> Source:
        return Source(path, self.options, lambda text: self._warn(f"{path}: {text}"), self._whole)

    def _warn(self, message: str) -> None:
        if message not in self._warned:
            self._warned.add(message)
            self._say(message)
