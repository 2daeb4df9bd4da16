"""Order in space: where it is, how much there is beyond the density, and how far it reaches."""

import functools
import itertools
import zlib
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cidflow.analysis.stacks import Dims, Stack, lattices, map_lattices, named
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.estimators import check_method, estimate
from cidflow.measure.symbols import as_lattice, encode

_SUBLATTICES = 16
_LEAST_SITES = 256
_SIGNIFICANT = 3.0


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


def correlation_length(
    stack: Stack,
    dims: Dims = None,
    *,
    spacings: Sequence[int] | None = None,
    estimator: str = "context",
) -> xr.Dataset:
    """How far order reaches, from how it vanishes when only every Δ-th site is kept.

    The idea is that of Martiniani, Lemberg, Chaikin and Levine (2020). `spacings` are the Δ to try:
    by default log-spaced, while 256 sites remain.

    Returns
    -------
    A Dataset with ``order``, which is 1 − `relative_cid` at each ``spacing``, averaged over up to
    16 sublattices; and ``length``, the ξ of a fit ``order ~ exp(−2Δ/ξ)`` up to the first spacing at
    which the order is lost in noise. (Shared information goes as the square of a correlation.) It
    is NaN if that leaves under three spacings, or the order does not fall.
    """
    check_method(estimator, "hilbert")
    grid, dims = lattices(stack, dims)
    shape = [grid.sizes[dim] for dim in dims]
    if spacings is None:
        most = max(min((np.prod(shape) / _LEAST_SITES) ** (1 / len(dims)), min(shape) / 2, 256), 1)
        spacings = np.geomspace(1, most, 3 * int(most).bit_length()).astype(int).tolist()
    steps = np.unique(spacings)
    if steps.dtype.kind not in "iu" or not 1 <= steps[0] <= steps[-1] <= min(shape) // 2:
        raise InputError(f"spacings must be whole numbers from 1 to {min(shape) // 2}")
    axis = xr.DataArray(np.append(steps, 0), dims="spacing", attrs={"units": "sites"})
    both = map_lattices(
        functools.partial(_decimate, steps=steps, estimator=estimator), grid, dims, axis
    )
    length = named(both.isel(spacing=-1, drop=True), "length", "correlation length")
    order = named(both.isel(spacing=slice(-1)), "order", "order left")
    return xr.Dataset({"order": order, "length": length.assign_attrs(units="sites")})


def _tiles(lattice: Array, tile: int, step: int, estimator: str) -> Array:
    views = np.lib.stride_tricks.sliding_window_view(_labels(lattice), (tile,) * lattice.ndim)
    views = views[(slice(None, None, step),) * lattice.ndim]
    shape = views.shape[: lattice.ndim]
    return np.reshape([estimate(views[index], estimator).cid for index in np.ndindex(shape)], shape)


def _labels(lattice: Array) -> Array:
    return encode(as_lattice(lattice))[0]


def _shuffled_bits(labels: Array, estimator: str, copies: int) -> list[float]:
    stream = np.random.PCG64(zlib.crc32(np.ascontiguousarray(labels).data))
    orders = (
        np.argsort(stream.random_raw(labels.size)).reshape(labels.shape) for _ in range(copies)
    )
    return [estimate(labels.ravel()[order], estimator).cid_raw for order in orders]


def _relative(lattice: Array, estimator: str) -> float:
    labels = _labels(lattice)
    shuffled = np.mean(_shuffled_bits(labels, estimator, min(1 + 2**18 // labels.size, 16)))
    return float(estimate(labels, estimator).cid_raw / shuffled) if shuffled else 1.0


def _decimate(lattice: Array, steps: Array, estimator: str) -> Array:
    """The order at each spacing, and then the length."""
    labels, order, error = _labels(lattice), [], []
    for step in steps.tolist():
        corners = list(itertools.product(range(0, step, -(-step // 4)), repeat=labels.ndim))
        parts = [
            labels[tuple(slice(c, None, step) for c in corner)] for corner in corners[:_SUBLATTICES]
        ]
        own = np.mean([estimate(part, estimator).cid_raw for part in parts])
        shuffled = np.array([_shuffled_bits(part, estimator, 2) for part in parts])
        base = shuffled.mean() or np.nan
        order.append(1 - own / base)
        # Two shuffles show the noise; a bit or so is noise in any case.
        noise = np.hypot(np.sqrt(np.mean(np.diff(shuffled) ** 2) / len(parts)), 1 / parts[0].size)
        error.append(noise / base)
    clear = np.logical_and.accumulate(np.array(order) > _SIGNIFICANT * np.array(error))
    slope = (
        np.polyfit(steps[clear], np.log(np.array(order)[clear]), 1)[0] if clear.sum() >= 3 else 0
    )
    return np.append(order, -2 / slope if slope < 0 else np.nan)
