"""Lattices as lists of sites: a row for each, with its indices and then its state."""

import itertools
import math
from collections.abc import Generator, Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import Format, InputFile, Lattice, check_claim, find_columns
from cidflow.readers.text.cells import is_number, is_whole
from cidflow.readers.text.headers import (
    Header,
    bare_header,
    find_header,
    looks_like_sites,
    simple,
    with_axes,
)
from cidflow.readers.text.tables import Table, table_of

_STATES = ("spin", "state", "s", "sigma", "sz", "value", "height", "occupancy", "occupation")
_INDICES = ("", "id", "index", "site", "particle")
_SLACK = 0.1  # of a lattice spacing, for coordinates that were printed with few digits


def matches(source: InputFile) -> bool:
    return bool((header := bare_header(source)) and looks_like_sites(header))


def read(source: InputFile) -> Iterator[Lattice]:
    """With the option `columns`, the last that it names is the state."""
    options, source.reading.format = source.options, "sites"
    if (header := find_header(source)) is None:
        if (header := bare_header(source)) is None:
            raise InputError("found no rows of a site's indices and its state")
        *indices, last = range(len(header.cells))
        axes = find_columns(options.columns, header.cells) or [*indices[::-1], last]
        if not options.columns and (len(axes) > 4 or (len(axes), options.dimensions) == (4, 2)):
            header.frame = axes.pop(-2)
        elif not options.columns and len(axes) == 4 and not options.dimensions:
            source.warn("the first column is taken as z; if it counts frames, give --dimensions 2")
        frame, state = header.frame, axes.pop()
        header = with_axes(source, header, axes)
        header.frame = header.frame if frame is None else frame
    elif options.columns:
        state = header.axes.pop()
    elif len(states := _candidates(header)) == 1:
        (state,) = states
    else:
        raise InputError("name the coordinates and then the state, as in --columns x,y,spin")
    if not (yield from lattices(source, header, state, gaps=options.format == "sites")):
        raise InputError(
            "its rows look like a list of sites, but do not name each site of a lattice once; "
            "give --format sites if the others are empty, or --columns for a table of particles"
        )


def state_column(header: Header) -> int | None:
    """The one column that would be the state, if a table's first rows may be of sites."""
    states = _candidates(header)
    return states[0] if len(states) == 1 and _may_be_sites(header) else None


def lattices(
    source: InputFile, header: Header, state: int, *, gaps: bool
) -> Generator[Lattice, None, bool]:
    """Returns False, and yields nothing, unless the rows fill a lattice or may leave `gaps`."""
    numeric = all(is_number(row[state]) for row in header.rows if state < len(row))
    columns = ([*header.axes, state], []) if numeric else (header.axes, [state])
    table, ndim = table_of(source, header, *columns), len(header.axes)
    length = None if header.frame is not None else _period(table, ndim)
    if not (gaps or _fills(table.first_frame(length)[:, :ndim])):
        return False
    frames = list(table.frames(length)) if gaps else table.frames(length)
    every = np.concatenate([rows[:, :ndim] for _, rows in frames]) if gaps else None
    levels = None
    for number, (time, rows) in enumerate(frames):
        levels = levels or _levels(rows[:, :ndim] if every is None else every)
        sites = _sites(rows[:, :ndim], levels) if levels else None
        shape = [count for *_, count in levels or ()][::-1]
        if sites is None or not (gaps or len(sites) == math.prod(shape)):
            if number and length and len(rows) < length:
                source.cut_short(number)
                break
            raise InputError(f"the rows of frame {number} do not name each site of a lattice once")
        values = rows[:, -1] if numeric else table.names(0, rows[:, -1])
        grid = np.full(math.prod(shape), _empty(source, values, math.prod(shape)), values.dtype)
        grid[sites] = values
        taken = [*header.axes, *([] if header.frame is None else [header.frame]), state]
        source.reading.format = "sites"
        source.describe([header.cells[column] for column in taken], header.cells)
        grid = grid.reshape([n for n in shape if n > 1] or 1)
        if source.options.dimensions == 1 and grid.ndim == 2:  # The first index counts frames.
            yield from map(Lattice, grid)
        else:
            yield Lattice(grid, time=time)
    return True


