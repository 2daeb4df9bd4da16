"""NumPy and Zarr arrays. Nothing is ever unpickled."""

import math
import zipfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from cidflow.core.axes import STACK_DIMS
from cidflow.core.errors import InputError, unknown
from cidflow.measure.symbols import MAX_DIMENSIONS
from cidflow.readers.frames import Frame, Lattice, Particles, Source, check_claim
from cidflow.readers.lines import open_binary

_MOST_FRAMES = 10**8


def read_npy(source: Source) -> Iterator[Frame]:
    with open_binary(source.path) as file:
        yield from _read_stream(source, file)


def read_npz(source: Source) -> Iterator[Frame]:
    try:
        with zipfile.ZipFile(source.path) as archive:
            members = {
                m.filename[:-4]: m for m in archive.infolist() if m.filename.endswith(".npy")
            }
            member = members[_choose(list(members), source.options.key)]
            with archive.open(member) as file:
                yield from _read_stream(source, file)
    except zipfile.BadZipFile as error:
        raise InputError(f"this is no whole .npz file: {error}") from None


def read_zarr(source: Source) -> Iterator[Frame]:
    import zarr

    node: Any = zarr.open(source.path, mode="r")
    members: dict[str, Any] = {}
    if isinstance(node, zarr.Group):
        members = {name: a for name, a in node.members(max_depth=None) if isinstance(a, zarr.Array)}
        # Coordinates are no candidates.
        names = [name for name, a in members.items() if _dims(a) != [name.rpartition("/")[2]]]
        node = members[
            _choose(names if source.options.key is None else list(members), source.options.key)
        ]
    if node.dtype.hasobject and node.dtype.kind != "T":
        raise InputError("the array holds Python objects, which are never loaded")
    controls = [
        n.rpartition("/")[2] for n, a in members.items() if a.attrs.get("role") == "control"
    ]
    counted = (*STACK_DIMS, *controls, "t")
    counting = [axis for axis, dim in enumerate(_dims(node)) if dim in counted]
    axes = [*counting, *(axis for axis in range(node.ndim) if axis not in counting)]
    shape = tuple(node.shape[axis] for axis in axes)
    lead, particles = leading_axes(
        source, shape, node.dtype, node.ndim - len(counting) if counting else None
    )
    if node.nchunks_initialized < node.nchunks:
        source.warn(f"some chunks were never written, and read as {node.fill_value}")
    times = _times(node, members, axes[:lead])
    for index in np.ndindex(shape[:lead]):
        place = dict(zip(axes, index, strict=False))
        try:
            values = np.asarray(
                node[tuple(place.get(axis, slice(None)) for axis in range(node.ndim))]
            )
        except RuntimeError as error:
            raise InputError(f"a chunk cannot be decoded: {error}") from None
        if "_FillValue" in node.attrs and (values == node.attrs["_FillValue"]).any():
            raise InputError(f"the frame at {index} has values that were never written")
        time = math.nan if times is None else float(times[index])
        yield (
            Particles(values.astype(np.float64), time=time)
            if particles
            else Lattice(values, time=time)
        )


def _times(array: Any, members: dict[str, Any], frame_axes: list[int]) -> Any:
    """The coordinate of the frames' one axis, if that is time."""
    dims = _dims(array)
    if len(frame_axes) != 1 or not dims or dims[frame_axes[0]] not in ("time", "t"):
        return None
    coordinate = members.get(f"{array.path.rpartition('/')[0]}/{dims[frame_axes[0]]}".lstrip("/"))
    return coordinate[:] if coordinate is not None and coordinate.dtype.kind in "iuf" else None


def _dims(array: Any) -> list[str]:
    names = getattr(array.metadata, "dimension_names", None)
    return list(names or array.attrs.get("_ARRAY_DIMENSIONS", ()))


def _choose(names: list[str], key: str | None) -> str:
    if key is None and len(names) != 1:
        listed = ", ".join(names[:12])
        raise InputError(f"it holds {len(names)} arrays ({listed}); name one with --key")
    if key is not None and key not in names:
        raise InputError(unknown("array", key, names))
    return key or names[0]


def _read_stream(source: Source, file: IO[bytes]) -> Iterator[Frame]:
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
            yield Particles(block[index].astype(np.float64)) if particles else Lattice(block[index])


def leading_axes(
    source: Source, shape: tuple[int, ...], dtype: Any, named: int | None
) -> tuple[int, bool]:
    """How many leading axes count frames, and whether a frame is a list of positions."""
    options = source.options
    narrow = len(shape) >= 2 and shape[-1] in (2, 3) and dtype.kind in "iuf"
    particles = narrow and options.for_particles
    ndim = 2 if particles else options.dimensions or named or len(shape)
    if not (particles or options.dimensions or named):
        if len(shape) == 3 and shape[-1] in (3, 4) and min(shape[:2]) > 4:
            raise InputError(
                f"the last axis of shape {shape} may be colour or a third dimension; "
                "give --dimensions 3, or save it as an image"
            )
        if narrow and shape[-2] > (3 if dtype.kind == "f" else 16):
            raise InputError(
                f"an array of shape {shape} may be positions or a narrow lattice; "
                f"give --bins for positions, or --dimensions {len(shape)} for a lattice"
            )
        if 2 < ndim <= MAX_DIMENSIONS:
            source.warn(f"shape {shape} is taken as one lattice; for a stack, give --dimensions 2")
    if not 1 <= ndim <= min(len(shape), MAX_DIMENSIONS):
        raise InputError(
            f"cannot make frames of {ndim} dimensions from shape {shape}; see --dimensions"
        )
    check_claim(math.prod(shape[-ndim:]), "sites a frame")
    check_claim(math.prod(shape[:-ndim]), "frames", _MOST_FRAMES)
    return len(shape) - ndim, particles
