"""What every reader is given, and what it yields."""

import importlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError, unknown
from cidflow.core.jit import Array
from cidflow.measure.symbols import MAX_SITES
from cidflow.readers.options import Options

_DEFLATE_RATIO = 1032  # the most that deflate can achieve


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


@dataclass(frozen=True)
class Source:
    path: Path
    options: Options
    warn: Callable[[str], None]
    """For what the user should know about this file, but need not be stopped for."""
    whole: bool = False
    """Whether the last frame is the one that matters, so that it may not be cut short."""

    @property
    def most_bytes(self) -> int:
        """The most that the file could hold, if it is compressed."""
        return self.path.stat().st_size * _DEFLATE_RATIO

    def cut_short(self, frames: int) -> None:
        """Report that the file ends in the middle of a frame, after this many whole ones."""
        if not frames:
            raise InputError("the file ends before its first frame is complete")
        if self.whole:
            raise InputError(f"its last frame, number {frames}, is truncated")
        self.warn(f"frame {frames} is truncated, and is left out; the {frames} before it are whole")


Reader = Callable[[Source], Iterator[Frame]]


def find_columns(source: Source, names: Sequence[str]) -> list[int]:
    """Where the columns that the option `values` names lie among these, in any case."""
    folded, columns = [name.lower() for name in names], []
    for name in source.options.values or ():
        if name not in names and name.lower() not in folded:
            raise InputError(unknown("column", name, names))
        columns.append(names.index(name) if name in names else folded.index(name.lower()))
    return columns


def check_claim(count: int, what: str, most: float = MAX_SITES) -> None:
    """Refuse what a header claims, before any memory is set aside for it."""
    if not 0 <= count <= min(most, MAX_SITES):
        why = (
            "more than the file can hold" if 0 < count <= MAX_SITES else "outside the limit of 2^30"
        )
        raise InputError(f"the header claims {count:,} {what}, which is {why}")


def library(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"this format needs {name.partition('.')[0]}; install cidflow with its extra `files`"
        ) from None
