"""A table's rows as numbers.

pandas parses each block of text. Python looks only at the lines that stand out in it, and at a
block that pandas refuses, to leave out what is no data or to name the line at fault.
"""

import io
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import InputFile
from cidflow.readers.text.cells import SPREADSHEET_ERROR, Numbers, is_heading, is_number, split
from cidflow.readers.text.headers import Header
from cidflow.readers.text.lines import HEAD_LINES, Lines, plain

_BLOCK = 2**20
_SUMMARIES = ("mean", "sd", "min", "max", "total", "sum", "average")


@dataclass(frozen=True)
class Gap:
    """Blank lines, comments or a repeated header, after so many rows of data."""

    rows: int
    text: str


class Rows:
    """Iterating gives blocks of rows: the `numeric` columns, then a code for each `textual` one."""

    def __init__(
        self, source: InputFile, header: Header, numeric: list[int], textual: list[int]
    ) -> None:
        self._source, self._header, self._numeric, self._textual = source, header, numeric, textual
        self._numbers, self._width = Numbers(), 0
        self.count = 0
        self.codes: list[dict[str, int]] = [{} for _ in textual]
        self.gaps: list[Gap] = []
        self.last: list[str] = []
        """The cells of the last row."""
        self.truncated = 0
        """The number of a last line that is cut short."""

    def __iter__(self) -> Iterator[Array]:
        with Lines(self._source.path) as lines:
            lines.take(self._header.line)
            start, text = lines.number + 1, plain("".join(lines.take(HEAD_LINES)))
            while text:
                found = self._in_bulk(start, text) if self._width else None
                values, length = found or (self._carefully(start, text), text.count("\n"))
                self.count += len(values)
                yield values
                start, text = start + length, lines.block(_BLOCK)
            if lines.is_cut:
                self.truncated = self.truncated or start
        self._numbers.check_commas(self._header.delimiter)

    def _in_bulk(self, start: int, text: str) -> tuple[Array, int] | None:
        """The rows, and the number of lines."""
        import pandas as pd

        delimiter, numbers = self._header.delimiter, self._numbers
        if numbers.in_doubt(delimiter) or not set(self._numeric).isdisjoint(self._textual):
            return None
        data = (text if text.endswith("\n") else text + "\n").encode()
        length, odd = self._odd_lines(data)
        if len(odd) == length or any(map(self._is_row, odd.values())):
            return None
        try:
            table = pd.read_csv(
                io.BytesIO(data),
                sep=r"\s+" if delimiter == " " else delimiter,
                header=None,
                usecols=[*self._numeric, *self._textual],
                dtype=dict.fromkeys(self._numeric, "f8") | dict.fromkeys(self._textual, object),
                skiprows=list(odd) or None,
                decimal="," if numbers.comma else ".",
                na_filter=False,
                skipinitialspace=True,
            )
        except ValueError:
            return None
        values = np.column_stack([table[column].to_numpy() for column in self._numeric])
        if len(values) != length - len(odd) or not np.isfinite(values).all():
            return None
        if not (numbers.comma or numbers.point) and (values % 1).any():
            numbers.point = str(values[values % 1 > 0][0])
        for before, (i, line) in enumerate(odd.items()):
            self._pass_over(start + i, line, self.count + i - before)
        after = next(n for n in itertools.count(1) if length - n not in odd)
        self.last = split(data.rsplit(b"\n", after + 1)[-after - 1].decode(), delimiter)
        codes = []
        for column, known in zip(self._textual, self.codes, strict=True):
            own, names = pd.factorize(table[column])
            codes.append(np.array([known.setdefault(n.strip(), len(known)) for n in names])[own])
        return np.column_stack([values, *codes]) if codes else values, length

    def _odd_lines(self, data: bytes) -> tuple[int, dict[int, str]]:
        """The number of lines; and those of another width, with a #, or perhaps a summary."""
        codes, delimiter = np.frombuffer(data, np.uint8), self._header.delimiter
        # Most blocks are the same delimiters again and again, once their numbers are taken out.
        usual = (delimiter * (self._width - 1) + "\n").encode()
        rest = data.translate(None, b"0123456789.+-eE" + b"," * (delimiter != ","))
        if delimiter != " " and rest == usual * (length := len(rest) // len(usual)):
            return length, {}
        ends = np.flatnonzero(codes == ord("\n"))
        if delimiter == " ":
            blank = codes <= ord(" ")
            marks = np.flatnonzero(blank[1:] > blank[:-1])
        else:
            marks = np.flatnonzero(codes == ord(delimiter))
        odd = np.diff(np.searchsorted(marks, ends), prepend=0) != self._width - (delimiter != " ")
        if b"#" in rest:
            odd[np.searchsorted(ends, np.flatnonzero(codes == ord("#")))] = True
        if re.search(rb"[mMsStTaA]", rest):
            lower = data.lower()
            for word in (word.encode() for word in _SUMMARIES if word.encode() in lower):
                places = [found.start() for found in re.finditer(word + rb"(?![\w.])", lower)]
                odd[np.searchsorted(ends, places)] = True
        spans = {
            i: (ends[i - 1] + 1 if i else 0, ends[i] + 1) for i in np.flatnonzero(odd).tolist()
        }
        return len(ends), {i: data[start:stop].decode() for i, (start, stop) in spans.items()}

    def _carefully(self, start: int, text: str) -> Array:
        header, rows = self._header, dict[int, list[str]]()
        for number, line in enumerate(io.StringIO(text), start):
            cells = split(line, header.delimiter)
            if not self._is_row(line, cells):
                self._pass_over(number, line, self.count + len(rows))
            elif len(cells) < (self._width or len(header.cells)) and not line.endswith("\n"):
                self.truncated = number
            else:
                self._check_width(number, cells)
                self._width = self._width or len(cells)
                rows[number] = self.last = cells
        if not rows:
            return np.empty((0, len(self._numeric) + len(self._textual)))
        wanted = [[cells[column] for column in self._numeric] for cells in rows.values()]
        codes = (
            [known.setdefault(cells[column], len(known)) for cells in rows.values()]
            for column, known in zip(self._textual, self.codes, strict=True)
        )
        return np.column_stack([self._numbers.parse(wanted, rows), *codes])

    def _is_row(self, line: str, cells: list[str] | None = None) -> bool:
        """Whether it is meant as data, be it sound or not."""
        header = self._header
        cells = split(line, header.delimiter) if cells is None else cells
        if not any(cells) or self._is_header(cells) or _is_summary(cells) or is_heading(line):
            return False
        if cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0]):
            # A colour or a label may start so too; but not where other rows start with a number.
            numbered = any(is_number(row[0]) for row in header.rows)
            labelled = cells[0][1:2].strip() and 0 not in self._numeric and not numbered
            return bool(labelled) and self._is_full(cells)
        return header.is_data(cells) or any(map(is_number, cells))

    def _pass_over(self, number: int, line: str, rows: int) -> None:
        cells, warn = split(line, self._header.delimiter), self._source.warn
        if _is_summary(cells):
            warn(f"line {number} is a summary, and is left out")
        elif self._is_full(split(line.lstrip().lstrip("#"), self._header.delimiter)):
            warn("the rows that start with # are taken as comments, and left out")
        else:
            said = line.lstrip().startswith("#") or is_heading(line) or self._is_header(cells)
            if rows and any(cells) and not said:
                warn(f"line {number} holds no number, and is left out")
            earlier = self.gaps.pop().text if self.gaps and self.gaps[-1].rows == rows else ""
            self.gaps.append(Gap(rows, earlier + (line if any(cells) else "")))

    def _is_header(self, cells: list[str]) -> bool:
        return self._header.is_named and list(filter(None, cells)) == list(
            filter(None, self._header.cells)
        )

    def _is_full(self, cells: list[str]) -> bool:
        return len(cells) == len(self._header.cells) and all(
            is_number(cells[column]) for column in self._numeric
        )

    def _check_width(self, number: int, cells: list[str]) -> None:
        named, delimiter = self._header.cells, self._header.delimiter
        # Spreadsheets pad or trim empty cells at the end; a row that is longer has shifted.
        least = len(named) if delimiter == " " else max(self._numeric + self._textual) + 1
        if any(cells[len(named) :]) or len(cells) < least:
            hint = "; decimal commas need semicolons or tabs" if delimiter == "," else ""
            first = "the header" if self._header.is_named else "the first row"
            raise InputError(
                f"line {number} has {len(cells)} cells, and {first} {len(named)}{hint}"
            )


def _is_summary(cells: list[str]) -> bool:
    return any(cell.lower() in _SUMMARIES for cell in cells[:2])
