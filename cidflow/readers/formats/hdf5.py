"""Arrays in HDF5 files, and the helpers that the formats built on HDF5 share.

An HDF5 file is a tree of groups and datasets. --key chooses one dataset, or several by a pattern.
The axes are named by their labels or their dimension scales. Times come from a scalar attribute
``time`` on the dataset or its group, or else from the scale of an axis named ``time`` or ``t``.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from cidflow.readers.arrays import LabelledArray, array_frames, select_arrays
from cidflow.readers.compression import import_optional, uncompressed_path
from cidflow.readers.frames import Format, Frame, InputFile

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_SIGNATURE_OFFSETS = (0, 512, 1024, 2048)  # bytes; a user block may precede the signature
_TIME_DIMS = ("time", "t")


def matches(source: InputFile) -> bool:
    """Return whether the file has HDF5's signature."""
    return any(source.start.startswith(_SIGNATURE, offset) for offset in _SIGNATURE_OFFSETS)


def read(source: InputFile) -> Iterator[Frame]:
    """Yield the frames of the chosen datasets."""
    with open_file(source) as file:
        datasets = find_datasets(file)
        # A dimension scale is read only if --key names it.
        data_names = [name for name, dataset in datasets.items() if not dataset.is_scale]
        for name in select_arrays(source, data_names, hidden=datasets):
            dataset = datasets[name]
            if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:
                source.warn(f"{name} was never written, and reads as {dataset.fillvalue}")
            labelled = _with_axis_labels(dataset)
            time = _time_attribute(dataset)
            for frame in array_frames(source, labelled):
                yield frame if time is None else dataclasses.replace(frame, time=time)


def open_file(source: InputFile) -> Any:
    """Open an uncompressed HDF5 file for reading, without a lock if none can be had."""
    h5py = import_optional("h5py")
    try:
        return h5py.File(source.path, "r")
    except OSError:  # Cluster file systems often lack locks, and a running simulation holds one.
        return h5py.File(source.path, "r", locking=False)


def satisfies(source: InputFile, predicate: Callable[[Any], bool]) -> bool:
    """Apply `predicate` to the open HDF5 file, to detect a convention. It may be compressed."""
    with (
        uncompressed_path(source.path) as path,
        open_file(dataclasses.replace(source, path=path)) as file,
    ):
        return predicate(file)


def find_datasets(file: Any) -> dict[str, Any]:
    """Return the datasets that have at least one axis, by path, ignoring links to other files."""
    datasets: dict[str, Any] = {}

    def visit(path: str, node: Any) -> None:
        if getattr(node, "shape", ()):
            datasets[path] = node

    file.visititems(visit)
    return datasets


def decode_attribute(value: Any) -> str:
    """Return an attribute as a string, whether it was stored as bytes or as text."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _with_axis_labels(dataset: Any) -> LabelledArray:
    """Return a dataset together with the names of its axes and the scale of its time axis."""
    names = []
    time_scales = []
    for dim in dataset.dims:
        scale = dim[0] if len(dim) else None
        name = dim.label or ""
        if not name and scale is not None:
            name = scale.name.rpartition("/")[2]
        names.append(name)
        if name in _TIME_DIMS:
            time_scales.append(scale)
    return LabelledArray(dataset, dims=names, times=time_scales[0] if time_scales else None)


def _time_attribute(dataset: Any) -> float | None:
    """Return the attribute "time" of a dataset or its group, if that is a single number."""
    time = dataset.attrs.get("time", dataset.parent.attrs.get("time"))
    if getattr(time, "ndim", None) == 0 and time.dtype.kind in "iuf":
        return float(time)
    return None


FORMAT = Format(name="hdf5", read=read, matches=matches, suffixes=(".h5", ".hdf5"), takes=("key",))
