"""A series of files as a stream of grids that are all quantized in the same way."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.core.validation import error_context
from cidflow.measure.symbols import as_lattice
from cidflow.readers import in_memory
from cidflow.readers.binning import Binning
from cidflow.readers.detection import get_format, read_frames
from cidflow.readers.frames import Frame, InputFile, Lattice, Particles
from cidflow.readers.listing import list_files, resolve_order
from cidflow.readers.options import parse_options
from cidflow.readers.sanity_checks import SanityChecker
from cidflow.readers.thresholding import (
    AS_IS,
    LatticeQuantizer,
    choose_quantizer,
    needs_quantization,
)

_MAX_FILES_PER_WARNING = 5  # A warning that applies to more files is summarized.

_FrameType = TypeVar("_FrameType", Lattice, Particles)


class _NamedFileError(InputError):
    """An error whose message already names the file that was being read."""


@dataclass(frozen=True)
class QuantizedFrame:
    """A frame, its grid of symbols, and a record of how the grid was made."""

    path: Path
    index: int
    """The number of the frame within its file, from 0."""
    frame: Frame
    grid: Array
    choice: Binning | LatticeQuantizer
    """The quantizer that made the grid."""
    format: str
    """The name of the file's format."""
    columns: str
    """The columns, arrays or axes that were taken from the file."""

    @property
    def place(self) -> str:
        """The frame's location, for messages."""
        return f"{self.path}, frame {self.index}"

    @property
    def quantization(self) -> str:
        """A description that must be equal for the CIDs of two frames to be comparable."""
        return self.choice.text

    @property
    def read_description(self) -> dict[str, str]:
        """Descriptions of how the file was read, under the keys "format", "columns" and "box"."""
        box = ""
        if isinstance(self.frame, Particles) and isinstance(self.choice, Binning):
            box = self.choice.describe_box(self.frame)
        return {"format": self.format, "columns": self.columns, "box": box}


