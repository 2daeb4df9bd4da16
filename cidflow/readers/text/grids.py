"""The rows of a lattice in text: how they are written, and which lines are rows at all."""

import itertools
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import InputFile
from cidflow.readers.text.cells import (
    DELIMITERS,
    SPREADSHEET_ERROR,
    Numbers,
    is_heading,
    is_number,
    is_whole,
    split,
    to_number,
    trimmed,
)
from cidflow.readers.text.lines import Line, Lines, check_decoded

_R_LABELS = re.compile(r"\[(\d+,?|,\d+)\]")  # as R prints a matrix or a vector
_BRACKETS = re.compile(r"\A\s*\[+(?=[-+\d\s])|\]+,?(?=\s*\Z)")  # as Python prints a row
_STAMPED = re.compile(r"[\d.]+\s+[0-3]{12,}")
_RULE = re.compile(r"([-=*_])\1{2,}")
_NUMERIC_START = re.compile(r"\s*[-+.]?\d")


def body_of(lines: list[str]) -> list[str]:
    """Those that are neither blank nor comments."""
    lines = [_bare(line).rstrip("\n") for line in lines]
    body = [line for line in lines if line.strip() and not (_is_comment(line) or is_heading(line))]
    sized = body[2:] and _is_size_of(body[0], body[1].strip())
    return [line for line in body if line != body[0]] if sized else body


def delimiter_of(lines: list[str]) -> str:
    """Judged by the last lines, as the first may be a title; "" if there is none."""
    for line in reversed(lines[-3:]):  # The very last may be one too, or be cut short.
        for delimiter in DELIMITERS:
            cells = split(line, delimiter)
            filled = [cell for cell in cells if cell]
            if len(cells) > 1 and filled and all(map(_is_symbol, filled)):
                return delimiter
        if _is_symbol(line.strip()) and len(lines) < 3:
            break
    if len(lines) == 1 and any(delimiter in lines[0].strip() for delimiter in DELIMITERS):
        raise InputError(
            "this line has separators but is no list of numbers or single characters; "
            "to read every character as a symbol, give --format sequence"
        )
    return ""


def are_decimals(texts: list[str]) -> bool:
    """A column of numbers has no delimiter either, but signs, points or differing widths."""
    return all(map(is_number, texts)) and not all(text.isdecimal() for text in texts)


