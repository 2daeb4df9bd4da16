"""Tables of particles, as trackpy, ImageJ, TrackMate and spreadsheets write them."""

import itertools
import math
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cidflow.core.errors import InputError, unknown
from cidflow.core.jit import Array
from cidflow.readers.frames import Particles, Source, find_columns
from cidflow.readers.lines import DELIMITERS, Numbers, first_lines, is_number, read_lines, split

# The headers that may stand for each column, best first, in lower case and without separators.
_NAMES = {
    **{
        axis: (axis, f"position{axis}", f"pos{axis}", f"{axis}position", f"{axis}pos", f"{axis}m")
        for axis in "xyz"
    },
    "frame": (
        *(f"frame{suffix}" for suffix in ("", "s", "id", "idx", "index", "no", "number")),
        *("slice", "timestep", "timepoint", "step", "t", "time", "positiont"),
    ),
    "species": ("species", "type", "element"),
}
_UNIT = re.compile(r"\s*[(\[/].*|[\s_](px|pix|pixels?|[mnuµμ\ufffd]m|microns?|s|ms)$")
_FRAME_LIKE = re.compile("frame|time|slice|image", re.IGNORECASE)
_SUMMARIES = {"mean", "sd", "min", "max", "total", "sum", "average"}
_ROWS = 20_000


@dataclass(frozen=True)
class Header:
    line: int
    delimiter: str
    cells: list[str]
    columns: dict[str, int]


def find_header(lines: list[str]) -> Header | None:
    """The last line before any data that names x and y; a title above it might too."""
    found = None
    for number, line in enumerate(lines, 1):
        for delimiter in DELIMITERS:
            text = re.sub(r"\s+[(\[][^)\]]*[)\]]", "", line) if delimiter == " " else line
            cells = split(text.lstrip("#"), delimiter) if len(line) < 10**5 else []
            if found and len(cells) > 1 and delimiter == found.delimiter and _is_data(cells, found):
                return found
            names = [re.sub(r"[\W_]", "", _UNIT.sub("", cell.lower())) for cell in cells]
            columns = {
                column: names.index(next(name for name in accepted if name in names))
                for column, accepted in _NAMES.items()
                if set(accepted) & set(names)
            }
            if {"x", "y"} <= columns.keys():
                # TrackMate repeats its header in other words, in the same columns.
                if not (found and len(found.cells) == len(cells) and found.delimiter == delimiter):
                    found = Header(number, delimiter, cells, columns)
                break
    return found


def _is_data(cells: list[str], header: Header) -> bool:
    return any(
        i < len(cells) and is_number(cells[i]) for i in map(header.columns.__getitem__, "xy")
    )


def read_table(source: Source) -> Iterator[Particles]:
    """Rows may come in any order, so their numbers wait in a file, not in memory."""
    header = find_header(first_lines(source.path)) or _unnamed(source)
    if (chosen := source.options.frame_column) is not None:
        if chosen not in header.cells:
            raise InputError(unknown("column", chosen, header.cells))
        header.columns["frame"] = header.cells.index(chosen)
    wanted: list[str] = [name for name in ("x", "y", "z", "frame") if name in header.columns]
    ndim, species = len(wanted) - ("frame" in wanted), _Species(header)
    for column in find_columns(source, header.cells):
        wanted.append(f"value {column}")
        header.columns[wanted[-1]] = column
    extra = slice(ndim + ("frame" in wanted), -1)
    with tempfile.TemporaryFile() as spool:
        numbers, rows, cut = Numbers(), _Rows(source, header), 0
        stream = iter(rows)
        while chunk := list(itertools.islice(stream, _ROWS)):
            cells = [[row[header.columns[name]] for name in wanted] for _, row in chunk]
            values = numbers.parse(cells, (number for number, _ in chunk))
            spool.write(
                np.column_stack([values, [species.code(row) for _, row in chunk]]).tobytes()
            )
        numbers.check_commas(header.delimiter)
        if not spool.tell():
            raise InputError("the table has a header but no rows")
        spool.flush()
        table = np.memmap(spool, np.float64, "r").reshape(-1, len(wanted) + 1)
        labels = table[:, ndim] if "frame" in wanted else np.broadcast_to(0.0, len(table))
        groups = _group(labels)
        for column, name in enumerate(header.cells if len(groups) == 1 else ()):
            if _FRAME_LIKE.search(name) and column != header.columns.get("frame"):
                source.warn(
                    f'all rows make one frame; if "{name}" counts frames, give --frame-column'
                )
        if rows.truncated:  # The broken row was of the last frame that was written, or began one.
            cut = len(groups) - 1
            if labels[groups[cut][0]] != labels[-1] or (np.diff(labels) < 0).any():
                raise InputError(f"line {rows.truncated} is incomplete; mend or delete it")
            source.cut_short(cut)
        for group in groups[: cut or None]:
            time = float(labels[group[0]]) if "frame" in wanted else math.nan
            positions, values = np.array(table[group, :ndim]), np.array(table[group, extra])
            yield Particles(positions, None, species.names(table[group, -1]), time, values=values)


