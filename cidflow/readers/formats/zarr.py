"""Zarr arrays, and groups of them as xarray writes."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cidflow.core.errors import InputError
from cidflow.core.zarr_codecs import refuse_pickle
from cidflow.readers.arrays import Labelled, choose, frames_of
from cidflow.readers.frames import Format, Frame, InputFile

_TIMES = ("time", "t")


def is_zarr(path: Path) -> bool:
    return any((path / name).exists() for name in ("zarr.json", ".zarray", ".zgroup"))


def read(source: InputFile) -> Iterator[Frame]:
    import zarr

    node: Any = zarr.open(source.path, mode="r")
    members: dict[str, Any] = {}
    if isinstance(node, zarr.Group):
        members = {name: a for name, a in node.members(max_depth=None) if isinstance(a, zarr.Array)}
        names = [name for name, a in members.items() if _dims(a) != [name.rpartition("/")[2]]]
        arrays = [members[name] for name in choose(source, names, members)]  # and no coordinates
    else:
        arrays = [node]
        if source.options.key is not None:
            source.warn("--key has no effect, as this is one array")
    for array in (*arrays, *(a for n, a in members.items() if n.rpartition("/")[2] in _TIMES)):
        refuse_pickle(array.metadata.to_dict())
    controls = [
        n.rpartition("/")[2] for n, a in members.items() if a.attrs.get("role") == "control"
    ]
    for array in arrays:
        beside = (f"{array.path.rpartition('/')[0]}/{dim}".lstrip("/") for dim in _TIMES)
        times = next((members[name][:] for name in beside if name in members), None)
        labelled = Labelled(array, _dims(array), controls, times, array.attrs.get("_FillValue"))
        try:
            for number, frame in enumerate(frames_of(source, labelled)):
                if not number and array.nchunks_initialized < array.nchunks:
                    source.warn(f"some chunks were never written, and read as {array.fill_value}")
                yield frame
        except RuntimeError as error:
            raise InputError(f"a chunk cannot be decoded: {error}") from None


def _dims(array: Any) -> list[str]:
    names = getattr(array.metadata, "dimension_names", None)
    return [name or "" for name in names or array.attrs.get("_ARRAY_DIMENSIONS", ())]


FORMAT = Format("zarr", read, lambda source: is_zarr(source.path), takes=("key",))
