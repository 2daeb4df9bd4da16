"""The interface between the file formats and the rest of the package.

A `Format` reads an `InputFile` and yields frames, each of which is a `Lattice` or `Particles`. The
functions at the end are helpers for the formats' readers.
"""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.measure.symbols import MAX_SITES
from cidflow.readers.compression import SUFFIXES, is_compressed, open_binary
from cidflow.readers.options import Options
from cidflow.readers.text.lines import first_lines

_MAX_DEFLATE_RATIO = 1032  # the highest compression ratio that deflate can achieve
_HEAD_BYTES = 4096  # enough for the magic numbers of every binary format
_MAX_LISTED_COLUMNS = 8  # the number of unused columns that a description names


@dataclass(frozen=True)
class Lattice:
    """A frame that has a value at each site of a regular grid."""

    values: Array
    grey: bool = False
    """Whether the values are brightnesses, which need a threshold even if they are integers."""
    time: float = math.nan
    """The frame's time, or NaN if the file gives none."""


@dataclass(frozen=True)
class Box:
    """A simulation box, which may be tilted."""

    origin: Array
    """The corner at which the edges start."""
    edges: Array
    """The edge vectors, one in each row."""
    periodic: tuple[bool, ...]
    """Whether the box is periodic along each edge."""
    unit: str = ""
    """The unit of length, if the format defines one."""

    @classmethod
    def from_cell(cls, edges: Any, unit: str = "", origin: Any = 0.0) -> "Box | None":
        """Build a periodic box from a matrix of edge vectors, or from a vector of side lengths.

        Return None for a cell of zeros, which is how formats say that there is no box.
        """
        edges = np.array(edges, np.float64)
        if edges.ndim == 1:
            edges = np.diag(edges)
        # A cell that was computed from its angles has rounding errors where cos 90° should be.
        edges[abs(edges) < 1e-12 * abs(edges).max()] = 0
        if not edges.any():
            return None
        ndim = len(edges)
        return cls(origin=np.zeros(ndim) + origin, edges=edges, periodic=(True,) * ndim, unit=unit)


@dataclass(frozen=True)
class Particles:
    """A frame that lists the positions of particles."""

    positions: Array
    """A row of x, y and perhaps z for each particle."""
    box: Box | None = None
    species: Array | None = None
    """Each particle's type, as a name or a number."""
    time: float = math.nan
    """The frame's time, or NaN if the file gives none."""
    scaled: bool = False
    """Whether the positions are fractions of the box's edges."""
    values: Array | None = None
    """A row for each particle, with the columns that the option ``values`` names."""


Frame = Lattice | Particles


@dataclass
class Reading:
    """What a reader has learned about a file. The descriptions are shown for the user to check."""

    format: str = ""
    """The name of the format."""
    columns: str = ""
    """The columns, arrays or axes that were taken from the file, and those that were left out."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """Results that the reader keeps, to save work if the file is read again."""


@dataclass(frozen=True)
class InputFile:
    """A file to be read, with the user's options and a channel for warnings."""

    path: Path
    options: Options
    warn: Callable[[str], None]
    """Reports something about this file that the user should know, but that is not an error."""
    whole: bool = False
    """Whether the last frame is the one that matters, which makes its truncation an error."""
    reading: Reading = field(default_factory=Reading)

    @functools.cached_property
    def start(self) -> bytes:
        """The first bytes of the file's decompressed content."""
        with open_binary(self.path) as file:
            return file.read(_HEAD_BYTES)

    @functools.cached_property
    def head(self) -> list[str]:
        """The first lines of the file. Access raises InputError if the file is not text."""
        return first_lines(self.path)

    @property
    def suffix(self) -> str:
        """The file's last suffix in lower case, ignoring those of compression, such as ".gz"."""
        suffixes = [s for s in map(str.lower, self.path.suffixes) if s not in SUFFIXES]
        return suffixes[-1] if suffixes else ""

    @functools.cached_property
    def max_data_bytes(self) -> float:
        """An upper bound on the bytes of data in the file, allowing for internal compression."""
        if is_compressed(self.path):
            return math.inf
        return self.path.stat().st_size * _MAX_DEFLATE_RATIO

    def describe(self, taken: Sequence[str], left: Sequence[str] = ()) -> None:
        """Record which columns or arrays were `taken` from the file, and which were `left` out.

        Names in `left` that are empty or are also in `taken` are ignored.
        """
        description = ", ".join(taken)
        unused = [name for name in left if name and name not in taken]
        if len(unused) > _MAX_LISTED_COLUMNS:
            unused = [*unused[:_MAX_LISTED_COLUMNS], "..."]
        if unused:
            description += f" (not {', '.join(unused)})"
        self.reading.columns = description

    def report_truncation(self, frames: int) -> None:
        """Report that the file ends in the middle of a frame, after `frames` complete ones.

        This is a warning, unless there is no complete frame or the last frame is required. Then it
        raises InputError.
        """
        if not frames:
            raise InputError("the file ends before its first frame is complete")
        if self.whole:
            raise InputError(f"its last frame, number {frames}, is truncated")
        self.warn(f"frame {frames} is truncated, and is left out; the {frames} before it are whole")


