"""Arrays that are in memory already, as frames."""

import math
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.validation import error_context
from cidflow.readers.arrays import as_frame, leading_axes
from cidflow.readers.detection import warn_of_idle_options
from cidflow.readers.frames import Frame, InputFile

NAME = Path("the array")


def is_held(data: Any) -> bool:
    """Whether this is an array, or a list of them, as against the names of files."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if not (hasattr(first, "shape") and hasattr(first, "dtype") and first.shape):
        return False
    return not (len(first.shape) == 1 and all(_is_name(item) for item in np.asarray(first)[:1]))


def read_held(data: Any, source: InputFile) -> Iterator[Frame]:
    """A list has a frame an item. An array's first axis counts frames if it has three or more."""
    source.reading.format = "array"
    warn_of_idle_options(source, (), "an array")
    with error_context(NAME):
        if isinstance(data, list | tuple):
            for item in data:
                yield from _frames(item, source, np.ndim(item), None)
            return
        ndim, times = max(data.ndim - 1, min(data.ndim, 2)), None
        if counting := [dim for dim in getattr(data, "dims", ()) if dim in ("time", "t", "frame")]:
            data, ndim = data.transpose(counting[0], ...), data.ndim - 1
            coordinate = data.coords.get(counting[0])
            if coordinate is not None and coordinate.dtype.kind in "iuf":
                times = coordinate.values
        yield from _frames(data, source, ndim, times)


def _frames(array: Any, source: InputFile, ndim: int, times: Any) -> Iterator[Frame]:
    narrow = len(array.shape) >= 2 and array.shape[-1] in (2, 3) and array.dtype.kind == "f"
    if narrow and not (source.options.for_particles or source.options.dimensions):
        raise InputError(
            f"the shape {array.shape} may be positions or a narrow lattice; give bins for "
            "positions, or dimensions for a lattice"
        )
    lead, particles = leading_axes(source, array.shape, array.dtype, ndim)
    if not math.prod(array.shape[:lead]):
        raise InputError("it holds no frames")
    for index in np.ndindex(array.shape[:lead]):
        values = np.asanyarray(array[index])
        time = float(times[index]) if times is not None and lead == 1 else math.nan
        yield as_frame(values, particles, time)


def _is_name(item: Any) -> bool:
    return isinstance(item, PathLike) or (isinstance(item, str) and len(item) > 1)
