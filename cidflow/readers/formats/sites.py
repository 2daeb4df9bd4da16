"""Lattices written as site lists, with a row for each site: its coordinates and its state::

    0 0  1                  t,x,y,spin
    0 1 -1        or        0,0.0,0.0,up
    1 0 -1                  0,0.5,0.0,down
    1 1  1                  ...

Without a header, the indices run from the slowest axis to the fastest, and the state comes last.
--columns names the coordinates and then the state.

The coordinates may have any origin and any even spacing, and the rows may come in any order.
Without a frame column, a new frame starts when the first site recurs. Every site must be listed
once in each frame, except that sites may be missing if --format sites is given explicitly.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.frames import Format, InputFile, Lattice, check_header_count, find_columns
from cidflow.readers.text.cells import is_integer, is_number
from cidflow.readers.text.headers import (
    Header,
    assign_axes,
    find_bare_header,
    find_header,
    looks_like_sites,
    normalize_name,
)
from cidflow.readers.text.tables import TableFrame, load_table

DEFINITE_STATE_NAMES = ("spin", "state")
"""The column names that denote a site's state wherever they occur."""
_STATE_NAMES = (
    *DEFINITE_STATE_NAMES,
    "s",
    "sigma",
    "sz",
    "value",
    "height",
    "occupancy",
    "occupation",
)
# The names of columns that only number the rows. pandas leaves its index unnamed.
_ROW_ID_NAMES = ("", "id", "index", "site", "particle")

# The distance by which a coordinate may miss its site, in lattice spacings. This allows for
# coordinates that were printed with few digits.
_TOLERANCE = 0.1
# The number of rows that are in memory at once, while searching for the end of the first frame.
_SEARCH_ROWS = 2**16


class _Axis(NamedTuple):
    """The evenly spaced coordinates of a lattice along one axis."""

    start: float
    spacing: float
    length: int


class SiteList:
    """A table whose rows are interpreted as lattice sites. Creating one parses the file."""

    def __init__(self, source: InputFile, header: Header, state_column: int) -> None:
        self._source = source
        self._header = header
        self._state_column = state_column
        self._ndim = len(header.axes)
        # Either way, a row of the table is the coordinates followed by the state.
        self._states_are_numbers = all(map(is_number, header.first_cells(state_column)))
        if self._states_are_numbers:
            numeric_columns, text_columns = [*header.axes, state_column], []
        else:
            numeric_columns, text_columns = header.axes, [state_column]
        self._table = load_table(
            source, header, numeric_columns=numeric_columns, text_columns=text_columns
        )
        self._rows_per_frame = self._find_period() if header.frame_column is None else None

    def fills_lattice(self) -> bool:
        """Return whether the first frame lists every site of a lattice exactly once."""
        return _fills_lattice(self._table.first_frame(self._rows_per_frame)[:, : self._ndim])

    def frames(self, *, allow_missing: bool = False) -> Iterator[Lattice]:
        """Yield the lattices. With `allow_missing`, unlisted sites get a symbol of their own."""
        table_frames: Iterable[TableFrame] = self._table.frames(self._rows_per_frame)
        all_positions = None
        if allow_missing:  # No single frame need show the whole lattice then.
            table_frames = list(table_frames)
            all_positions = np.concatenate([rows[:, : self._ndim] for _, rows in table_frames])

        axes = None
        for index, (time, rows) in enumerate(table_frames):
            positions = rows[:, : self._ndim]
            if index == 0:
                axes = _infer_axes(positions if all_positions is None else all_positions)
            sites = None if axes is None else _site_indices(positions, axes)
            shape = [axis.length for axis in reversed(axes or [])]
            if sites is None or not (allow_missing or len(sites) == math.prod(shape)):
                if index > 0 and self._rows_per_frame and len(rows) < self._rows_per_frame:
                    self._source.report_truncation(index)
                    return
                raise InputError(
                    f"the rows of frame {index} do not name each site of a lattice once"
                )

            grid = self._make_grid(shape, sites, states=rows[:, -1])
            self._describe()
            if self._source.options.dimensions == 1 and grid.ndim == 2:
                yield from map(Lattice, grid)  # The slower index counts the frames.
            else:
                yield Lattice(grid, time=time)

    def _find_period(self) -> int:
        """Return the number of rows before the first site recurs, or of all rows if it does not."""
        row_count = len(self._table)
        first_site = self._table.read_rows(0, 1)[0, : self._ndim]
        for start in range(1, row_count, _SEARCH_ROWS):
            rows = self._table.read_rows(start, min(start + _SEARCH_ROWS, row_count))
            is_first_site = (rows[:, : self._ndim] == first_site).all(axis=1)
            if is_first_site.any():
                return start + int(is_first_site.argmax())
        return row_count

    def _make_grid(self, shape: list[int], sites: Array, states: Array) -> Array:
        """Put the states at their flat indices in a grid, and drop its axes of length 1."""
        if not self._states_are_numbers:
            states = self._table.decode(0, states)
        site_count = math.prod(shape)
        check_header_count(site_count, "sites")
        if len(states) < site_count:
            self._source.warn("the sites that are not listed get a symbol of their own")
        grid = np.full(site_count, _unused_symbol(states), states.dtype)
        grid[sites] = states
        return grid.reshape([length for length in shape if length > 1] or 1)

    def _describe(self) -> None:
        """Record that the file was read as a site list, which may have begun as another format."""
        names = self._header.names
        used_columns = [*self._header.location_columns, self._state_column]
        self._source.reading.format = "sites"
        self._source.describe([names[column] for column in used_columns], names)