@dataclass(frozen=True)
class Format:
    """A file format: how to recognize it, and how to read it."""

    name: str
    """The name that the option ``format`` takes."""
    read: Callable[[InputFile], Iterator[Frame]]
    """Yields the frames of a file."""
    matches: Callable[[InputFile], bool]
    """Returns whether the content of a file is in this format."""
    suffixes: tuple[str, ...] = ()
    """The suffixes that select this format if no format matches the content."""
    takes: tuple[str, ...] = ()
    """The options that the format uses, among key, channel, columns and frame_column."""
    streams: bool = False
    """Whether `read` decompresses with `open_binary`. Otherwise it gets an uncompressed file."""


class DataInOtherFileError(InputError):
    """The file is part of a set, and the requested data are in another file of that set."""


def starts_with(*marks: bytes) -> Callable[[InputFile], bool]:
    """Return a function for `Format.matches` that accepts a file with one of these prefixes."""
    return lambda source: source.start.startswith(marks)


def find_columns(wanted: Sequence[str] | None, names: Sequence[str]) -> list[int]:
    """Return the index in `names` of each `wanted` column.

    A column is matched by its exact name, else by its name in any case, else by its number from 1.
    """
    lowercase_names = [name.lower() for name in names]
    indices = []
    for name in wanted or ():
        if name in names:
            indices.append(names.index(name))
        elif name.lower() in lowercase_names:
            indices.append(lowercase_names.index(name.lower()))
        elif name.isdecimal() and 1 <= int(name) <= len(names):
            indices.append(int(name) - 1)
        else:
            raise InputError(unknown_name_message("column", name, names))
    return indices


def named_values(source: InputFile, columns: dict[str, Callable[[], Any]]) -> Array | None:
    """Return the columns that the option ``values`` names, or None if that option is not set.

    `columns` has a function that loads each available column. Only the requested ones are called.
    """
    if not source.options.values:
        return None
    if not columns:
        raise InputError("--values names a column, and this file has none")
    loaders = list(columns.values())
    indices = find_columns(source.options.values, list(columns))
    return np.column_stack([loaders[index]() for index in indices]).astype(np.float64)


def check_header_count(count: int, what: str, maximum: float = MAX_SITES) -> None:
    """Raise InputError if a count in a file's header is implausible. Call it before allocating.

    `what` names the things counted. `maximum` is the largest count that the file could hold, and
    `MAX_SITES` applies in any case.
    """
    if not 0 <= count <= MAX_SITES:
        reason = "outside the limit of 2^30"
    elif count > maximum:
        reason = "more than the file can hold"
    else:
        return
    raise InputError(f"the header claims {count:,} {what}, which is {reason}")
