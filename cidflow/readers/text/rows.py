"""Parsing the rows of a table into numbers.

The file is read in blocks, which pandas parses. Python examines only the irregular lines in a
block, to leave out those that are not data. It also parses the first block, and any block that
pandas rejects, line by line, so that an error can name the line at fault.
"""

import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.readers.frames import InputFile
from cidflow.readers.text.cells import (
    SPREADSHEET_ERROR,
    NumberParser,
    is_frame_heading,
    is_number,
    split_cells,
)
from cidflow.readers.text.headers import Header
from cidflow.readers.text.lines import HEAD_LINES, LineReader, normalize

# The characters in a block: enough to amortize a call to pandas, while using little memory.
_BLOCK_SIZE = 2**20

# The labels of the summary rows that ImageJ and spreadsheet users append to a table.
_SUMMARY_LABELS = ("mean", "sd", "min", "max", "total", "sum", "average")
_SUMMARY_INITIAL = re.compile(rb"[mMsStTaA]")
_END_OF_WORD = rb"(?![\w.])"


@dataclass(frozen=True)
class Gap:
    """A run of lines between data rows: blank lines, comments, headings or a repeated header."""

    rows_before: int
    """The number of data rows above the gap."""
    text: str
    """The gap's nonblank lines."""


class _Block(NamedTuple):
    """The parsed rows of a block, and the number of lines that the block spans."""

    values: Array
    line_count: int


