"""Stores as lazy, sorted Datasets. Nothing that a store names is imported or run."""

import dataclasses
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from cidflow.core.errors import CidflowError, InputError, unknown
from cidflow.core.jit import Array
from cidflow.core.text import natural_key
from cidflow.models.fields import is_per_particle
from cidflow.store.coordinates import Coordinate, result_coordinates, snapshot_coordinates
from cidflow.store.layout import DONE_ATTRS, StorePath, store_root
from cidflow.store.manifest import Manifest
from cidflow.store.results import block, read_variable, vouched
from cidflow.store.snapshots import Snapshots


def open_results(store: StorePath) -> xr.Dataset:
    """Open a store's results, lazily, as they stand now. The sweep may still be running.

    Returns
    -------
    A Dataset over ``model``, the control (such as ``density``), ``time`` and ``seed``, each sorted.
    It has ``cid``, ``cid_raw``, ``factors``, the models' observables and ``done``. Points that a
    model does not have, or that are not computed yet, are NaN. The models' parameters are
    coordinates along ``model``.
    """
    root = store_root(store)
    manifest = Manifest.read(root)
    done = _read_done(root, manifest)
    coordinates, orders = _sorted(result_coordinates(manifest), manifest.dims)
    order = np.ix_(*orders)
    variables = {}
    for name, attrs in manifest.variables.items():
        read = dask.delayed(_read_sorted, name=f"read-{name}")  # type: ignore[attr-defined]
        values = read(root, name, done, vouched(manifest, name, done), order)
        variables[name] = (manifest.dims, da.from_delayed(values, done.shape, np.float64), attrs)
    variables["done"] = (manifest.dims, da.from_array(done[order], -1, name=False), DONE_ATTRS)
    return xr.Dataset(variables, coordinates)


def open_snapshots(store: StorePath, model: str) -> xr.Dataset:
    """Open the snapshots of the model with this label, lazily, one Dask chunk a snapshot.

    Returns
    -------
    A Dataset over the control, ``time`` and ``seed``, each sorted, with ``grid``, the model's other
    fields, and the coordinate ``done``. A grid holds integers once every snapshot is done. Until
    then it holds floats, and a snapshot that is not done is NaN. Particles are padded with NaN to
    the largest number. The model's kind and parameters are attributes.
    """
    root = store_root(store)
    manifest = Manifest.read(root)
    if not isinstance(model, str) or model not in manifest.models:
        raise InputError(f"{root}: {unknown('model', model, manifest.models)}")
    stored, dims = manifest.models[model], manifest.dims[1:]
    if not stored.fields:
        raise InputError(f'{root}: "{model}" has no snapshot yet')
    coordinates, orders = _sorted(snapshot_coordinates(manifest, model), dims)
    done = _read_done(root, manifest)[block(manifest, model, stored.axes)][np.ix_(*orders)]
    # A driver counts particles before it marks their snapshots as done, so count after looking.
    stored = dataclasses.replace(stored, particles=Manifest.read(root).models[model].particles)
    variables = {}
    for name, field in stored.fields.items():
        dtype = np.dtype(field.dtype) if done.all() else np.promote_types(field.dtype, np.float32)
        shape = stored.shape_of(name)
        if (
            is_per_particle(field) and stored.particles is None
        ):  # Format 1 has room for any density.
            shape = (max(1, round(max(stored.axes.controls) * shape[0])), *shape[1:])
        stack = _Stack(Snapshots.of(root, model, stored), name, orders, done, dtype, shape)
        variables[name] = ((*dims, *field.dims), stack.to_dask(), field.attrs)
    attrs = {"model": model, "kind": stored.kind, **stored.parameters}
    return xr.Dataset(variables, {**coordinates, "done": (dims, done, DONE_ATTRS)}, attrs)


def _read_done(root: Path, manifest: Manifest) -> Array:
    """Read before any value, so that a Dataset shows one moment of a running sweep."""
    if not manifest.models:
        raise InputError(f"{root} holds no sweep yet")
    done, damaged = read_variable(root, "done", manifest.shape)
    for error in damaged.values():
        raise error
    return done


def _read_sorted(
    root: Path, name: str, done: Array, needed: Array | None, order: tuple[Array, ...]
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
    index = tuple(order[i] for order, i in zip(stack.orders, block_id, strict=False))
    values = stack.snapshots.decode(stack.snapshots.read(index, [stack.name]))[stack.name]
    if len(values) > stack.shape[0]:
        raise CidflowError(f"{stack.snapshots.root} has gained particles; open it again")
    if len(values) < stack.shape[0]:
        values = np.concatenate([values, np.full(stack.shape, np.nan)[len(values) :]])
    return values.astype(stack.dtype, copy=False)[None, None, None]
