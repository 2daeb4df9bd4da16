"""NumPy's files. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.arrays import as_frame, choose, leading_axes
from cidflow.readers.compression import open_binary
from cidflow.readers.frames import Format, Frame, InputFile, check_claim, starts_with


def read_npy(source: InputFile) -> Iterator[Frame]:
    with open_binary(source.path) as file:
        while True:  # A program may have saved one array after another into the open file.
            yield from _read_stream(source, file)
            if not file.peek(1).startswith(b"\x93"):
                return


def read_npz(source: InputFile) -> Iterator[Frame]:
    try:
        with zipfile.ZipFile(source.path) as archive:
            names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
            for name in choose(source, names):
                with archive.open(f"{name}.npy") as file:
                    yield from _read_stream(source, file)
    except zipfile.BadZipFile as error:
        raise InputError(f"this is no whole .npz file: {error}") from None


def _is_npz(source: InputFile) -> bool:
    """Its first member is an array."""
    length = int.from_bytes(source.start[26:28], "little")
    return source.start.startswith(b"PK\3\4") and source.start[: 30 + length].endswith(b".npy")


def _read_stream(source: InputFile, file: IO[bytes]) -> Iterator[Frame]:
    npy = np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, fortran, dtype = read_header(file)
    if dtype.hasobject:
        raise InputError("the array holds Python objects, which are never unpickled")
    lead, particles = leading_axes(source, shape, dtype, None)
    # In Fortran order the frames are interleaved, so the array is read whole.
    piece = shape if fortran else shape[lead:]
    check_claim(math.prod(piece), "values", source.most_bytes / max(dtype.itemsize, 1))
    for count in range(1 if fortran else math.prod(shape[:lead])):
        data = file.read(size := math.prod(piece) * dtype.itemsize)
        if len(data) < size:
            source.cut_short(count)
            return
        block = np.frombuffer(data, dtype).reshape(piece, order="F" if fortran else "C")
        for index in np.ndindex(block.shape[: lead if fortran else 0]):
            yield as_frame(block[index], particles)


NPY = Format("npy", read_npy, starts_with(b"\x93NUMPY"), (".npy",), streams=True)
NPZ = Format("npz", read_npz, _is_npz, (".npz",), ("key",))
