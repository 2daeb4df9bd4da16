"""Opening the results and the snapshots of a store as lazy xarray Datasets.

A store's axes are in the order in which sweeps added their values, and the Datasets are sorted.
Opening a store never imports or runs anything that the store names.
"""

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
from cidflow.core.text import natural_key
from cidflow.core.typing import Array
from cidflow.models.fields import is_per_particle
from cidflow.store.exports import open_export, with_origin
from cidflow.store.format.coordinates import (
    DONE_ATTRS,
    Coordinate,
    result_coordinates,
    snapshot_coordinates,
)
from cidflow.store.format.location import StoreLocation, StorePath, locate_store
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import DiscardReason, StoredModel
from cidflow.store.format.points import axis_indices, blocks_to_mask
from cidflow.store.results import blank_means_lost, guaranteed_points, is_blank, read_variable
from cidflow.store.retention import Retention, why_no_snapshots
from cidflow.store.snapshots import Snapshots

_KEPT_ATTRS = {"long_name": "snapshot is stored"}


def open_results(store: StorePath) -> xr.Dataset:
    """Open the results of a sweep as a lazy Dataset.

    The sweep may still be running. The Dataset shows the points that were done when it was opened.

    Parameters
    ----------
    store : str or os.PathLike
        A store's folder, a pack, or results that were exported as ``.nc`` or ``.zarr``; or the
        URL of any of these.

    Returns
    -------
    xarray.Dataset
        The results over ``model``, the control (such as ``density``), ``time`` and ``seed``, each
        sorted. The variables are ``cid``, ``cid_raw`` (bits per site), ``factors``, the models'
        observables, any further measurements, and the boolean ``done``. Points that a model does
        not have, or that are not computed yet, are NaN. The models' ``kind``, ``sites`` and
        parameters are coordinates along ``model``. If some runs were stopped early, the
        coordinate ``stopped`` has their last times, and NaN for the other runs.

    Raises
    ------
    InputError
        If `store` is neither a store nor an export of results, holds no sweep yet, or needs a
        later release of cidflow.
    CidflowError
        If a chunk is lost or damaged. Except for ``done``, this shows when values are computed.

    See Also
    --------
    open_snapshots : Open the configurations from which the results were computed.
    run : Run a sweep into a store.

    Examples
    --------
    >>> import cidflow
    >>> sweep = cidflow.Sweep(cidflow.models.Manna(size=8), density=[0.5, 0.9], time=[0, 10])
    >>> _ = cidflow.run(sweep, "out.zarr", workers=1, progress=False)
    >>> results = cidflow.open_results("out.zarr")
    >>> results.cid.dims
    ('model', 'density', 'time', 'seed')
    >>> results.cid.sel(model="manna", time=10).mean("seed").compute().shape
    (2,)
    """
    root = locate_store(store)
    export = open_export(root, "cid")
    if export is not None:
        return export
    manifest = Manifest.read(root)
    done = _read_done(root, manifest)
    visible = manifest.without_removed_models()
    coordinates, orders = _sort_coordinates(result_coordinates(visible), manifest.dims)
    indices = _stored_indices(manifest, visible, orders)
    results = xr.Dataset(_lazy_variables(root, manifest, done, indices), coordinates)

    rows, controls, _, seeds = indices
    stop_times = _early_stop_times(manifest, done)[np.ix_(rows, controls, seeds)]
    if np.isfinite(stop_times).any():
        name = STOPPED_COORDINATE
        if name in results.variables:  # A user's observable or parameter has taken the name.
            name += "_"
        attrs = {
            **results["time"].attrs,
            "long_name": "stopped early at",
            "role": STOPPED_COORDINATE,
        }
        results.coords[name] = (("model", manifest.control.name, "seed"), stop_times, attrs)
    return with_origin(results, visible.to_attributes())


