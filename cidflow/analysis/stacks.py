"""Measuring every snapshot of a labelled, possibly lazy, stack."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cidflow.analysis.selection import marked_controls
from cidflow.core.axes import STACK_DIMS
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.measure.estimators import estimate, estimate_each
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import bin_counts, box_fractions, count_in_bins, grade_in_bins
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice
from cidflow.models.fields import LATTICE_DIMS

Stack = xr.DataArray | xr.Dataset | Array
Dims = str | Sequence[str] | None

_OF_ONE = ("particle", "edge", "axis")


def cid_of_stack(
    stack: xr.DataArray | xr.Dataset,
    dims: str | Sequence[str],
    estimator: str,
    scan: str,
    normalize: bool,
) -> xr.DataArray:
    """The work of `cidflow.cid` when it is given `dims`."""
    grid, dims = lattices(stack, dims)
    measure = partial(
        estimate_each, ndim=len(dims), estimator=estimator, scan=scan, normalize=normalize
    )
    result = map_blocks(measure, grid, dims).rename("cid" if normalize else "cid_raw")
    result.attrs = (
        {"long_name": "CID"} if normalize else {"long_name": "code length", "units": "bits/site"}
    )
    return result


def entropy_of_stack(stack: Stack, dims: Dims) -> xr.Dataset:
    """The work of `cidflow.entropy` on a stack."""
    parts = map_lattices(_entropy, *lattices(stack, dims), xr.DataArray(range(3), dims="part"))
    value, error, reliable = (parts.isel(part=i, drop=True) for i in range(3))
    return xr.Dataset(
        {
            "value": named(value, "value", "entropy").assign_attrs(units="bits/site"),
            "error": named(error, "error", "error").assign_attrs(units="bits/site"),
            "reliable": named(reliable == 1, "reliable", "reliable"),
        }
    )


def stack_dims(data: xr.DataArray | xr.Dataset) -> list[str]:
    """The dimensions, present or selected away, that count snapshots and are no part of one."""
    controls = marked_controls(data)
    if not controls and "done" in data.coords:  # Assigning a coordinate drops its mark.
        controls = [str(dim) for dim in data["done"].dims if dim not in STACK_DIMS]
    return [*controls, *STACK_DIMS]


def check_single(data: xr.DataArray | xr.Dataset) -> None:
    """Refuse to take a stack of lattices for one lattice of more dimensions."""
    rest = tuple(dim for dim in data.dims if dim not in stack_dims(data))
    if isinstance(data, xr.Dataset) or len(rest) < len(data.dims):
        raise InputError(
            f"this is a stack over {tuple(data.dims)}; say which dimensions make one lattice, "
            f"as in dims={rest or tuple(data.dims)}"
        )


def quantize_stack(
    positions: xr.DataArray,
    box: Any,
    bins: Any,
    periodic: Any,
    values: Any,
    grading: Grading | None,
) -> xr.DataArray:
    """The work of `cidflow.quantize` on a stack. Rows of NaN are padding."""
    ndim, inputs = positions.sizes["axis"], {"positions": positions}
    shape = bin_counts(bins, ndim)[::-1]
    if isinstance(box, xr.DataArray) and "axis" in box.dims:
        inputs["box"], box = box, 1.0
    count_in_bins(np.empty((0, ndim)), box, bins, periodic)  # A lazy result would fail only later.
    if grading is not None:
        if "particle" not in getattr(values, "dims", ()):
            raise InputError("for a stack, values must be a DataArray over particle too")
        if grading.levels and not grading.limits and positions.ndim > 2:
            raise InputError("for a stack, levels need limits, so that its snapshots compare")
        inputs["values"] = values
    cores = [[dim for dim in _OF_ONE if dim in item.dims] for item in inputs.values()]
    options = {"box": box, "bins": bins, "periodic": periodic}
    grid = xr.apply_ufunc(
        _quantize_block,
        *(
            item if item.chunks is None else item.chunk(dict.fromkeys(core, -1))
            for item, core in zip(inputs.values(), cores, strict=True)
        ),
        kwargs={
            "cores": dict(zip(inputs, map(len, cores), strict=True)),
            "grading": grading,
            **options,
        },
        input_core_dims=cores,
        output_core_dims=[LATTICE_DIMS[-ndim:]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": dict(zip(LATTICE_DIMS[-ndim:], shape, strict=True))},
        output_dtypes=[np.int64],
    )
    # As in the store, symbols are integers unless some snapshot is not done.
    done = positions.coords.get("done", xr.DataArray(True))
    grid = grid if done.all() else grid.where(done)
    return named(grid, "grid", f"mean in {grading}" if grading else "centres in the bin")


def _quantize_block(
    *blocks: Array, cores: dict[str, int], grading: Grading | None, **options: Any
) -> Array:
    lead, ndim = blocks[0].shape[:-2], blocks[0].shape[-1]
    spread = {
        name: np.broadcast_to(block, lead + block.shape[-core:])
        for (name, core), block in zip(cores.items(), blocks, strict=True)
    }
    grids = np.empty(lead + bin_counts(options["bins"], ndim)[::-1], np.int64)
    for index in np.ndindex(lead):
        points = spread["positions"][index]
        points = points[real := ~np.isnan(points).all(axis=1)]
        if "box" in spread and len(points):
            points = box_fractions(points, spread["box"][index])
        if grading is None:
            grids[index] = count_in_bins(points, **options)
        else:
            grids[index] = grade_in_bins(points, spread["values"][index][real], grading, **options)
    return grids


def lattices(stack: Stack, dims: Dims) -> tuple[xr.DataArray, list[str]]:
    """The stack's grid with each lattice in one chunk, and the checked dimensions of a lattice."""
    if isinstance(stack, xr.Dataset):
        if "grid" not in stack:
            raise InputError('the Dataset has no variable "grid"; pass one of its DataArrays')
        stack = stack["grid"]
    if not isinstance(stack, xr.DataArray):
        lattice = as_lattice(stack)
        stack = xr.DataArray(lattice, dims=LATTICE_DIMS[-lattice.ndim :])
    if dims is None:
        dims = [str(dim) for dim in stack.dims if dim not in stack_dims(stack)]
    dims = list(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]
    for dim in dims:
        if dim not in stack.dims:
            raise InputError(unknown_name_message("dimension", dim, map(str, stack.dims)))
    if not 1 <= len(set(dims)) == len(dims) <= MAX_DIMENSIONS:
        raise InputError(f"dims must name 1 to {MAX_DIMENSIONS} different dimensions, got {dims}")
    if stack.chunks is not None:
        stack = stack.chunk(dict.fromkeys(dims, -1))
    return stack, dims


