"""Splitting a line into cells, and converting cells to numbers.

These functions accept what spreadsheets, Fortran and R write: quoted cells, decimal commas,
``1.5D+00``, ``1-1-1 1`` and ``3*1``. They are slow, so they are used only to guess a file's layout
and to parse the text that a bulk parser has rejected.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterable

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.typing import Array

DELIMITERS = ("\t", ";", "|", ",", " ")
"""The delimiters in the order in which they are tried. A space stands for any run of whitespace.

Commas and spaces come last because they also occur inside cells.
"""

SPREADSHEET_ERROR = re.compile(
    r"""
    \#(
        [A-Z/0]+[!?]     # such as #DIV/0!, #REF! or #NAME?
      | N/A
      | NV\b             # the German for N/A
      | \#+(?=[\t;,])    # a number that was too wide for its column
    )
    """,
    re.VERBOSE,
)
"""A spreadsheet's error value. It starts with # but is a bad cell, not a comment."""

_FRAME_HEADING = re.compile(
    r"""
    \s*
    (?: (?:timestep|time|step|frame|sweep|iteration) [ =:]+
      | t [ ]* [=:] [ ]*          # A lone t needs its sign, since it may be a row's label.
    )
    [\d.]+ (?:e[-+]?\d+)?
    \s*
    """,
    re.IGNORECASE | re.VERBOSE,
)
_MAX_HEADING_LENGTH = 79  # characters

