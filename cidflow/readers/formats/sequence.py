"""Sequences of characters, perhaps wrapped over many lines; and FASTA."""

import re
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.frames import Format, InputFile, Lattice
from cidflow.readers.text.cells import is_number
from cidflow.readers.text.grids import are_decimals, body_of, delimiter_of
from cidflow.readers.text.lines import Lines, check_decoded

_SHORTEST_WRAP = 8


def matches(source: InputFile) -> bool:
    """It is asked last but for the matrix, so it refuses the text that could be either."""
    if not (body := body_of(source.head)):
        raise InputError("the file holds no data")
    if body[0].startswith(">"):
        return True
    if delimiter_of(body):
        return False
    body = [line.strip() for line in body]
    widths = [len(line) for line in body]
    if len(body) == 1 or max(widths) == 1:
        return len(body) == 1 or not all(map(is_number, body))
    if len(set(widths)) == 1 and not are_decimals(body):
        if source.options.dimensions in (2, 3):
            return False
        raise InputError(
            f"these lines of {widths[0]} characters may be the rows of a lattice or one wrapped "
            "sequence; give --format matrix or --format sequence"
        )
    column = all(is_number(line) and not re.match(r"0\d", line) for line in body[1:])
    wrapped = len(set(widths[:-1])) == 1 and widths[-1] < widths[0]
    if wrapped and not (column and (widths[0] < _SHORTEST_WRAP or are_decimals(body[:1]))):
        return True
    if column:
        return False
    raise InputError(
        "this is no table with x and y in its header, and no matrix; for a table, name them with "
        "--columns, and to read every character as a symbol, give --format sequence"
    )


def read(source: InputFile) -> Iterator[Lattice]:
    """Each character is a symbol, but for line ends and padding. A FASTA record is a frame."""
    if source.options.dimensions not in (None, 1):
        raise InputError("a sequence has one dimension; for a lattice, give --format matrix")
    pieces: list[str] = []
    fasta, gaps = None, set()
    with Lines(source.path) as lines:
        for number, line in lines:
            if not line.strip() or line.startswith("# "):
                gaps.add(len(pieces))
                continue
            check_decoded(number, line)
            fasta = line.startswith(">") if fasta is None else fasta
            if not (fasta and line.startswith(">")):
                pieces.append(line.strip())
            elif pieces:
                yield _joined(pieces)
                pieces = []
        if lines.is_cut:
            raise InputError("the file is cut short")
    if not fasta and 0 < len(gaps - {0, len(pieces)}) < len(pieces) - 1:
        source.warn(
            "blank lines or comments part the sequence, and it is read as one; for a frame each, "
            'put a line with ">" above each part'
        )
    if pieces:
        yield _joined(pieces)


def _joined(pieces: list[str]) -> Lattice:
    return Lattice(np.frombuffer("".join(pieces).encode("utf-32-le"), "<U1"))


FORMAT = Format("sequence", read, matches, streams=True)
