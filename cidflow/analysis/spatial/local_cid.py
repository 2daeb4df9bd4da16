"""Order in space: where it is, and how much there is beyond the density."""

import functools
import zlib

import numpy as np
import xarray as xr

from cidflow.analysis.stacks import Dims, Stack, lattices, map_lattices, named
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.estimators import check_method, estimate, estimate_each
from cidflow.measure.symbols import as_lattice, encode


def local_cid(
    stack: Stack, tile: int, dims: Dims = None, *, step: int | None = None, estimator: str = "lz77"
) -> xr.DataArray:
    """A map of the CID of cubes of `tile` sites a side.

    They lie side by side, or with a `step` slide by that many sites. They never cross an edge, so
    a strip narrower than a step is left out. The lattice's dimensions keep their names, and count
    the cubes' centres. `stack` and `dims` are as for `pair_correlation`; a plain array works too.
    """
    check_method(estimator, "hilbert")
    (grid, dims), step = lattices(stack, dims), step or tile
    side = min(grid.sizes[dim] for dim in dims)
    if not all(isinstance(n, int | np.integer) for n in (tile, step)) or not (
        2 <= tile <= side and step > 0
    ):
        raise InputError(f"tile must be a whole number from 2 to {side}, and step at least 1")
    centres = [np.arange(0, grid.sizes[dim] - tile + 1, step) + (tile - 1) / 2 for dim in dims]
    axes = [
        xr.DataArray(c, dims=dim, attrs={"units": "sites"})
        for c, dim in zip(centres, dims, strict=True)
    ]
    measure = functools.partial(_tiles, tile=tile, step=step, estimator=estimator)
    return named(map_lattices(measure, grid, dims, *axes), "local_cid", "local CID")


def relative_cid(stack: Stack, dims: Dims = None, *, estimator: str = "lz77") -> xr.DataArray:
    """CID over that of a shuffled copy: 1 for no order, at any density, and lower for more.

    The shuffles are seeded by the lattice itself, so the result is reproducible.
    """
    check_method(estimator, "hilbert")
    grid, dims = lattices(stack, dims)
    ratio = map_lattices(functools.partial(_relative, estimator=estimator), grid, dims)
    return named(ratio, "relative_cid", "CID relative to a shuffled copy")


def _tiles(lattice: Array, tile: int, step: int, estimator: str) -> Array:
    views = np.lib.stride_tricks.sliding_window_view(labels_of(lattice), (tile,) * lattice.ndim)
    views = views[(slice(None, None, step),) * lattice.ndim]
    return estimate_each(views, lattice.ndim, estimator, "hilbert", normalize=True)


def labels_of(lattice: Array) -> Array:
    return encode(as_lattice(lattice))[0]


def shuffled_bits(labels: Array, estimator: str, copies: int) -> list[float]:
    stream = np.random.PCG64(zlib.crc32(np.ascontiguousarray(labels).data))
    orders = (
        np.argsort(stream.random_raw(labels.size)).reshape(labels.shape) for _ in range(copies)
    )
    return [estimate(labels.ravel()[order], estimator).cid_raw for order in orders]


def _relative(lattice: Array, estimator: str) -> float:
    labels = labels_of(lattice)
    shuffled = np.mean(shuffled_bits(labels, estimator, min(1 + 2**18 // labels.size, 16)))
    return float(estimate(labels, estimator).cid_raw / shuffled) if shuffled else 1.0