def matches(source: InputFile) -> bool:
    """Return whether the first rows of numbers count through the sites of a lattice."""
    header = find_bare_header(source)
    return header is not None and looks_like_sites(header)


def read(source: InputFile) -> Iterator[Lattice]:
    """Yield the lattices of a site list."""
    source.reading.format = "sites"  # The table and matrix readers also delegate to this one.
    header = find_header(source)
    if header is None:
        header, state_column = _interpret_bare_columns(source)
    elif source.options.columns:
        state_column = header.axes.pop()
    else:
        candidates = _state_candidates(header)
        if len(candidates) != 1:
            raise InputError("name the coordinates and then the state, as in --columns x,y,spin")
        state_column = candidates[0]

    site_list = SiteList(source, header, state_column)
    allow_missing = source.options.format == "sites"
    if not allow_missing and not site_list.fills_lattice():
        raise InputError(
            "its rows look like a list of sites, but do not name each site of a lattice once; "
            "give --format sites if the others are empty, or --columns for a table of particles"
        )
    yield from site_list.frames(allow_missing=allow_missing)


def guess_state_column(header: Header) -> int | None:
    """Return the state's column, if a table may be a site list and only one column qualifies."""
    candidates = _state_candidates(header)
    if len(candidates) == 1 and _has_lattice_like_coordinates(header):
        return candidates[0]
    return None


def warn_of_ignored_state(source: InputFile, header: Header, positions: Array) -> None:
    """Warn if a table that was read as particles has a column that seems to be a site's state.

    That is so if the column is named "spin" or "state", or if one frame's `positions` fill a
    lattice, since the positions alone then carry no information.
    """
    candidates = _state_candidates(header)
    if not candidates:
        return
    name = header.names[candidates[-1]]
    is_named_as_state = normalize_name(name) in DEFINITE_STATE_NAMES
    if not is_named_as_state and not (
        _has_lattice_like_coordinates(header) and _fills_lattice(positions)
    ):
        return
    if _infer_axes(positions) is None:
        advice = f"--values {name} --levels N"
    else:
        coordinates = ",".join(header.names[axis] for axis in header.axes)
        advice = f"--format sites --columns {coordinates},{name}"
    source.warn(f'only the positions count, and "{name}" is left out; to measure it, give {advice}')