class Series:
    """The frames of several files, which iteration yields in order with their grids.

    Only one frame is in memory at a time. A choice that depends on all frames, such as Otsu's
    threshold or a bounding box, therefore reads the files an extra time. To quantize only selected
    frames, call `read`, `quantize` and finally `conclude` in place of iterating.

    Parameters
    ----------
    files
        Files, folders or patterns; or arrays that are in memory.
    options
        The reading options, as `cidflow.measure_files` documents them.
    warn
        Called with the text of each warning. The default issues a Python warning.
    among
        The files from which thresholds and limits are chosen. The default is `files`.
    lenient
        Whether unreadable files are skipped while the quantization is being chosen.
    whole
        Whether a truncated frame is an error, as opposed to a warning.
    check_order
        Whether to warn if the times of the frames do not rise.

    Attributes
    ----------
    options
        The validated reading options.
    paths
        The files, in the order in which they are read.
    files_done
        The number of files that the iteration has finished.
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
            get_format(self.options.format)  # Refuse an unknown format before reading anything.
        if in_memory.is_array_data(files):
            self._arrays = files
            self.paths = [in_memory.PLACEHOLDER_PATH]
        else:
            self._arrays = None
            self.paths = list_files(files)
        self.files_done = 0

        self._skip_unreadable = lenient
        self._require_whole_frames = whole
        self._emit_warning = warn or functools.partial(warnings.warn, stacklevel=3)
        self._prefixes_by_warning: dict[str, set[str]] = {}
        self._checker = SanityChecker(
            self._warn, only_last=whole or self._arrays is not None, check_order=check_order
        )
        self._input_files: dict[Path, InputFile] = {}
        self._binning: Binning | None = None
        # The description of the first quantization, for each type of frame that has been seen.
        self._quantization_by_type: dict[type, str] = {}
        # The file of the frame being quantized, and the file being read to choose the quantization.
        self._current_path: Path | None = None
        self._scanned_path: Path | None = None

        self.paths = resolve_order(self.paths, self._first_time, self._warn)
        self._calibration_paths = among or self.paths

    def __iter__(self) -> Iterator[QuantizedFrame]:
        for file_number, path in enumerate(self.paths):
            self.files_done = file_number
            for index, frame in enumerate(self.read(path)):
                yield self.quantize(path, index, frame)
        self.files_done = len(self.paths)
        if not self._quantization_by_type:
            raise InputError("none of the files holds what you ask for")
        self.conclude()

    def read(self, path: Path) -> Iterator[Frame]:
        """Yield the frames of one file, without quantizing them."""
        if self._arrays is not None:
            return in_memory.read_frames(self._arrays, self._input_file(path))
        return read_frames(self._input_file(path), is_only_file=len(self.paths) == 1)

    def quantize(self, path: Path, index: int, frame: Frame) -> QuantizedFrame:
        """Quantize `frame`, which is number `index` of the file `path`.

        The first call for each type of frame chooses the quantization for the whole series.
        """
        source = self._input_file(path)
        self._current_path = path
        quantizer = self._quantizer_for(path, index, frame)
        if self._quantization_by_type.setdefault(type(frame), quantizer.text) != quantizer.text:
            self._warn("some files hold symbols and others grey values, which do not compare")
        with error_context(f"{path}, frame {index}"):
            grid = as_lattice(quantizer.apply(frame, source.warn))  # type: ignore[arg-type]
        self._checker.check_frame(path, index, frame, grid, quantizer.text)
        return QuantizedFrame(
            path=path,
            index=index,
            frame=frame,
            grid=grid,
            choice=quantizer,
            format=source.reading.format,
            columns=source.reading.columns,
        )

    def conclude(self) -> None:
        """Give the warnings that need all frames, such as those about options with no effect."""
        self._checker.finish_file()
        if self.options.for_particles and Particles not in self._quantization_by_type:
            self._warn("the options for particles had no effect, as these files hold lattices")
        if self.options.for_lattices and Lattice not in self._quantization_by_type:
            self._warn("the options for grey levels had no effect, as these files hold particles")

    def _quantizer_for(self, path: Path, index: int, frame: Frame) -> Binning | LatticeQuantizer:
        """Return the series' quantizer for this kind of frame, and choose it on first use."""
        if isinstance(frame, Lattice):
            return self._lattice_quantizer if needs_quantization(frame, self.options) else AS_IS
        if self._binning is None:
            is_first_frame = path == self.paths[0] and index == 0
            self._scanned_path = path
            with self._naming_scanned_file():
                self._binning = Binning(
                    lambda: self._scan(Particles, self.paths),
                    self.options,
                    read_calibration_frames=lambda: self._scan(Particles, self._calibration_paths),
                    first_frame=frame if is_first_frame else None,
                )
        return self._binning

    @functools.cached_property
    def _lattice_quantizer(self) -> LatticeQuantizer:
        """The quantizer for all lattices whose values are not symbols already."""

        def read_lattices() -> Iterator[Lattice]:
            lattices = self._scan(Lattice, self._calibration_paths)
            return (frame for frame in lattices if needs_quantization(frame, self.options))

        with self._naming_scanned_file():
            return choose_quantizer(read_lattices, self.options)

    def _scan(self, frame_type: type[_FrameType], paths: Sequence[Path]) -> Iterator[_FrameType]:
        """Yield the frames of one type from `paths`, for choosing the quantization.

        A file is abandoned at its first frame of the other type.
        """
        for path in paths:
            self._scanned_path = path
            try:
                for frame in self.read(path):
                    if not isinstance(frame, frame_type):
                        break
                    yield frame
            except InputError as error:
                if not self._skip_unreadable:
                    raise _NamedFileError(str(error)) from None

    @contextlib.contextmanager
    def _naming_scanned_file(self) -> Iterator[None]:
        """Make an InputError name the file that was scanned last, unless it names one already."""
        try:
            yield
        except _NamedFileError as error:
            raise InputError(str(error)) from None
        except InputError as error:
            raise InputError(f"{self._scanned_path}: {error}") from None

    def _first_time(self, path: Path) -> float:
        """Return the time of a file's first frame, or NaN if it has none or cannot be read."""
        try:
            return next((frame.time for frame in self.read(path)), math.nan)
        except InputError:
            return math.nan

    def _input_file(self, path: Path) -> InputFile:
        """Return the `InputFile` for `path`, which caches what its reader has learned.

        To bound memory, only the first file and the current one stay cached while a scan reads
        the others.
        """
        if path not in self._input_files:
            retained = (self.paths[0], self._current_path)
            self._input_files = {
                cached: source for cached, source in self._input_files.items() if cached in retained
            }
            self._input_files[path] = InputFile(
                path=path,
                options=self.options,
                warn=functools.partial(self._warn, prefix=f"{path}: "),
                whole=self._require_whole_frames,
            )
        return self._input_files[path]

    def _warn(self, message: str, prefix: str = "") -> None:
        """Give a warning once for each `prefix`, which names a file, but only for a few files."""
        prefixes = self._prefixes_by_warning.setdefault(message, set())
        if prefix in prefixes or len(prefixes) > _MAX_FILES_PER_WARNING:
            return
        prefixes.add(prefix)
        if len(prefixes) > _MAX_FILES_PER_WARNING:
            prefix = "and in more files: "
        self._emit_warning(prefix + message)
