"""Parsing a lattice that is written as text, with one row on each line.

A `GridLayout` describes how the rows are written. It tells rows from the lines between them, and
converts them to arrays. `grid_detection` guesses the layout from a file's first lines.
"""

import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass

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
    trim_trailing_empty,
)
from cidflow.readers.text.lines import Line, LineReader, check_decoded

BOOLEAN_WORDS = ("true", "false")

# The labels that R prints around a matrix or a vector: [1,], [,1] and [1].
_R_LABEL = re.compile(r"\[(\d+,?|,\d+)\]")
# The start of a row of numbers as Python prints it: "[1, 0" or " [[-1  1".
_PYTHON_ROW_START = re.compile(r"\s*\[+[-+\s]*\d")
_PYTHON_BRACKETS = re.compile(
    r"""
      \A \s* \[+ (?=[-+\d\s])    # opening brackets at the start of the line
    | \]+ ,? (?=\s*\Z)           # closing brackets, and perhaps a comma, at its end
    """,
    re.VERBOSE,
)
# A line that starts with a number.
_NUMERIC_START = re.compile(r"\s*[-+.]?\d")

# From this magnitude on, distinct integers can round to the same float64.
_FLOAT_INTEGER_LIMIT = 2**53
# Every integer of up to this many characters fits into an int64.
_MAX_INT64_CHARACTERS = 18


