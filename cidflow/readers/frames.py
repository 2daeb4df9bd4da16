"""What every reader is given, and what it yields."""

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.measure.symbols import MAX_SITES
from cidflow.readers.compression import SUFFIXES, is_compressed, open_binary
from cidflow.readers.options import Options
from cidflow.readers.text.lines import first_lines

_DEFLATE_RATIO = 1032  # the most that deflate can achieve
_HEAD_BYTES = 4096


@dataclass(frozen=True)
class Lattice:
    values: Array
    grey: bool = False
    """Whether the values are brightnesses even if they are whole numbers."""
    time: float = math.nan


@dataclass(frozen=True)
class Box:
    origin: Array
    edges: Array
    """A row for each edge vector."""
    periodic: tuple[bool, ...]
    unit: str = ""

    @classmethod
    def of_cell(cls, edges: Any, unit: str = "", origin: Any = 0.0) -> "Box | None":
        """A periodic cell, from its edges or its sides. One of zeros stands for none."""
        edges = np.array(edges, np.float64)
        edges = np.diag(edges) if edges.ndim == 1 else edges
        edges[abs(edges) < 1e-12 * abs(edges).max()] = 0  # the cosine of 90°, rounded
        box = cls(np.zeros(len(edges)) + origin, edges, (True,) * len(edges), unit)
        return box if edges.any() else None


@dataclass(frozen=True)
class Particles:
    positions: Array
    box: Box | None = None
    species: Array | None = None
    time: float = math.nan
    scaled: bool = False
    """Whether the positions are fractions of the box's edges."""
    values: Array | None = None
    """A row for each particle, of the columns that the option `values` names."""


Frame = Lattice | Particles


@dataclass
class Reading:
    """How a file was understood, for the user to check."""

    format: str = ""
    columns: str = ""
    """Or the array, or the axes: what was taken from the file, and what was left out."""
    cache: dict[Any, Any] = field(default_factory=dict)
    """What a reader would otherwise work out again, if the file is read once more."""


@dataclass(frozen=True)
class InputFile:
    path: Path
    options: Options
    warn: Callable[[str], None]
    """For what the user should know about this file, but need not be stopped for."""
    whole: bool = False
    """Whether the last frame is the one that matters, so that it may not be cut short."""
    reading: Reading = field(default_factory=Reading)

    @functools.cached_property
    def start(self) -> bytes:
        """The first bytes of its content."""
        with open_binary(self.path) as file:
            return file.read(_HEAD_BYTES)

    @functools.cached_property
    def head(self) -> list[str]:
        """Its first lines. Raises InputError if it is no text."""
        return first_lines(self.path)

    @property
    def suffix(self) -> str:
        """In lower case, and without that of its compression."""
        suffixes = [s for s in map(str.lower, self.path.suffixes) if s not in SUFFIXES]
        return suffixes[-1] if suffixes else ""

    @functools.cached_property
    def most_bytes(self) -> float:
        """The most that the file could hold."""
        return math.inf if is_compressed(self.path) else self.path.stat().st_size * _DEFLATE_RATIO

    def describe(self, taken: Sequence[str], left: Sequence[str] = ()) -> None:
        rest = [name for name in left if name and name not in taken]
        shown = ", ".join(rest[:8]) + (", ..." if rest[8:] else "")
        self.reading.columns = ", ".join(taken) + (f" (not {shown})" if rest else "")

    def cut_short(self, frames: int) -> None:
        """Report that the file ends in the middle of a frame, after this many whole ones."""
        if not frames:
            raise InputError("the file ends before its first frame is complete")
        if self.whole:
            raise InputError(f"its last frame, number {frames}, is truncated")
        self.warn(f"frame {frames} is truncated, and is left out; the {frames} before it are whole")


@dataclass(frozen=True)
class Format:
    name: str
    read: Callable[[InputFile], Iterator[Frame]]
    matches: Callable[[InputFile], bool]
    """Whether the file's content is of this format."""
    suffixes: tuple[str, ...] = ()
    """Those that make a file one of these, where no format matches its content."""
    takes: tuple[str, ...] = ()
    """Which it heeds of the options key, channel, columns and frame_column."""
    streams: bool = False
    """Whether it reads through `open_binary`. Otherwise it is given a plain file."""


class Elsewhere(InputError):
    """The file is part of a set, and what is asked for lies in another of them."""


def starts_with(*marks: bytes) -> Callable[[InputFile], bool]:
    return lambda source: source.start.startswith(marks)


def find_columns(wanted: Sequence[str] | None, names: Sequence[str]) -> list[int]:
    """Where the `wanted` columns lie: by their names, in any case, or by number from 1."""
    folded, columns = [name.lower() for name in names], []
    for name in wanted or ():
        if name in names or name.lower() in folded:
            columns.append(names.index(name) if name in names else folded.index(name.lower()))
        elif name.isdecimal() and 1 <= int(name) <= len(names):
            columns.append(int(name) - 1)
        else:
            raise InputError(unknown_name_message("column", name, names))
    return columns


def named_values(source: InputFile, columns: dict[str, Callable[[], Any]]) -> Array | None:
    """Those that the option `values` names. Each is fetched only if it is wanted."""
    if not source.options.values:
        return None
    if not columns:
        raise InputError("--values names a column, and this file has none")
    fetch = list(columns.values())
    found = find_columns(source.options.values, list(columns))
    return np.column_stack([fetch[column]() for column in found]).astype(np.float64)


def check_claim(count: int, what: str, most: float = MAX_SITES) -> None:
    """Refuse what a header claims, before any memory is set aside for it."""
    if not 0 <= count <= min(most, MAX_SITES):
        why = (
            "more than the file can hold" if 0 < count <= MAX_SITES else "outside the limit of 2^30"
        )
        raise InputError(f"the header claims {count:,} {what}, which is {why}")
