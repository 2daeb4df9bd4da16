"""A file's bytes, whether or not it is compressed."""

import bz2
import contextlib
import gzip
import importlib
import io
import lzma
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError

_ZSTD = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_OPENERS: dict[tuple[bytes, ...], Callable[[Path], Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d%s" % (n, mark) for n in range(1, 10) for mark in (b"1AY", b"\x17rE")): bz2.open,
    (b"\xfd7zXZ\0",): lzma.open,
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): lambda path: import_optional(_ZSTD).open(path),
}
SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")


def import_optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"this format needs {name.partition('.')[0]}; get it with pip install 'cidflow[files]'"
        ) from None


class Unpacked(io.RawIOBase):
    """A compressed stream that is cut short ends where it is cut, and says so in `is_cut`."""

    is_cut = False

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read1(len(buffer))
        except EOFError:
            data, self.is_cut = b"", True
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._stream.close()
        super().close()


def is_compressed(path: Path) -> bool:
    return _opener(path) is not None


def open_binary(path: Path) -> io.BufferedReader:
    opener = _opener(path)
    return io.BufferedReader(Unpacked(opener(path)), 2**16) if opener else path.open("rb")


@contextlib.contextmanager
def plain_copy(path: Path) -> Iterator[Path]:
    """The file itself or, if it is compressed, its content in a temporary one."""
    if path.is_dir() or not is_compressed(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="cidflow-") as folder:
        with open_binary(path) as packed, Path(folder, path.stem).open("wb") as plain:
            shutil.copyfileobj(packed, plain)
        yield Path(plain.name)


def _opener(path: Path) -> Callable[[Path], Any] | None:
    with path.open("rb") as file:
        start = file.read(8)
    return next((opener for marks, opener in _OPENERS.items() if start.startswith(marks)), None)
