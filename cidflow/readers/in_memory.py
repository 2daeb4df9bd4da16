"""Reading frames from arrays that are already in memory, which may be passed in place of files."""

import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.validation import error_context
from cidflow.readers.arrays import as_frame, frame_layout
from cidflow.readers.detection import warn_of_unused_options
from cidflow.readers.frames import Frame, InputFile

PLACEHOLDER_PATH = Path("the array")
"""What stands in for the file's name in messages and results."""

_FRAME_DIMS = ("time", "t", "frame")


def is_array_data(data: Any) -> bool:
    """Return whether `data` is an array or a list of arrays, as opposed to names of files."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if not (hasattr(first, "shape") and hasattr(first, "dtype") and first.shape):
        return False
    if len(first.shape) > 1:
        return True
    # A vector may also hold names of files, as the column of a table does.
    vector = np.asarray(first)
    return len(vector) > 0 and not _is_file_name(vector[0])


def read_frames(data: Any, source: InputFile) -> Iterator[Frame]:
    """Yield the frames of an array, or of a list that has an array for each frame.

    In a single array, a dimension named "time", "t" or "frame" indexes the frames. Without one, the
    first axis does so if the array has three or more axes.
    """
    source.reading.format = "array"
    warn_of_unused_options(source, supported=(), what="an array")
    with error_context(PLACEHOLDER_PATH):
        if isinstance(data, list | tuple):
            for item in data:
                yield from _split_into_frames(item, source, frame_ndim=np.ndim(item), times=None)
            return

        frame_ndim = data.ndim - 1 if data.ndim >= 3 else data.ndim
        times = None
        frame_dim = next((dim for dim in getattr(data, "dims", ()) if dim in _FRAME_DIMS), None)
        if frame_dim is not None:
            data = data.transpose(frame_dim, ...)
            frame_ndim = data.ndim - 1
            coordinate = data.coords.get(frame_dim)
            if coordinate is not None and coordinate.dtype.kind in "iuf":
                times = coordinate.values
        yield from _split_into_frames(data, source, frame_ndim=frame_ndim, times=times)


def _split_into_frames(
    array: Any, source: InputFile, *, frame_ndim: int, times: Any
) -> Iterator[Frame]:
    """Yield the frames of one array. `times` is the coordinate of its first axis, or None."""
    may_be_positions = (
        len(array.shape) >= 2 and array.shape[-1] in (2, 3) and array.dtype.kind == "f"
    )
    if may_be_positions and not (source.options.for_particles or source.options.dimensions):
        raise InputError(
            f"the shape {array.shape} may be positions or a narrow lattice; give bins for "
            "positions, or dimensions for a lattice"
        )
    layout = frame_layout(source, array.shape, array.dtype, frame_ndim)
    leading_shape = array.shape[: layout.leading_ndim]
    if not math.prod(leading_shape):
        raise InputError("it holds no frames")
    has_times = times is not None and layout.leading_ndim == 1
    for index in np.ndindex(leading_shape):
        time = float(times[index]) if has_times else math.nan
        yield as_frame(np.asanyarray(array[index]), layout.is_particles, time)


def _is_file_name(item: Any) -> bool:
    """Return whether an array's element names a file. A single character is taken as a symbol."""
    return isinstance(item, PathLike) or (isinstance(item, str) and len(item) > 1)
