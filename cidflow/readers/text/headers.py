"""Finding a table's header, and the columns that hold its coordinates, frames and species.

`find_header` looks for a line that names the coordinates. If there is none, `find_bare_header`
describes the rows of numbers, and the caller chooses their coordinates with `assign_axes`.
"""

import dataclasses
import itertools
import re
from dataclasses import dataclass, field

from cidflow.core.errors import InputError
from cidflow.readers.frames import InputFile, find_columns
from cidflow.readers.text.cells import (
    DELIMITERS,
    is_frame_heading,
    is_integer,
    is_number,
    split_cells,
    trim_trailing_empty,
)

FRAMES_FROM_BLOCKS = "blocks"
"""The value of --frame-column that makes each block of rows a frame."""
SINGLE_FRAME = "none"
"""The value of --frame-column that makes the whole table one frame."""

# The recognized column names, as `normalize_name` returns them, in order of preference.
_COORDINATE_TEMPLATES = (  # {} stands for x, y or z.
    "{}",
    "position{}",
    "pos{}",
    "{}position",
    "{}pos",
    "{}m",
    "locationcenter{}",
    "areashapecenter{}",
    "center{}",
    "centre{}",
    "centroid{}",
    "{}centroid",
    "{}coord",
    "{}u",
)
# The names in each family run from the slowest array axis to the fastest, so the last one is x.
_ARRAY_AXIS_NAMES = (
    [f"centroid{n}" for n in range(4)],  # scikit-image
    [f"centroidweighted{n}" for n in range(4)],  # scikit-image
    [f"axis{n}" for n in range(4)],  # napari
    ["i", "j", "k"],
    ["row", "col"],
    ["row", "column"],
)
_FRAME_NAMES = (
    "frame",
    "frames",
    "frameid",
    "frameidx",
    "frameindex",
    "frameno",
    "framenumber",
    "slice",
    "timestep",
    "timepoint",
    "step",
    "stepid",
    "t",
    "time",
    "positiont",
    "imagenumber",
    "iteration",
    "iter",
    "snapshot",
    "sweep",
    "mcs",
    "cycle",
    "config",
    "tick",
)
_SPECIES_NAMES = ("species", "type", "element")

_UNIT_SUFFIX = re.compile(
    r"""
      \s* [(\[/] .*     # "x (µm)", "x [px]" or "x/nm"
    | [\s_]             # "x_px" or "x µm", where U+FFFD is a micro sign in another encoding
      (px|pix|pixels?|[mnuµμ\ufffd]m|microns?|s|ms) $
    """,
    re.VERBOSE,
)
# A unit in brackets after a space, which would otherwise be a cell between whitespace.
_DETACHED_UNIT = re.compile(r"\s+[(\[][^)\]]*[)\]]")
# What may precede the names on a header line: comment signs, then "columns:" or "fields =".
_HEADER_PREFIX = re.compile(r"\A#*(\s*(columns|fields)\s*[:=])?", re.IGNORECASE)

# A longer line, in characters, is a sequence or a lattice's row, and would be slow to split.
_MAX_LINE_LENGTH = 99_999
# A longer line that contains "i" and "j" is more likely a row of a lattice drawn in letters.
_MAX_COLUMNS_WITH_IJK = 7
# The number of rows that are examined to suggest columns in an error message.
_SUGGESTION_ROWS = 20
# Fewer rows than those of a 3 × 3 lattice do not show the pattern of a site list.
_MIN_SITE_ROWS = 9
# The fraction of a site list's rows that must follow their predecessor by one step along one axis.
# The other rows start a new line of the lattice.
_MIN_UNIT_STEP_FRACTION = 0.6


