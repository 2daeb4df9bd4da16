"""Measuring every snapshot of a labelled, possibly lazy, stack."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cidflow.core.errors import InputError, unknown
from cidflow.core.jit import Array
from cidflow.measure.estimators import estimate
from cidflow.measure.quantization import count_in_bins
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice
from cidflow.models.base import LATTICE_DIMS, STACK_DIMS

Stack = xr.DataArray | xr.Dataset | Array
Dims = str | Sequence[str] | None


def cid_of_stack(
    stack: xr.DataArray | xr.Dataset,
    dims: str | Sequence[str],
    estimator: str,
    scan: str,
    normalize: bool,
) -> xr.DataArray:
    """The work of `cidflow.cid` when it is given `dims`."""
    grid, dims = lattices(stack, dims)
    measure = partial(_cid, estimator=estimator, scan=scan, normalize=normalize)
    result = map_lattices(measure, grid, dims).rename("cid" if normalize else "cid_raw")
    result.attrs = (
        {"long_name": "CID"} if normalize else {"long_name": "code length", "units": "bits/site"}
    )
    return result


def check_single(data: xr.DataArray | xr.Dataset) -> None:
    """Refuse to take a stack of lattices for one lattice of more dimensions."""
    rest = tuple(dim for dim in data.dims if dim not in STACK_DIMS)
    if isinstance(data, xr.Dataset) or len(rest) < len(data.dims):
        raise InputError(
            f"this is a stack over {tuple(data.dims)}; say which dimensions make one lattice, "
            f"as in dims={rest or tuple(data.dims)}"
        )


def quantize_stack(positions: xr.DataArray, box: Any, bins: Any, periodic: Any) -> xr.DataArray:
    """The work of `cidflow.quantize` on a stack. Rows of NaN are padding."""
    ndim = positions.sizes["axis"]
    shape = count_in_bins(np.empty((0, ndim)), box, bins, periodic).shape
    if positions.chunks is not None:
        positions = positions.chunk(particle=-1, axis=-1)
    # As in the store, counts are integers unless some snapshot is not done.
    done = positions.coords.get("done", xr.DataArray(True))
    grid = xr.apply_ufunc(
        _quantize_block,
        positions,
        kwargs={"shape": shape, "box": box, "bins": bins, "periodic": periodic},
        input_core_dims=[["particle", "axis"]],
        output_core_dims=[LATTICE_DIMS[-ndim:]],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": dict(zip(LATTICE_DIMS[-ndim:], shape, strict=True))},
        output_dtypes=[np.int64],
    )
    grid = grid if done.all() else grid.where(done)
    return named(grid, "grid", "centres in the bin")


def _quantize_block(block: Array, shape: tuple[int, ...], **options: Any) -> Array:
    grids = np.empty(block.shape[:-2] + shape, np.int64)
    for index in np.ndindex(block.shape[:-2]):
        points = block[index]
        grids[index] = count_in_bins(points[~np.isnan(points).all(axis=1)], **options)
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
        dims = [str(dim) for dim in stack.dims if dim not in STACK_DIMS]
    dims = list(dims) if isinstance(dims, Iterable) and not isinstance(dims, str) else [dims]
    for dim in dims:
        if dim not in stack.dims:
            raise InputError(unknown("dimension", dim, map(str, stack.dims)))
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
    sizes = {axis.dims[0]: axis.size for axis in axes}
    result = xr.apply_ufunc(
        _map_block,
        grid,
        kwargs={"function": function, "ndim": len(dims), "shape": tuple(sizes.values())},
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


def _cid(lattice: Array, estimator: str, scan: str, normalize: bool) -> float:
    result = estimate(lattice, estimator, scan)
    return result.cid if normalize else result.cid_raw