def open_snapshots(store: StorePath, model: str) -> xr.Dataset:
    """Open the snapshots of one model as a lazy Dataset, with one Dask chunk for each snapshot.

    The sweep may still be running. The Dataset shows the points that were done when it was opened.

    Parameters
    ----------
    store : str or os.PathLike
        A store's folder, a pack, or snapshots that were exported as ``.nc`` or ``.zarr``; or the
        URL of any of these.
    model : str
        The label of the model in the store.

    Returns
    -------
    xarray.Dataset
        The snapshots over the control (such as ``density``), ``time`` and ``seed``, each sorted.
        It has ``grid``, the model's other fields such as ``positions``, and the coordinate
        ``done``. The model's label, kind and parameters are attributes.

        An integer grid has its own type once every snapshot is done. Until then it holds floats,
        and a snapshot that is not done is NaN. Particles are padded with NaN to the largest
        number in any snapshot. If some snapshots were discarded, as by ``keep="last"``, the
        coordinate ``kept`` marks the others.

    Raises
    ------
    InputError
        If `store` is not a store, has no model with this label, or has no snapshot of the model.
        Computing a snapshot that was discarded raises it too, and says what discarded it.
    CidflowError
        On computing a snapshot whose chunks are lost or damaged.

    See Also
    --------
    open_results : Open the values that were measured of the snapshots.
    cid : Compute the CID of each snapshot in a stack.

    Examples
    --------
    >>> import cidflow
    >>> sweep = cidflow.Sweep(cidflow.models.Manna(size=8), density=[0.5], time=[0, 10])
    >>> _ = cidflow.run(sweep, "out.zarr", workers=1, progress=False)
    >>> stack = cidflow.open_snapshots("out.zarr", "manna")
    >>> stack.grid.dims
    ('density', 'time', 'seed', 'y', 'x')

    The model conserves its 32 particles:

    >>> stack.grid.sum(["y", "x"]).values.ravel().tolist()
    [32, 32]
    """
    root = locate_store(store)
    export = open_export(root, "grid")
    if export is not None:
        exported_label = export.attrs.get("model", model)
        if model != exported_label:
            raise InputError(f"{root}: {unknown_name_message('model', model, [exported_label])}")
        return export
    manifest = Manifest.read(root)
    visible = manifest.without_removed_models()
    if not isinstance(model, str) or model not in visible.models:
        raise InputError(f"{root}: {unknown_name_message('model', model, visible.models)}")
    if reason := why_no_snapshots(manifest.models[model], subject=f'"{model}"'):
        raise InputError(f"{root}: {reason}")
    return with_origin(_open_stack(root, manifest, model), visible.to_attributes())


def _read_done(root: StoreLocation, manifest: Manifest) -> Array:
    """Read ``done``. Reading it before any value makes a Dataset show one moment of a sweep."""
    if not manifest.without_removed_models().models:
        raise InputError(f"{root} holds no sweep yet")
    return _read_intact(root, "done", manifest.shape)


def _read_intact(
    root: StoreLocation, name: str, shape: tuple[int, ...], needed: Array | None = None
) -> Array:
    """Read a variable as `read_variable` does, but raise the error of the first damaged chunk."""
    values, damaged = read_variable(root, name, shape, needed)
    if damaged:
        raise next(iter(damaged.values()))
    return values


def _sort_coordinates(
    coordinates: dict[str, Coordinate], dims: tuple[str, ...]
) -> tuple[dict[str, Coordinate], list[list[int]]]:
    """Return the sorted coordinates, and for each of the `dims` the permutation that sorts it."""
    orders = {}
    for dim in dims:
        values = coordinates[dim].values.tolist()
        keys = list(map(natural_key, values)) if dim == "model" else values
        orders[dim] = sorted(range(len(keys)), key=keys.__getitem__)
    sorted_coordinates = {
        name: Coordinate(dim, values[orders[dim]], dict(attrs))
        for name, (dim, values, attrs) in coordinates.items()
    }
    return sorted_coordinates, list(orders.values())


def _stored_indices(manifest: Manifest, visible: Manifest, orders: list[list[int]]) -> list[Array]:
    """Return, for each dimension, the index in the stored table of each value that is shown.

    `visible` is the `manifest` without its removed models, and `orders` sorts each of its axes.
    """
    rows = [manifest.row_of(label) for label in visible.models]
    unsorted = (rows, *axis_indices(manifest.axes, visible.axes))
    return [np.take(indices, order) for indices, order in zip(unsorted, orders, strict=True)]


def _lazy_variables(
    root: StoreLocation, manifest: Manifest, done: Array, indices: list[Array]
) -> dict[str, tuple[tuple[str, ...], da.Array, dict[str, Any]]]:
    """Return each variable of the results as xarray's tuple, with one Dask chunk of values.

    `done` is in stored order, and `indices` is the result of `_stored_indices`. The variable
    ``done`` is lazy too, because it leaves out the points that turn out to have lost a value.
    """
    selection = np.ix_(*indices)
    lazy_done = da.from_array(done[selection], chunks=-1, name=False)
    variables = {}
    for name, attrs in manifest.variables.items():
        read = dask.delayed(_read_selection, name=f"read-{name}")  # type: ignore[attr-defined]
        delayed_values = read(root, name, done, guaranteed_points(manifest, name, done), selection)
        values = da.from_delayed(delayed_values, lazy_done.shape, np.float64)
        variables[name] = (manifest.dims, values, attrs)
        must_have_value = blank_means_lost(manifest, name)[indices[0]]
        if must_have_value.any():
            lazy_done &= ~(values.map_blocks(is_blank, dtype=bool) & must_have_value)
    variables["done"] = (manifest.dims, lazy_done, DONE_ATTRS)
    return variables


def _read_selection(
    root: StoreLocation, name: str, done: Array, needed: Array | None, selection: tuple[Array, ...]
) -> Array:
    """Read a variable, blank the points that are not `done`, and apply a NumPy index."""
    values = _read_intact(root, name, done.shape, needed)
    return np.where(done, values, np.nan)[selection]


