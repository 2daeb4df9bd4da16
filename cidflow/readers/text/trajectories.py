"""Trajectories in text: frames of a short header and a counted number of rows."""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import InputFile, Particles, check_claim
from cidflow.readers.text.cells import Numbers, split
from cidflow.readers.text.lines import Line, Lines, plain

_ROWS = 2**13
_NAME = "U32"


def read_trajectory(
    source: InputFile, read_frame: Callable[[InputFile, Line, Lines], Particles]
) -> Iterator[Particles]:
    """Give `read_frame` each frame's first line. It raises EOFError if the lines run out."""
    with Lines(source.path) as lines:
        frames = 0
        try:
            for line in lines:
                if line[1].strip() and not line[1].startswith("#"):
                    yield read_frame(source, whole(line), lines)
                    frames += 1
            if lines.is_cut:
                raise EOFError
        except EOFError:
            source.cut_short(frames)


def whole(line: Line) -> Line:
    """A line of a header cannot be the file's last."""
    if not line[1].endswith("\n"):
        raise EOFError
    return line[0], line[1].strip()


def next_line(lines: Lines, *, blank: bool = False) -> Line:
    for line in lines:
        if blank or line[1].strip():
            return whole(line)
    raise EOFError


def atom_count(source: InputFile, line: Line) -> int:
    number, text = line
    if not text.isdecimal():
        raise InputError(f'line {number}: expected the number of atoms, got "{text[:40]}"')
    check_claim(int(text), "atoms", source.most_bytes)
    return int(text)


@dataclass(frozen=True)
class Columns:
    """Which of the rows' columns are wanted."""

    width: int
    """The least number that a row has."""
    axes: tuple[int, ...]
    values: tuple[int, ...] = ()
    species: int | None = None

    @property
    def numbers(self) -> tuple[int, ...]:
        return self.axes + self.values


def read_atoms(
    source: InputFile, lines: Lines, count: int, columns: Columns, first: Sequence[str] = ()
) -> tuple[Array, Array, Array | None]:
    """The positions, values and species of `count` rows, of which the `first` were just taken."""
    numbers, names, done = np.empty((count, len(columns.numbers))), [], 0
    kind = columns.species if source.options.species else None
    while done < count:
        rows, first = [*first, *lines.take(min(count - done, _ROWS) - len(first))], ()
        if not rows:
            raise EOFError
        part = _in_bulk(rows, columns, kind) if rows[-1].endswith("\n") else None
        values, species = part or _carefully(source, rows, lines, columns, kind, count - done)
        numbers[done : done + len(values)] = values
        names.append(species)
        done += len(values)
    ndim = len(columns.axes)
    species = None if kind is None else np.concatenate(names or [np.empty(0, str)])
    return numbers[:, :ndim], numbers[:, ndim:], species


def _in_bulk(rows: list[str], columns: Columns, kind: int | None) -> tuple[Array, Any] | None:
    """None unless the rows are as a program writes them."""
    width = len(rows[0].split())
    if width < columns.width or kind in columns.numbers:
        return None
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(rows, _record(width, columns, kind), comments=None, ndmin=1)
    except ValueError:
        return None
    values = np.column_stack([table[str(column)] for column in columns.numbers])
    species = None if kind is None else np.array(table[str(kind)].tolist())
    return (values, species) if np.isfinite(values).all() else None


@functools.lru_cache(maxsize=8)
def _record(width: int, columns: Columns, kind: int | None) -> np.dtype[Any]:
    """Every column is in it, so that NumPy checks the width of each row."""
    types = dict.fromkeys(columns.numbers, "f8") | {kind: _NAME}
    return np.dtype([(str(column), types.get(column, "U1")) for column in range(width)])


def _carefully(
    source: InputFile, rows: list[str], lines: Lines, columns: Columns, kind: int | None, left: int
) -> tuple[Array, Any]:
    numbered = enumerate(map(plain, rows), lines.number - len(rows) + 1)
    table = {number: split(text, " ") for number, text in numbered if text.strip()}
    if not rows[-1].endswith("\n") and lines.number in table:
        if len(table[lines.number]) < columns.width or len(table) < left or lines.is_cut:
            raise EOFError
        if max(columns.numbers) == len(table[lines.number]) - 1:
            source.warn(f"line {lines.number} has no newline, so its last number may be truncated")
    for number, cells in table.items():
        if len(cells) < columns.width:
            raise InputError(
                f"line {number}: expected an atom's {columns.width} values, got {len(cells)}"
            )
    if not table:
        return np.empty((0, len(columns.numbers))), np.empty(0, str)
    wanted = [[cells[column] for column in columns.numbers] for cells in table.values()]
    species = None if kind is None else np.array([cells[kind] for cells in table.values()])
    return Numbers().parse(wanted, table), species
