"""Handling of text that people wrote: unknown encodings, TOML files, and names with numbers."""

import codecs
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_TOML_BYTES = 2**24  # A larger file is probably data that was named by mistake.


def detect_encoding(head: bytes) -> str:
    """Return the encoding of a file that starts with the bytes `head`. The default is UTF-8."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # In UTF-16 with no byte order mark, exactly one byte of an ASCII character is zero.
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def natural_key(text: str) -> list[Any]:
    """Return a sort key that compares the numbers in `text` by value.

    >>> sorted(["manna-size-128", "manna-size-64"], key=natural_key)
    ['manna-size-64', 'manna-size-128']
    """
    pieces = re.split(r"(\d+(?:\.\d+)?)", text)  # The numbers are at the odd indices.
    return [[float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], text]


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file in any Unicode encoding and with any line endings.

    A failure is an InputError that names the file and, for a syntax error, the line.
    """
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > _MAX_TOML_BYTES:
        raise InputError(f"{path}: over {_MAX_TOML_BYTES >> 20} MiB; is this the right file?")
    text = data.decode(detect_encoding(data), "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    # Pasted text may hold no-break spaces, and a file from DOS may end in Ctrl-Z.
    text = text.replace("\xa0", " ").rstrip("\x1a")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    # Bytes of an unknown code page do no harm in a comment, but in a value they would be a guess.
    if "\ufffd" in repr(table):
        raise InputError(f"{path}: a key or value is not valid UTF-8; save the file as UTF-8")
    return table
