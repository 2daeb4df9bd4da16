"""Text as people write it: files in any encoding and line ending, and names with numbers."""

import codecs
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_MAX_TOML_BYTES = 2**24


def detect_encoding(head: bytes) -> str:
    """The encoding of a file that starts with these bytes."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if len(head) >= 2 and (head[0] == 0) != (head[1] == 0):  # ASCII as UTF-16, with no mark
        return "utf-16-be" if head[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def natural_key(text: str) -> list[Any]:
    """Sorts "manna-size-64" before "manna-size-128"."""
    pieces = re.split(r"(\d+(?:\.\d+)?)", text)
    return [[float(piece) if i % 2 else piece for i, piece in enumerate(pieces)], text]


def read_toml(path: str | PathLike[str]) -> dict[str, Any]:
    """Parse a TOML file. Errors name the file, and the line where there is one."""
    try:
        with Path(path).expanduser().open("rb") as file:
            data = file.read(_MAX_TOML_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(data) > _MAX_TOML_BYTES:
        raise InputError(f"{path}: over {_MAX_TOML_BYTES >> 20} MiB; is this the right file?")
    text = data.decode(detect_encoding(data), "replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ").rstrip("\x1a")
    try:
        table = tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    # Bytes of an unknown code page do no harm in a comment, but in a value they would be a guess.
    if "\ufffd" in repr(table):
        raise InputError(f"{path}: a key or value is not valid UTF-8; save the file as UTF-8")
    return table
