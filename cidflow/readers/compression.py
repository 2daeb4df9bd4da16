"""Access to a file's content, whether or not it is compressed with gzip, bzip2, xz or zstd.

The compression is recognized by the file's first bytes, not by its name.
"""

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

SUFFIXES = (".gz", ".bz2", ".xz", ".zst", ".zstd")
"""The usual suffixes of compressed files."""

_ZSTD_MODULE = "compression.zstd" if sys.version_info >= (3, 14) else "backports.zstd"
_BUFFER_BYTES = 2**16

_GZIP_MAGIC = b"\x1f\x8b"
# "BZh" alone could be text, so this includes the block size and the marker of a block or the end.
_BZIP2_MAGIC = tuple(
    b"BZh%d%s" % (block_size, marker)
    for block_size in range(1, 10)
    for marker in (b"1AY", b"\x17rE")
)
_XZ_MAGIC = b"\xfd7zXZ\0"
_ZSTD_MAGIC = (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")  # a data frame, and a skippable frame


def import_optional(name: str) -> Any:
    """Import a module of the ``files`` extra, or raise InputError that says how to install it."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"this format needs {name.partition('.')[0]}; get it with pip install 'cidflow[files]'"
        ) from None


class DecompressedStream(io.RawIOBase):
    """The decompressed content of a file, which tolerates truncation.

    If the compressed `stream` is truncated, reading ends there without an error, and `is_cut`
    becomes true.
    """

    is_cut = False

    def __init__(self, stream: Any) -> None:
        self._stream = stream

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        try:
            data = self._stream.read1(len(buffer))
        except EOFError:
            data = b""
            self.is_cut = True
        buffer[: len(data)] = data
        return len(data)

    def close(self) -> None:
        self._stream.close()
        super().close()


def is_compressed(path: Path) -> bool:
    """Return whether the file is compressed in one of the supported formats."""
    return _find_opener(path) is not None


def open_binary(path: Path) -> io.BufferedReader:
    """Open a file for reading bytes, and decompress it on the fly if it is compressed."""
    opener = _find_opener(path)
    if opener is None:
        return path.open("rb")
    return io.BufferedReader(DecompressedStream(opener(path)), _BUFFER_BYTES)


@contextlib.contextmanager
def uncompressed_path(path: Path) -> Iterator[Path]:
    """Provide the path of an uncompressed version of a file, for libraries that need one.

    A compressed file is decompressed into a temporary file, which lasts until the block ends. Any
    other path is provided as it is.
    """
    if path.is_dir() or not is_compressed(path):
        yield path
        return
    with tempfile.TemporaryDirectory(prefix="cidflow-") as folder:
        copy_path = Path(folder, path.stem)
        with open_binary(path) as content, copy_path.open("wb") as copy:
            shutil.copyfileobj(content, copy)
        yield copy_path


def _find_opener(path: Path) -> Callable[[Path], Any] | None:
    """Return the function that opens this compressed file, or None if it is not compressed."""
    with path.open("rb") as file:
        start = file.read(8)
    if start.startswith(_GZIP_MAGIC):
        return gzip.open
    if start.startswith(_BZIP2_MAGIC):
        return bz2.open
    if start.startswith(_XZ_MAGIC):
        return lzma.open
    if start.startswith(_ZSTD_MAGIC):
        return _open_zstd
    return None


def _open_zstd(path: Path) -> Any:
    return import_optional(_ZSTD_MODULE).open(path)
