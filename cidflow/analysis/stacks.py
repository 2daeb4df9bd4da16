"""Application of a measurement to every snapshot of a stack.

A stack is a DataArray or Dataset of snapshots, as from `cidflow.open_snapshots`. Some of its
dimensions (model, control, time, seed, frame) index the snapshots, and the others span one lattice.
The result for a stack that is backed by Dask is lazy too.

The general tools come first. They are followed by the implementations of `cidflow.cid`,
`cidflow.entropy` and `cidflow.quantize` for stacks.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cidflow.analysis.selection import marked_controls
from cidflow.core.axes import STACK_DIMS
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.measure.estimators import estimate, estimate_each
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import bin_counts, box_fractions, count_in_bins, grade_in_bins
from cidflow.measure.symbols import MAX_DIMENSIONS, as_lattice
from cidflow.models.fields import LATTICE_DIMS

Stack = xr.DataArray | xr.Dataset | ArrayLike
"""A stack of lattices, a Dataset that holds one as ``grid``, or a plain array of one lattice."""

Dims = str | Sequence[str] | None
"""The dimensions of one lattice. None stands for all that do not index snapshots."""

# The dimensions that the positions, box and values of a single snapshot of particles can have.
_PARTICLE_SNAPSHOT_DIMS = ("particle", "edge", "axis")


def stack_dims(data: xr.DataArray | xr.Dataset) -> list[str]:
    """Return the names that index snapshots, whether or not `data` has them as dimensions."""
    controls = marked_controls(data)
    if not controls and "done" in data.coords:
        # Reassigning the control coordinate drops its mark, but ``done`` still spans it.
        controls = [str(dim) for dim in data["done"].dims if dim not in STACK_DIMS]
    return [*controls, *STACK_DIMS]


def check_single_lattice(data: xr.DataArray | xr.Dataset) -> None:
    """Raise InputError if `data` is a stack, which could pass for a lattice of more dimensions."""
    lattice_dims = tuple(dim for dim in data.dims if dim not in stack_dims(data))
    if isinstance(data, xr.Dataset) or len(lattice_dims) < len(data.dims):
        raise InputError(
            f"this is a stack over {tuple(data.dims)}; say which dimensions make one lattice, "
            f"as in dims={lattice_dims or tuple(data.dims)}"
        )


def as_lattice_stack(stack: Stack, dims: Dims) -> tuple[xr.DataArray, list[str]]:
    """Validate a stack, and return its grid and the dimensions of one lattice.

    A lazy grid is rechunked so that no lattice is split between chunks.
    """
    if isinstance(stack, xr.Dataset):
        if "grid" not in stack:
            raise InputError('the Dataset has no variable "grid"; pass one of its DataArrays')
        grid = stack["grid"]
    elif isinstance(stack, xr.DataArray):
        grid = stack
    else:
        lattice = as_lattice(stack)
        grid = xr.DataArray(lattice, dims=LATTICE_DIMS[-lattice.ndim :])

    if dims is None:
        dims = [str(dim) for dim in grid.dims if dim not in stack_dims(grid)]
    elif isinstance(dims, Iterable) and not isinstance(dims, str):
        dims = list(dims)
    else:
        dims = [dims]
    for dim in dims:
        if dim not in grid.dims:
            raise InputError(unknown_name_message("dimension", dim, map(str, grid.dims)))
    if len(set(dims)) != len(dims) or not 1 <= len(dims) <= MAX_DIMENSIONS:
        raise InputError(f"dims must name 1 to {MAX_DIMENSIONS} different dimensions, got {dims}")

    if grid.chunks is not None:
        grid = grid.chunk(dict.fromkeys(dims, -1))
    return grid, dims


def map_lattices(
    function: Callable[[Array], ArrayLike], grid: xr.DataArray, dims: list[str], *axes: xr.DataArray
) -> xr.DataArray:
    """Apply `function` to each lattice of `grid`, lazily if the grid is lazy.

    `dims` are the dimensions of one lattice. `function` returns a number, or an array over the
    one-dimensional coordinates `axes`, which replace `dims` in the result. A lattice that is all
    NaN has not been computed, and gives NaN.
    """
    output_shape = tuple(axis.size for axis in axes)
    apply = partial(_apply_to_each, function=function, ndim=len(dims), output_shape=output_shape)
    return _map_blocks(apply, grid, dims, *axes)


def _apply_to_each(
    block: Array, function: Callable[[Array], ArrayLike], ndim: int, output_shape: tuple[int, ...]
) -> Array:
    """Apply `function` to each lattice in the last `ndim` axes of `block`."""
    stack_shape = block.shape[:-ndim]
    results = np.full(stack_shape + output_shape, np.nan)
    for index in np.ndindex(stack_shape):
        lattice = block[index]
        is_missing = lattice.dtype.kind == "f" and np.isnan(lattice).all()
        if not is_missing:
            results[index] = function(lattice)
    return results


def _map_blocks(
    function: Callable[[Array], Array], grid: xr.DataArray, dims: list[str], *axes: xr.DataArray
) -> xr.DataArray:
    """Apply `function` to blocks of many lattices, each of which lies in the last axes.

    The other arguments are as for `map_lattices`.
    """
    output_sizes = {axis.dims[0]: axis.size for axis in axes}
    if clashes := output_sizes.keys() & set(stack_dims(grid)):
        name = clashes.pop()
        raise InputError(f'the result needs the name "{name}"; use stack.rename({name}=...) first')
    result = xr.apply_ufunc(
        function,
        grid,
        input_core_dims=[dims],
        output_core_dims=[list(output_sizes)],
        exclude_dims=set(dims),
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": output_sizes},
        output_dtypes=[np.float64],
        keep_attrs=True,
    )
    return result.assign_coords({axis.dims[0]: axis for axis in axes})


def window_centres(
    grid: xr.DataArray, dims: Sequence[str], side: int, step: int
) -> list[xr.DataArray]:
    """Return the centres, along each of `dims`, of windows of `side` sites that move by `step`."""
    return [
        xr.DataArray(
            np.arange(0, grid.sizes[dim] - side + 1, step) + (side - 1) / 2,
            dims=dim,
            attrs={"units": "sites"},
        )
        for dim in dims
    ]


def with_name(result: xr.DataArray, name: str, long_name: str, **attrs: str) -> xr.DataArray:
    """Rename `result`, and replace the attributes that it inherited from its input."""
    return result.rename(name).drop_attrs(deep=False).assign_attrs(long_name=long_name, **attrs)


def cid_of_stack(
    stack: xr.DataArray | xr.Dataset,
    dims: str | Sequence[str],
    estimator: str,
    scan: str,
    normalize: bool,
) -> xr.DataArray:
    """Compute the CID of each lattice of a stack. `cidflow.cid` describes the arguments."""
    grid, dims = as_lattice_stack(stack, dims)
    measure = partial(
        estimate_each, ndim=len(dims), estimator=estimator, scan=scan, normalize=normalize
    )
    result = _map_blocks(measure, grid, dims)
    if normalize:
        return with_name(result, "cid", "CID")
    return with_name(result, "cid_raw", "code length", units="bits/site")


def entropy_of_stack(stack: Stack, dims: Dims) -> xr.Dataset:
    """Estimate the entropy of each lattice of a stack. `cidflow.entropy` describes the result."""
    grid, dims = as_lattice_stack(stack, dims)
    parts = map_lattices(_entropy_parts, grid, dims, xr.DataArray(range(3), dims="part"))
    value, error, reliable = (parts.isel(part=index, drop=True) for index in range(3))
    return xr.Dataset(
        {
            "value": with_name(value, "value", "entropy", units="bits/site"),
            "error": with_name(error, "error", "error", units="bits/site"),
            "reliable": with_name(reliable == 1, "reliable", "reliable"),
        }
    )


def _entropy_parts(lattice: Array) -> list[float]:
    """Return the entropy of one lattice, its error, and whether it is reliable."""
    fields = vars(estimate(lattice, "entropy"))
    return [fields["cid"], fields["error"], fields["reliable"]]


def quantize_stack(
    positions: xr.DataArray,
    box: Any,
    bins: Any,
    periodic: Any,
    values: Any,
    grading: Grading | None,
) -> xr.DataArray:
    """Bin the particles of each snapshot of a stack. `cidflow.quantize` describes the arguments.

    Rows of `positions` that are all NaN are padding, and are ignored.
    """
    ndim = positions.sizes["axis"]
    grid_dims = LATTICE_DIMS[-ndim:]
    grid_shape = bin_counts(bins, ndim)[::-1]

    inputs = {"positions": positions}  # The arguments that can differ between snapshots.
    if isinstance(box, xr.DataArray) and "axis" in box.dims:
        inputs["box"] = box
        box = 1.0  # The positions will be converted to fractions of each snapshot's box.
    # Validate the arguments now, because a lazy result would fail only when it is computed.
    count_in_bins(np.empty((0, ndim)), box, bins, periodic)
    if grading is not None:
        if "particle" not in getattr(values, "dims", ()):
            raise InputError("for a stack, values must be a DataArray over particle too")
        if grading.levels and not grading.limits and positions.ndim > 2:
            raise InputError("for a stack, levels need limits, so that its snapshots compare")
        inputs["values"] = values

    core_dims = {
        name: [dim for dim in _PARTICLE_SNAPSHOT_DIMS if dim in array.dims]
        for name, array in inputs.items()
    }
    arrays = [
        array if array.chunks is None else array.chunk(dict.fromkeys(core_dims[name], -1))
        for name, array in inputs.items()
    ]
    grid = xr.apply_ufunc(
        _quantize_block,
        *arrays,
        kwargs={
            "core_ndims": {name: len(dims) for name, dims in core_dims.items()},
            "grading": grading,
            "box": box,
            "bins": bins,
            "periodic": periodic,
        },
        input_core_dims=list(core_dims.values()),
        output_core_dims=[grid_dims],
        dask="parallelized",
        dask_gufunc_kwargs={"output_sizes": dict(zip(grid_dims, grid_shape, strict=True))},
        output_dtypes=[np.int64],
    )
    # As in the store, the symbols are integers unless some snapshot is not done and needs NaN.
    done = positions.coords.get("done", xr.DataArray(True))
    if not done.all():
        grid = grid.where(done)
    return with_name(grid, "grid", f"mean in {grading}" if grading else "centres in the bin")


def _quantize_block(
    *blocks: Array,
    core_ndims: dict[str, int],
    grading: Grading | None,
    box: Any,
    bins: Any,
    periodic: Any,
) -> Array:
    """Bin the particles of each snapshot in a block of a stack.

    `blocks` are the positions, then the boxes and the values if there are any. `core_ndims` names
    them in that order, and says how many of their last axes belong to a single snapshot.
    """
    stack_shape = blocks[0].shape[:-2]
    ndim = blocks[0].shape[-1]
    inputs = {
        name: np.broadcast_to(block, stack_shape + block.shape[-core_ndim:])
        for (name, core_ndim), block in zip(core_ndims.items(), blocks, strict=True)
    }
    grids = np.empty(stack_shape + bin_counts(bins, ndim)[::-1], np.int64)
    for index in np.ndindex(stack_shape):
        points = inputs["positions"][index]
        is_particle = ~np.isnan(points).all(axis=1)
        points = points[is_particle]
        if "box" in inputs and len(points):
            points = box_fractions(points, inputs["box"][index])
        if grading is None:
            grids[index] = count_in_bins(points, box=box, bins=bins, periodic=periodic)
        else:
            values = inputs["values"][index][is_particle]
            grids[index] = grade_in_bins(
                points, values, grading, box=box, bins=bins, periodic=periodic
            )
    return grids