@dataclass
class Header:
    """The layout of a table. Columns are identified by their index, from 0.

    Attributes
    ----------
    line_number
        The number of the last line before the data, or 0 if the data start the file.
    delimiter
        One of `DELIMITERS`.
    names
        The names of the columns. If the file gives none, these are "1", "2" and so on.
    axes
        The columns of x, y and perhaps z.
    frame_column, species_column
        The columns that identify a row's frame and species, if there are any.
    first_rows
        The cells of the data rows among the file's first lines.
    """

    line_number: int
    delimiter: str
    names: list[str]
    axes: list[int]
    frame_column: int | None = None
    species_column: int | None = None
    first_rows: list[list[str]] = field(default_factory=list)

    @property
    def is_named(self) -> bool:
        """Whether the file names its columns."""
        return self.names != _numbers_from_one(len(self.names))

    @property
    def location_columns(self) -> list[int]:
        """The coordinate columns, followed by the frame column if there is one."""
        if self.frame_column is None:
            return list(self.axes)
        return [*self.axes, self.frame_column]

    def is_data(self, cells: list[str]) -> bool:
        """Return whether a row has a number for x or for y."""
        return any(column < len(cells) and is_number(cells[column]) for column in self.axes[:2])

    def first_cells(self, column: int) -> list[str]:
        """Return a column's cells in `first_rows`, skipping the rows that are too short."""
        return [row[column] for row in self.first_rows if column < len(row)]


def normalize_name(name: str) -> str:
    """Return a column's name in lower case, without its unit and its punctuation.

    >>> normalize_name("POSITION_X (µm)")
    'positionx'
    """
    return re.sub(r"[\W_]", "", _UNIT_SUFFIX.sub("", name.lower()))


def find_header(source: InputFile) -> Header | None:
    """Find the line that names the coordinates, and identify the other columns.

    The last such line before the data is taken, because a title above it may mention x and y too.
    The exception is a line with the same delimiter and number of columns as the previous one:
    TrackMate repeats its header in other words, and the first version is kept.
    """
    header = None
    for line_number, line in enumerate(source.head, 1):
        if header is not None:
            cells = split_cells(line, header.delimiter)
            if header.is_data(cells) and len(cells) > 1:
                break
        candidate = _parse_header_line(line_number, line, source.options.columns)
        if candidate is None:
            continue
        is_repetition = (
            header is not None
            and len(candidate.names) == len(header.names)
            and candidate.delimiter == header.delimiter
        )
        if not is_repetition:
            header = candidate
    if header is None:
        return None
    header = _with_delimiter_of_rows(source, header)
    _identify_columns(source, header)
    return header


def find_bare_header(source: InputFile) -> Header | None:
    """Describe a table whose header is missing or does not name the coordinates.

    The data start at the first line, other than a comment, that has several cells of which most
    are numbers. The nonblank line above supplies the names if it has as many cells. The `axes` of
    the result are placeholders, to be replaced with `assign_axes`.
    """
    line_above = ""
    for index, line in enumerate(source.head):
        if len(line) <= _MAX_LINE_LENGTH and line[0] != "#":
            for delimiter in DELIMITERS:
                cells = trim_trailing_empty(split_cells(line, delimiter))
                if len(cells) > 1 and 2 * sum(map(is_number, cells)) > len(cells):
                    header = _header_above(cells, line_above, index, delimiter)
                    header.first_rows = _first_rows(source, header)
                    return header
        if line.strip():
            line_above = line
    return None


def assign_axes(source: InputFile, header: Header, axes: list[int]) -> None:
    """Set the coordinate columns of a bare header, and identify its other columns."""
    header.axes = axes
    _identify_columns(source, header)


def suggest_columns_option(header: Header) -> str:
    """Return an example of the --columns option, for an error message.

    Coordinates usually have fractions, unlike ids and frame numbers. The example therefore names
    the columns with fractions, or all numeric columns if none has any, provided that there are two
    or three of them.
    """
    numeric = []
    fractional = []
    for name, *cells in zip(header.names, *header.first_rows[:_SUGGESTION_ROWS], strict=False):
        if all(map(is_number, cells)):
            numeric.append(name)
            if not all(map(is_integer, cells)):
                fractional.append(name)
    names = fractional or numeric
    if len(names) in (2, 3):
        return f"--columns {','.join(names)}"
    return "--columns X,Y or X,Y,Z"