@dataclass
class Layout:
    """What a file's first lines show of its rows."""

    source: InputFile
    delimiter: str
    """"" if each character is a cell."""
    numeric: bool
    width: int
    first: int = 1
    """The number of the first row's line."""
    header: tuple[str, ...] = ()
    """The lines above that, which may come again before each frame."""
    labelled: bool = False
    """Whether a row starts with a cell that is no site."""
    stamped: bool = False
    """Whether a row is a time, and then a word whose characters are the sites."""
    counted: bool = False
    """Whether a lone number stands above each frame."""

    @classmethod
    def of(cls, source: InputFile) -> "Layout":
        if not (body := body_of(source.head)):
            raise InputError("the file holds no data")
        delimiter, texts = delimiter_of(body), [line.strip() for line in body]
        if not delimiter and (len(set(map(len, texts))) > 1 or are_decimals(texts)):
            delimiter = ";" if is_number(texts[-1]) else ""
        stamped = (
            all(map(_STAMPED.fullmatch, texts)) and len({len(t.split()[1]) for t in texts}) == 1
        )
        if stamped:
            source.warn("the first column counts the rows, and is left out")
        layout = cls(source, delimiter := "" if stamped else delimiter, False, 0, stamped=stamped)
        rows = {n: layout.cells(line) for n, line in enumerate(source.head, 1) if body_of([line])}
        if len(rows) > len(body):  # The first is the size.
            layout.header = (source.head[min(rows) - 1].strip(),)
            del rows[min(rows)]
        rows = {number: cells for number, cells in rows.items() if cells}
        if not rows:
            raise InputError("the file holds no data")
        tail = list(rows.values())[-3:]
        layout.numeric = bool(delimiter) and any(map(_is_numeric, tail))
        if layout.numeric:
            rows = layout._below_titles(rows)
        elif not delimiter:  # A rule between frames is of a character that no row has.
            mixed = set("".join(text for text in texts if len(set(text)) > 1))
            rules = {text for text in texts if mixed and _RULE.fullmatch(text)}
            layout.header += tuple(rule for rule in rules if rule[0] not in mixed)
            rows = {n: cells for n, cells in rows.items() if "".join(cells) not in layout.header}
        layout.width = len(next(iter(rows.values())))
        return layout

    def cells(self, line: str) -> list[str]:
        line = line.split()[-1] if self.stamped and line.strip() else _bare(line)
        return trimmed(split(line, self.delimiter)) if self.delimiter else list(line.strip())

    def lines(self) -> Iterator[Line | None]:
        """The rows, and None for whatever stands between them."""
        with Lines(self.source.path) as lines:
            lines.take(self.first - 1)
            for line in lines:
                yield line if self._is_row(line[1]) else None
            if lines.is_cut:
                raise InputError("the file is cut short")

    def parse(self, rows: list[Line]) -> Array:
        values = self._in_bulk([text for _, text in rows]) if self.numeric else None
        return self._carefully(rows) if values is None else values[:, int(self.labelled) :]

    def _below_titles(self, rows: dict[int, list[str]]) -> dict[int, list[str]]:
        """Drop titles and headers above the numbers, and note an index beside them."""
        numbers = [number for number, cells in rows.items() if _is_numeric(cells)]
        top, below = rows[numbers[0]], [rows[number] for number in numbers[1:]]
        top_is_index = top == ["", *map(str, range(len(top) - 1))]
        sides = below and len(top) < min(4, len(below[0])) and str(len(below[0])) in top
        top_is_index |= top == ["", *map(str, range(1, len(top)))] or _is_gnuplot_axis(top, below)
        self.counted = len(top) == 1 and len(below) > 2 and len(below[0]) == len(below[1]) > 3
        if self.counted:
            numbers = [number for number in numbers if len(rows[number]) > 1]
        elif top_is_index or sides or _counts(top, [row[1:] for row in below if row != top]):
            numbers.pop(0)
        if not numbers:
            raise InputError("the file holds no data")
        self.first, head = numbers[0], self.source.head
        self.header = tuple(head[number - 1].strip() for number in rows if number < self.first)
        if self.header:
            self.source.warn(
                f"the data are taken to start on line {self.first}, below a title or header"
            )
        block: list[list[str]] = []
        for number in range(self.first, len(head) + 1):
            if number in numbers and head[number - 1].strip() not in self.header:
                block.append(rows[number])
            elif len(block) > 1:
                break
        index, rest = [row[0] for row in block], [row[1:] for row in block]
        if len(block[0]) > 1 and (
            (top_is_index and len(top) == len(block[0]))
            or _counts(index, [list(column) for column in zip(*rest, strict=False)])
            or _are_times(index, rest)
        ):
            self.source.warn("the first column counts the rows, and is left out")
            self.labelled = True
        return {number: rows[number] for number in numbers}

    def _is_row(self, line: str) -> bool:
        if self.numeric and _NUMERIC_START.match(line):
            lone = self.counted and is_number(line.strip())
            return not (lone or (self.header and line.strip() in self.header))
        cells = self.cells(line)
        if not cells or line.strip() in self.header or is_heading(line):
            return False
        if _is_comment(line):
            if not self.numeric:  # A lattice may be drawn with # and letters.
                return len(cells) == self.width and all(len(c.strip()) == 1 for c in cells)
            row = self.cells(line.lstrip().lstrip("#"))
            if len(row) == self.width > 1 and all(map(is_number, row)):
                self.source.warn("the rows that start with # are taken as comments, and left out")
            return False
        if self.numeric and len(cells) != self.width and not _is_numeric(cells):
            self.source.warn("the lines of text between its rows are left out")
            return False
        return True

    def _in_bulk(self, texts: list[str]) -> Array | None:
        delimiter = None if self.delimiter == " " else self.delimiter
        for dtype in np.int64, np.float64:
            try:
                with warnings.catch_warnings(action="error"):  # NumPy 2.0 would round to an int.
                    values = np.loadtxt(texts, dtype, None, delimiter, ndmin=2)
            except (ValueError, Warning):
                continue
            exact = dtype is np.int64 or np.abs(values).max() < 2**53
            return values if values.shape[1] == self.width and exact else None
        return None

    def _carefully(self, lines: list[Line]) -> Array:
        rows = {number: self.cells(text) for number, text in lines}
        for number, cells in rows.items():
            if len(cells) != self.width:
                raise InputError(
                    f"line {number} has {len(cells)} values, and the first row has {self.width}"
                )
        table = [cells[self.labelled :] for cells in rows.values()]
        symbols = {cell for cells in table for cell in cells}
        if all(len(cell) == 1 for cell in symbols) and not all(map(is_number, symbols)):
            for number, cells in rows.items():
                check_decoded(number, "".join(cells))
            return np.array(table)
        if {cell.lower() for cell in symbols} <= {"true", "false"}:
            return np.char.lower(table) == "true"
        if all(cell.lstrip("+-").isdecimal() for cell in symbols):  # Floats would merge large ones.
            dtype = object if max(map(len, symbols)) > 18 else np.int64
            return np.array([list(map(int, cells)) for cells in table], dtype)
        numbers = Numbers()
        values = numbers.parse(table, rows)
        numbers.check_commas(self.delimiter)
        return values


