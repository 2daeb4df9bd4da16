"""A table's header: which line it is, and what its columns mean."""

import dataclasses
import itertools
import re
from dataclasses import dataclass, field

from cidflow.core.errors import InputError
from cidflow.readers.frames import InputFile, find_columns
from cidflow.readers.text.cells import DELIMITERS, is_heading, is_number, is_whole, split, trimmed

# The names that a coordinate may have, best first, in lower case and without separators.
_COORDINATES = (
    *("{}", "position{}", "pos{}", "{}position", "{}pos", "{}m", "locationcenter{}"),
    *("areashapecenter{}", "center{}", "centre{}", "centroid{}", "{}centroid", "{}coord"),
    "{}u",
)
# These count from the slowest axis, so the last is x: scikit-image, napari, and site lists.
_NUMBERED = (
    *([f"{stem}{n}" for n in range(4)] for stem in ("centroid", "centroidweighted", "axis")),
    *(["i", "j", "k"], ["row", "col"], ["row", "column"]),
)
_FRAMES = (
    *(f"frame{suffix}" for suffix in ("", "s", "id", "idx", "index", "no", "number")),
    *("slice", "timestep", "timepoint", "step", "stepid", "t", "time", "positiont", "imagenumber"),
    *("iteration", "iter", "snapshot", "sweep", "mcs", "cycle", "config", "tick"),
)
_SPECIES = ("species", "type", "element")
_UNIT = re.compile(r"\s*[(\[/].*|[\s_](px|pix|pixels?|[mnuµμ\ufffd]m|microns?|s|ms)$")
_INTRODUCTION = re.compile(r"\A#*(\s*(columns|fields)\s*[:=])?", re.IGNORECASE)
_LONGEST_LINE = 10**5

BLOCKS, NONE = "blocks", "none"
"""What --frame-column takes besides a column."""


@dataclass
class Header:
    line: int
    """The number of the last line before the data."""
    delimiter: str
    cells: list[str]
    """The columns' names. Where the file gives none, they are the numbers from 1."""
    axes: list[int]
    """The columns of x, y[, z]."""
    frame: int | None = None
    species: int | None = None
    rows: list[list[str]] = field(default_factory=list)
    """The first rows of data."""

    @property
    def is_named(self) -> bool:
        return self.cells != _numbered(len(self.cells))

    def is_data(self, cells: list[str]) -> bool:
        return any(i < len(cells) and is_number(cells[i]) for i in self.axes[:2])


def simple(name: str) -> str:
    """
    >>> simple("POSITION_X (µm)")
    'positionx'
    """
    return re.sub(r"[\W_]", "", _UNIT.sub("", name.lower()))


def find_header(source: InputFile) -> Header | None:
    """The last line before any data that names the coordinates; a title above it might too."""
    found = None
    for number, line in enumerate(source.head, 1):
        if found and found.is_data(cells := split(line, found.delimiter)) and len(cells) > 1:
            break
        for delimiter in DELIMITERS if len(line) < _LONGEST_LINE else ():
            text = re.sub(r"\s+[(\[][^)\]]*[)\]]", "", line) if delimiter == " " else line
            cells = split(_INTRODUCTION.sub("", text), delimiter)
            if axes := _axes(cells, source.options.columns):
                # TrackMate repeats its header in other words, in the same columns.
                if not (found and len(found.cells) == len(cells) and found.delimiter == delimiter):
                    found = Header(number, delimiter, cells, axes)
                break
    if found and found.delimiter == " " and not _first_rows(source, found):  # "# x y" above "1,2"
        others = (dataclasses.replace(found, delimiter=other) for other in DELIMITERS)
        found = next((other for other in others if _first_rows(source, other)), found)
    return found and _completed(source, found)


def bare_header(source: InputFile) -> Header | None:
    """For rows of numbers under no header that names coordinates. It has no axes yet."""
    above = ""
    for number, line in enumerate(source.head):
        for delimiter in DELIMITERS if len(line) < _LONGEST_LINE and line[0] != "#" else ():
            cells = trimmed(split(line, delimiter))
            if len(cells) > 1 and 2 * sum(map(is_number, cells)) > len(cells):
                above = _INTRODUCTION.sub("", above)
                names = [] if is_heading(above) else trimmed(split(above, delimiter))
                if cells == list(map(str, range(len(cells)))) and not above and delimiter != " ":
                    number += 1  # as pandas names them
                names = names if len(names) == len(cells) else _numbered(len(cells))
                header = Header(number, delimiter, names, [0, 1])
                header.rows = _first_rows(source, header)
                return header
        above = line if line.strip() else above
    return None


def with_axes(source: InputFile, header: Header, axes: list[int]) -> Header:
    header.axes = axes
    return _completed(source, header)


