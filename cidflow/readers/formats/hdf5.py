"""Arrays in HDF5 files."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

from cidflow.readers.arrays import Labelled, choose, frames_of
from cidflow.readers.compression import import_optional, plain_copy
from cidflow.readers.frames import Format, Frame, InputFile

_MARK = b"\x89HDF\r\n\x1a\n"


def matches(source: InputFile) -> bool:
    return any(source.start.startswith(_MARK, offset) for offset in (0, 512, 1024, 2048))


def open_file(source: InputFile) -> Any:
    h5py = import_optional("h5py")
    try:
        return h5py.File(source.path, "r")
    except OSError:  # Cluster disks often have no locks, and a running simulation holds one.
        return h5py.File(source.path, "r", locking=False)


def holds(source: InputFile, test: Callable[[Any], bool]) -> bool:
    """Look into an HDF5 file, to tell which convention it follows."""
    with plain_copy(source.path) as path, open_file(dataclasses.replace(source, path=path)) as file:
        return test(file)


def datasets_in(file: Any) -> dict[str, Any]:
    """Those with at least one axis. Links to other files are not followed."""
    found: dict[str, Any] = {}
    file.visititems(
        lambda name, item: found.update({name: item} if getattr(item, "shape", ()) else {})
    )
    return found


def text_of(value: Any) -> str:
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def read(source: InputFile) -> Iterator[Frame]:
    with open_file(source) as file:
        datasets = datasets_in(file)
        for name in choose(
            source, [name for name, d in datasets.items() if not d.is_scale], datasets
        ):
            dataset = datasets[name]
            if dataset.id.get_storage_size() == 0 and not dataset.is_virtual:
                source.warn(f"{name} was never written, and reads as {dataset.fillvalue}")
            scales = [dim[0] if len(dim) else None for dim in dataset.dims]
            dims = [
                dim.label or ("" if scale is None else scale.name.rpartition("/")[2])
                for dim, scale in zip(dataset.dims, scales, strict=True)
            ]
            times = next((s for d, s in zip(dims, scales, strict=True) if d in ("time", "t")), None)
            own = dataset.attrs.get("time", dataset.parent.attrs.get("time"))
            for frame in frames_of(source, Labelled(dataset, dims, times=times)):
                timed = getattr(own, "ndim", 1) == 0 and own.dtype.kind in "iuf"
                yield dataclasses.replace(frame, time=float(own)) if timed else frame


FORMAT = Format("hdf5", read, matches, (".h5", ".hdf5"), ("key",))