def looks_like_sites(header: Header) -> bool:
    """Return whether each row seems to hold the indices of a lattice site and then its state.

    There must be two to four integer columns before the last one, and from most rows to the next
    exactly one of them must increase by 1, as it does when nested loops write the file.
    """
    rows = header.first_rows
    width = len(header.names)
    if not 3 <= width <= 5 or len(rows) < _MIN_SITE_ROWS or any(len(row) != width for row in rows):
        return False
    if not all(is_integer(cell) for row in rows for cell in row[:-1]):
        return False
    sites = [[float(cell.replace(",", ".")) for cell in row[:-1]] for row in rows]
    unit_step = [0] * (width - 2) + [1]
    unit_steps = 0
    for site, next_site in itertools.pairwise(sites):
        step = [after - before for before, after in zip(site, next_site, strict=True)]
        if sorted(step) == unit_step:
            unit_steps += 1
    return unit_steps >= _MIN_UNIT_STEP_FRACTION * len(rows)


def _parse_header_line(
    line_number: int, line: str, requested: tuple[str, ...] | None
) -> Header | None:
    """Return a header if, with some delimiter, the line's cells name the coordinates."""
    if len(line) > _MAX_LINE_LENGTH:
        return None
    for delimiter in DELIMITERS:
        text = _DETACHED_UNIT.sub("", line) if delimiter == " " else line
        names = split_cells(_HEADER_PREFIX.sub("", text), delimiter)
        axes = _find_requested_axes(names, requested) if requested else _find_known_axes(names)
        if axes:
            return Header(line_number=line_number, delimiter=delimiter, names=names, axes=axes)
    return None


def _find_requested_axes(names: list[str], requested: tuple[str, ...]) -> list[int]:
    """Return the columns that --columns names, or [] if this line is not their header."""
    has_all = {name.lower() for name in names} >= {name.lower() for name in requested}
    # Columns may be requested by number, and a row of data may happen to contain those numbers.
    if not has_all or all(map(is_number, names)):
        return []
    return find_columns(requested, names)


def _find_known_axes(names: list[str]) -> list[int]:
    """Return the columns of x, y and perhaps z by their usual names, or [] without x and y."""
    names = list(map(normalize_name, names))
    x, y, z = (
        _find_first(names, tuple(template.format(axis) for template in _COORDINATE_TEMPLATES))
        for axis in "xyz"
    )
    if x is not None and y is not None:
        return [x, y] if z is None else [x, y, z]
    for family in _ARRAY_AXIS_NAMES:
        if family[0] == "i" and len(names) > _MAX_COLUMNS_WITH_IJK:
            continue
        if family[0] in names and family[1] in names:
            return [names.index(name) for name in reversed(family) if name in names]
    return []


def _find_first(names: list[str], preferred: tuple[str, ...]) -> int | None:
    """Return the index in `names` of the first of the `preferred` names that occurs there."""
    return next((names.index(name) for name in preferred if name in names), None)


def _with_delimiter_of_rows(source: InputFile, header: Header) -> Header:
    """Adopt the rows' delimiter where only the header uses spaces, as "# x y" above "1,2" does."""
    if header.delimiter != " " or _first_rows(source, header):
        return header
    for delimiter in DELIMITERS:
        candidate = dataclasses.replace(header, delimiter=delimiter)
        if _first_rows(source, candidate):
            return candidate
    return header


def _header_above(cells: list[str], line_above: str, lines_before: int, delimiter: str) -> Header:
    """Build the header of a table whose first numeric line has these `cells`."""
    line_above = _HEADER_PREFIX.sub("", line_above)
    names = []
    if not is_frame_heading(line_above):
        names = trim_trailing_empty(split_cells(line_above, delimiter))
    if len(names) != len(cells):
        names = _numbers_from_one(len(cells))
    # pandas writes "0,1,2" above columns that have no names. That line is not data.
    counts_from_zero = cells == list(map(str, range(len(cells))))
    if counts_from_zero and not line_above and delimiter != " ":
        lines_before += 1
    return Header(line_number=lines_before, delimiter=delimiter, names=names, axes=[0, 1])


