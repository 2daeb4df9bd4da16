"""The chunks of a Zarr array, read and written whole.

This is the path of every snapshot, so it calls the codecs itself. Zarr's own indexing would add a
metadata read and about a millisecond to each, cannot reuse encoded bytes or sync them to disk, and
shows a lost chunk as fill values.
"""

from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, blosc

from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import atomic_write, read_bytes
from cidflow.core.jit import Array
from cidflow.store.format.location import StoreLocation, writable

blosc.use_threads = False  # Threads would write blocks in a varying order. Zarr sets this too.

COMPRESSOR = "zstd"
LEVEL = 1
_BLOSC = Blosc(COMPRESSOR, LEVEL, Blosc.BITSHUFFLE)

Index = tuple[int, ...]


class DamagedChunkError(CidflowError):
    """A chunk that should be in the store is not there, or is not as it was written."""

    def __init__(self, path: StoreLocation, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return (
            f"{self.path} is {self.problem}; run `cidflow status --verify` on the store, "
            "then run its sweep again to rebuild what is damaged"
        )


class MissingChunkError(DamagedChunkError):
    """A chunk's file does not exist."""


def index_of(name: str) -> Index:
    """Of the chunk in a file of this name; empty for any other file.

    >>> index_of("c.3.0.1"), index_of("zarr.json")
    ((3, 0, 1), ())
    """
    first, *rest = name.split(".")
    return tuple(map(int, rest)) if first == "c" and all(map(str.isdecimal, rest)) else ()


def fill_value(dtype: str) -> Any:
    """What an unwritten element reads as: never a value that a model can produce."""
    if np.dtype(dtype).kind == "i":
        return int(np.iinfo(dtype).min)
    return False if dtype == "bool" else np.nan


@dataclass(frozen=True)
class Chunks:
    """One array's folder, and the form of each chunk in it."""

    folder: StoreLocation
    shape: tuple[int, ...]
    dtype: str

    def name(self, index: Index) -> str:
        """A chunk's file. Indices left out at the end are 0."""
        padded = index + (0,) * (len(self.shape) - len(index))
        return ".".join(["c", *map(str, padded)])

    def encode(self, values: Array) -> bytes:
        data = _BLOSC.encode(np.ascontiguousarray(values, self._stored_type).reshape(self.shape))
        return data + google_crc32c.value(data).to_bytes(4, "little")

    def decode(self, data: bytes) -> Array:
        values = np.empty(self.shape, self._stored_type)
        _BLOSC.decode(data[:-4], values)
        return values

    def write(self, index: Index, data: bytes, *, durable: bool = False) -> None:
        atomic_write(writable(self.folder) / self.name(index), data, durable=durable)

    def read(self, index: Index) -> bytes:
        """A chunk's encoded bytes, once their checksum has been found right."""
        path = self.folder / self.name(index)
        try:
            data = read_bytes(path)
        except FileNotFoundError:
            raise MissingChunkError(path, "missing") from None
        if not data:
            raise DamagedChunkError(path, "empty")
        if len(data) < 20 or len(data) - 4 < int.from_bytes(data[12:16], "little") < 2**31:
            raise DamagedChunkError(path, "truncated")  # Blosc's header holds the length.
        size = int(np.prod(self.shape)) * self._stored_type.itemsize
        if (
            google_crc32c.value(data[:-4]) != int.from_bytes(data[-4:], "little")
            or int.from_bytes(data[4:8], "little") != size
        ):
            raise DamagedChunkError(path, "corrupt")
        return data

    @property
    def _stored_type(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")