class RowParser:
    """A single pass over the rows of a table.

    Iterating yields a 2D float array for each block of rows. Its columns are the
    `numeric_columns`, followed by an integer code for each of the `text_columns`. The attributes
    are complete once the iteration has ended.

    Attributes
    ----------
    row_count
        The number of data rows.
    codes
        For each text column, the code of each distinct cell, in order of first appearance.
    gaps
        The gaps between the rows.
    last_row
        The cells of the last data row.
    truncated_line
        The number of the last line if it is incomplete, and otherwise 0.
    """

    def __init__(
        self, source: InputFile, header: Header, numeric_columns: list[int], text_columns: list[int]
    ) -> None:
        self._source = source
        self._header = header
        self._numeric_columns = numeric_columns
        self._text_columns = text_columns
        self._numbers = NumberParser()
        self._row_width = 0  # The number of cells in the first data row, once that has been read.
        self.row_count = 0
        self.codes: list[dict[str, int]] = [{} for _ in text_columns]
        self.gaps: list[Gap] = []
        self.last_row: list[str] = []
        self.truncated_line = 0

    def __iter__(self) -> Iterator[Array]:
        with LineReader(self._source.path) as reader:
            reader.read_raw_lines(self._header.line_number)
            first_line = reader.line_number + 1
            # The first block is short because it is parsed line by line, which establishes the
            # width of the rows and the decimal mark.
            text = normalize("".join(reader.read_raw_lines(HEAD_LINES)))
            while text:
                block = self._parse_in_bulk(text, first_line)
                if block is None:
                    block = _Block(self._parse_by_line(text, first_line), text.count("\n"))
                self.row_count += len(block.values)
                yield block.values
                first_line += block.line_count
                text = reader.read_block(_BLOCK_SIZE)
            if reader.is_truncated and not self.truncated_line:
                self.truncated_line = first_line
        self._numbers.check_commas(self._header.delimiter)

    def _parse_in_bulk(self, text: str, first_line: int) -> _Block | None:
        """Parse a block with pandas, or return None if it must be parsed line by line."""
        delimiter = self._header.delimiter
        if not self._row_width or self._numbers.is_comma_ambiguous(delimiter):
            return None
        if not set(self._numeric_columns).isdisjoint(self._text_columns):
            return None  # pandas reads a column as one type only.

        data = (text if text.endswith("\n") else text + "\n").encode()
        line_count, irregular = _find_irregular_lines(data, delimiter, self._row_width)
        if len(irregular) == line_count or any(map(self._is_data_line, irregular.values())):
            return None
        try:
            table = self._read_csv(data, skipped_lines=list(irregular))
        except ValueError:
            return None
        values = np.column_stack([table[column].to_numpy() for column in self._numeric_columns])
        if len(values) != line_count - len(irregular) or not np.isfinite(values).all():
            return None

        # The block is accepted. Record what parsing it line by line would have recorded.
        numbers = self._numbers
        if not (numbers.comma_example or numbers.point_example) and (values % 1).any():
            numbers.point_example = str(values[values % 1 > 0][0])
        for skipped_before, (index, line) in enumerate(irregular.items()):
            rows_before = self.row_count + index - skipped_before
            self._skip_line(first_line + index, line, rows_before)
        self.last_row = split_cells(_last_regular_line(data, line_count, irregular), delimiter)
        if self._text_columns:
            values = np.column_stack([values, *self._encode_text_columns(table)])
        return _Block(values, line_count)

    def _read_csv(self, data: bytes, skipped_lines: list[int]) -> Any:
        """Return the wanted columns of a block as a pandas DataFrame."""
        import pandas as pd

        delimiter = self._header.delimiter
        numeric_dtypes = dict.fromkeys(self._numeric_columns, "f8")
        return pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if delimiter == " " else delimiter,
            header=None,
            usecols=[*self._numeric_columns, *self._text_columns],
            dtype=numeric_dtypes | dict.fromkeys(self._text_columns, object),
            skiprows=skipped_lines or None,
            decimal="," if self._numbers.comma_example else ".",
            na_filter=False,
            skipinitialspace=True,
        )

    def _encode_text_columns(self, table: Any) -> list[Array]:
        """Return the codes of each text column of a DataFrame, adding new cells to `codes`."""
        import pandas as pd

        encoded = []
        for column, codes in zip(self._text_columns, self.codes, strict=True):
            indices, distinct = pd.factorize(table[column])
            distinct_codes = [codes.setdefault(cell.strip(), len(codes)) for cell in distinct]
            encoded.append(np.array(distinct_codes)[indices])
        return encoded

    def _parse_by_line(self, text: str, first_line: int) -> Array:
        """Parse a block in Python, and raise for the first line that is malformed."""
        header = self._header
        rows: dict[int, list[str]] = {}  # by line number
        for line_number, line in enumerate(io.StringIO(text), first_line):
            cells = split_cells(line, header.delimiter)
            if not self._is_data_line(line, cells):
                self._skip_line(line_number, line, self.row_count + len(rows))
            elif len(cells) < (self._row_width or len(header.names)) and not line.endswith("\n"):
                self.truncated_line = line_number
            else:
                self._check_width(line_number, cells)
                self._row_width = self._row_width or len(cells)
                rows[line_number] = cells
                self.last_row = cells
        if not rows:
            return np.empty((0, len(self._numeric_columns) + len(self._text_columns)))

        numeric_cells = [[row[column] for column in self._numeric_columns] for row in rows.values()]
        values = self._numbers.parse(numeric_cells, line_numbers=rows.keys())
        encoded = [
            [codes.setdefault(row[column], len(codes)) for row in rows.values()]
            for column, codes in zip(self._text_columns, self.codes, strict=True)
        ]
        return np.column_stack([values, *encoded])

    def _is_data_line(self, line: str, cells: list[str] | None = None) -> bool:
        """Return whether a line is meant as a data row, whether or not it is valid.

        Any line with a number counts, unless it is recognizably something else, so that a damaged
        row causes an error and is not dropped. Pass `cells` if the line has been split already.
        """
        if cells is None:
            cells = split_cells(line, self._header.delimiter)
        if not any(cells) or self._is_header(cells) or _is_summary(cells) or is_frame_heading(line):
            return False
        if cells[0].startswith("#") and not SPREADSHEET_ERROR.fullmatch(cells[0]):
            return self._starts_with_hash_label(cells)
        return self._header.is_data(cells) or any(map(is_number, cells))

    def _starts_with_hash_label(self, cells: list[str]) -> bool:
        """Return whether a leading # belongs to a label, such as the colour "#ff0000".

        It does if text follows the # directly, the first column holds no numbers in other rows,
        and the row is complete. Otherwise the line is a comment.
        """
        first_column_is_numeric = 0 in self._numeric_columns or any(
            is_number(row[0]) for row in self._header.first_rows
        )
        text_follows = bool(cells[0][1:2].strip())
        return text_follows and not first_column_is_numeric and self._is_complete_row(cells)

    def _skip_line(self, line_number: int, line: str, rows_before: int) -> None:
        """Handle a line that is not data: warn if it resembles data, or add it to `gaps`.

        Summaries and commented-out rows are not gaps, because they do not separate frames.
        """
        delimiter = self._header.delimiter
        cells = split_cells(line, delimiter)
        if _is_summary(cells):
            self._source.warn(f"line {line_number} is a summary, and is left out")
            return
        if self._is_complete_row(split_cells(line.lstrip().lstrip("#"), delimiter)):
            self._source.warn("the rows that start with # are taken as comments, and left out")
            return

        is_blank = not any(cells)
        is_expected = (
            line.lstrip().startswith("#") or is_frame_heading(line) or self._is_header(cells)
        )
        if rows_before and not is_blank and not is_expected:
            self._source.warn(f"line {line_number} holds no number, and is left out")
        text = "" if is_blank else line
        if self.gaps and self.gaps[-1].rows_before == rows_before:
            text = self.gaps.pop().text + text
        self.gaps.append(Gap(rows_before, text))

    def _is_header(self, cells: list[str]) -> bool:
        """Return whether the cells repeat the header, ignoring empty cells."""
        if not self._header.is_named:
            return False
        return list(filter(None, cells)) == list(filter(None, self._header.names))

    def _is_complete_row(self, cells: list[str]) -> bool:
        """Return whether there is a cell for each column, and a number in each numeric one."""
        return len(cells) == len(self._header.names) and all(
            is_number(cells[column]) for column in self._numeric_columns
        )

    def _check_width(self, line_number: int, cells: list[str]) -> None:
        """Raise if the number of cells shows that a row's values are not in their columns.

        Spreadsheets add or trim empty cells at the end of a row, so those are tolerated. Whitespace
        cannot delimit an empty cell, so there any missing cell may have shifted the others.
        """
        header = self._header
        width = len(header.names)
        if header.delimiter == " ":
            min_width = width
        else:
            min_width = max(self._numeric_columns + self._text_columns) + 1
        if any(cells[width:]) or len(cells) < min_width:
            hint = "; decimal commas need semicolons or tabs" if header.delimiter == "," else ""
            reference = "the header" if header.is_named else "the first row"
            raise InputError(
                f"line {line_number} has {len(cells)} cells, and {reference} {width}{hint}"
            )


