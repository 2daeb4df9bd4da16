"""Reading a text file by lines or in blocks, in any supported encoding and compression."""

import io
import itertools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Self

from cidflow.core.errors import InputError
from cidflow.core.text import detect_encoding
from cidflow.readers.compression import open_binary

Line = tuple[int, str]
"""A line's number, counted from 1, and its text, including the newline if there is one.

This is a plain tuple because one is made for every line, and a named tuple is slower to make.
"""

HEAD_LINES = 200
"""The number of lines from which a file's layout is guessed."""

# Where lines are very long, the head ends early: after this many characters, provided that it has
# enough lines to show a layout.
_MAX_HEAD_CHARACTERS = 2**20
_MIN_HEAD_LINES = 9

# Control characters that mark a file as binary. Whitespace and the DOS end-of-file mark do not.
_CONTROL_CHARACTER = re.compile("[\0-\x08\x0e-\x19]")
_CONTROL_SEARCH_LENGTH = 4096  # characters at the start of each line

_REPLACEMENTS = {
    "\xa0": " ",  # no-break space
    "\u202f": " ",  # narrow no-break space
    "\u2212": "-",  # minus sign
    "\ufeff": "",  # byte order mark
    "\x1a": "",  # DOS end-of-file mark
}


class LineReader:
    """An open text file that counts the lines read from it.

    Iterating yields each `Line`, passed through `normalize`. All iterators and methods share one
    position in the file. Bytes that cannot be decoded become U+FFFD; see `check_decoded`.

    Attributes
    ----------
    line_number
        The number of the last line that was read, or 0 at the start.
    """

    def __init__(self, path: Path) -> None:
        self._binary = open_binary(path)
        encoding = detect_encoding(self._binary.peek(4)[:4])
        self._text = io.TextIOWrapper(self._binary, encoding=encoding, errors="replace")
        self.line_number = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._text.close()

    def __iter__(self) -> Iterator[Line]:
        while line := self._text.readline():
            self.line_number += 1
            yield self.line_number, normalize(line)

    @property
    def is_truncated(self) -> bool:
        """Whether a compressed file ended prematurely. This is known only after its last line."""
        return getattr(self._binary.raw, "is_cut", False)

    def read_raw_lines(self, count: int) -> list[str]:
        """Read up to `count` lines without `normalize`, which would slow a bulk parser down."""
        lines = list(itertools.islice(self._text, count))
        self.line_number += len(lines)
        return lines

    def read_block(self, size: int) -> str:
        """Read and normalize `size` characters and the rest of the line in which they end.

        This does not advance `line_number`, so the caller must count the lines.
        """
        return normalize(self._text.read(size) + self._text.readline())


def normalize(text: str) -> str:
    """Replace the typographic spaces and signs of word processors, and drop invisible marks."""
    if not text.isascii() or "\x1a" in text:
        for character, replacement in _REPLACEMENTS.items():
            text = text.replace(character, replacement)
    return text


def first_lines(path: Path) -> list[str]:
    """Return the lines from which a file's layout is guessed, or raise if the file is binary."""
    head = []
    size = 0
    with LineReader(path) as reader:
        for number, line in reader:
            if _CONTROL_CHARACTER.search(line[:_CONTROL_SEARCH_LENGTH]):
                raise InputError("this is neither text nor a format that cidflow knows")
            head.append(line)
            size += len(line)
            if number == HEAD_LINES or (size > _MAX_HEAD_CHARACTERS and number >= _MIN_HEAD_LINES):
                break
    return head


def check_decoded(line_number: int, text: str) -> None:
    """Raise if a line had undecodable bytes, which would all be read as the same symbol."""
    if "\ufffd" in text:
        raise InputError(f"line {line_number} is not valid UTF-8; save the file as UTF-8")
