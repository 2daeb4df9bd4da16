"""What the array formats share: selecting an array in a file, and splitting it into frames."""

import fnmatch
import math
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.axes import STACK_DIMS
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.text import natural_key
from cidflow.core.typing import Array
from cidflow.measure.symbols import MAX_DIMENSIONS
from cidflow.readers.frames import Frame, InputFile, Lattice, Particles, check_header_count

TIME_DIMS = ("time", "t", "step", "timestep", "iteration", "sweep")
"""The names of dimensions that are taken as time, in lower case."""

_MAX_FRAMES = 10**8  # A header that claims more frames is taken as damaged.
_MAX_LISTED_ARRAYS = 12  # the number of names in an error message

# An array of two or three columns may be positions if it has more rows than this. Integers are more
# often a lattice, so they get the higher limit.
_MAX_UNAMBIGUOUS_FLOAT_ROWS = 3
_MAX_UNAMBIGUOUS_INTEGER_ROWS = 16


@dataclass(frozen=True)
class LabelledArray:
    """An array that is read one frame at a time, with the metadata from its file."""

    array: Any
    """Anything with NumPy's ``shape``, ``dtype``, ``ndim`` and indexing. It may be lazy."""
    dims: Sequence[str] = ()
    """The names of the axes, if the file has them."""
    counting: Collection[str] = ()
    """The names of dimensions that index frames, in addition to the usual ones."""
    times: Any = None
    """The coordinate of the time axis."""
    missing: Any = None
    """The fill value, which marks elements that were never written."""


class FrameLayout(NamedTuple):
    """How an array is split into frames."""

    leading_ndim: int
    """The number of leading axes that index frames."""
    is_particles: bool
    """Whether a frame is a list of positions, as opposed to a lattice."""


def select_arrays(source: InputFile, names: list[str], hidden: Collection[str] = ()) -> list[str]:
    """Return the names of the arrays to read, as the option ``key`` selects them from `names`.

    A key that is a pattern selects all matches, in natural order. No key is needed if the file has
    only one array. The arrays in `hidden` can be selected only by their exact names.
    """
    key = source.options.key
    if key is None and not names:
        raise InputError("it holds 0 arrays")
    if key is None and len(names) > 1:
        listed = ", ".join(names[:_MAX_LISTED_ARRAYS])
        if len(names) > _MAX_LISTED_ARRAYS:
            listed += ", ..."
        raise InputError(
            f"it holds {len(names)} arrays ({listed}); name one with --key, or one for each frame "
            "with a pattern such as 'step*'"
        )
    key = (key or names[0]).lstrip("/")
    if key in names or key in hidden:
        selected = [key]
    else:
        selected = sorted(fnmatch.filter(names, key), key=natural_key)
    if not selected:
        raise InputError(unknown_name_message("array", key, names))
    source.describe([key], [name for name in names if name not in selected])
    return selected


def array_frames(source: InputFile, labelled: LabelledArray) -> Iterator[Frame]:
    """Yield the frames of an array, reading one at a time.

    Axes whose names show that they index frames are treated as the leading ones, wherever they are.
    """
    array, dims = labelled.array, labelled.dims
    if array.dtype.hasobject and array.dtype.kind != "T":  # "T" is NumPy's variable-width text.
        raise InputError("the array holds Python objects, which are never loaded")

    frame_dims = (*STACK_DIMS, *labelled.counting, *TIME_DIMS)
    frame_axes = [axis for axis, dim in enumerate(dims) if dim.lower() in frame_dims]
    if len(frame_axes) >= array.ndim:  # A time series of scalars is one sequence, not many frames.
        frame_axes = []
    axes = [*frame_axes, *(axis for axis in range(array.ndim) if axis not in frame_axes)]
    shape = tuple(array.shape[axis] for axis in axes)
    frame_ndim = array.ndim - len(frame_axes) if frame_axes else None
    layout = frame_layout(source, shape, array.dtype, frame_ndim)

    times = None
    is_time_series = layout.leading_ndim == 1 and frame_axes and dims[axes[0]].lower() in TIME_DIMS
    if is_time_series and labelled.times is not None:
        coordinate = np.asarray(labelled.times)
        if coordinate.dtype.kind in "iuf" and coordinate.shape == shape[:1]:
            times = coordinate

    for index in np.ndindex(shape[: layout.leading_ndim]):
        index_by_axis = dict(zip(axes, index, strict=False))
        selection = tuple(index_by_axis.get(axis, slice(None)) for axis in range(array.ndim))
        values = np.asarray(array[selection])
        if labelled.missing is not None and (values == labelled.missing).any():
            raise InputError(f"the frame at {index} has values that were never written")
        time = math.nan if times is None else float(times[index])
        yield as_frame(values, layout.is_particles, time)


