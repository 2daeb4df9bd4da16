"""The labelled coordinates of results and snapshots, in stored order, from the manifest.

Where everything lies in a store, and the Zarr metadata that lets other programs read it.
"""

import contextlib
import math
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np

from cidflow.core.axes import Axes, Control, control_attrs
from cidflow.core.filesystem import read_json, write_if_changed, write_json
from cidflow.core.jit import Array
from cidflow.models.fields import Field
from cidflow.store.format.chunks import COMPRESSOR, LEVEL, Chunks, fill_value
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL

Coordinate = tuple[str, Array, dict[str, Any]]
"""The dimension, the values and the attributes, as xarray takes them."""


def result_coordinates(manifest: Manifest) -> dict[str, Coordinate]:
    models = manifest.models.values()
    units = {model.time_unit for model in models} - {""}
    coordinates: dict[str, Coordinate] = {
        "model": ("model", np.array(list(manifest.models), object), {"long_name": "model"}),
        **_sweep_axes(manifest.control, manifest.axes, " or ".join(sorted(units))),
    }
    tables = [
        {
            "kind": model.kind,
            "sites": math.prod(model.fields["grid"].shape) if model.fields else None,
            **model.parameters,
            **({"quantization": model.form.quantization} if model.form else {}),
        }
        for model in models
    ]
    for name in dict.fromkeys(name for table in tables for name in table):
        values = _column([table.get(name) for table in tables])
        coordinates[name] = ("model", values, {"long_name": name})
    return coordinates


def snapshot_coordinates(manifest: Manifest, label: str) -> dict[str, Coordinate]:
    model = manifest.models[label]
    return _sweep_axes(manifest.control, model.axes, model.time_unit)


def _sweep_axes(control: Control, axes: Axes, time_unit: str) -> dict[str, Coordinate]:
    return {
        control.name: (control.name, np.array(axes.controls, np.float64), control_attrs(control)),
        "time": (
            "time",
            np.array(axes.times, np.float64),
            {"long_name": "time", **({"units": time_unit} if time_unit else {})},
        ),
        "seed": ("seed", np.array(axes.seeds, np.int64), {"long_name": "seed"}),
    }