def _interpret_bare_columns(source: InputFile) -> tuple[Header, int]:
    """Return the header and the state's column of a list that does not name its coordinates.

    Without --columns, the first of four indices counts the frames. The first of three is z, unless
    --dimensions is 2.
    """
    options = source.options
    header = find_bare_header(source)
    if header is None:
        raise InputError("found no rows of a site's indices and its state")
    first_column_counts_frames = False
    if options.columns:
        *axes, state_column = find_columns(options.columns, header.names)
    else:
        *indices, state_column = range(len(header.names))
        axes = indices[::-1]
        if len(axes) > 3 or (len(axes) == 3 and options.dimensions == 2):
            first_column_counts_frames = True
            axes.pop()
        elif len(axes) == 3 and not options.dimensions:
            source.warn("the first column is taken as z; if it counts frames, give --dimensions 2")
    assign_axes(source, header, axes)
    if first_column_counts_frames:
        header.frame_column = 0
    return header, state_column


def _state_candidates(header: Header) -> list[int]:
    """Return the columns that are named like a state, or else all that have no other role."""
    unassigned = [
        column
        for column, name in enumerate(header.names)
        if column not in header.location_columns and normalize_name(name) not in _ROW_ID_NAMES
    ]
    named_as_state = [
        column for column in unassigned if normalize_name(header.names[column]) in _STATE_NAMES
    ]
    return named_as_state or unassigned


def _has_lattice_like_coordinates(header: Header) -> bool:
    """Return whether the first rows' coordinates are all integers, or repeat a lot in x or y.

    Off-lattice particles do neither, so this spares most tables the full test of their positions.
    """
    columns = [header.first_cells(axis) for axis in header.axes]
    has_repeats = any(2 * len(set(cells)) <= len(cells) for cells in columns[:2])
    return has_repeats or all(map(is_integer, itertools.chain(*columns)))


def _fills_lattice(positions: Array) -> bool:
    """Return whether the positions are each site, once, of a lattice of two or more dimensions."""
    axes = _infer_axes(positions)
    if axes is None:
        return False
    lengths = [axis.length for axis in axes]
    if sum(length > 1 for length in lengths) < 2 or math.prod(lengths) != len(positions):
        return False
    return _site_indices(positions, axes) is not None


def _infer_axes(positions: Array) -> list[_Axis] | None:
    """Return the axes of the lattice on which the positions lie, or None if there is none.

    The spacing along an axis is about the median step between its distinct coordinates. Each step
    must be a whole multiple of that, which allows for lattice planes that have no listed site.
    """
    axes = []
    for column in positions.T:
        coordinates = np.unique(column)
        if len(coordinates) == 1:
            axes.append(_Axis(start=coordinates[0], spacing=1.0, length=1))
            continue
        steps = np.diff(coordinates)
        median_step = np.median(steps)
        multiples = steps / median_step
        are_whole = (abs(multiples - multiples.round()) < _TOLERANCE).all()
        if not are_whole or multiples.min() <= 0.5:
            return None
        extent = np.ptp(coordinates)
        length = round(extent / median_step) + 1
        axes.append(_Axis(start=coordinates[0], spacing=extent / (length - 1), length=length))
    return axes


def _site_indices(positions: Array, axes: list[_Axis]) -> Array | None:
    """Return each position's flat index, with x fastest, or None if any is off-site or repeated."""
    starts = np.array([axis.start for axis in axes])
    spacings = np.array([axis.spacing for axis in axes])
    lengths = np.array([axis.length for axis in axes])
    fractional_indices = (positions - starts) / spacings
    indices = fractional_indices.round().astype(np.int64)
    if (abs(fractional_indices - indices) > _TOLERANCE).any():
        return None
    if ((indices < 0) | (indices >= lengths)).any():
        return None
    sites = np.ravel_multi_index(tuple(indices.T[::-1]), lengths[::-1])
    return sites if len(np.unique(sites)) == len(sites) else None


def _unused_symbol(states: Array) -> float | str:
    """Return the symbol for unlisted sites: "" for text, or 0 unless that is one of the states."""
    if states.dtype.kind != "f":
        return ""
    return 0 if states.all() else states.min() - 1


FORMAT = Format(
    name="sites", read=read, matches=matches, takes=("columns", "frame_column"), streams=True
)
