"""Lattices in text: matrices of numbers or characters, and sequences of symbols."""

import re
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.readers.frames import Lattice, Source
from cidflow.readers.lines import DELIMITERS, Numbers, is_number, read_lines, split
from cidflow.readers.options import Options

Row = tuple[int, list[str]]
"""A line's number and its cells."""

_SHORTEST_WRAP = 8
_WIDEST_TABLE = 12


def detect(lines: list[str], options: Options) -> str:
    """The format of text that is no table with a header and no trajectory."""
    body = [line.strip() for line in lines if line.strip() and not _is_comment(line)]
    if not body:
        raise InputError("the file holds no data")
    if any(line.startswith(">") for line in body[:1]):
        return "sequence"
    if delimiter := _delimiter(body):
        rows = [_trimmed(split(line, delimiter)) for line in body]
        rows = [row for row in rows if row and all(map(is_number, row))]
        if len(rows) > 3 and len(rows[-1]) in (2, 3) and options.for_particles:
            return "table"
        narrow = bool(rows) and 1 < len(rows[-1]) <= min(max(len(rows) / 3, 3), _WIDEST_TABLE)
        if narrow and len(rows) > 3 and len({cell for row in rows for cell in row}) > 8:
            raise InputError(
                f"these {len(rows[-1])} columns may be a table of particles or a narrow matrix; "
                "name x and y in a header, or give --format table or --format matrix"
            )
        return "matrix"
    widths = [len(line) for line in body]
    if len(body) == 1 or max(widths) == 1:
        return "matrix" if len(body) > 1 and all(map(is_number, body)) else "sequence"
    if len(set(widths)) == 1:
        raise InputError(
            f"these lines of {widths[0]} characters may be the rows of a lattice or one wrapped "
            "sequence; give --format matrix or --format sequence"
        )
    column = all(is_number(line) and not re.match(r"0\d", line) for line in body[1:])
    wrapped = len(set(widths[:-1])) == 1 and widths[-1] < widths[0]
    if wrapped and not (column and (widths[0] < _SHORTEST_WRAP or _are_decimals(body[:1]))):
        return "sequence"
    if column:
        return "matrix"
    raise InputError(
        "this is no table with x and y in its header, and no matrix; "
        "to read every character as a symbol, give --format sequence"
    )


def read_sequence(source: Source) -> Iterator[Lattice]:
    """Each character is a symbol, but for line ends and padding. A FASTA record is a frame."""
    pieces: list[str] = []
    fasta = None
    for number, line in read_lines(source.path):
        if not line.strip() or (line.startswith("# ") and not pieces):
            continue
        _check_decoded(number, line)
        fasta = line.startswith(">") if fasta is None else fasta
        if not (fasta and line.startswith(">")):
            pieces.append(line.strip())
        elif pieces:
            yield Lattice(_characters("".join(pieces)))
            pieces = []
    if pieces:
        yield Lattice(_characters("".join(pieces)))


def read_matrix(source: Source) -> Iterator[Lattice]:
    """A row a line. One row, or one column, is a sequence."""
    lines = [
        line for line in read_lines(source.path) if line[1].strip() and not _is_comment(line[1])
    ]
    texts = [text.strip() for _, text in lines]
    delimiter = _delimiter(texts)
    # A column of numbers has no delimiter either, but signs, points or differing widths.
    if not delimiter and len(set(map(len, texts))) == 1 and not _are_decimals(texts):
        rows = [(number, list(text.strip())) for number, text in lines]
    else:
        rows = [(number, _trimmed(split(text, delimiter or ";"))) for number, text in lines]
    rows = [row for row in rows if row[1]]
    rows = _without_labels(rows, source) if delimiter or len(set(map(len, texts))) > 1 else rows
    if not rows:
        raise InputError("the file holds no data")
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise InputError(
                f"line {number} has {len(cells)} values, and the first row has {len(rows[0][1])}"
            )
    yield Lattice(_values(rows, delimiter).squeeze())


def _values(rows: list[Row], delimiter: str) -> Array:
    symbols = {cell for _, cells in rows for cell in cells}
    if all(len(cell) == 1 for cell in symbols) and not all(map(is_number, symbols)):
        for number, cells in rows:
            _check_decoded(number, "".join(cells))
        return np.array([cells for _, cells in rows])
    if {cell.lower() for cell in symbols} <= {"true", "false"}:
        return np.array([[cell.lower() == "true" for cell in cells] for _, cells in rows])
    if all(cell.lstrip("+-").isdecimal() for cell in symbols):  # Floats would merge large ones.
        return np.array(
            [list(map(int, cells)) for _, cells in rows],
            object if max(map(len, symbols)) > 18 else np.int64,
        )
    numbers = Numbers()
    values = numbers.parse([cells for _, cells in rows], (number for number, _ in rows))
    numbers.check_commas(delimiter)
    return values


def _without_labels(rows: list[Row], source: Source) -> list[Row]:
    """Drop titles and headers above the numbers, and the index that pandas or R writes beside."""
    if not rows or not _is_numeric(rows[-1][1]):
        return rows
    first = next(i for i, (_, cells) in enumerate(rows) if _is_numeric(cells))
    top, below = rows[first][1], [cells[1:] for _, cells in rows[first + 1 :]]
    if top == ["", *map(str, range(len(top) - 1))] or _counts(top, below):
        first += 1
    if first:
        source.warn(
            f"the data are taken to start on line {rows[first][0]}, below a title or header"
        )
    rows = rows[first:]
    if len(top) > 1 and _counts([cells[0] for _, cells in rows], [cells[1:] for _, cells in rows]):
        source.warn("the first column counts the rows, and is left out")
        rows = [(number, cells[1:]) for number, cells in rows]
    return rows


def _is_numeric(cells: list[str]) -> bool:
    """Mostly, so that one bad cell is an error and does not turn its row into a header."""
    return 2 * sum(map(is_number, cells)) > len(cells)


def _counts(cells: list[str], others: list[list[str]]) -> bool:
    """Whether the cells count up from 0 or 1, to a number that the data do not have."""
    counting = any(cells == list(map(str, range(n, n + len(cells)))) for n in (0, 1))
    return (
        counting and len(cells) > 3 and bool(others) and not any(cells[-1] in row for row in others)
    )


def _delimiter(lines: list[str]) -> str:
    """Judged by the last lines, as the first may be a title; "" if there is none."""
    for delimiter in DELIMITERS:
        rows = [split(line, delimiter) for line in lines[-3:]]
        cells = [cell for cell in rows[-1] if cell] or [
            cell for row in rows for cell in row if cell
        ]
        if len(rows[-1]) > 1 and all(
            len(c) == 1 or is_number(c) or c.lower() in ("true", "false") for c in cells
        ):
            return delimiter
    if len(lines) == 1 and any(delimiter in lines[0] for delimiter in DELIMITERS):
        raise InputError(
            "this line has separators but is no list of numbers or single characters; "
            "to read every character as a symbol, give --format sequence"
        )
    return ""


def _are_decimals(texts: list[str]) -> bool:
    return all(is_number(text) and not text.isdecimal() for text in texts)


def _trimmed(cells: list[str]) -> list[str]:
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_comment(line: str) -> bool:
    """But not a row of a picture that is drawn with # and dots or spaces."""
    return line.lstrip().startswith("#") and any(character.isalnum() for character in line)


def _characters(text: str) -> Array:
    return np.frombuffer(text.encode("utf-32-le"), "<U1")


def _check_decoded(number: int, text: str) -> None:
    if "\ufffd" in text:
        raise InputError(f"line {number} is not valid UTF-8; save the file as UTF-8")
