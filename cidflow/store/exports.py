"""The netCDF and Zarr files that `export` writes: what they say of their sweep, and reading them.

An open Dataset holds the same in its ``encoding``. As attributes it would make two stores with
the same values differ, by the order of their extensions or by their versions.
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

_ORIGIN = "cidflow"
_CARRIED = ("sweep", "layout", "versions")
_NETCDF_MARKS = (b"CDF", b"\x89HDF")


def with_origin(dataset: xr.Dataset, attributes: dict[str, Any]) -> xr.Dataset:
    """`attributes` are those of a store's root."""
    origin = {key: attributes[key] for key in _CARRIED}
    for holder in (dataset, *dataset.data_vars.values()):
        holder.encoding[_ORIGIN] = origin
    return dataset


def manifest_of(dataset: xr.Dataset) -> Manifest | None:
    """That of the store which the Dataset came from, if it still knows."""
    return (origin := _origin(dataset)) and Manifest.from_attributes(origin)


def for_export(dataset: xr.Dataset) -> xr.Dataset:
    """With its origin as attributes, in JSON."""
    origin = {key: json.dumps(value) for key, value in (_origin(dataset) or {}).items()}
    dataset = dataset.assign_attrs(origin)
    for variable in dataset.variables.values():
        variable.encoding.pop(_ORIGIN, None)
    return dataset


def open_export(place: StoreLocation, variable: str) -> xr.Dataset | None:
    """The export at this place, lazily; None if there is none. It must have the `variable`."""
    if (dataset := _open(place)) is None:
        return None
    if variable not in dataset or "done" not in dataset.variables:
        what = "snapshots" if variable == "grid" else "a sweep's results"
        raise InputError(f"{place} is not a cidflow store, nor an export of {what}")
    for name, values in dataset.coords.items():
        text = values.dtype.kind in "UT"
        dataset.coords[name] = values.astype(object).compute() if text else values.compute()
    dataset = dataset.drop_encoding()
    with contextlib.suppress(KeyError, TypeError, ValueError):  # An earlier release wrote none.
        origin = {key: json.loads(dataset.attrs[key]) for key in _CARRIED}
        dataset.attrs = {key: value for key, value in dataset.attrs.items() if key not in origin}
        return with_origin(dataset, origin)
    return dataset


def _origin(dataset: xr.Dataset) -> Any:
    holders = (dataset, *dataset.data_vars.values())
    return next((h.encoding[_ORIGIN] for h in holders if _ORIGIN in h.encoding), None)


def _open(place: StoreLocation) -> xr.Dataset | None:
    if isinstance(place, RemoteLocation) and place.stamp is not None:
        return None
    try:
        source = _netcdf(place)
        group = read_json(place / "zarr.json") if source is None else None
    except OSError:  # Reading it as a store will say so.
        return None
    if source is not None:
        try:
            return xr.open_dataset(source, chunks={}, decode_timedelta=False)
        except (ImportError, OSError, ValueError) as error:
            raise InputError(f"{place} cannot be read: {error}") from None
    if not isinstance(group, dict) or group.get("node_type") != "group":
        return None
    if "cidflow_format" in group.get("attributes", {}) or _is_inside_store(place):
        return None
    try:
        return _open_zarr(place, consolidated=bool(group.get("consolidated_metadata")))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(f"{place} cannot be read: {error}") from None


def _open_zarr(place: StoreLocation, consolidated: bool) -> xr.Dataset:
    """xarray reads the very arrays that were checked, and does not fetch their metadata again."""
    import zarr

    source = place if isinstance(place, Path) else str(place)
    group = zarr.open_group(source, mode="r", zarr_format=3, use_consolidated=consolidated)
    store = xr.backends.ZarrStore(group, mode="r", cache_members=True)
    for member in store.members.values():
        refuse_pickle(member.metadata.to_dict())
    return xr.open_dataset(store, engine="store", chunks={}, decode_timedelta=False)


def _is_inside_store(place: StoreLocation) -> bool:
    """Its groups are unsorted, and show what is lost as NaN."""
    parents = place.parents[:2] if isinstance(place, Path) else ()
    return any("cidflow_format" in str(read_json(parent / "zarr.json")) for parent in parents)


def _netcdf(place: StoreLocation) -> Any:
    if isinstance(place, Path):
        if not place.is_file():
            return None
        with place.open("rb") as file:
            return place if file.read(4).startswith(_NETCDF_MARKS) else None
    if not place.name.lower().partition("?")[0].endswith(".nc"):
        return None
    return io.BytesIO(place.read_bytes())
