"""What the formats of arrays share: which array is meant, and which of its axes count frames."""

import fnmatch
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core.axes import STACK_DIMS
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.core.text import natural_key
from cidflow.measure.symbols import MAX_DIMENSIONS
from cidflow.readers.frames import Frame, InputFile, Lattice, Particles, check_claim

TIMES = ("time", "t", "step", "timestep", "iteration", "sweep")
_MOST_FRAMES = 10**8


@dataclass(frozen=True)
class Labelled:
    """An array that is read a frame at a time, and what its file says of it."""

    array: Any
    dims: Sequence[str] = ()
    counting: Collection[str] = ()
    """The names that count frames, besides the usual ones."""
    times: Any = None
    """The coordinate of its axis of time."""
    missing: Any = None
    """The value of what was never written."""


def choose(source: InputFile, names: list[str], hidden: Collection[str] = ()) -> list[str]:
    """The array that the option `key` names, or several in their order if it is a pattern."""
    key = source.options.key
    if key is None and len(names) != 1:
        listed = ", ".join(names[:12]) + (", ..." if names[12:] else "")
        way = "; name one with --key, or one for each frame with a pattern such as 'step*'"
        raise InputError(f"it holds {len(names)} arrays" + (f" ({listed}){way}" if names else ""))
    key = (key or names[0]).lstrip("/")
    found = (
        [key] if key in (*names, *hidden) else sorted(fnmatch.filter(names, key), key=natural_key)
    )
    if not found:
        raise InputError(unknown_name_message("array", key, names))
    source.describe([key], [name for name in names if name not in found])
    return found


def frames_of(source: InputFile, labelled: Labelled) -> Iterator[Frame]:
    array, dims = labelled.array, labelled.dims
    if array.dtype.hasobject and array.dtype.kind != "T":
        raise InputError("the array holds Python objects, which are never loaded")
    counted = (*STACK_DIMS, *labelled.counting, *TIMES)
    counting = [axis for axis, dim in enumerate(dims) if dim.lower() in counted]
    counting = counting if len(counting) < array.ndim else []  # A series in time is a sequence.
    axes = [*counting, *(axis for axis in range(array.ndim) if axis not in counting)]
    shape = tuple(array.shape[axis] for axis in axes)
    named = array.ndim - len(counting) if counting else None
    lead, particles = leading_axes(source, shape, array.dtype, named)
    timed = lead == 1 and counting and dims[axes[0]].lower() in TIMES
    times = np.asarray(labelled.times) if timed and labelled.times is not None else np.empty(0)
    for index in np.ndindex(shape[:lead]):
        place = dict(zip(axes, index, strict=False))
        values = np.asarray(array[tuple(place.get(n, slice(None)) for n in range(array.ndim))])
        if labelled.missing is not None and (values == labelled.missing).any():
            raise InputError(f"the frame at {index} has values that were never written")
        known = times.dtype.kind in "iuf" and times.shape == shape[:1]
        yield as_frame(values, particles, float(times[index]) if known else math.nan)


def as_frame(values: Array, particles: bool, time: float = math.nan) -> Frame:
    if not particles:
        return Lattice(values, time=time)
    padding = np.isnan(values).all(axis=1)  # as in a store
    return Particles((values[~padding] if padding.any() else values).astype(np.float64), time=time)


def leading_axes(
    source: InputFile, shape: tuple[int, ...], dtype: Any, named: int | None
) -> tuple[int, bool]:
    """How many leading axes count frames, and whether a frame is a list of positions."""
    options = source.options
    if dtype.names:
        raise InputError(f"its rows have the fields {', '.join(dtype.names)}; save them as CSV")
    narrow = len(shape) >= 2 and shape[-1] in (2, 3) and dtype.kind in "iuf"
    particles = narrow and options.for_particles
    ndim = 2 if particles else options.dimensions or named or len(shape)
    if not (particles or options.dimensions):
        if (
            narrow
            and shape[-2] > (3 if dtype.kind == "f" else 16)
            and (dtype.kind == "f" or not named)
        ):
            colour = ", or save it as an image if that axis is colour" * (shape[2:] == (3,))
            raise InputError(
                f"an array of shape {shape} may be positions or a narrow lattice; give --bins for "
                f"positions, or --dimensions {ndim} for a lattice{colour}"
            )
        if not named and len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 4:
            raise InputError(
                f"the last axis of shape {shape} may be colour or a third dimension; "
                "give --dimensions 3, or save it as an image"
            )
        if not named and 2 < ndim <= MAX_DIMENSIONS:
            source.warn(f"shape {shape} is taken as one lattice; for a stack, give --dimensions 2")
    elif (
        not (particles or named)
        and ndim == 2 < len(shape)
        and 8 < shape[-3] == shape[-2] > shape[-1]
    ):
        source.warn(
            f"shape {shape} makes frames of {shape[-2:]}; if its last axis is colour or time, save "
            "it as an image, or with that axis first"
        )
    if not 1 <= ndim <= min(len(shape), MAX_DIMENSIONS):
        raise InputError(
            f"cannot make frames of {ndim} dimensions from shape {shape}; see --dimensions"
        )
    check_claim(math.prod(shape[-ndim:]), "sites a frame")
    check_claim(math.prod(shape[:-ndim]), "frames", _MOST_FRAMES)
    return len(shape) - ndim, particles
