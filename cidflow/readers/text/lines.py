"""Text files line by line, or in blocks, however they were saved."""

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
"""A line's number, and its text with its newline if it has one."""

HEAD_LINES = 200

_HEAD_CHARACTERS = 2**20
_CONTROL = re.compile("[\0-\x08\x0e-\x19]")
_TYPOGRAPHY = {"\xa0": " ", "\u202f": " ", "\u2212": "-", "\ufeff": "", "\x1a": ""}


class Lines:
    """An open text file, which counts its lines. Iterating gives each, made `plain`."""

    def __init__(self, path: Path) -> None:
        self._binary = open_binary(path)
        encoding = detect_encoding(self._binary.peek(4)[:4])
        self._text = io.TextIOWrapper(self._binary, encoding, "replace")
        self.number = 0
        """Of the last line that was read."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *details: object) -> None:
        self._text.close()

    def __iter__(self) -> Iterator[Line]:
        while line := self._text.readline():
            self.number += 1
            yield self.number, plain(line)

    @property
    def is_cut(self) -> bool:
        """Once the lines have run out: whether a compressed file ended too soon."""
        return getattr(self._binary.raw, "is_cut", False)

    def take(self, count: int) -> list[str]:
        """The next lines just as they are, for a parser that is faster than `plain`."""
        lines = list(itertools.islice(self._text, count))
        self.number += len(lines)
        return lines

    def block(self, characters: int) -> str:
        """About so many characters, in whole lines. Those are left to the caller to count."""
        return plain(self._text.read(characters) + self._text.readline())


def plain(text: str) -> str:
    """Without the spaces and signs that a word processor puts in."""
    if not text.isascii() or "\x1a" in text:
        for fancy, simple in _TYPOGRAPHY.items():
            text = text.replace(fancy, simple)
    return text


def first_lines(path: Path) -> list[str]:
    head, size = [], 0
    with Lines(path) as lines:
        for number, line in lines:
            if _CONTROL.search(line[:4096]):
                raise InputError("this is neither text nor a format that cidflow knows")
            head.append(line)
            size += len(line)
            if number == HEAD_LINES or (size > _HEAD_CHARACTERS and number > 8):
                break
    return head


def check_decoded(number: int, text: str) -> None:
    if "\ufffd" in text:
        raise InputError(f"line {number} is not valid UTF-8; save the file as UTF-8")