def _early_stop_times(manifest: Manifest, done: Array) -> Array:
    """Return the last time of each run whose later times were skipped, and NaN for the others.

    The result is over the model, the control value and the seed, in stored order.
    """
    times = np.array(manifest.axes.times)[:, None]
    last_time = np.where(done, times, -np.inf).max(axis=2, initial=-np.inf)
    skipped = np.array(
        [blocks_to_mask(manifest.axes, model.skipped) for model in manifest.models.values()]
    )
    skips_later_time = (skipped & (times > last_time[:, :, None, :])).any(axis=2)
    return np.where(skips_later_time & (last_time > -np.inf), last_time, np.nan)


def _open_stack(root: StoreLocation, manifest: Manifest, label: str) -> xr.Dataset:
    """Return the lazy, sorted Dataset of a model that has snapshots."""
    dims = manifest.dims[1:]
    coordinates, orders = _sort_coordinates(snapshot_coordinates(manifest, label), dims)
    selection = np.ix_(*orders)
    retention = Retention.of(manifest, label, _read_done(root, manifest))
    # A driver commits the count of particles before it marks their snapshots as done. So a count
    # that is read after ``done`` is large enough for all of them.
    particles = Manifest.read(root).models[label].particles
    model = dataclasses.replace(manifest.models[label], particles=particles)

    done = retention.done[selection]
    discarded = {reason: mask[selection] for reason, mask in retention.discarded_by_reason.items()}
    flags = {"done": (dims, done, DONE_ATTRS)}
    if retention.has_discarded:
        flags["kept"] = (dims, retention.kept[selection], _KEPT_ATTRS)

    variables = {}
    for name, field in model.fields.items():
        # Snapshots that are not done are NaN, which needs a floating-point type.
        dtype = np.dtype(field.dtype) if done.all() else np.promote_types(field.dtype, np.float32)
        stack = _FieldStack(
            snapshots=Snapshots.of(root, label, model),
            name=name,
            orders=orders,
            done=done,
            discarded=discarded,
            dtype=dtype,
            shape=_shape_in_stack(model, name),
        )
        variables[name] = ((*dims, *field.dims), stack.to_dask(), field.attrs)
    attrs = {"model": label, "kind": model.kind, **model.parameters}
    return xr.Dataset(variables, {**coordinates, **flags}, attrs)


def _shape_in_stack(model: StoredModel, name: str) -> tuple[int, ...]:
    """Return the shape that one snapshot of a field has in the Dataset."""
    shape = model.shape_of(name)
    if model.is_format_1 and is_per_particle(model.fields[name]):
        # Format 1 does not count particles, and its chunks have room for a density of 1.
        max_particles = max(1, round(max(model.axes.controls) * shape[0]))
        return (max_particles, *shape[1:])
    return shape


@dataclass(frozen=True)
class _FieldStack:
    """One field of all the snapshots of a model, in sorted order.

    Each Dask task looks up where its snapshot is stored, which spares Dask a shuffle of all chunks.
    """

    snapshots: Snapshots
    name: str
    orders: list[list[int]]
    """For the control, the time and the seed: the stored index of each sorted value."""
    done: Array
    """The mask of the points that are done, in sorted order."""
    discarded: dict[DiscardReason, Array]
    """The masks of the points whose snapshots were discarded, in sorted order."""
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    """The shape of one snapshot."""

    def to_dask(self) -> da.Array:
        """Return the field as a Dask array with one chunk for each snapshot."""
        point_chunks = [(1,) * length for length in self.done.shape]
        field_chunks = [(length,) for length in self.shape]
        return da.map_blocks(
            _read_block,
            dask.delayed(self, traverse=False),  # type: ignore[attr-defined]
            name=f"read-{self.name}-{uuid.uuid4().hex}",
            chunks=(*point_chunks, *field_chunks),
            meta=np.empty((0,) * (self.done.ndim + len(self.shape)), self.dtype),
        )


def _read_block(stack: _FieldStack, block_id: tuple[int, ...]) -> Array:
    """Read the snapshot for one chunk of the Dask array. Dask supplies `block_id`."""
    snapshots = stack.snapshots
    point = block_id[:3]
    if not stack.done[point]:
        return np.full((1, 1, 1, *stack.shape), np.nan, stack.dtype)
    for reason, discarded in stack.discarded.items():
        if discarded[point]:
            raise InputError(
                f'{snapshots.root}: a snapshot of "{snapshots.label}" that you ask for was '
                f"let go by {reason}. Select those that the coordinate kept marks, such as "
                ".isel(time=-1)"
            )
    index = tuple(order[position] for order, position in zip(stack.orders, point, strict=True))
    values = snapshots.decode(snapshots.read(index, [stack.name]))[stack.name]
    if len(values) > stack.shape[0]:
        raise CidflowError(f"{snapshots.root} has gained particles; open it again")
    if len(values) < stack.shape[0]:
        padding = np.full(stack.shape, np.nan)[len(values) :]
        values = np.concatenate([values, padding])
    return values.astype(stack.dtype, copy=False)[None, None, None]
