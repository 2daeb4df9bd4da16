"""Opening the netCDF and Zarr files that ``cidflow export`` writes, and tracking their origin.

The *origin* of a Dataset is the part of the manifest that describes the sweep it came from. An
exported file holds the origin as JSON attributes. An open Dataset holds it in its ``encoding``
instead: as attributes, it would make the Datasets of two stores with the same values differ, by
the order of their extensions or by their software versions.
"""

import contextlib
import io
import json
from pathlib import Path
from typing import Any

import xarray as xr

from cidflow.core.errors import InputError
from cidflow.core.filesystem import read_json
from cidflow.core.zarr_codecs import refuse_pickle
from cidflow.store.format.location import RemoteLocation, StoreLocation
from cidflow.store.format.manifest import Manifest

_ENCODING_KEY = "cidflow"
_ORIGIN_ATTRIBUTES = ("sweep", "layout", "versions")
_NETCDF_SIGNATURES = (b"CDF", b"\x89HDF")


def with_origin(dataset: xr.Dataset, attributes: dict[str, Any]) -> xr.Dataset:
    """Attach an origin to the Dataset and to each of its variables, in place, and return it.

    `attributes` are those of the root of a store.
    """
    origin = {key: attributes[key] for key in _ORIGIN_ATTRIBUTES}
    for holder in (dataset, *dataset.data_vars.values()):
        holder.encoding[_ENCODING_KEY] = origin
    return dataset


def manifest_of(dataset: xr.Dataset) -> Manifest | None:
    """Return the manifest of the store that a Dataset came from, or None if it has no origin."""
    origin = _origin_of(dataset)
    return Manifest.from_attributes(origin) if origin else None


def for_export(dataset: xr.Dataset) -> xr.Dataset:
    """Return the Dataset with its origin moved from the encoding into JSON attributes."""
    attrs = {key: json.dumps(value) for key, value in _origin_of(dataset).items()}
    dataset = dataset.assign_attrs(attrs)
    for variable in dataset.variables.values():
        variable.encoding.pop(_ENCODING_KEY, None)
    return dataset


def open_export(location: StoreLocation, variable: str) -> xr.Dataset | None:
    """Open an export lazily, or return None if the location holds none, as when it is a store.

    `variable` is "cid" for results or "grid" for snapshots. A file without it raises InputError.
    """
    dataset = _open_dataset(location)
    if dataset is None:
        return None
    if variable not in dataset or "done" not in dataset.variables:
        expected = "snapshots" if variable == "grid" else "a sweep's results"
        raise InputError(f"{location} is not a cidflow store, nor an export of {expected}")
    # Give the coordinates the types that they have when a store is opened.
    for name, values in dataset.coords.items():
        is_text = values.dtype.kind in "UT"
        dataset.coords[name] = values.astype(object).compute() if is_text else values.compute()
    dataset = dataset.drop_encoding()
    with contextlib.suppress(KeyError, TypeError, ValueError):  # Earlier releases wrote no origin.
        origin = {key: json.loads(dataset.attrs[key]) for key in _ORIGIN_ATTRIBUTES}
        dataset.attrs = {key: value for key, value in dataset.attrs.items() if key not in origin}
        return with_origin(dataset, origin)
    return dataset


def _origin_of(dataset: xr.Dataset) -> dict[str, Any]:
    """Return the origin that the Dataset or any of its variables has kept, or an empty dict."""
    for holder in (dataset, *dataset.data_vars.values()):
        if _ENCODING_KEY in holder.encoding:
            return holder.encoding[_ENCODING_KEY]
    return {}


def _open_dataset(location: StoreLocation) -> xr.Dataset | None:
    """Open a netCDF file, or a Zarr group that is no part of a store. Otherwise return None."""
    if isinstance(location, RemoteLocation) and location.is_in_pack:
        return None
    try:
        netcdf = _netcdf_source(location)
        metadata = read_json(location / "zarr.json") if netcdf is None else None
    except OSError:  # The caller goes on to read the location as a store, which reports the error.
        return None
    if netcdf is not None:
        try:
            return xr.open_dataset(netcdf, chunks={}, decode_timedelta=False)
        except (ImportError, OSError, ValueError) as error:
            raise InputError(f"{location} cannot be read: {error}") from None
    if not isinstance(metadata, dict) or metadata.get("node_type") != "group":
        return None
    if "cidflow_format" in metadata.get("attributes", {}) or _is_inside_store(location):
        return None
    try:
        return _open_zarr(location, consolidated=bool(metadata.get("consolidated_metadata")))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{location} cannot be read: {error}") from None


def _open_zarr(location: StoreLocation, *, consolidated: bool) -> xr.Dataset:
    """Open a Zarr group, unless one of its arrays uses the pickle codec."""
    import zarr

    source = location if isinstance(location, Path) else str(location)
    group = zarr.open_group(source, mode="r", zarr_format=3, use_consolidated=consolidated)
    # With cached members, xarray reads the very arrays that are checked here, and does not fetch
    # their metadata a second time.
    store = xr.backends.ZarrStore(group, mode="r", cache_members=True)
    for member in store.members.values():
        refuse_pickle(member.metadata.to_dict())
    return xr.open_dataset(store, engine="store", chunks={}, decode_timedelta=False)


def _is_inside_store(location: StoreLocation) -> bool:
    """Return whether a folder is a group of a store.

    Such a group must not pass for an export: it is unsorted, and would show lost chunks as NaN.
    """
    if not isinstance(location, Path):
        return False
    parents = location.parents[:2]
    return any("cidflow_format" in str(read_json(parent / "zarr.json")) for parent in parents)


def _netcdf_source(location: StoreLocation) -> Any:
    """Return a path or a file object for xarray if the location is a netCDF file, or else None.

    A file at a URL is recognised by its name, and is fetched whole.
    """
    if isinstance(location, Path):
        if not location.is_file():
            return None
        with location.open("rb") as file:
            return location if file.read(4).startswith(_NETCDF_SIGNATURES) else None
    if not location.name.lower().partition("?")[0].endswith(".nc"):
        return None
    return io.BytesIO(location.read_bytes())