def as_frame(values: Array, particles: bool, time: float = math.nan) -> Frame:
    """Wrap `values` as a lattice or, if `particles` is true, as a list of positions.

    Positions that are entirely NaN are dropped, because a store pads its snapshots with such rows.
    """
    if not particles:
        return Lattice(values, time=time)
    is_padding = np.isnan(values).all(axis=1)
    if is_padding.any():
        values = values[~is_padding]
    return Particles(values.astype(np.float64), time=time)


def frame_layout(
    source: InputFile, shape: tuple[int, ...], dtype: Any, frame_ndim: int | None
) -> FrameLayout:
    """Decide how to split an array of this shape and type into frames.

    `frame_ndim` is the number of dimensions of one frame, if that is known, as it is when the axes
    have names. The user's options take precedence over it. With neither, the whole array is one
    frame. A shape that is ambiguous raises InputError.
    """
    options = source.options
    if dtype.names:
        raise InputError(f"its rows have the fields {', '.join(dtype.names)}; save them as CSV")

    is_particles = options.for_particles and _could_be_positions(shape, dtype)
    if is_particles:
        ndim = 2
    elif options.dimensions:
        ndim = options.dimensions
        if ndim == 2 and not frame_ndim:
            _warn_if_frames_look_transposed(source, shape)
    else:
        ndim = frame_ndim or len(shape)
        _check_unambiguous(source, shape, dtype, frame_ndim)

    if not 1 <= ndim <= min(len(shape), MAX_DIMENSIONS):
        raise InputError(
            f"cannot make frames of {ndim} dimensions from shape {shape}; see --dimensions"
        )
    check_header_count(math.prod(shape[-ndim:]), "sites a frame")
    check_header_count(math.prod(shape[:-ndim]), "frames", _MAX_FRAMES)
    return FrameLayout(leading_ndim=len(shape) - ndim, is_particles=is_particles)


def _could_be_positions(shape: tuple[int, ...], dtype: Any) -> bool:
    """Return whether the last axis could hold the two or three coordinates of a particle."""
    return len(shape) >= 2 and shape[-1] in (2, 3) and dtype.kind in "iuf"


def _check_unambiguous(
    source: InputFile, shape: tuple[int, ...], dtype: Any, frame_ndim: int | None
) -> None:
    """Raise or warn if an array that is taken as a lattice by default may be something else."""
    if _could_be_positions(shape, dtype):
        if dtype.kind == "f":
            is_ambiguous = shape[-2] > _MAX_UNAMBIGUOUS_FLOAT_ROWS
        else:
            is_ambiguous = shape[-2] > _MAX_UNAMBIGUOUS_INTEGER_ROWS and not frame_ndim
        if is_ambiguous:
            message = (
                f"an array of shape {shape} may be positions or a narrow lattice; give --bins for "
                f"positions, or --dimensions {frame_ndim or len(shape)} for a lattice"
            )
            if shape[2:] == (3,):
                message += ", or save it as an image if that axis is colour"
            raise InputError(message)
    if frame_ndim:
        return
    if len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 4:  # like an RGB(A) picture
        raise InputError(
            f"the last axis of shape {shape} may be colour or a third dimension; "
            "give --dimensions 3, or save it as an image"
        )
    if 2 < len(shape) <= MAX_DIMENSIONS:
        source.warn(f"shape {shape} is taken as one lattice; for a stack, give --dimensions 2")


def _warn_if_frames_look_transposed(source: InputFile, shape: tuple[int, ...]) -> None:
    """Warn about a shape such as (64, 64, 10), whose last axis is unlikely to be a frame's side."""
    if len(shape) > 2 and shape[-3] == shape[-2] and shape[-2] > max(8, shape[-1]):
        source.warn(
            f"shape {shape} makes frames of {shape[-2:]}; if its last axis is colour or time, save "
            "it as an image, or with that axis first"
        )
