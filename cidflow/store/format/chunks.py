"""Reading and writing the chunks of a Zarr array as whole files.

Every snapshot passes through this module, so it calls the codecs directly. Zarr's own indexing
would add a metadata read and about a millisecond to each chunk. It also cannot reuse encoded bytes
or sync them to disk, and it shows a lost chunk as fill values instead of raising an error.

A chunk's file is a Blosc frame followed by the CRC32C checksum of that frame.
"""

from dataclasses import dataclass
from typing import Any

import google_crc32c
import numpy as np
from numcodecs import Blosc, blosc

from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import atomic_write, read_bytes
from cidflow.core.typing import Array
from cidflow.store.format.location import StoreLocation, writable

blosc.use_threads = False  # Threads would write blocks in a varying order. Zarr sets this too.

COMPRESSOR = "zstd"
COMPRESSION_LEVEL = 1
_BLOSC = Blosc(COMPRESSOR, COMPRESSION_LEVEL, Blosc.BITSHUFFLE)

_CHECKSUM_BYTES = 4
_BLOSC_HEADER_BYTES = 16
_DECODED_SIZE_FIELD = slice(4, 8)
"""The bytes of a Blosc header that give the size of the decoded data."""
_FRAME_SIZE_FIELD = slice(12, 16)
"""The bytes of a Blosc header that give the size of the frame, which is below 2**31."""

Index = tuple[int, ...]
"""The position of a chunk in an array's grid of chunks, or of a point on a model's axes."""


class DamagedChunkError(CidflowError):
    """A chunk that should be in the store is absent, or is not as it was written."""

    def __init__(self, path: StoreLocation, problem: str) -> None:
        super().__init__(path, problem)
        self.path = path
        self.problem = problem

    def __str__(self) -> str:
        return (
            f"{self.path} is {self.problem}; run `cidflow status --verify` on the store, "
            "then run its sweep again to rebuild what is damaged"
        )


class MissingChunkError(DamagedChunkError):
    """A chunk's file does not exist."""


def parse_chunk_name(name: str) -> Index:
    """Return the index of the chunk with this file name, or an empty tuple for any other file.

    >>> parse_chunk_name("c.3.0.1"), parse_chunk_name("zarr.json")
    ((3, 0, 1), ())
    """
    prefix, *numbers = name.split(".")
    if prefix != "c" or not all(map(str.isdecimal, numbers)):
        return ()
    return tuple(map(int, numbers))


def fill_value(dtype: str) -> Any:
    """Return the value that an unwritten element reads as, which no model can produce."""
    if np.dtype(dtype).kind == "i":
        return int(np.iinfo(dtype).min)
    return False if dtype == "bool" else np.nan


@dataclass(frozen=True)
class Chunks:
    """The chunks of one array: their folder, and the shape and type that each of them has."""

    folder: StoreLocation
    shape: tuple[int, ...]
    dtype: str

    def name(self, index: Index) -> str:
        """Return the name of a chunk's file. Indices that are left out at the end count as 0."""
        padded = index + (0,) * (len(self.shape) - len(index))
        return ".".join(["c", *map(str, padded)])

    def encode(self, values: Array) -> bytes:
        """Return the content of the file for one chunk of values."""
        frame = _BLOSC.encode(np.ascontiguousarray(values, self._stored_dtype).reshape(self.shape))
        return frame + _checksum(frame)

    def decode(self, data: bytes) -> Array:
        """Return the values of a chunk. `data` must come from `read` or `encode`."""
        values = np.empty(self.shape, self._stored_dtype)
        _BLOSC.decode(data[:-_CHECKSUM_BYTES], values)
        return values

    def write(self, index: Index, data: bytes, *, durable: bool = False) -> None:
        """Write an encoded chunk atomically. If `durable`, it also survives a power loss."""
        atomic_write(writable(self.folder) / self.name(index), data, durable=durable)

    def read(self, index: Index) -> bytes:
        """Return an encoded chunk. Raise DamagedChunkError if it is missing or fails a check."""
        path = self.folder / self.name(index)
        try:
            data = read_bytes(path)
        except FileNotFoundError:
            raise MissingChunkError(path, "missing") from None
        if not data:
            raise DamagedChunkError(path, "empty")
        frame, checksum = data[:-_CHECKSUM_BYTES], data[-_CHECKSUM_BYTES:]
        declared_size = int.from_bytes(frame[_FRAME_SIZE_FIELD], "little")
        if len(frame) < _BLOSC_HEADER_BYTES or len(frame) < declared_size < 2**31:
            raise DamagedChunkError(path, "truncated")
        decoded_size = int.from_bytes(frame[_DECODED_SIZE_FIELD], "little")
        expected_size = int(np.prod(self.shape)) * self._stored_dtype.itemsize
        if _checksum(frame) != checksum or decoded_size != expected_size:
            raise DamagedChunkError(path, "corrupt")
        return data

    @property
    def _stored_dtype(self) -> np.dtype[Any]:
        return np.dtype(self.dtype).newbyteorder("<")


def _checksum(frame: bytes) -> bytes:
    return google_crc32c.value(frame).to_bytes(_CHECKSUM_BYTES, "little")