@dataclass
class GridLayout:
    """The way in which a file writes the rows of a lattice.

    Attributes
    ----------
    source
        The file.
    delimiter
        The delimiter between cells, or "" if each character is a cell.
    is_numeric
        Whether the cells are numbers or booleans, as opposed to arbitrary characters.
    width
        The number of cells in a row, including its label if `has_row_labels`.
    first_line
        The number of the line from which rows are read.
    ignored_lines
        The stripped text of titles, headers and separators, which may recur with each frame.
    has_row_labels
        Whether the first cell of a row is an index or a time, and not a site.
    has_time_prefix
        Whether a row is a time followed by one word, whose characters are the sites.
    has_frame_numbers
        Whether each frame is preceded by a line that holds a single number.
    """

    source: InputFile
    delimiter: str
    is_numeric: bool = False
    width: int = 0
    first_line: int = 1
    ignored_lines: tuple[str, ...] = ()
    has_row_labels: bool = False
    has_time_prefix: bool = False
    has_frame_numbers: bool = False

    @property
    def sites_per_row(self) -> int:
        """The number of cells in a row, not counting its label."""
        return self.width - self._first_site

    @property
    def _first_site(self) -> int:
        """The index of the first cell of a row that is a site."""
        return 1 if self.has_row_labels else 0

    def split(self, line: str) -> list[str]:
        """Split a line into cells, including the row's label if it has one."""
        is_timed_row = self.has_time_prefix and line.strip()
        line = line.split()[-1] if is_timed_row else strip_brackets(line)
        if not self.delimiter:
            return list(line.strip())
        return trim_trailing_empty(split_cells(line, self.delimiter))

    def read_lines(self) -> Iterator[Line | None]:
        """Read the file from `first_line`, yielding each row, and None for each other line."""
        with LineReader(self.source.path) as reader:
            reader.read_raw_lines(self.first_line - 1)
            for line in reader:
                yield line if self._is_row(line[1]) else None
            if reader.is_truncated:
                raise InputError("the file is cut short")

    def parse(self, rows: list[Line]) -> Array:
        """Convert rows to a 2D array of their sites."""
        if self.is_numeric:
            values = self._parse_in_bulk([text for _, text in rows])
            if values is not None:
                return values[:, self._first_site :]
        return self._parse_by_line(rows)

    def _is_row(self, line: str) -> bool:
        """Return whether a line is meant as a row, and warn of skipped lines that might be."""
        if self.is_numeric and _NUMERIC_START.match(line):  # The usual case needs no splitting.
            if self.has_frame_numbers and is_number(line.strip()):
                return False
            return not (self.ignored_lines and line.strip() in self.ignored_lines)

        cells = self.split(line)
        if not cells or line.strip() in self.ignored_lines or is_frame_heading(line):
            return False
        if is_comment(line):
            if not self.is_numeric:  # A lattice may be drawn with # and letters.
                return len(cells) == self.width and all(len(cell.strip()) == 1 for cell in cells)
            uncommented = self.split(line.lstrip().lstrip("#"))
            if len(uncommented) == self.width > 1 and all(map(is_number, uncommented)):
                self.source.warn("the rows that start with # are taken as comments, and left out")
            return False
        if self.is_numeric and len(cells) != self.width and not is_mostly_numeric(cells):
            self.source.warn("the lines of text between its rows are left out")
            return False
        return True

    def _parse_in_bulk(self, texts: list[str]) -> Array | None:
        """Parse rows with NumPy, or return None if it cannot read them exactly."""
        delimiter = None if self.delimiter == " " else self.delimiter
        for dtype in np.int64, np.float64:
            try:
                # NumPy 2.0 truncates a float to an integer, with only a warning.
                with warnings.catch_warnings(action="error"):
                    values = np.loadtxt(texts, dtype, comments=None, delimiter=delimiter, ndmin=2)
            except (ValueError, Warning):
                continue
            is_exact = dtype is np.int64 or np.abs(values).max() < _FLOAT_INTEGER_LIMIT
            return values if values.shape[1] == self.width and is_exact else None
        return None

    def _parse_by_line(self, lines: list[Line]) -> Array:
        """Parse rows in Python, as characters, booleans, integers or floats, whichever fits."""
        rows = {number: self.split(text) for number, text in lines}
        for number, cells in rows.items():
            if len(cells) != self.width:
                raise InputError(
                    f"line {number} has {len(cells)} values, and the first row has {self.width}"
                )
        first_site = self._first_site
        sites = [cells[first_site:] for cells in rows.values()]
        symbols = {cell for cells in sites for cell in cells}

        if all(len(symbol) == 1 for symbol in symbols) and not all(map(is_number, symbols)):
            for number, cells in rows.items():
                check_decoded(number, "".join(cells))
            return np.array(sites)
        if all(symbol.lower() in BOOLEAN_WORDS for symbol in symbols):
            return np.char.lower(sites) == "true"
        # Integers are not read as floats, which would merge large ones.
        if all(symbol.lstrip("+-").isdecimal() for symbol in symbols):
            dtype = object if max(map(len, symbols)) > _MAX_INT64_CHARACTERS else np.int64
            return np.array([list(map(int, cells)) for cells in sites], dtype)
        parser = NumberParser()
        values = parser.parse(sites, line_numbers=rows.keys())
        parser.check_commas(self.delimiter)
        return values


def strip_brackets(line: str) -> str:
    """Remove the labels that R prints around a row, and the brackets that Python prints.

    >>> strip_brackets("[[1, 0],"), strip_brackets("[2,] 1 0")
    ('1, 0', ' 1 0')
    """
    if "[" not in line:
        return line
    line = _R_LABEL.sub("", line)
    if _PYTHON_ROW_START.match(line):
        return _PYTHON_BRACKETS.sub("", line)
    return line


def is_comment(line: str) -> bool:
    """Return whether a line is a comment.

    A comment starts with # and contains a letter or digit, unlike a row of a picture that is drawn
    with # and dots or spaces. A spreadsheet's error value, such as #N/A, does not start a comment.
    """
    text = line.lstrip()
    return (
        text.startswith("#")
        and any(character.isalnum() for character in text)
        and not SPREADSHEET_ERROR.match(text)
    )


def is_mostly_numeric(cells: list[str]) -> bool:
    """Return whether more than half of the cells are numbers or booleans.

    A majority suffices, so that one bad cell causes an error and does not make its row a header.
    """
    numeric_count = sum(is_number(cell) or cell.lower() in BOOLEAN_WORDS for cell in cells)
    return 2 * numeric_count > len(cells)
