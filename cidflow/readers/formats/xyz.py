"""XYZ files, in which each frame is a number of atoms, a comment line and a row for each atom::

    2
    any comment
    Ar 0.5 1.5 2.5
    Ar 3.5 4.5 5.5

The comment may give the box, the columns and the time, in one of these dialects::

    Lattice="8 0 0 0 6 0 0 0 4" Properties=species:S:1:pos:R:3 Time=7     extended XYZ
    step:7 columns:name,pos cell:8.0,6.0,4.0                              atooms
    timeStepIndex=7 boxLengths=8,6,4 columns=type,x,y,z                   RUMD

Otherwise the columns are guessed from the first row; see `_guess_properties`.

ASE parses the comment of extended XYZ. Its full reader is not used, because that requires species
to be chemical elements, indexes the whole file first, and loses the file to a truncated frame.
"""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.compression import import_optional
from cidflow.readers.frames import Box, Format, InputFile, Particles, find_columns
from cidflow.readers.text.cells import is_number, split_cells
from cidflow.readers.text.lines import Line, LineReader, normalize
from cidflow.readers.text.trajectories import (
    AtomColumns,
    next_header_line,
    parse_atom_count,
    read_atoms,
    read_trajectory,
)

_Properties = dict[str, list[int]]
"""The columns of each per-atom property, such as ``{"species": [0], "pos": [1, 2, 3]}``."""

# The value must look right too, since a free comment may say "square lattice = 4x5".
_EXTENDED_KEY = re.compile(
    r"""
      lattice \s*=\s* ["'[{]          # Lattice="8 0 0 ...
    | properties \s*=\s* "? \w+ :     # Properties=species:S:1...
    """,
    re.IGNORECASE | re.VERBOSE,
)
# Lattice=[[8,0,0],[0,6,0],[0,0,4]], capturing the key and what is inside the outer brackets.
_NESTED_LATTICE = re.compile(r"(lattice\s*=\s*)\"?\[\s*\[(.*?)\]\s*\]\"?", re.IGNORECASE)
_CENTRED_BOX = re.compile(
    r"""
    \b (?: cell \s*[:=]\s*                # atooms
         | boxLengths=                    # RUMD
         | sim_box= (?P<kind>\w+) ,       # RUMD, with the kind of box
       )
    (?P<numbers> [-+.\deE]+ (?:,[-+.\deE]+)+ )
    """,
    re.VERBOSE,
)
# "columns:name,pos" or "columns=type,x,y,z", capturing the list.
_COLUMN_LIST = re.compile(r"\bcolumns\s*[:=]\s*(\S+)")
# A key, then ":" or "=", then the number to capture. The keys are in order of preference.
_TIME_PATTERNS = [
    re.compile(rf"\b{key}\s*[:=]\s*([-+]?\d[\d.]*(?:e[-+]?\d+)?)", re.IGNORECASE)
    for key in ("time", "timestep(?:index)?", "step")
]

# Property names, in order of preference. Extended XYZ calls the atomic number Z.
_POSITION_NAMES = ("pos", "position")
_SPECIES_NAMES = ("species", "type", "element", "name", "z")
# In a list of columns, each of these names stands for one column per dimension.
_VECTOR_NAMES = (*_POSITION_NAMES, "vel", "velocity")
# A property that claims more columns than this comes from a damaged comment.
_MAX_PROPERTY_COLUMNS = 9_999


def matches(source: InputFile) -> bool:
    """Return whether a count is followed by a known comment, or by a row such as "Ar 0 1 2"."""
    head = source.head
    if len(head) < 3 or not head[0].strip().isdecimal():
        return False
    if _EXTENDED_KEY.search(head[1]) or _CENTRED_BOX.search(head[1]):
        return True
    cells = head[2].split()
    return len(cells) >= 4 and not is_number(cells[0]) and is_number(cells[1])


def read(source: InputFile) -> Iterator[Particles]:
    """Yield the complete frames of an XYZ file."""
    return read_trajectory(source, _read_frame)


