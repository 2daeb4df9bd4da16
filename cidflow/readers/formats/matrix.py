"""Lattices in text, with one row on each line::

    # t = 0
     1 -1  1        Cells are numbers, booleans or single characters.
    -1 -1  1        Characters need no delimiter.

    # t = 10        Blank lines, comments and headings divide the rows into blocks.
     1  1  1
    -1  1 -1

Blocks of equal size are frames, or with ``--dimensions 3`` the planes of one volume. With
``--dimensions 1``, each line is a frame. A single row or column is a sequence.
`cidflow.readers.text.grid_detection` recognizes titles, column numbers and row labels.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.formats import sites
from cidflow.readers.frames import Format, InputFile, Lattice
from cidflow.readers.text.grid_detection import detect_layout
from cidflow.readers.text.grids import GridLayout
from cidflow.readers.text.headers import Header, find_bare_header, suggest_columns_option

# The shape of what could be a table of particles; see `_could_be_particle_table`.
_MIN_TABLE_ROWS = 4
_MAX_TABLE_COLUMNS = 12
_MIN_TABLE_ROWS_PER_COLUMN = 3
_MIN_TABLE_DISTINCT_CELLS = 9

# If a lattice is this many times wider than tall, each of its lines may really be a frame.
_SUSPICIOUS_ASPECT_RATIO = 16
# In a shorter sequence, the first value could match the length by chance.
_MIN_LENGTH_WITH_SIZE = 9


def matches(source: InputFile) -> bool:
    """Accept any text that no other format has claimed, but raise if it could be particles."""
    if source.options.dimensions:
        return True
    header = find_bare_header(source)
    if header is None or not _could_be_particle_table(header):
        return True
    width = len(header.names)
    if width <= 3 and not header.is_named:
        table_option = "--format table"
    else:
        table_option = suggest_columns_option(header)
    sites_hint = "; for a row a site, give --format sites" if 3 <= width <= 5 else ""
    raise InputError(
        f"these {width} columns may be a table of particles or a narrow matrix. For particles, "
        f"name x and y in a header or with an option, as in {table_option}{sites_hint}; or give "
        "--format matrix"
    )


def read(source: InputFile) -> Iterator[Lattice]:
    """Yield the lattices of a file, in two passes: one to find its blocks, one to parse them."""
    # Detection tries site lists before matrices, but --format matrix bypasses it.
    if source.options.format and sites.matches(source):
        source.warn("its rows are a site's indices and its state, so it is read as --format sites")
        yield from sites.read(source)
        return

    layout = detect_layout(source)
    ndim = source.options.dimensions
    width = layout.sites_per_row
    block_sizes = _count_block_rows(layout)
    rows = filter(None, layout.read_lines())
    if ndim == 1 and width > 1:
        source.describe(["a line a frame"])
        for row in rows:
            yield Lattice(_drop_leading_size(source, layout.parse([row])[0]))
        return

    frame_sizes = _choose_frame_sizes(source, block_sizes, width)
    frames = (layout.parse(list(itertools.islice(rows, size))) for size in frame_sizes)
    has_several_frames = len(frame_sizes) > 1
    if ndim == 3 and has_several_frames and width > 1:
        source.describe(["a block a plane"])
        yield Lattice(np.stack(list(frames)))
        return

    frame_ndim = 2 if width > 1 and frame_sizes[0] > 1 else 1
    if ndim is not None and ndim != frame_ndim:
        raise InputError(
            f"its rows make frames of {frame_ndim} dimensions, not {ndim}; see --dimensions"
        )
    row_count = sum(block_sizes)
    is_very_wide = 1 < row_count <= width / _SUSPICIOUS_ASPECT_RATIO
    if ndim is None and not has_several_frames and is_very_wide:
        source.warn(
            f"its {row_count} lines make one lattice; for a frame each, give --dimensions 1"
        )
    source.describe(["a block a frame"] if has_several_frames else [])
    for values in frames:
        yield Lattice(_drop_leading_size(source, values.squeeze()))


def _could_be_particle_table(header: Header) -> bool:
    """Return whether rows of numbers could as well be particles as a narrow lattice.

    A table has a few long columns, or at most three of any length. It also has many distinct
    values, whereas a lattice usually has a few states.
    """
    rows = header.first_rows
    max_width = min(max(len(rows) / _MIN_TABLE_ROWS_PER_COLUMN, 3), _MAX_TABLE_COLUMNS)
    if len(rows) < _MIN_TABLE_ROWS or len(header.names) > max_width:
        return False
    return len({cell for row in rows for cell in row}) >= _MIN_TABLE_DISTINCT_CELLS


def _count_block_rows(layout: GridLayout) -> list[int]:
    """Return the number of rows in each block of consecutive rows."""
    groups = itertools.groupby(layout.read_lines(), key=lambda line: line is not None)
    return [sum(1 for _ in lines) for are_rows, lines in groups if are_rows]


def _choose_frame_sizes(source: InputFile, block_sizes: list[int], width: int) -> list[int]:
    """Return the number of rows in each frame, given the number in each block."""
    *earlier, last = block_sizes
    single_frame = [sum(block_sizes)]
    if not earlier or max(block_sizes) == 1:  # There are no gaps, or the file is double-spaced.
        return single_frame

    # Blocks that add up to a square are probably one lattice with gaps for legibility. If they are
    # equal, they could be frames too, and --dimensions says that they are.
    if sum(block_sizes) == width:
        if len(set(block_sizes)) > 1:
            return single_frame
        if not source.options.dimensions:
            source.warn(
                f"its {len(block_sizes)} blocks of rows make one square lattice; for a frame each, "
                "give --dimensions 2"
            )
            return single_frame

    # A short last block is a truncated frame, if the earlier blocks establish the size of a frame:
    # several equal ones do, and so does a single square one.
    size_is_established = len(set(earlier)) == 1 and (len(earlier) > 1 or earlier[0] == width)
    if size_is_established and last < earlier[0]:
        source.report_truncation(len(earlier))
        block_sizes = earlier

    if len(set(block_sizes)) > 1:
        source.warn(f"its {len(block_sizes)} blocks of rows differ in length, and make one lattice")
        return single_frame
    if source.options.dimensions is None and len(block_sizes) > 1:
        volume_hint = "; for one volume, give --dimensions 3" if width > 1 else ""
        source.warn(f"its {len(block_sizes)} blocks of rows are taken as frames{volume_hint}")
    return block_sizes


def _drop_leading_size(source: InputFile, values: Array) -> Array:
    """Drop the first value of a sequence if it is the size, which programs often write first.

    It must exceed all other values in magnitude, and be their number, or the side of a square or a
    cube that has so many sites.
    """
    if values.ndim != 1 or values.dtype.kind not in "if" or len(values) < _MIN_LENGTH_WITH_SIZE:
        return values
    first = values[0]
    rest = values[1:]
    if first <= abs(rest).max():
        return values
    if not any(math.isclose(first**ndim, len(rest)) for ndim in (1, 2, 3)):
        return values
    source.warn(f"the first value, {first:g}, is taken as the size, and left out")
    return rest


FORMAT = Format(name="matrix", read=read, matches=matches, streams=True)