def _column(values: list[Any]) -> Array:
    """One parameter of every model. A model that lacks it has NaN, or "" among strings."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values], object)
    column = np.array(values)
    return column.astype(np.float64) if column.dtype == object else column


_Place = TypeVar("_Place", bound=StoreLocation)

RESULT_CHUNK = (1, 32, 64, 8)
DONE_ATTRS = {"long_name": "computed"}
_METADATA_KEY = re.compile(r"(results|snapshots)(/[^./\0][^/\0]*){1,2}/(zarr\.json|c\.0)")
"""The files that an extension adds to the Zarr hierarchy: metadata and coordinates."""


def result_chunks(root: StoreLocation, variable: str) -> Chunks:
    dtype = "bool" if variable == "done" else "float64"
    return Chunks(root / "results" / variable, RESULT_CHUNK, dtype)


def snapshot_chunks(root: StoreLocation, label: str, name: str, field: Field) -> Chunks:
    """A chunk is one snapshot, so no two tasks ever write different data to one file."""
    return Chunks(root / "snapshots" / label / name, (1, 1, 1, *field.shape), field.dtype)


def snapshot_folder(root: Path, label: str) -> Path:
    return root / "snapshots" / label


def checkpoint_folder(root: Path, label: str, value: float, seed: int) -> Path:
    return root / "checkpoints" / label / run_name(value, seed)


def run_name(value: float, seed: int) -> str:
    return f"{value!r}_{seed}"


def source_folder(root: Path, label: str) -> Path:
    """What a program or a tree of files has left: unlike checkpoints, it cannot be made again."""
    return root / "sources" / label


def schema_folder(source: Path) -> Path:
    return source / "form"


def file_index_path(source: Path) -> Path:
    return source / "files.json"


def model_folders(root: Path, label: str) -> list[Path]:
    """In an order for deleting: each of the first two vouches for snapshots."""
    return [root / kind / label for kind in ("checkpoints", "sources", "snapshots")]


def driver_folder(root: _Place) -> _Place:
    return cast(_Place, root / "driver")


@contextlib.contextmanager
def laying_out(root: Path, manifest: Manifest, before: Manifest) -> Iterator[None]:
    """Bring all metadata and coordinates into line with `manifest`, which is committed inside.

    The files that it adds, and those that only the manifest `before` it has, are noted first. So
    whichever is in force after a kill, the other's can be cleared away.
    """
    files, note = skeleton(root, manifest), driver_folder(root) / "extending.json"
    _clear(root, set(read_json(note) or ()) - set(files))
    # A model that is replaced may take the only parameter of some name with it.
    gone = set(result_coordinates(before)) - set(result_coordinates(manifest))
    gone |= before.variables.keys() - manifest.variables.keys()
    stale = {f"results/{name}/{file}" for name in gone for file in ("c.0", "zarr.json")}
    if changing := [key for key in files if not (root / key).exists()] + sorted(stale):
        write_json(note, [*changing, *(read_json(note) or ())])
    for key, data in files.items():
        write_if_changed(root / key, data)
    yield
    _clear(root, stale - set(files))
    note.unlink(missing_ok=True)


def _clear(root: Path, keys: set[str]) -> None:
    for key in sorted(keys):
        if _METADATA_KEY.fullmatch(key):
            (root / key).unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                os.removedirs((root / key).parent)


def damaged_metadata(root: Path, manifest: Manifest) -> Iterator[tuple[Path, str]]:
    """The files of `laying_out` that other programs could not read, and why."""
    for key, expected in skeleton(root, manifest).items():
        if key.startswith(("checkpoints/", "sources/")):
            continue
        if not (root / key).exists():
            yield root / key, "missing"
        # Versions of Zarr word the same metadata differently.
        elif not (
            read_json(root / key)
            if key.endswith(".json")
            else (root / key).read_bytes() == expected
        ):
            yield root / key, "corrupt"


def skeleton(root: Path, manifest: Manifest) -> dict[str, bytes]:
    """Have Zarr build the hierarchy in memory, and return all its files but the root's."""
    import zarr

    files: dict[str, Any] = {}
    top = zarr.create_group(zarr.storage.MemoryStore(files))

    results = top.create_group("results")
    coordinates = result_coordinates(manifest)
    _add_coordinates(results, coordinates)
    parameters = " ".join(name for name in coordinates if name not in manifest.dims)
    for name, attrs in {**manifest.variables, "done": DONE_ATTRS}.items():
        attrs = {**attrs, "coordinates": parameters}
        _add_array(results, result_chunks(root, name), manifest.dims, manifest.shape, attrs)

    snapshots = top.create_group("snapshots")
    for label, model in manifest.models.items():
        if model == REMOVED_MODEL:
            continue
        group = snapshots.create_group(label, attributes={"kind": model.kind, **model.parameters})
        _add_coordinates(group, snapshot_coordinates(manifest, label))
        for name, field in model.fields.items():
            # With a _FillValue, plain xarray shows an unwritten snapshot as NaN.
            mask = {"_FillValue": fill_value(field.dtype)} if "int" in field.dtype else {}
            dims, shape = (
                (*manifest.dims[1:], *field.dims),
                (*model.axes.shape, *model.shape_of(name)),
            )
            chunks = snapshot_chunks(root, label, name, field)
            _add_array(group, chunks, dims, shape, {**field.attrs, **mask})

    # These folders hold plain files. Zarr warns of those in a group, but never looks in an array.
    outside = any(model.settings for model in manifest.models.values())
    for name in ("checkpoints", "driver", *["sources"] * outside):
        top.create_array(name, shape=(0,), chunks=(1,), dtype="int8", dimension_names=["none"])

    del files["zarr.json"]
    return {key: files[key].to_bytes() for key in sorted(files)}  # chunks before their metadata


def _add_coordinates(group: Any, coordinates: dict[str, Coordinate]) -> None:
    from zarr.codecs import Crc32cCodec

    for name, (dim, values, attrs) in coordinates.items():
        array = group.create_array(
            name,
            shape=values.shape,
            chunks=(max(len(values), 1),),
            dtype=str if values.dtype == object else values.dtype,
            compressors=Crc32cCodec(),
            chunk_key_encoding={"name": "default", "separator": "."},
            dimension_names=[dim],
            attributes=attrs,
            config={"write_empty_chunks": True},
        )
        array[:] = values


def _add_array(
    group: Any, chunks: Chunks, dims: tuple[str, ...], shape: tuple[int, ...], attrs: dict[str, Any]
) -> None:
    from zarr.codecs import BloscCodec, Crc32cCodec

    settings: dict[str, Any] = {"cname": COMPRESSOR, "clevel": LEVEL, "shuffle": "bitshuffle"}
    group.create_array(
        chunks.folder.name,
        shape=shape,
        chunks=chunks.shape,
        dtype=chunks.dtype,
        fill_value=fill_value(chunks.dtype),
        compressors=[BloscCodec(**settings), Crc32cCodec()],
        # A folder an index would triple the inodes, which clusters ration.
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dims,
        attributes=attrs,
    )