def _read_frame(source: InputFile, count_line: Line, reader: LineReader) -> Particles:
    count = parse_atom_count(source, count_line)
    line_number, comment = next_header_line(reader, allow_blank=True)
    properties, box = _parse_comment(line_number, comment)

    # The first row, if there is one, shows how many columns there are.
    first_rows = reader.read_raw_lines(min(count, 1))
    while first_rows and not normalize(first_rows[0]).strip():
        first_rows = reader.read_raw_lines(1)
    cells = split_cells(normalize(first_rows[0]), " ") if first_rows else []
    if not properties:
        # The guess is cached so that all frames with rows of this width are read in the same way.
        cache = source.reading.cache
        if len(cells) not in cache:
            cache[len(cells)] = _guess_properties(source, cells)
        properties = cache[len(cells)]

    columns = _select_columns(source, properties, row_width=len(cells))
    atoms = read_atoms(source, reader, count, columns, already_read=first_rows)
    return Particles(
        positions=atoms.positions,
        box=box,
        species=atoms.species,
        time=_parse_time(comment),
        values=atoms.values,
    )


def _parse_comment(line_number: int, comment: str) -> tuple[_Properties, Box | None]:
    """Return the properties and the box that a comment declares. It may declare neither."""
    try:
        if _EXTENDED_KEY.search(comment):
            return _parse_extended_comment(comment)
        return _parse_centred_comment(comment)
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"line {line_number}: cannot read its box or its columns ({error!r})"
        ) from None


def _parse_extended_comment(comment: str) -> tuple[_Properties, Box | None]:
    """Parse the key-value pairs of extended XYZ, whose keys may be in any case."""
    comment = _NESTED_LATTICE.sub(_flatten_lattice, comment)
    pairs: dict[str, Any] = {}
    for key, value in import_optional("ase.io.extxyz").key_val_str_to_dict(comment).items():
        # ASE turns the edge vectors into columns, but only under this exact spelling.
        pairs[key.lower()] = value.T if key == "Lattice" else value

    # The properties are triples of name:type:number of columns.
    fields = pairs["properties"].lower().split(":") if "properties" in pairs else []
    widths = dict(zip(fields[::3], map(int, fields[2::3]), strict=True))
    properties = _assign_columns(widths)

    edges = np.array(pairs.get("lattice", np.zeros(9)), np.float64).reshape(3, 3)
    periodic_flags = np.array(pairs.get("pbc", True)).astype(bool)
    periodic = tuple(np.broadcast_to(periodic_flags, 3).tolist())
    origin = np.array(pairs.get("origin", (0, 0, 0)), np.float64).reshape(3)
    if not edges.any():
        return properties, None
    return properties, Box(origin=origin, edges=edges, periodic=periodic)


def _flatten_lattice(match: re.Match[str]) -> str:
    """Rewrite a match of `_NESTED_LATTICE` as nine numbers in quotes."""
    numbers = re.sub(r"[][,]", " ", match[2])
    return f'{match[1]}"{numbers}"'


def _parse_centred_comment(comment: str) -> tuple[_Properties, Box | None]:
    """Parse a comment of atooms or RUMD, both of which centre the box on the origin."""
    box = None
    ndim = 3
    box_match = _CENTRED_BOX.search(comment)
    if box_match:
        numbers = list(map(float, box_match["numbers"].split(",")))
        edges = np.diag(numbers[:3])
        ndim = len(edges)
        # In a sheared box, the fourth number is the shift along x of the upper face in y.
        if "LeesEdwards" in (box_match["kind"] or "") and len(numbers) > 3:
            edges[1, 0] = numbers[3]
        box = Box.from_cell(edges, origin=-edges.sum(axis=0) / 2)

    columns_match = _COLUMN_LIST.search(comment)
    if columns_match:
        names = columns_match[1].lower().split(",")
    elif ndim == 2:
        names = ["species", "pos"]
    else:
        names = []
    return _assign_columns({name: ndim if name in _VECTOR_NAMES else 1 for name in names}), box


def _parse_time(comment: str) -> float:
    """Return the time or the step that a comment states, or NaN."""
    for pattern in _TIME_PATTERNS:
        match = pattern.search(comment)
        if match and is_number(match[1]):
            return float(match[1])
    return math.nan


def _assign_columns(widths: dict[str, int]) -> _Properties:
    """Give consecutive columns to properties, given the number of columns of each."""
    properties = {}
    start = 0
    for name, width in widths.items():
        if not 0 < width <= _MAX_PROPERTY_COLUMNS:
            raise ValueError(f"{name} has {width} columns")
        properties[name] = list(range(start, start + width))
        start += width
    return properties


