"""Text files line by line, however they were saved, and the numbers in them."""

import csv
import gzip
import io
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.text import detect_encoding

Line = tuple[int, str]
"""A line's number, and its text with its newline if it has one."""

DELIMITERS = ("\t", ";", "|", ",", " ")

_HEAD_LINES = 200
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
_TYPOGRAPHY = str.maketrans({"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""})
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def open_binary(path: Path) -> Any:
    with path.open("rb") as file:
        zipped = file.read(2) == b"\x1f\x8b"
    return gzip.open(path) if zipped else path.open("rb")


def read_lines(path: Path) -> Iterator[Line]:
    """Raises EOFError, after the lines that it could read, for a gzip file that is cut short."""
    with open_binary(path) as binary:
        encoding = detect_encoding(binary.peek(4)[:4])
        with io.TextIOWrapper(binary, encoding, "replace") as text:
            for number, line in enumerate(text, 1):
                yield (
                    number,
                    line if line.isascii() and "\x1a" not in line else line.translate(_TYPOGRAPHY),
                )


def first_lines(path: Path) -> list[str]:
    lines: list[str] = []
    try:
        lines.extend(line for _, line in itertools.islice(read_lines(path), _HEAD_LINES))
    except EOFError:
        if not lines:
            raise
    if any(_CONTROL.search(line[:4096]) for line in lines):
        raise InputError("this is neither text nor a format that cidflow knows")
    return lines


def split(line: str, delimiter: str) -> list[str]:
    """One line's cells, without their quotes and padding."""
    if '"' in line:
        text = line.strip() if delimiter == " " else line.rstrip("\n")
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        return [cell.strip() for cell in cells]
    return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]


def is_number(cell: str) -> bool:
    try:
        float(cell.replace(",", "."))
    except ValueError:
        return False
    return True


class Numbers:
    """Parses one file's numbers, with decimal points or decimal commas but never both."""

    def __init__(self) -> None:
        self._point = self._comma = ""
        self._maybe_thousands = True

    def parse(self, rows: list[list[str]], numbers: Iterable[int]) -> Array:
        """A rectangle of cells as finite floats; `numbers` are the rows' lines."""
        cells = list(itertools.chain.from_iterable(rows))
        text = "\n".join(cells)
        self._point = self._point or (next(c for c in cells if "." in c) if "." in text else "")
        if "," in text:
            commas = [cell for cell in cells if "," in cell]
            self._comma = commas[0]
            self._maybe_thousands &= all(map(_GROUPED.fullmatch, commas))
            cells = text.replace(",", ".").split("\n")
        if self._comma and self._point:
            raise InputError(
                f'"{self._comma}" has a comma, where numbers also have points; '
                "save them with one decimal mark, and no thousands separator"
            )
        try:
            values = np.array(cells, np.float64).reshape(len(rows), -1)
        except ValueError:
            values = np.array(np.nan)
        if not np.isfinite(values).all():
            number, cell = next(
                (number, cell)
                for number, row in zip(numbers, rows, strict=True)
                for cell in row
                if not (is_number(cell) and np.isfinite(float(cell.replace(",", "."))))
            )
            raise InputError(f'line {number}: expected a finite number, got "{cell}"')
        return values

    def check_commas(self, delimiter: str) -> None:
        """Semicolons go with decimal commas. Elsewhere, "1,234" alone does not say what it is."""
        if self._comma and self._maybe_thousands and delimiter != ";":
            raise InputError(
                f'the comma in "{self._comma}" may mark decimals or thousands; '
                "save the numbers with a decimal point, and no thousands separator"
            )