def map_lattices(
    function: Callable[[Array], Any], grid: xr.DataArray, dims: list[str], *axes: xr.DataArray
) -> xr.DataArray:
    """Apply `function` to each lattice, lazily if the grid is. One that is all NaN gives NaN.

    The function returns a number, or an array over the new `axes`.
    """
    shape = tuple(axis.size for axis in axes)
    return map_blocks(
        partial(_map_block, function=function, ndim=len(dims), shape=shape), grid, dims, *axes
    )


def map_blocks(
    function: Callable[[Array], Array], grid: xr.DataArray, dims: list[str], *axes: xr.DataArray
) -> xr.DataArray:
    """The same for a function of many lattices, which lie in an array's last axes."""
    sizes = {axis.dims[0]: axis.size for axis in axes}
    for name in sizes.keys() & set(stack_dims(grid)):
        raise InputError(f'the result needs the name "{name}"; use stack.rename({name}=...) first')
    result = xr.apply_ufunc(
        function,
        grid,
        input_core_dims=[dims],
        output_core_dims=[list(sizes)],
        exclude_dims=set(dims),
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": sizes},
        output_dtypes=[np.float64],
        keep_attrs=True,
    )
    return result.assign_coords({axis.dims[0]: axis for axis in axes})


def named(result: xr.DataArray, name: str, long_name: str) -> xr.DataArray:
    return result.rename(name).drop_attrs(deep=False).assign_attrs(long_name=long_name)


def _map_block(
    block: Array, function: Callable[[Array], Any], ndim: int, shape: tuple[int, ...]
) -> Array:
    results = np.full(block.shape[:-ndim] + shape, np.nan)
    for index in np.ndindex(block.shape[:-ndim]):
        lattice = block[index]
        if not (lattice.dtype.kind == "f" and np.isnan(lattice).all()):
            results[index] = function(lattice)
    return results


def _entropy(lattice: Array) -> list[float]:
    found = vars(estimate(lattice, "entropy"))
    return [found["cid"], found["error"], found["reliable"]]
