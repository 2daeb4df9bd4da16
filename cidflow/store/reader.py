"""Stores as lazy, sorted Datasets. Nothing that a store names is imported or run."""

import dataclasses
import uuid
from dataclasses import dataclass
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from cidflow.core.axes import STOPPED_COORDINATE
from cidflow.core.errors import CidflowError, InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.core.text import natural_key
from cidflow.models.fields import is_per_particle
from cidflow.store.exports import open_export, with_origin
from cidflow.store.format.layout import (
    DONE_ATTRS,
    Coordinate,
    result_coordinates,
    snapshot_coordinates,
)
from cidflow.store.format.location import StoreLocation, StorePath, locate_store
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import DiscardReason
from cidflow.store.format.points import axis_indices, blocks_to_mask, table_index
from cidflow.store.results import is_blank, never_blank, read_variable, vouched
from cidflow.store.retention import Retention, why_no_snapshots
from cidflow.store.snapshots import Snapshots

_KEPT_ATTRS = {"long_name": "snapshot is stored"}


def open_results(store: StorePath) -> xr.Dataset:
    """Open a store's results, lazily, as they stand now. The sweep may still be running.

    Parameters
    ----------
    store
        A store's folder, a pack, or results exported as ``.nc`` or ``.zarr``; or the URL of one.

    Returns
    -------
    A Dataset over ``model``, the control (such as ``density``), ``time`` and ``seed``, each sorted.
    It has ``cid``, ``cid_raw``, ``factors``, the models' observables and ``done``. Points that a
    model does not have, or that are not computed yet, are NaN. The models' parameters are
    coordinates along ``model``.
    """
    root = locate_store(store)
    if (export := open_export(root, "cid")) is not None:
        return export
    manifest = Manifest.read(root)
    done, shown = _read_done(root, manifest), manifest.in_use()
    coordinates, orders = _sorted(result_coordinates(shown), manifest.dims)
    rows = [list(manifest.models).index(label) for label in shown.models]
    stored = (rows, *axis_indices(manifest.axes, shown.axes))
    order = np.ix_(*(np.take(own, indices) for own, indices in zip(stored, orders, strict=True)))
    sound, variables = da.from_array(done[order], -1, name=False), {}
    for name, attrs in manifest.variables.items():
        read = dask.delayed(_read_sorted, name=f"read-{name}")  # type: ignore[attr-defined]
        values = read(root, name, done, vouched(manifest, name, done), order)
        values = da.from_delayed(values, sound.shape, np.float64)
        variables[name] = (manifest.dims, values, attrs)
        if (promised := never_blank(manifest, name)[order[0].ravel()]).any():
            sound &= ~(values.map_blocks(is_blank, dtype=bool) & promised)
    variables["done"] = (manifest.dims, sound, DONE_ATTRS)
    results = xr.Dataset(variables, coordinates)
    if np.isfinite(stops := _stops(manifest, done)[order[0], order[1], 0, order[3]][:, :, 0]).any():
        name = STOPPED_COORDINATE + "_" * (STOPPED_COORDINATE in results.variables)
        attrs = {
            **results["time"].attrs,
            "long_name": "stopped early at",
            "role": STOPPED_COORDINATE,
        }
        results.coords[name] = ("model", manifest.control.name, "seed"), stops, attrs
    return with_origin(results, shown.to_attributes())


def _stops(manifest: Manifest, done: Array) -> Array:
    """The last time of each run whose later ones were skipped, and NaN for the others."""
    times = np.array(manifest.axes.times)[:, None]
    last = np.where(done, times, -np.inf).max(axis=2, keepdims=True, initial=-np.inf)
    skipped = np.array([blocks_to_mask(manifest.axes, m.skipped) for m in manifest.models.values()])
    return np.where(
        (skipped & (times > last)).any(axis=2, keepdims=True) & (last > -np.inf), last, np.nan
    )