def _is_summary(cells: list[str]) -> bool:
    """Return whether a row is labelled as a summary. The label may follow a row number."""
    return any(cell.lower() in _SUMMARY_LABELS for cell in cells[:2])


def _find_irregular_lines(data: bytes, delimiter: str, width: int) -> tuple[int, dict[int, str]]:
    """Find the lines of a block that might not be data rows, without a Python loop over lines.

    A line is irregular if it does not have `width` cells, or contains a # or a summary label.

    Returns
    -------
    line_count
        The number of lines in `data`, which must end with a newline.
    irregular
        The text of each irregular line, by its index in the block.
    """
    # Shortcut: without their numbers, most blocks are one line of delimiters, repeated.
    number_characters = b"0123456789.+-eE" if delimiter == "," else b"0123456789.+-eE,"
    skeleton = data.translate(None, number_characters)
    if delimiter != " ":
        regular_line = (delimiter * (width - 1) + "\n").encode()
        line_count = len(skeleton) // len(regular_line)
        if skeleton == regular_line * line_count:
            return line_count, {}

    characters = np.frombuffer(data, np.uint8)
    line_ends = np.flatnonzero(characters == ord("\n"))
    is_irregular = _count_cells(characters, line_ends, delimiter) != width
    if b"#" in skeleton:
        is_irregular[np.searchsorted(line_ends, np.flatnonzero(characters == ord("#")))] = True
    if _SUMMARY_INITIAL.search(skeleton):
        lower_case = data.lower()
        for label in map(str.encode, _SUMMARY_LABELS):
            if label in lower_case:
                offsets = [match.start() for match in re.finditer(label + _END_OF_WORD, lower_case)]
                is_irregular[np.searchsorted(line_ends, offsets)] = True

    irregular = {}
    for index in np.flatnonzero(is_irregular).tolist():
        start = line_ends[index - 1] + 1 if index else 0
        irregular[index] = data[start : line_ends[index] + 1].decode()
    return len(line_ends), irregular


def _count_cells(characters: Array, line_ends: Array, delimiter: str) -> Array:
    """Count the cells of each line, given a block's bytes and the offsets of its newlines."""
    if delimiter == " ":
        is_space = characters <= ord(" ")
        cell_ends = np.flatnonzero(is_space[1:] > is_space[:-1])
        return np.diff(np.searchsorted(cell_ends, line_ends), prepend=0)
    delimiters = np.flatnonzero(characters == ord(delimiter))
    return np.diff(np.searchsorted(delimiters, line_ends), prepend=0) + 1


def _last_regular_line(data: bytes, line_count: int, irregular: dict[int, str]) -> str:
    """Return the last line of a block that is not irregular, without splitting the whole block."""
    from_end = 1
    while line_count - from_end in irregular:
        from_end += 1
    # The block ends with a newline, so the last piece is empty.
    return data.rsplit(b"\n", from_end + 1)[-from_end - 1].decode()
