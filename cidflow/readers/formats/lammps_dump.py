"""LAMMPS text dumps, in which each frame is a series of items::

    ITEM: TIMESTEP              optional, as are ITEM: TIME and ITEM: UNITS
    100
    ITEM: NUMBER OF ATOMS
    2
    ITEM: BOX BOUNDS pp pp ff   pp marks a periodic axis; see `make_box` for tilted boxes
    0.0 8.0
    0.0 8.0
    -0.5 0.5
    ITEM: ATOMS id type x y z   the names of the columns; z is optional
    1 1 0.5 1.5 0.0
    2 1 3.5 4.5 0.0

Each coordinate may be wrapped (x), unwrapped (xu), scaled (xs) or scaled and unwrapped (xsu).

ASE's reader is not used because it requires a z column, and loses the whole file if the last frame
is truncated.
"""

import contextlib
import functools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.frames import Box, Format, InputFile, Particles, find_columns
from cidflow.readers.options import Options
from cidflow.readers.text.cells import NumberParser
from cidflow.readers.text.lines import Line, LineReader
from cidflow.readers.text.trajectories import (
    AtomColumns,
    Atoms,
    next_header_line,
    parse_atom_count,
    read_atoms,
    read_trajectory,
)

# What may follow x, y or z in a column's name, in order of preference.
_COORDINATE_SUFFIXES = ("", "u", "s", "su")
_SCALED_SUFFIXES = ("s", "su")
_SPECIES_NAMES = ("element", "type")
# The letters of a boundary flag: periodic, fixed, shrink-wrapped, or that with a minimum.
_BOUNDARY_LETTERS = frozenset("pfsm")