def open_snapshots(store: StorePath, model: str) -> xr.Dataset:
    """Open the snapshots of the model with this label, lazily, one Dask chunk a snapshot.

    `store` is a store's folder or a pack, or the URL of one.

    Returns
    -------
    A Dataset over the control, ``time`` and ``seed``, each sorted, with ``grid``, the model's other
    fields, and the coordinate ``done``. A grid holds integers once every snapshot is done. Until
    then it holds floats, and a snapshot that is not done is NaN. Particles are padded with NaN to
    the largest number. The model's kind and parameters are attributes.

    If some snapshots were let go, the coordinate ``kept`` marks the others. Computing one that was
    let go raises an error that says why.
    """
    root = locate_store(store)
    if (export := open_export(root, "grid")) is not None:
        if model != (label := export.attrs.get("model", model)):
            raise InputError(f"{root}: {unknown_name_message('model', model, [label])}")
        return export
    manifest = Manifest.read(root)
    if not isinstance(model, str) or model not in manifest.in_use().models:
        raise InputError(
            f"{root}: {unknown_name_message('model', model, manifest.in_use().models)}"
        )
    stored, dims = manifest.models[model], manifest.dims[1:]
    if why := why_no_snapshots(stored, subject=f'"{model}"'):
        raise InputError(f"{root}: {why}")
    coordinates, orders = _sorted(snapshot_coordinates(manifest, model), dims)
    done = _read_done(root, manifest)[table_index(manifest, model)][np.ix_(*orders)]
    # A driver counts particles before it marks their snapshots as done, so count after looking.
    stored = dataclasses.replace(stored, particles=Manifest.read(root).models[model].particles)
    flags, order = {"done": (dims, done, DONE_ATTRS)}, np.ix_(*orders)
    absent = {why: mask[order] for why, mask in Retention(stored).discarded_by_reason.items()}
    if absent:
        flags["kept"] = (dims, done & ~np.any(list(absent.values()), axis=0), _KEPT_ATTRS)
    variables = {}
    for name, field in stored.fields.items():
        dtype = np.dtype(field.dtype) if done.all() else np.promote_types(field.dtype, np.float32)
        shape = stored.shape_of(name)
        if is_per_particle(field) and stored.is_format_1:  # Its chunks have room for any density.
            shape = (max(1, round(max(stored.axes.controls) * shape[0])), *shape[1:])
        snapshots = Snapshots.of(root, model, stored)
        stack = _Stack(snapshots, name, orders, done, absent, dtype, shape)
        variables[name] = ((*dims, *field.dims), stack.to_dask(), field.attrs)
    attrs = {"model": model, "kind": stored.kind, **stored.parameters}
    dataset = xr.Dataset(variables, {**coordinates, **flags}, attrs)
    return with_origin(dataset, manifest.in_use().to_attributes())


def _read_done(root: StoreLocation, manifest: Manifest) -> Array:
    """Read before any value, so that a Dataset shows one moment of a running sweep."""
    if not manifest.in_use().models:
        raise InputError(f"{root} holds no sweep yet")
    done, damaged = read_variable(root, "done", manifest.shape)
    for error in damaged.values():
        raise error
    return done


def _read_sorted(
    root: StoreLocation, name: str, done: Array, needed: Array | None, order: tuple[Array, ...]
) -> Array:
    values, damaged = read_variable(root, name, done.shape, needed)
    for error in damaged.values():
        raise error
    return np.where(done, values, np.nan)[order]


def _sorted(
    coordinates: dict[str, Coordinate], dims: tuple[str, ...]
) -> tuple[dict[str, Coordinate], list[list[int]]]:
    """The coordinates in sorted order, and for each dimension the stored index of each value."""
    orders = {}
    for dim in dims:
        values = coordinates[dim][1].tolist()
        keys = list(map(natural_key, values)) if dim == "model" else values
        orders[dim] = sorted(range(len(keys)), key=keys.__getitem__)
    result = {
        name: (dim, values[orders[dim]], dict(attrs))
        for name, (dim, values, attrs) in coordinates.items()
    }
    return result, list(orders.values())


@dataclass(frozen=True)
class _Stack:
    """One field's snapshots in sorted order. Sorting here spares Dask a shuffle of every chunk."""

    snapshots: Snapshots
    name: str
    orders: list[list[int]]
    done: Array
    absent: dict[DiscardReason, Array]
    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def to_dask(self) -> da.Array:
        steps = [(1,) * length for length in self.done.shape]
        return da.map_blocks(
            _read_snapshot,
            dask.delayed(self, traverse=False),  # type: ignore[attr-defined]
            name=f"read-{self.name}-{uuid.uuid4().hex}",
            chunks=(*steps, *((length,) for length in self.shape)),
            meta=np.empty((0,) * (3 + len(self.shape)), self.dtype),
        )


def _read_snapshot(stack: _Stack, block_id: tuple[int, ...]) -> Array:
    if not stack.done[block_id[:3]]:
        return np.full((1, 1, 1, *stack.shape), np.nan, stack.dtype)
    for why in (why for why, points in stack.absent.items() if points[block_id[:3]]):
        raise InputError(
            f'{stack.snapshots.root}: a snapshot of "{stack.snapshots.label}" that you ask for was '
            f"let go by {why}. Select those that the coordinate kept marks, such as .isel(time=-1)"
        )
    index = tuple(order[i] for order, i in zip(stack.orders, block_id, strict=False))
    values = stack.snapshots.decode(stack.snapshots.read(index, [stack.name]))[stack.name]
    if len(values) > stack.shape[0]:
        raise CidflowError(f"{stack.snapshots.root} has gained particles; open it again")
    if len(values) < stack.shape[0]:
        values = np.concatenate([values, np.full(stack.shape, np.nan)[len(values) :]])
    return values.astype(stack.dtype, copy=False)[None, None, None]
