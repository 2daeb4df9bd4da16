"""The cells of a line, and the numbers in them, as spreadsheets, Fortran and R write them.

This is the slow and careful way. It is for sniffing, and for what a bulk parser has refused.
"""

import csv
import itertools
import math
import re
from collections.abc import Iterable

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array

DELIMITERS = ("\t", ";", "|", ",", " ")
SPREADSHEET_ERROR = re.compile(r"#([A-Z/0]+[!?]|N/A|NV\b|#+(?=[\t;,]))")

_HEADING = re.compile(
    r"\s*(?:(?:timestep|time|step|frame|sweep|iteration)[ =:]+|t *[=:] *)[\d.]+(?:e[-+]?\d+)?\s*",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_ONLY_NUMBERS = re.compile(r"[-+\s\d.*eEdDqQ]*")
_EXPONENT = re.compile(r"(?<=[\d.])[dDqQ](?=[-+]?\d)")
_WIDE_EXPONENT = re.compile(r"(\.\d+)([-+]\d{3})(?![\d.])")  # Three digits push the E out.
_RUN_TOGETHER = re.compile(r"(?<=[\d.])-(?!0(?![\d.]))")
_REPEATED = re.compile(r"(?<!\S)(\d{1,6})\*(\S+)")


def split(line: str, delimiter: str) -> list[str]:
    """One line's cells, without their quotes and padding."""
    if '"' in line:
        text = line.strip() if delimiter == " " else line.rstrip("\n")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    if delimiter != " ":
        return [cell.strip() for cell in line.split(delimiter)]
    if ("-" in line or "*" in line) and _ONLY_NUMBERS.fullmatch(line):
        line = _REPEATED.sub(lambda found: " ".join([found[2]] * int(found[1])), line)
        if line[0] == "-" or " " in line.rstrip():  # A minus sign can fill a field of fixed width.
            line = _RUN_TOGETHER.sub(" -", _WIDE_EXPONENT.sub(r"\1e\2", line))
    return line.split()


def is_heading(line: str) -> bool:
    """Such as "t = 10", above a frame."""
    return len(line) < 80 and bool(_HEADING.fullmatch(line))


def trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def to_number(cell: str) -> float | None:
    try:
        return float(cell)
    except ValueError:
        try:
            return float(_WIDE_EXPONENT.sub(r"\1e\2", _EXPONENT.sub("e", cell.replace(",", "."))))
        except ValueError:
            return None


def is_number(cell: str) -> bool:
    return to_number(cell) is not None


def is_whole(cell: str) -> bool:
    return (number := to_number(cell)) is not None and number.is_integer()


class Numbers:
    """Parses one file's numbers, with decimal points or decimal commas but never both."""

    def __init__(self) -> None:
        self.point = self.comma = ""
        """A cell that had one."""
        self._maybe_thousands = True

    def parse(self, rows: list[list[str]], numbers: Iterable[int]) -> Array:
        """A rectangle of cells as finite floats; `numbers` are the rows' lines."""
        cells = list(itertools.chain.from_iterable(rows))
        text = "\n".join(cells)
        self.point = self.point or (next(c for c in cells if "." in c) if "." in text else "")
        if "," in text:
            commas = [cell for cell in cells if "," in cell]
            self.comma = commas[0]
            self._maybe_thousands &= all(map(_GROUPED.fullmatch, commas))
        if self.comma and self.point:
            raise InputError(
                f'"{self.comma}" has a comma, where numbers also have points; '
                "save them with one decimal mark, and no thousands separator"
            )
        try:
            values = np.array(_EXPONENT.sub("e", text.replace(",", ".")).split("\n"), np.float64)
        except ValueError:
            values = np.array(list(map(to_number, cells)), np.float64)
        if cells and not np.isfinite(values).all():
            number, cell = next(
                (number, cell)
                for number, row in zip(numbers, rows, strict=True)
                for cell in row
                if (value := to_number(cell)) is None or not math.isfinite(value)
            )
            raise InputError(f'line {number}: expected a finite number, got "{cell}"')
        return values.reshape(len(rows), -1)

    def in_doubt(self, delimiter: str) -> bool:
        """Semicolons go with decimal commas. Elsewhere, "1,234" alone does not say what it is."""
        return bool(self.comma) and self._maybe_thousands and delimiter != ";"

    def check_commas(self, delimiter: str) -> None:
        if self.in_doubt(delimiter):
            raise InputError(
                f'the comma in "{self.comma}" may mark decimals or thousands; '
                "save the numbers with a decimal point, and no thousands separator"
            )
