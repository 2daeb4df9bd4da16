"""Parsing text trajectories whose frames have a short header and a counted number of atom rows.

LAMMPS dumps and XYZ files have this structure. The functions that read part of a frame raise
EOFError if the file ends within it, and `read_trajectory` reports that as a truncated frame.
"""

import functools
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.frames import InputFile, Particles, check_header_count
from cidflow.readers.text.cells import NumberParser, split_cells
from cidflow.readers.text.lines import Line, LineReader, normalize

# The number of rows that are parsed at once, which bounds the memory that their text takes.
_BATCH_ROWS = 2**13
# The bulk parser keeps this many characters of a species' name.
_SPECIES_DTYPE = "U32"


@dataclass(frozen=True)
class AtomColumns:
    """The columns to take from the atom rows, by their index from 0."""

    min_width: int
    """The number of cells that a row must have at least."""
    axes: tuple[int, ...]
    """The columns of x, y and perhaps z."""
    values: tuple[int, ...] = ()
    """The columns that --values names."""
    species: int | None = None

    @property
    def numeric(self) -> tuple[int, ...]:
        """The columns that are parsed as numbers: the axes, and then the values."""
        return self.axes + self.values


class Atoms(NamedTuple):
    """The atoms of one frame, with a row for each. `species` is None unless it is requested."""

    positions: Array
    values: Array
    species: Array | None


class _Batch(NamedTuple):
    """The numeric columns and the species of some of a frame's rows."""

    numbers: Array
    species: Any


def read_trajectory(
    source: InputFile, read_frame: Callable[[InputFile, Line, LineReader], Particles]
) -> Iterator[Particles]:
    """Yield the frames of a file, skipping blank lines and comments between them.

    `read_frame` is called with a frame's first line, stripped, and reads the rest of the frame
    from the reader. It raises EOFError if the lines run out.
    """
    with LineReader(source.path) as reader:
        frame_count = 0
        try:
            for number, text in reader:
                if text.strip() and not text.startswith("#"):
                    yield read_frame(source, _complete_header_line(number, text), reader)
                    frame_count += 1
            if reader.is_truncated:
                raise EOFError
        except EOFError:
            source.report_truncation(frame_count)


def next_header_line(reader: LineReader, *, allow_blank: bool = False) -> Line:
    """Return the next line of a frame's header, stripped, or raise EOFError."""
    for number, text in reader:
        if allow_blank or text.strip():
            return _complete_header_line(number, text)
    raise EOFError


def parse_atom_count(source: InputFile, line: Line) -> int:
    """Return the number of atoms on a header line, checking that the file could hold so many."""
    number, text = line
    if not text.isdecimal():
        raise InputError(f'line {number}: expected the number of atoms, got "{text[:40]}"')
    check_header_count(int(text), "atoms", source.max_data_bytes)
    return int(text)


def read_atoms(
    source: InputFile,
    reader: LineReader,
    count: int,
    columns: AtomColumns,
    already_read: Sequence[str] = (),
) -> Atoms:
    """Read `count` atom rows, skipping blank lines, or raise EOFError.

    `already_read` holds the first of the rows, if the caller has just taken them from the reader.
    """
    species_column = columns.species if source.options.species else None
    numbers = np.empty((count, len(columns.numeric)))
    species_batches = []
    done = 0
    while done < count:
        batch_size = min(count - done, _BATCH_ROWS)
        lines = [*already_read, *reader.read_raw_lines(batch_size - len(already_read))]
        already_read = ()
        if not lines:
            raise EOFError
        batch = _parse_in_bulk(lines, columns, species_column)
        if batch is None:
            rows = _split_rows(source, reader, lines, columns, remaining=count - done)
            batch = _parse_by_line(rows, columns, species_column)
        numbers[done : done + len(batch.numbers)] = batch.numbers
        species_batches.append(batch.species)
        done += len(batch.numbers)

    species = None
    if species_column is not None:
        species = np.concatenate(species_batches) if species_batches else np.empty(0, str)
    ndim = len(columns.axes)
    return Atoms(positions=numbers[:, :ndim], values=numbers[:, ndim:], species=species)


def _complete_header_line(number: int, text: str) -> Line:
    """Strip a header line. Raise EOFError if it has no newline, since the file then ends in it."""
    if not text.endswith("\n"):
        raise EOFError
    return number, text.strip()


def _parse_in_bulk(
    lines: list[str], columns: AtomColumns, species_column: int | None
) -> _Batch | None:
    """Parse rows with NumPy, or return None unless they are complete, regular and finite."""
    width = len(lines[0].split())
    if not lines[-1].endswith("\n") or width < columns.min_width:
        return None
    if species_column in columns.numeric:  # NumPy reads a column as one type only.
        return None
    dtype = _row_dtype(width, columns, species_column)
    try:
        with warnings.catch_warnings(action="ignore"):
            table = np.loadtxt(lines, dtype=dtype, comments=None, ndmin=1)
    except ValueError:
        return None
    numbers = np.column_stack([table[str(column)] for column in columns.numeric])
    if not np.isfinite(numbers).all():
        return None
    if species_column is None:
        return _Batch(numbers, None)
    # Going through a list shrinks the string type to the longest name.
    return _Batch(numbers, np.array(table[str(species_column)].tolist()))


@functools.lru_cache(maxsize=8)
def _row_dtype(width: int, columns: AtomColumns, species_column: int | None) -> np.dtype[Any]:
    """Return the structured type of a row, whose fields are named by their column's index.

    The unused columns are included, as one character each, so that NumPy checks each row's width.
    """
    dtypes = dict.fromkeys(columns.numeric, "f8")
    if species_column is not None:
        dtypes[species_column] = _SPECIES_DTYPE
    return np.dtype([(str(column), dtypes.get(column, "U1")) for column in range(width)])


def _split_rows(
    source: InputFile, reader: LineReader, lines: list[str], columns: AtomColumns, remaining: int
) -> dict[int, list[str]]:
    """Return the cells of the nonblank `lines` by line number, checking that none is missing.

    `lines` are the last that `reader` has read. The frame still needs `remaining` rows, including
    these.
    """
    last_line = reader.line_number
    numbered_lines = enumerate(map(normalize, lines), last_line - len(lines) + 1)
    rows = {number: split_cells(text, " ") for number, text in numbered_lines if text.strip()}
    if not lines[-1].endswith("\n") and last_line in rows:
        # The file ends in this row. That is acceptable only if the row completes the frame.
        width = len(rows[last_line])
        if width < columns.min_width or len(rows) < remaining or reader.is_truncated:
            raise EOFError
        if max(columns.numeric) == width - 1:
            source.warn(f"line {last_line} has no newline, so its last number may be truncated")
    for number, cells in rows.items():
        if len(cells) < columns.min_width:
            raise InputError(
                f"line {number}: expected an atom's {columns.min_width} values, got {len(cells)}"
            )
    return rows


def _parse_by_line(
    rows: dict[int, list[str]], columns: AtomColumns, species_column: int | None
) -> _Batch:
    """Parse the cells of rows, given by line number, and name the line of any bad number."""
    if not rows:
        return _Batch(np.empty((0, len(columns.numeric))), np.empty(0, str))
    numeric_cells = [[cells[column] for column in columns.numeric] for cells in rows.values()]
    species = None
    if species_column is not None:
        species = np.array([cells[species_column] for cells in rows.values()])
    return _Batch(NumberParser().parse(numeric_cells, line_numbers=rows.keys()), species)