def _group(labels: Array) -> list[Array]:
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def _unnamed(source: Source) -> Header:
    """Two or three bare columns. A header that names them otherwise would make that a guess."""
    above: list[str] = []
    for number, line in enumerate(first_lines(source.path)):
        for delimiter in DELIMITERS:
            cells = split(line, delimiter)
            if len(cells) not in (2, 3) or not all(map(is_number, cells)):
                continue
            if above and len(split(above[-1].lstrip("#"), delimiter)) == len(cells):
                raise InputError(f"the header {above[-1]!r} does not name x and y; rename them so")
            source.warn(
                f"there is no header, so the columns are taken as {', '.join('xyz'[: len(cells)])}"
            )
            skipped = (
                number + 1 if cells == list("012")[: len(cells)] else 0
            )  # as pandas names them
            return Header(
                skipped, delimiter, cells, dict(zip("xyz", range(len(cells)), strict=False))
            )
        above += [line.strip()] if line.strip() else []
    raise InputError("found no header that names x and y, and no rows of two or three numbers")


class _Rows:
    """The data rows with their line numbers. Blank rows, comments and summaries are passed over."""

    def __init__(self, source: Source, header: Header) -> None:
        self._source, self._header = source, header
        self.truncated = 0
        """The number of a last line that is cut short."""

    def __iter__(self) -> Iterator[tuple[int, list[str]]]:
        header, width, number = self._header, 0, 0
        try:
            for number, line in itertools.islice(read_lines(self._source.path), header.line, None):
                cells = split(line, header.delimiter)
                if (
                    not any(cells)
                    or cells[0].startswith("#")
                    or (header.line and cells == header.cells)
                ):
                    continue
                if _SUMMARIES.intersection(cell.lower() for cell in cells[:2]):
                    self._source.warn(f"line {number} is a summary, and is left out")
                elif not _is_data(cells, header) and not any(map(is_number, cells)):
                    if width:  # Before the data, such rows are units or further headers.
                        self._source.warn(f"line {number} holds no number, and is left out")
                elif len(cells) < (width or len(header.cells)) and not line.endswith("\n"):
                    self.truncated = number
                else:
                    self._check_width(number, cells)
                    width = width or len(cells)
                    yield number, cells
        except EOFError:
            self.truncated = number + 1

    def _check_width(self, number: int, cells: list[str]) -> None:
        named = self._header.cells
        # Spreadsheets pad or trim empty cells at the end; a row that is longer has shifted.
        least = max(self._header.columns.values()) + 1
        if any(cells[len(named) :]) or len(cells) < (
            len(named) if self._header.delimiter == " " else least
        ):
            hint = (
                "; decimal commas need semicolons or tabs" if self._header.delimiter == "," else ""
            )
            raise InputError(
                f"line {number} has {len(cells)} cells, and the header {len(named)}{hint}"
            )


class _Species:
    def __init__(self, header: Header) -> None:
        self._column = header.columns.get("species")
        self._codes: dict[str, int] = {}

    def code(self, row: list[str]) -> int:
        name = "" if self._column is None else row[self._column]
        return self._codes.setdefault(name, len(self._codes))

    def names(self, codes: Array) -> Array | None:
        return None if self._column is None else np.array(list(self._codes))[codes.astype(int)]