# A number such as 1,234, whose comma could be a thousands separator.
_POSSIBLE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
# A line of nothing but the characters that occur in Fortran's numbers.
_FORTRAN_NUMBERS = re.compile(r"[-+\s\d.*eEdDqQ]*")
# The letter of a double- or quadruple-precision exponent, as in 1.5D+00.
_FORTRAN_EXPONENT_LETTER = re.compile(r"(?<=[\d.])[dDqQ](?=[-+]?\d)")
# Fortran omits the E from an exponent of three digits: 0.25-100 is 0.25e-100.
_EXPONENT_WITHOUT_LETTER = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")
# A minus sign that touches the previous number, as in "1-1". A bare "-0" is not split off.
_TOUCHING_MINUS = re.compile(r"(?<=[\d.])-(?!0(?![\d.]))")
# A repeat count of Fortran's list-directed output: 3*1 is 1 1 1.
_REPEAT_COUNT = re.compile(r"(?<!\S)(\d{1,6})\*(\S+)")


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a line into cells, without their quotes and padding.

    >>> split_cells('"a, b", 1.5', ",")
    ['a, b', '1.5']
    >>> split_cells(" 1-1 2*7", " ")
    ['1', '-1', '7', '7']
    """
    if '"' in line:
        text = line.strip() if delimiter == " " else line.rstrip("\n")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    if delimiter != " ":
        return [cell.strip() for cell in line.split(delimiter)]
    if ("-" in line or "*" in line) and _FORTRAN_NUMBERS.fullmatch(line):
        line = _separate_fortran_numbers(line)
    return line.split()


def _separate_fortran_numbers(line: str) -> str:
    """Expand repeat counts, and put spaces between numbers that touch."""
    line = _REPEAT_COUNT.sub(lambda match: " ".join([match[2]] * int(match[1])), line)
    # In fields of fixed width, a minus sign can take the place of the separating space. Such a line
    # starts with a minus sign or contains a space, unlike a lone word such as 2020-1-1.
    if line[0] == "-" or " " in line.rstrip():
        line = _EXPONENT_WITHOUT_LETTER.sub(r"\1e\2", line)
        line = _TOUCHING_MINUS.sub(" -", line)
    return line


def trim_trailing_empty(cells: list[str]) -> list[str]:
    """Remove the empty cells from the end of a row, in place, and return the row."""
    while cells and not cells[-1]:
        cells.pop()
    return cells


def is_frame_heading(line: str) -> bool:
    """Return whether a line announces a frame, as "t = 10" and "Step 500" do."""
    return len(line) <= _MAX_HEADING_LENGTH and bool(_FRAME_HEADING.fullmatch(line))


def to_number(cell: str) -> float | None:
    """Convert a cell to a number, or return None. A comma is taken as a decimal mark."""
    try:
        return float(cell)
    except ValueError:
        text = _FORTRAN_EXPONENT_LETTER.sub("e", cell.replace(",", "."))
    try:
        return float(_EXPONENT_WITHOUT_LETTER.sub(r"\1e\2", text))
    except ValueError:
        return None


def is_number(cell: str) -> bool:
    """Return whether a cell holds a number, which may be NaN or infinite."""
    return to_number(cell) is not None


def is_integer(cell: str) -> bool:
    """Return whether a cell holds a number without a fractional part, such as 3 or 3.0."""
    number = to_number(cell)
    return number is not None and number.is_integer()


class NumberParser:
    """A parser for the numbers of one file, which may use decimal points or commas but not both.

    Attributes
    ----------
    point_example, comma_example
        A cell that contained a point or a comma, or "" if none has been seen yet.
    """

    def __init__(self) -> None:
        self.point_example = ""
        self.comma_example = ""
        self._commas_could_be_thousands = True

    def parse(self, rows: list[list[str]], line_numbers: Iterable[int]) -> Array:
        """Convert rows of equal length to a 2D array of finite floats.

        `line_numbers` has an entry for each row, and is used to name the line of a bad cell.
        """
        cells = list(itertools.chain.from_iterable(rows))
        text = "\n".join(cells)  # One search of the joined text is faster than one for each cell.
        self._record_decimal_marks(cells, text)
        try:
            standard_text = _FORTRAN_EXPONENT_LETTER.sub("e", text.replace(",", "."))
            values = np.array(standard_text.split("\n"), np.float64)
        except ValueError:
            values = np.array(list(map(to_number, cells)), np.float64)  # None becomes NaN.
        if cells and not np.isfinite(values).all():
            _check_finite(rows, line_numbers)
        return values.reshape(len(rows), -1)

    def is_comma_ambiguous(self, delimiter: str) -> bool:
        """Return whether every comma seen so far could be a thousands separator, as in "1,234".

        A file delimited by semicolons is not ambiguous, since that goes with decimal commas.
        """
        return bool(self.comma_example) and self._commas_could_be_thousands and delimiter != ";"

    def check_commas(self, delimiter: str) -> None:
        """Raise if the meaning of the commas is still ambiguous after all rows are parsed."""
        if self.is_comma_ambiguous(delimiter):
            raise InputError(
                f'the comma in "{self.comma_example}" may mark decimals or thousands; '
                "save the numbers with a decimal point, and no thousands separator"
            )

    def _record_decimal_marks(self, cells: list[str], text: str) -> None:
        """Record the decimal marks in `cells`, and raise once both kinds have been seen."""
        if not self.point_example and "." in text:
            self.point_example = next(cell for cell in cells if "." in cell)
        if "," in text:
            with_comma = [cell for cell in cells if "," in cell]
            self.comma_example = with_comma[0]
            if not all(map(_POSSIBLE_THOUSANDS.fullmatch, with_comma)):
                self._commas_could_be_thousands = False
        if self.comma_example and self.point_example:
            raise InputError(
                f'"{self.comma_example}" has a comma, where numbers also have points; '
                "save them with one decimal mark, and no thousands separator"
            )


def _check_finite(rows: list[list[str]], line_numbers: Iterable[int]) -> None:
    """Raise for the first cell that is not a finite number."""
    for line_number, row in zip(line_numbers, rows, strict=True):
        for cell in row:
            value = to_number(cell)
            if value is None or not math.isfinite(value):
                raise InputError(f'line {line_number}: expected a finite number, got "{cell}"')
