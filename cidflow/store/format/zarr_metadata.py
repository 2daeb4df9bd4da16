"""The Zarr metadata and coordinate arrays that let other programs read a store.

cidflow itself reads only the manifest and the chunks. Every file of this module is derived from
the manifest, and so can be written again at any time.
"""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cidflow.core.filesystem import read_json, write_if_changed, write_json
from cidflow.store.format.chunks import COMPRESSION_LEVEL, COMPRESSOR, Chunks, fill_value
from cidflow.store.format.coordinates import (
    DONE_ATTRS,
    Coordinate,
    result_coordinates,
    snapshot_coordinates,
)
from cidflow.store.format.layout import driver_folder, result_chunks, snapshot_chunks
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL

_METADATA_KEY = re.compile(r"(results|snapshots)(/[^./\0][^/\0]*){1,2}/(zarr\.json|c\.0)")
"""The files that an extension adds to the Zarr hierarchy: metadata and coordinates."""


@contextlib.contextmanager
def updating_metadata(root: Path, manifest: Manifest, previous: Manifest) -> Iterator[None]:
    """Write the metadata of `manifest`, which the body of the ``with`` block must then commit.

    The files that `manifest` adds, and those that only the `previous` manifest has, are first
    listed in a journal. So whichever manifest is in force after a kill, the next call can delete
    the files of the other.
    """
    files = metadata_files(root, manifest)
    journal = driver_folder(root) / "extending.json"
    journaled = read_json(journal) or []
    _delete_metadata(root, set(journaled) - set(files))

    added = [key for key in files if not (root / key).exists()]
    obsolete = _obsolete_keys(manifest, previous)
    if added or obsolete:
        write_json(journal, [*added, *sorted(obsolete), *journaled])
    for key, data in files.items():
        write_if_changed(root / key, data)
    yield
    _delete_metadata(root, obsolete - set(files))
    journal.unlink(missing_ok=True)


def damaged_metadata(root: Path, manifest: Manifest) -> Iterator[tuple[Path, str]]:
    """Yield the path and the problem of each metadata file that other programs could not read."""
    for key, expected in metadata_files(root, manifest).items():
        path = root / key
        if key.startswith(("checkpoints/", "sources/")):
            continue
        if not path.exists():
            yield path, "missing"
        elif key.endswith(".json"):
            # Versions of Zarr word the same metadata differently, so any valid JSON passes.
            if not read_json(path):
                yield path, "corrupt"
        elif path.read_bytes() != expected:
            yield path, "corrupt"


def metadata_files(root: Path, manifest: Manifest) -> dict[str, bytes]:
    """Return the content of every metadata and coordinate file, by its path relative to `root`.

    Zarr builds the hierarchy in memory. The root's ``zarr.json`` is the manifest, and is left out.
    The keys are sorted, which puts a coordinate's chunk before its metadata.
    """
    import zarr

    files: dict[str, Any] = {}
    top = zarr.create_group(zarr.storage.MemoryStore(files))
    _add_results(top.create_group("results"), root, manifest)
    snapshots = top.create_group("snapshots")
    for label, model in manifest.models.items():
        if model != REMOVED_MODEL:
            _add_snapshots(snapshots, root, manifest, label)

    # These folders hold plain files. Zarr warns of those in a group, but never looks in an array.
    plain_folders = ["checkpoints", "driver"]
    if any(model.settings for model in manifest.models.values()):  # a program, or files
        plain_folders.append("sources")
    for name in plain_folders:
        top.create_array(name, shape=(0,), chunks=(1,), dtype="int8", dimension_names=["none"])

    del files["zarr.json"]
    return {key: files[key].to_bytes() for key in sorted(files)}


def _obsolete_keys(manifest: Manifest, previous: Manifest) -> set[str]:
    """Return the files of the coordinates and variables that only the `previous` manifest has."""
    # A model that is replaced may have been the only one with a parameter of some name.
    names = result_coordinates(previous).keys() - result_coordinates(manifest).keys()
    names |= previous.variables.keys() - manifest.variables.keys()
    return {f"results/{name}/{file}" for name in names for file in ("c.0", "zarr.json")}


def _delete_metadata(root: Path, keys: set[str]) -> None:
    """Delete metadata files, and the folders that this empties. Any other key is ignored."""
    for key in sorted(keys):
        if _METADATA_KEY.fullmatch(key):
            (root / key).unlink(missing_ok=True)
            with contextlib.suppress(OSError):
                os.removedirs((root / key).parent)


def _add_results(group: Any, root: Path, manifest: Manifest) -> None:
    """Add the coordinates and the variables of the results to their Zarr group."""
    coordinates = result_coordinates(manifest)
    _add_coordinates(group, coordinates)
    parameter_names = " ".join(name for name in coordinates if name not in manifest.dims)
    for name, attrs in {**manifest.variables, "done": DONE_ATTRS}.items():
        _add_array(
            group,
            result_chunks(root, name),
            dims=manifest.dims,
            shape=manifest.shape,
            attrs={**attrs, "coordinates": parameter_names},
        )


def _add_snapshots(parent: Any, root: Path, manifest: Manifest, label: str) -> None:
    """Add the group of one model's snapshots to the Zarr group of all snapshots."""
    model = manifest.models[label]
    group = parent.create_group(label, attributes={"kind": model.kind, **model.parameters})
    _add_coordinates(group, snapshot_coordinates(manifest, label))
    for name, field in model.fields.items():
        attrs = dict(field.attrs)
        if "int" in field.dtype:  # With this, plain xarray shows an unwritten snapshot as NaN.
            attrs["_FillValue"] = fill_value(field.dtype)
        _add_array(
            group,
            snapshot_chunks(root, label, name, field),
            dims=(*manifest.dims[1:], *field.dims),
            shape=(*model.axes.shape, *model.shape_of(name)),
            attrs=attrs,
        )


def _add_coordinates(group: Any, coordinates: dict[str, Coordinate]) -> None:
    """Add each coordinate to a Zarr group, with its values in one uncompressed chunk."""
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
    group: Any,
    chunks: Chunks,
    *,
    dims: tuple[str, ...],
    shape: tuple[int, ...],
    attrs: dict[str, Any],
) -> None:
    """Add to a Zarr group the metadata of an array whose data are written through `chunks`."""
    from zarr.codecs import BloscCodec, Crc32cCodec

    blosc: dict[str, Any] = {
        "cname": COMPRESSOR,
        "clevel": COMPRESSION_LEVEL,
        "shuffle": "bitshuffle",
    }
    group.create_array(
        chunks.folder.name,
        shape=shape,
        chunks=chunks.shape,
        dtype=chunks.dtype,
        fill_value=fill_value(chunks.dtype),
        compressors=[BloscCodec(**blosc), Crc32cCodec()],
        # A folder for each index would triple the number of inodes, which clusters ration.
        chunk_key_encoding={"name": "default", "separator": "."},
        dimension_names=dims,
        attributes=attrs,
    )