def _guess_properties(source: InputFile, cells: list[str]) -> _Properties:
    """Guess the columns of the species and the position from the `cells` of the first row.

    The standard row is a species and three coordinates. These others are recognized, and those of
    more than three cells cause a warning::

        Ar 0.5 1.5            a name and two coordinates
        0.5 1.5 2.5 ...       coordinates first, since a species has no decimal point
        Ar 1 0.5 1.5 2.5      a name and an id, if the ids of the first rows count up
        1 2 0.5 1.5 2.5       an id and a type, if the next three cells have a decimal point
        2 0.5 1.5 2.5 0.1     otherwise a numeric type, the coordinates and further columns
    """
    if source.options.columns:
        return {"species": [0]}
    standard = {"species": [0], "pos": [1, 2, 3]}
    if len(cells) < 3:
        return standard
    starts_with_name = not is_number(cells[0])
    starts_with_coordinate = not starts_with_name and "." in cells[0]
    if len(cells) == 3 and starts_with_name:
        return {"species": [0], "pos": [1, 2]}
    if len(cells) == 3 and starts_with_coordinate:
        return {"pos": [0, 1, 2]}
    if len(cells) <= 4 and not starts_with_coordinate:
        return standard
    if starts_with_name and not _second_column_counts_up(source):
        return standard

    has_later_fraction = any("." in cell for cell in cells[2:5])
    starts_with_id_and_type = cells[0].isdecimal() and (
        cells[1].isdecimal() or not is_number(cells[1])
    )
    if starts_with_coordinate:
        species_column, x_column = 3, 0
    elif starts_with_name and has_later_fraction:
        species_column, x_column = 0, 2
    elif starts_with_id_and_type and has_later_fraction:
        species_column, x_column = 1, 2
    else:
        species_column, x_column = 0, 1
    axes = [x_column, x_column + 1, x_column + 2]
    numbers = ",".join(str(axis + 1) for axis in axes)
    source.warn(f"no header names its columns, and x, y, z are taken as with --columns {numbers}")
    return {"species": [species_column], "pos": axes}


def _second_column_counts_up(source: InputFile) -> bool:
    """Return whether the second cells of the first three atoms are 0, 1, 2 or 1, 2, 3."""
    rows = [line.split() for line in source.head[2:5]]
    return "".join(row[1] for row in rows if len(row) > 1) in ("012", "123")


def _select_columns(source: InputFile, properties: _Properties, row_width: int) -> AtomColumns:
    """Choose the columns to read. `row_width` is the number of cells in a row, or 0 if unknown."""
    options = source.options
    position_names = [name for name in _POSITION_NAMES if name in properties][:1]
    if not position_names:
        position_names = [axis for axis in "xyz" if axis in properties]
    axis_names = list(options.columns or position_names)
    axes = _resolve_names(axis_names, properties, row_width)
    if len(axes) not in (2, 3):
        raise InputError("no property gives two or three coordinates; name them with --columns")
    species_name = next(
        (name for name in _SPECIES_NAMES if name in properties and name not in position_names), None
    )

    value_names = list(options.values or ())
    used_names = axis_names + value_names
    if options.species:
        used_names.append(species_name or "")
    named_width = max(column for columns in properties.values() for column in columns) + 1
    unnamed = [f"column {column + 1}" for column in range(named_width, row_width)]
    source.describe(used_names, [*properties, *unnamed])

    values = _resolve_names(value_names, properties, row_width)
    return AtomColumns(
        min_width=max(named_width, max(axes + values) + 1),
        axes=tuple(axes),
        values=tuple(values),
        species=properties[species_name][0] if species_name else None,
    )


def _resolve_names(names: list[str], properties: _Properties, row_width: int) -> list[int]:
    """Return the columns for `names`: all those of a property, or one for a number from 1."""
    columns = []
    for name in names:
        if name.isdecimal() and 0 < int(name) <= (row_width or math.inf):
            columns.append(int(name) - 1)
        else:
            (index,) = find_columns([name], list(properties))
            columns.extend(list(properties.values())[index])
    return columns


FORMAT = Format(
    name="xyz",
    read=read,
    matches=matches,
    suffixes=(".xyz", ".extxyz"),
    takes=("columns",),
    streams=True,
)
