"""NumPy's .npy and .npz files.

A .npy file is a header, which gives an array's shape, type and memory order, followed by the raw
values. Several arrays may follow one another, if a program saved them into the same open file. A
.npz file is a zip archive of .npy files, among which --key chooses.

Arrays are read one frame at a time, and nothing is ever unpickled.
"""

import math
import zipfile
from collections.abc import Iterator
from typing import IO

import numpy as np

from cidflow.core.errors import InputError
from cidflow.readers.arrays import as_frame, frame_layout, select_arrays
from cidflow.readers.compression import open_binary
from cidflow.readers.frames import Format, Frame, InputFile, check_header_count, starts_with

_NPY_SIGNATURE = b"\x93NUMPY"
_ZIP_SIGNATURE = b"PK\3\4"
# In the header of a zip archive's first member, the bytes of its name's length and of its name.
_ZIP_NAME_LENGTH = slice(26, 28)
_ZIP_NAME_OFFSET = 30


def read_npy(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of each array in a .npy file."""
    with open_binary(source.path) as file:
        yield from _read_array(source, file)
        while file.peek(1).startswith(_NPY_SIGNATURE[:1]):
            yield from _read_array(source, file)


def read_npz(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of the chosen arrays in a .npz file."""
    try:
        with zipfile.ZipFile(source.path) as archive:
            members = archive.namelist()
            names = [member.removesuffix(".npy") for member in members if member.endswith(".npy")]
            for name in select_arrays(source, names):
                with archive.open(f"{name}.npy") as file:
                    yield from _read_array(source, file)
    except zipfile.BadZipFile as error:
        raise InputError(f"this is no whole .npz file: {error}") from None


def _is_npz(source: InputFile) -> bool:
    """Return whether the file is a zip archive whose first member is a .npy file."""
    start = source.start
    name_end = _ZIP_NAME_OFFSET + int.from_bytes(start[_ZIP_NAME_LENGTH], "little")
    return start.startswith(_ZIP_SIGNATURE) and start[:name_end].endswith(b".npy")


def _read_array(source: InputFile, file: IO[bytes]) -> Iterator[Frame]:
    """Yield the frames of the array that starts at the current position of `file`."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, is_fortran_order, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, is_fortran_order, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.hasobject:
        raise InputError("the array holds Python objects, which are never unpickled")
    stack_ndim, is_particles = frame_layout(source, shape, dtype, None)
    stack_shape = shape[:stack_ndim]

    # A chunk is what is read at once. That is one frame, except in Fortran order, where the frames
    # are interleaved and the whole array must be read.
    chunk_shape = shape if is_fortran_order else shape[stack_ndim:]
    chunk_count = 1 if is_fortran_order else math.prod(stack_shape)
    check_header_count(
        math.prod(chunk_shape), "values", source.max_data_bytes / max(dtype.itemsize, 1)
    )
    chunk_bytes = math.prod(chunk_shape) * dtype.itemsize
    for chunk_index in range(chunk_count):
        data = file.read(chunk_bytes)
        if len(data) < chunk_bytes:
            source.report_truncation(chunk_index)
            return
        values = np.frombuffer(data, dtype)
        if is_fortran_order:
            stack = values.reshape(shape, order="F")
            for index in np.ndindex(stack_shape):
                yield as_frame(stack[index], is_particles)
        else:
            yield as_frame(values.reshape(chunk_shape), is_particles)


NPY = Format(
    name="npy", read=read_npy, matches=starts_with(_NPY_SIGNATURE), suffixes=(".npy",), streams=True
)
NPZ = Format(name="npz", read=read_npz, matches=_is_npz, suffixes=(".npz",), takes=("key",))