def matches(source: InputFile) -> bool:
    """Return whether one of the first lines starts with "ITEM:"."""
    return any(line.lstrip()[:5].upper() == "ITEM:" for line in source.head)


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the complete frames of a dump."""
    return read_trajectory(source, _read_frame)


@functools.lru_cache(maxsize=8)
def select_columns(names: tuple[str, ...], options: Options) -> AtomColumns:
    """Choose the columns of the coordinates, the values and the species from a dump's names.

    If a dump has several kinds of coordinate, the kind that covers the most axes is preferred, so
    that kinds are mixed only where necessary.
    """
    lower_names = [name.lower() for name in names]
    suffixes = sorted(
        _COORDINATE_SUFFIXES,
        key=lambda suffix: -sum(axis + suffix in lower_names for axis in "xyz"),
    )
    coordinates = {}
    for axis in "xyz":
        available = [axis + suffix for suffix in suffixes if axis + suffix in lower_names]
        if available:
            coordinates[axis] = available[0]
    if not options.columns and not ("x" in coordinates and "y" in coordinates):
        raise InputError("there are no columns x y, xu yu, xs ys or xsu ysu; see --columns")
    species_columns = [lower_names.index(name) for name in _SPECIES_NAMES if name in lower_names]
    return AtomColumns(
        min_width=len(names),
        axes=tuple(find_columns(options.columns or list(coordinates.values()), names)),
        values=tuple(find_columns(options.values, names)),
        species=species_columns[0] if species_columns else None,
    )


def make_box(rows: list[list[float]], boundary_flags: list[str]) -> Box:
    """Build a box from the three rows of BOX BOUNDS.

    Parameters
    ----------
    rows
        A row for each axis, in one of three forms. An orthogonal box has (low, high). A tilted box
        has (low, high, tilt), where the tilts are xy, xz and yz in turn, and the bounds are those
        of the orthogonal box that encloses it. A general box has an edge vector, followed by one
        coordinate of the origin.
    boundary_flags
        A flag such as "pp" for each axis. If there are none, the box is periodic.
    """
    periodic = tuple(flag == "pp" for flag in boundary_flags or ["pp", "pp", "pp"])
    if len(rows[0]) == 4:
        table = np.array(rows)
        return Box(origin=table[:, 3], edges=table[:, :3], periodic=periodic)

    if len(rows[0]) == 2:
        (x_low, x_high), (y_low, y_high), (z_low, z_high) = rows
        xy = xz = yz = 0.0
    else:
        (x_low, x_high, xy), (y_low, y_high, xz), (z_low, z_high, yz) = rows
        x_low -= min(0, xy, xz, xy + xz)
        x_high -= max(0, xy, xz, xy + xz)
        y_low -= min(0, yz)
        y_high -= max(0, yz)
    edges = [[x_high - x_low, 0, 0], [xy, y_high - y_low, 0], [xz, yz, z_high - z_low]]
    return Box(origin=np.array([x_low, y_low, z_low]), edges=np.array(edges), periodic=periodic)


def make_frame(
    source: InputFile,
    atoms: Atoms,
    *,
    names: Sequence[str],
    columns: AtomColumns,
    box: Box,
    time: float,
) -> Particles:
    """Build a frame from atoms that were read from `columns` of a dump with these column `names`.

    If only some of the coordinates are scaled, the others are scaled too, in place.
    """
    used_columns = list(columns.numeric)
    if atoms.species is not None and columns.species is not None:
        used_columns.append(columns.species)
    source.describe([names[column] for column in used_columns], names)

    is_scaled = [names[column].lower()[1:] in _SCALED_SUFFIXES for column in columns.axes]
    if any(is_scaled) and not all(is_scaled):
        _scale_remaining_axes(atoms.positions, is_scaled, box)
    return Particles(
        positions=atoms.positions,
        box=box,
        species=atoms.species,
        time=time,
        scaled=any(is_scaled),
        values=atoms.values,
    )


def _scale_remaining_axes(positions: Array, is_scaled: list[bool], box: Box) -> None:
    """Convert the unscaled coordinates to fractions of the box's edges, in place.

    This is back substitution, so no edge may have a component along a later axis.
    """
    if np.triu(box.edges, 1).any():
        raise InputError("in a box of this kind, all coordinates must be scaled or none")
    ndim = len(is_scaled)
    for axis in reversed(range(ndim)):
        if not is_scaled[axis]:
            tilts = box.edges[axis + 1 : ndim, axis]
            # A matrix product would use BLAS, whose rounding depends on the processor.
            shift = (positions[:, axis + 1 :] * tilts).sum(axis=1)
            positions[:, axis] -= box.origin[axis] + shift
            positions[:, axis] /= box.edges[axis, axis]


def _read_frame(source: InputFile, first_line: Line, reader: LineReader) -> Particles:
    """Read the items of one frame, of which ITEM: ATOMS is the last."""
    times = {}
    count = None
    box = None
    line_number, text = first_line
    while (words := text.lower().split())[:2] != ["item:", "atoms"]:
        if words[:2] in (["item:", "timestep"], ["item:", "time"]):
            times[words[1]] = _parse_numbers([next_header_line(reader)], width=1)[0][0]
        elif words[:4] == ["item:", "number", "of", "atoms"]:
            count = parse_atom_count(source, next_header_line(reader))
        elif words[:3] == ["item:", "box", "bounds"]:
            box = _read_box(reader, keywords=words[3:])
        elif words[:2] == ["item:", "units"]:
            next_header_line(reader)
        else:
            raise InputError(
                f'line {line_number}: expected an ITEM of a dump of atoms, got "{text[:40]}"'
            )
        line_number, text = next_header_line(reader)
    if count is None or box is None:
        raise InputError(f"line {line_number}: the atoms come before their number or their box")

    names = tuple(text.split()[2:])
    try:
        columns = select_columns(names, source.options)
    except InputError as error:
        raise InputError(f"line {line_number}: {error}") from None
    atoms = read_atoms(source, reader, count, columns)
    time = times.get("time", times.get("timestep", math.nan))
    return make_frame(source, atoms, names=names, columns=columns, box=box, time=time)


def _read_box(reader: LineReader, keywords: list[str]) -> Box:
    """Read the three rows of a box, given the words that follow "ITEM: BOX BOUNDS"."""
    if "abc" in keywords:
        width = 4
    elif "xy" in keywords:
        width = 3
    else:
        width = 2
    flags = [word for word in keywords if len(word) == 2 and _BOUNDARY_LETTERS.issuperset(word)]
    lines = [next_header_line(reader) for _ in range(3)]
    return make_box(_parse_numbers(lines, width), flags)


def _parse_numbers(lines: list[Line], width: int) -> list[list[float]]:
    """Parse header lines that must each hold `width` finite numbers."""
    rows = [text.split() for _, text in lines]
    for (number, text), cells in zip(lines, rows, strict=True):
        if len(cells) != width:
            raise InputError(f'line {number}: expected {width} numbers, got "{text[:60]}"')
    # Ordinary numbers take this faster path, which matters for dumps of many small frames.
    with contextlib.suppress(ValueError):
        values = [list(map(float, cells)) for cells in rows]
        if math.isfinite(sum(map(sum, values))):
            return values
    return NumberParser().parse(rows, line_numbers=[number for number, _ in lines]).tolist()


FORMAT = Format(name="lammps", read=read, matches=matches, takes=("columns",), streams=True)