def _bare(line: str) -> str:
    if "[" not in line:
        return line
    line = _R_LABELS.sub("", line)
    return _BRACKETS.sub("", line) if re.match(r"\s*\[+[-+\s]*\d", line) else line


def _is_size_of(line: str, row: str) -> bool:
    """As "16 16" is, above rows of 16 characters."""
    sides = line.split()
    return (
        len(row) > 3
        and len(row.split()) == 1 < len(sides) < 4
        and str(len(row)) in sides
        and all(map(str.isdecimal, sides))
    )


def _is_gnuplot_axis(top: list[str], below: list[list[str]]) -> bool:
    """A nonuniform matrix starts with the number of its columns, and then their coordinates."""
    return (
        len(top) > 8
        and top[0] == str(len(top) - 1)
        and _rises(top[1:])
        and not any(_rises(row[1:]) for row in below[:1])
    )


def _rises(cells: list[str]) -> bool:
    values = [to_number(cell) for cell in cells]
    return all(a is not None and b is not None and a < b for a, b in itertools.pairwise(values))


def _is_symbol(cell: str) -> bool:
    return len(cell) == 1 or is_number(cell) or cell.lower() in ("true", "false")


def _is_numeric(cells: list[str]) -> bool:
    """Mostly, so that one bad cell is an error and does not turn its row into a header."""
    values = (is_number(cell) or cell.lower() in ("true", "false") for cell in cells)
    return 2 * sum(values) > len(cells)


def _is_comment(line: str) -> bool:
    """But not a row of a picture that is drawn with # and dots or spaces."""
    text = line.lstrip()
    return (
        text.startswith("#")
        and any(character.isalnum() for character in text)
        and not SPREADSHEET_ERROR.match(text)
    )


def _counts(cells: list[str], others: list[list[str]]) -> bool:
    """Whether the cells count up from 0 or 1, in a way that the `others` beside them do not."""
    counting = any(cells == list(map(str, range(n, n + len(cells)))) for n in (0, 1))
    if not (counting and len(cells) > 3 and others):
        return False
    return not any(cells[-1] in row for row in others) or (len(cells) > 7 and not _rises(others[0]))


def _are_times(cells: list[str], others: list[list[str]]) -> bool:
    """Whether the cells rise, to beyond a few whole symbols."""
    symbols = {cell for row in others for cell in row}
    if len(cells) < 3 or len(symbols) > 10 or not all(map(is_whole, symbols)):
        return False
    if not all(map(is_number, cells)) or len(others[0]) < 8:
        return False
    times, largest = Numbers().parse([cells], [0])[0], Numbers().parse([list(symbols)], [0]).max()
    return bool((np.diff(times) > 0).all() and times[-1] > largest)
