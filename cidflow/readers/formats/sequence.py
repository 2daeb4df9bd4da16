"""Sequences of characters, in which each character is a symbol.

A plain file is one frame, which may be wrapped over many lines. In a FASTA file, each record is a
frame::

    >gene 1
    ACGTTGCA
    TTGA
    >gene 2
    GGCATTAC

Line ends, the whitespace around a line, and comments that start with "# " are not symbols.
"""

import re
from collections.abc import Iterator

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.frames import Format, InputFile, Lattice
from cidflow.readers.text.cells import is_number
from cidflow.readers.text.grid_detection import (
    are_formatted_numbers,
    content_lines,
    detect_delimiter,
)
from cidflow.readers.text.lines import LineReader, check_decoded

# Shorter lines of digits are taken as a column of integers, and not as a wrapped sequence.
_MIN_WRAP_WIDTH = 8
# Digits that start with a zero, such as 0110, are not the way in which a number is written.
_LEADING_ZERO = re.compile(r"0\d")


def matches(source: InputFile) -> bool:
    """Return whether the text is a sequence of characters, as opposed to a matrix.

    Only the matrix format is tried after this one, and it accepts nearly anything. This function
    therefore raises if the text could be either of the two, or is neither.
    """
    lines = content_lines(source.head)
    if not lines:
        raise InputError("the file holds no data")
    if lines[0].startswith(">"):
        return True
    if detect_delimiter(lines):
        return False

    lines = [line.strip() for line in lines]
    widths = [len(line) for line in lines]
    if len(lines) == 1:
        return True
    if max(widths) == 1:  # A column of digits is left to the matrix reader, as numbers.
        return not all(map(is_number, lines))
    if len(set(widths)) == 1 and not are_formatted_numbers(lines):
        if source.options.dimensions in (2, 3):
            return False
        raise InputError(
            f"these lines of {widths[0]} characters may be the rows of a lattice or one wrapped "
            "sequence; give --format matrix or --format sequence"
        )

    # A wrapped sequence has lines of one width and a shorter last line. A column of numbers, whose
    # first line may be a title, can have that shape by chance.
    is_wrapped = len(set(widths[:-1])) == 1 and widths[-1] < widths[0]
    is_number_column = all(is_number(line) and not _LEADING_ZERO.match(line) for line in lines[1:])
    if is_number_column:
        return is_wrapped and widths[0] >= _MIN_WRAP_WIDTH and not are_formatted_numbers(lines[:1])
    if is_wrapped:
        return True
    raise InputError(
        "this is no table with x and y in its header, and no matrix; for a table, name them with "
        "--columns, and to read every character as a symbol, give --format sequence"
    )


def read(source: InputFile) -> Iterator[Lattice]:
    """Yield the whole text as one frame, or each record of a FASTA file as a frame."""
    if source.options.dimensions not in (None, 1):
        raise InputError("a sequence has one dimension; for a lattice, give --format matrix")
    lines: list[str] = []  # The lines of the current frame.
    gap_positions = set()  # The number of those lines above each blank line or comment.
    is_fasta = None  # The first line of content decides.
    with LineReader(source.path) as reader:
        for number, line in reader:
            if not line.strip() or line.startswith("# "):
                gap_positions.add(len(lines))
                continue
            check_decoded(number, line)
            if is_fasta is None:
                is_fasta = line.startswith(">")
            starts_record = is_fasta and line.startswith(">")
            if not starts_record:
                lines.append(line.strip())
            elif lines:
                yield _join_lines(lines)
                lines = []
        if reader.is_truncated:
            raise InputError("the file is cut short")

    # Gaps may have been meant to separate frames, unless the file is simply double-spaced.
    inner_gap_count = len(gap_positions - {0, len(lines)})
    if not is_fasta and 0 < inner_gap_count < len(lines) - 1:
        source.warn(
            "blank lines or comments part the sequence, and it is read as one; for a frame each, "
            'put a line with ">" above each part'
        )
    if lines:
        yield _join_lines(lines)


def _join_lines(lines: list[str]) -> Lattice:
    """Return the characters of the lines as an array. NumPy stores characters as UTF-32."""
    return Lattice(np.frombuffer("".join(lines).encode("utf-32-le"), "<U1"))


FORMAT = Format(name="sequence", read=read, matches=matches, streams=True)
