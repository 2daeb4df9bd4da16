"""Lattices in text, a row a line. Blocks of rows are frames; one row or column is a sequence."""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.formats import sites
from cidflow.readers.frames import Format, InputFile, Lattice
from cidflow.readers.text.grids import Layout
from cidflow.readers.text.headers import bare_header, columns_option

_WIDEST_TABLE = 12
_OBLONG = 16  # Rows that are so much longer than they are many are more likely frames.


def matches(source: InputFile) -> bool:
    """Any text that is left; but a few long columns could be anything."""
    header = None if source.options.dimensions else bare_header(source)
    rows, width = (header.rows, len(header.cells)) if header else ([], 0)
    narrow = len(rows) > 3 and width <= min(max(len(rows) / 3, 3), _WIDEST_TABLE)
    if header and narrow and len({cell for row in rows for cell in row}) > 8:
        table = "--format table" if width < 4 and not header.is_named else columns_option(header)
        listed = "; for a row a site, give --format sites" * (3 <= width <= 5)
        raise InputError(
            f"these {width} columns may be a table of particles or a narrow matrix. For particles, "
            f"name x and y in a header or with an option, as in {table}{listed}; or give --format "
            "matrix"
        )
    return True


def read(source: InputFile) -> Iterator[Lattice]:
    if source.options.format and sites.matches(source):
        source.warn("its rows are a site's indices and its state, so it is read as --format sites")
        yield from sites.read(source)
        return
    layout, ndim = Layout.of(source), source.options.dimensions
    width = layout.width - layout.labelled
    blocks = [
        sum(1 for _ in rows) for gap, rows in itertools.groupby(layout.lines(), _is_gap) if not gap
    ]
    rows, count = filter(None, layout.lines()), sum(blocks)
    if ndim == 1 and width > 1:
        source.describe(["a line a frame"])
        yield from (Lattice(_without_size(source, layout.parse([row])[0])) for row in rows)
        return
    sizes = _frame_sizes(source, blocks, width)
    frames = (layout.parse(list(itertools.islice(rows, size))) for size in sizes)
    if ndim == 3 and len(sizes) > 1 < width:
        source.describe(["a block a plane"])
        yield Lattice(np.stack(list(frames)))
        return
    if ndim is not None and ndim != (own := 1 + (min(width, sizes[0]) > 1)):
        raise InputError(f"its rows make frames of {own} dimensions, not {ndim}; see --dimensions")
    if ndim is None and len(sizes) == 1 and 1 < count <= width / _OBLONG:
        source.warn(f"its {count} lines make one lattice; for a frame each, give --dimensions 1")
    source.describe(["a block a frame"] * (len(sizes) > 1))
    yield from (Lattice(_without_size(source, values.squeeze())) for values in frames)


def _is_gap(line: object) -> bool:
    return line is None


def _frame_sizes(source: InputFile, blocks: list[int], width: int) -> list[int]:
    """The rows of each frame, from those of each block."""
    *whole, last = blocks
    if not whole or max(blocks) == 1:  # The gaps are only spacing.
        return [sum(blocks)]
    if sum(blocks) == width and not (source.options.dimensions and len(set(blocks)) == 1):
        if len(set(blocks)) == 1:
            source.warn(
                f"its {len(blocks)} blocks of rows make one square lattice; for a frame each, give "
                "--dimensions 2"
            )
        return [sum(blocks)]
    if len(set(whole)) == 1 and last < whole[0] and (len(whole) > 1 or whole[0] == width):
        source.cut_short(len(whole))
        blocks = whole
    if len(set(blocks)) > 1:
        source.warn(f"its {len(blocks)} blocks of rows differ in length, and make one lattice")
        return [sum(blocks)]
    if source.options.dimensions is None and len(blocks) > 1:
        volume = "; for one volume, give --dimensions 3" * (width > 1)
        source.warn(f"its {len(blocks)} blocks of rows are taken as frames{volume}")
    return blocks


def _without_size(source: InputFile, values: Array) -> Array:
    """Programs often write the number of sites, or the side, before them."""
    if values.ndim != 1 or values.dtype.kind not in "if" or len(values) < 9:
        return values
    first, rest = values[0], values[1:]
    if first <= abs(rest).max() or not any(math.isclose(first**n, len(rest)) for n in (1, 2, 3)):
        return values
    source.warn(f"the first value, {first:g}, is taken as the size, and left out")
    return rest


FORMAT = Format("matrix", read, matches, streams=True)