def columns_option(header: Header) -> str:
    """An example, with the columns that have fractions if those can be the coordinates."""
    columns = list(zip(header.cells, *header.rows[:20], strict=False))
    numeric = [(name, cells) for name, *cells in columns if all(map(is_number, cells))]
    names = [name for name, cells in numeric if not all(map(is_whole, cells))]
    names = names or [name for name, _ in numeric]
    return f"--columns {','.join(names) if len(names) in (2, 3) else 'X,Y or X,Y,Z'}"


def looks_like_sites(header: Header) -> bool:
    """Whether the rows are indices, of which one counts on, and then a value."""
    rows, width = header.rows, len(header.cells)
    if not 3 <= width <= 5 or len(rows) < 9 or any(len(row) != width for row in rows):
        return False
    if not all(is_whole(cell) for row in rows for cell in row[:-1]):
        return False
    sites = [tuple(float(cell.replace(",", ".")) for cell in row[:-1]) for row in rows]
    steps = ([b - a for a, b in zip(*pair, strict=True)] for pair in itertools.pairwise(sites))
    counting = sum(sorted(step) == [0] * (width - 2) + [1] for step in steps)
    return counting >= 0.6 * len(rows)


def _axes(cells: list[str], wanted: tuple[str, ...] | None) -> list[int]:
    if wanted:
        known = {cell.lower() for cell in cells} >= {name.lower() for name in wanted}
        return find_columns(wanted, cells) if known and not all(map(is_number, cells)) else []
    names = list(map(simple, cells))
    found = [
        [form.format(axis) for form in _COORDINATES if form.format(axis) in names] for axis in "xyz"
    ]
    if found[0] and found[1]:
        return [names.index(some[0]) for some in found if some]
    for family in _NUMBERED:
        # A lattice drawn in letters has these too, but no numbers below them.
        if set(family[:2]) <= set(names) and (family[0] != "i" or len(names) < 8):
            return [names.index(name) for name in reversed(family) if name in names]
    return []


def _completed(source: InputFile, header: Header) -> Header:
    header.rows = _first_rows(source, header)
    width = len(header.cells)
    if header.is_named and _has_row_names(source, header):
        header.cells, header.axes = ["", *header.cells], [axis + 1 for axis in header.axes]
        header.rows, width = _first_rows(source, header), width + 1
    names = [simple(cell) if i not in header.axes else "" for i, cell in enumerate(header.cells)]
    if "T" in header.cells and header.cells[header.axes[0]] == "x":  # It may be a temperature.
        cells = [row[i] for row in header.rows if (i := header.cells.index("T")) < len(row)]
        if not (all(map(is_whole, cells)) and 2 * len(set(cells)) <= len(cells)):
            names[header.cells.index("T")] = ""
    header.frame, header.species = (
        next((names.index(name) for name in accepted if name in names), None)
        for accepted in (_FRAMES, _SPECIES)
    )
    options = source.options
    # napari's first axis is time if there are four; of three, the user must say.
    napari = simple(header.cells[header.axes[-1]]) == "axis0" and not options.columns
    if len(header.axes) > 3 or (napari and len(header.axes) == 3 and options.dimensions == 2):
        header.frame = header.axes.pop()
    elif napari and len(header.axes) == 3 and not (options.dimensions or options.frame_column):
        source.warn("axis-0 is taken as z; if it counts frames, give --dimensions 2")
    chosen = options.frame_column
    if chosen in (BLOCKS, NONE) and chosen not in header.cells:
        header.frame = None
    elif chosen is not None:
        (header.frame,) = find_columns([chosen], header.cells)
        header.axes = [axis for axis in header.axes if axis != header.frame]
        if len(header.axes) < 2:
            raise InputError(f'"{chosen}" is a coordinate, and cannot count the frames too')
    return header


def _has_row_names(source: InputFile, header: Header) -> bool:
    """R's write.table puts a name before each row, and none for it in the header."""
    rows = [row for row in header.rows if len(row) == len(header.cells) + 1 and row[-1]]
    if not rows or len(rows) < len(header.rows) or len({row[0] for row in rows}) < len(rows):
        return False
    quoted = all(line[0] == '"' for line in source.head[header.line - 1 :] if line.strip())
    return quoted or [row[0] for row in rows] == _numbered(len(rows))


def _first_rows(source: InputFile, header: Header) -> list[list[str]]:
    lines = [line for line in source.head[header.line :] if not line.lstrip().startswith("#")]
    rows = (split(line, header.delimiter) for line in lines if not is_heading(line))
    return list(filter(header.is_data, rows))


def _numbered(count: int) -> list[str]:
    return [str(number + 1) for number in range(count)]