def _identify_columns(source: InputFile, header: Header) -> None:
    """Fill in the first rows, frame column and species column of a header that has its axes."""
    header.first_rows = _first_rows(source, header)
    if header.is_named and _has_row_names(source, header):
        header.names = ["", *header.names]
        header.axes = [axis + 1 for axis in header.axes]
        header.first_rows = _first_rows(source, header)

    candidates = [
        "" if column in header.axes else normalize_name(name)
        for column, name in enumerate(header.names)
    ]
    if _has_temperature_column(header):
        candidates[header.names.index("T")] = ""
    header.frame_column = _find_first(candidates, _FRAME_NAMES)
    header.species_column = _find_first(candidates, _SPECIES_NAMES)

    _take_slowest_axis_as_time(source, header)
    _apply_frame_column_option(header, source.options.frame_column)


def _has_row_names(source: InputFile, header: Header) -> bool:
    """Return whether each row starts with a name for which the header has no column.

    R's ``write.table`` does this. Every row must have exactly one extra cell, and the first cells
    must be distinct, and either quoted or the numbers from 1.
    """
    rows = header.first_rows
    if not rows or not all(len(row) == len(header.names) + 1 and row[-1] for row in rows):
        return False
    row_names = [row[0] for row in rows]
    if len(set(row_names)) < len(row_names):
        return False
    lines = source.head[header.line_number - 1 :]
    are_quoted = all(line[0] == '"' for line in lines if line.strip())
    return are_quoted or row_names == _numbers_from_one(len(rows))


def _has_temperature_column(header: Header) -> bool:
    """Return whether a column "T" is more likely a temperature than a time.

    The capital is significant only beside a lower-case "x". Even then, the column counts frames if
    it holds integers that occur at least twice on average.
    """
    if "T" not in header.names or header.names[header.axes[0]] != "x":
        return False
    cells = header.first_cells(header.names.index("T"))
    counts_frames = all(map(is_integer, cells)) and 2 * len(set(cells)) <= len(cells)
    return not counts_frames


def _take_slowest_axis_as_time(source: InputFile, header: Header) -> None:
    """Turn the slowest axis into the frame column where it cannot be a spatial axis.

    That is so if there are four axes. napari's three axes may be (z, y, x) or (t, y, x), so they
    are taken as spatial, with a warning, unless --dimensions is 2.
    """
    options = source.options
    has_three_napari_axes = (
        normalize_name(header.names[header.axes[-1]]) == "axis0"
        and len(header.axes) == 3
        and not options.columns
    )
    if len(header.axes) > 3 or (has_three_napari_axes and options.dimensions == 2):
        header.frame_column = header.axes.pop()
    elif has_three_napari_axes and not (options.dimensions or options.frame_column):
        source.warn("axis-0 is taken as z; if it counts frames, give --dimensions 2")


def _apply_frame_column_option(header: Header, option: str | None) -> None:
    """Override the guessed frame column with the value of --frame-column, if that is given."""
    if option is None:
        return
    if option in (FRAMES_FROM_BLOCKS, SINGLE_FRAME) and option not in header.names:
        header.frame_column = None
        return
    (header.frame_column,) = find_columns([option], header.names)
    header.axes = [axis for axis in header.axes if axis != header.frame_column]
    if len(header.axes) < 2:
        raise InputError(f'"{option}" is a coordinate, and cannot count the frames too')


def _first_rows(source: InputFile, header: Header) -> list[list[str]]:
    """Return the cells of the data rows that follow the header among the file's first lines."""
    rows = (
        split_cells(line, header.delimiter)
        for line in source.head[header.line_number :]
        if not line.lstrip().startswith("#") and not is_frame_heading(line)
    )
    return [cells for cells in rows if header.is_data(cells)]


def _numbers_from_one(count: int) -> list[str]:
    return [str(number) for number in range(1, count + 1)]