def warn_of_states(source: InputFile, header: Header, positions: Array) -> None:
    """For a table that is read as particles, where those may be sites after all."""
    others = _candidates(header)
    if not (others and (_may_be_sites(header) or simple(header.cells[others[-1]]) in _STATES[:2])):
        return
    name, levels = header.cells[others[-1]], _levels(positions)
    if _fills(positions) or simple(name) in _STATES[:2]:
        axes = ",".join(header.cells[axis] for axis in header.axes)
        way = f"--format sites --columns {axes},{name}" if levels else f"--values {name} --levels N"
        source.warn(
            f'only the positions count, and "{name}" is left out; to measure it, give {way}'
        )


def _may_be_sites(header: Header) -> bool:
    columns = [[row[axis] for row in header.rows if axis < len(row)] for axis in header.axes]
    repeating = any(2 * len(set(cells)) <= len(cells) for cells in columns[:2])
    return repeating or all(map(is_whole, itertools.chain(*columns)))


def _candidates(header: Header) -> list[int]:
    others = [
        column
        for column, name in enumerate(header.cells)
        if column not in (*header.axes, header.frame) and simple(name) not in _INDICES
    ]
    return [column for column in others if simple(header.cells[column]) in _STATES] or others


def _period(table: Table, ndim: int) -> int:
    """The rows until the first site comes again."""
    first = table.read(0, 1)[0, :ndim]
    for start in range(1, len(table), 2**16):
        again = (table.read(start, min(start + 2**16, len(table)))[:, :ndim] == first).all(axis=1)
        if again.any():
            return start + int(again.argmax())
    return len(table)


def _fills(positions: Array) -> bool:
    levels = _levels(positions) or []
    counts = [count for *_, count in levels]
    whole = sum(count > 1 for count in counts) > 1 and math.prod(counts) == len(positions)
    return whole and _sites(positions, levels) is not None


def _levels(positions: Array) -> list[tuple[float, float, int]] | None:
    """Along each axis: the first coordinate, the spacing and the count; None if they are uneven."""
    levels = []
    for column in positions.T:
        values = np.unique(column)
        if len(values) > 1 and not _is_even(values):
            return None
        count = round(np.ptp(values) / np.median(np.diff(values))) + 1 if len(values) > 1 else 1
        levels.append((values[0], np.ptp(values) / (count - 1) if count > 1 else 1.0, count))
    return levels


def _is_even(values: Array) -> bool:
    steps = np.diff(values) / np.median(np.diff(values))
    return bool((abs(steps - steps.round()) < _SLACK).all() and steps.min() > 0.5)


def _sites(positions: Array, levels: list[tuple[float, float, int]]) -> Array | None:
    """The index of each row's site; None if one is off the lattice, or comes twice."""
    first, spacing, counts = map(np.array, zip(*levels, strict=True))
    places = (positions - first) / spacing
    indices = places.round().astype(np.int64)
    if (abs(places - indices) > _SLACK).any() or ((indices < 0) | (indices >= counts)).any():
        return None
    sites = np.ravel_multi_index(tuple(indices.T[::-1]), counts[::-1])
    return sites if len(np.unique(sites)) == len(sites) else None


def _empty(source: InputFile, values: Array, sites: int) -> float | str:
    """The symbol of the sites that are not listed."""
    check_claim(sites, "sites")
    if len(values) < sites:
        source.warn("the sites that are not listed get a symbol of their own")
    if values.dtype.kind != "f":
        return ""
    return 0 if values.all() else values.min() - 1


FORMAT = Format("sites", read, matches, takes=("columns", "frame_column"), streams=True)
