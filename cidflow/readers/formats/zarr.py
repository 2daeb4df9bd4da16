"""Zarr arrays, and groups of them such as xarray writes, in version 2 or 3 of the format.

A Zarr store is a folder of metadata files and compressed chunks. In a group, --key chooses an
array by its path. Dimensions such as ``time`` count frames, and so do those whose coordinate has
the attribute ``role = "control"``. The times come from an array named ``time`` or ``t`` in the same
group. Arrays whose codecs would unpickle data are refused.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError
from cidflow.core.zarr_codecs import refuse_pickle
from cidflow.readers.arrays import LabelledArray, array_frames, select_arrays
from cidflow.readers.frames import Format, Frame, InputFile

_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
_TIME_NAMES = ("time", "t")


def is_zarr(path: Path) -> bool:
    """Return whether a path is the folder of a Zarr array or group."""
    return any((path / name).exists() for name in _METADATA_FILES)


def matches(source: InputFile) -> bool:
    """Return whether the input is the folder of a Zarr array or group."""
    return is_zarr(source.path)


def read(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of an array, or of the chosen arrays of a group."""
    import zarr

    root: Any = zarr.open(source.path, mode="r")
    members: dict[str, Any] = {}  # All arrays of a group, by path.
    if isinstance(root, zarr.Group):
        for path, node in root.members(max_depth=None):
            if isinstance(node, zarr.Array):
                members[path] = node
        # A coordinate, which is named after its only dimension, is read only if --key names it.
        data_paths = [
            path for path, array in members.items() if _dimension_names(array) != [_basename(path)]
        ]
        arrays = [members[path] for path in select_arrays(source, data_paths, hidden=members)]
    else:
        arrays = [root]
        if source.options.key is not None:
            source.warn("--key has no effect, as this is one array")

    time_arrays = [array for path, array in members.items() if _basename(path) in _TIME_NAMES]
    for array in arrays + time_arrays:
        refuse_pickle(array.metadata.to_dict())
    controls = [
        _basename(path) for path, array in members.items() if array.attrs.get("role") == "control"
    ]
    for array in arrays:
        labelled = LabelledArray(
            array,
            dims=_dimension_names(array),
            counting=controls,
            times=_read_times(array, members),
            missing=array.attrs.get("_FillValue"),
        )
        try:
            for index, frame in enumerate(array_frames(source, labelled)):
                # Chunks are counted only once `array_frames` has accepted the array's shape.
                if index == 0 and array.nchunks_initialized < array.nchunks:
                    source.warn(f"some chunks were never written, and read as {array.fill_value}")
                yield frame
        except RuntimeError as error:
            raise InputError(f"a chunk cannot be decoded: {error}") from None


def _basename(path: str) -> str:
    return path.rpartition("/")[2]


def _dimension_names(array: Any) -> list[str]:
    """Return the names of an array's axes, from version 3 metadata or from xarray's attribute."""
    names = getattr(array.metadata, "dimension_names", None)
    if not names:
        names = array.attrs.get("_ARRAY_DIMENSIONS", ())
    return [name or "" for name in names]


def _read_times(array: Any, members: dict[str, Any]) -> Any:
    """Return the values of the time coordinate in an array's group, or None if it has none."""
    group_path = array.path.rpartition("/")[0]
    for name in _TIME_NAMES:
        path = f"{group_path}/{name}".lstrip("/")
        if path in members:
            return members[path][:]
    return None


FORMAT = Format(name="zarr", read=read, matches=matches, takes=("key",))
