"""CID resolved in space, and CID relative to a shuffled copy of the same lattice.

`local_cid` shows where the order is. `relative_cid` shows how much order there is beyond what the
density alone implies. `correlation_length` uses the same shuffled baseline.
"""

import zlib
from functools import partial

import numpy as np
import xarray as xr

from cidflow.analysis.spatial import thresholds
from cidflow.analysis.stacks import (
    Dims,
    Stack,
    as_lattice_stack,
    map_lattices,
    window_centres,
    with_name,
)
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.estimators import check_method, estimate, estimate_each
from cidflow.measure.symbols import as_lattice, encode


def local_cid(
    stack: Stack, tile: int, dims: Dims = None, *, step: int | None = None, estimator: str = "lz77"
) -> xr.DataArray:
    """Compute a map of CID, by measuring each cubic tile of a lattice separately.

    Tiles never cross an edge of the lattice, so a remaining strip that is narrower than `step` is
    left out.

    Parameters
    ----------
    stack : xarray.Dataset, xarray.DataArray or array_like
        Snapshots from `cidflow.open_snapshots`, any DataArray of lattices, or a single lattice.
    tile : int
        The side of a tile, in sites. It must be at least 2, and fit in the lattice.
    dims : str or sequence of str, optional
        The dimensions of one lattice. By default, all that are not dimensions of a sweep.
    step : int, optional
        The distance between neighbouring tiles, in sites. By default they lie side by side.
    estimator : str, default "lz77"
        The name of the estimator, as for `cidflow.cid`.

    Returns
    -------
    xarray.DataArray
        The CID of each tile, lazy if `stack` is. The lattice's dimensions keep their names, and
        have the centres of the tiles as coordinates, in sites.

    Raises
    ------
    InputError
        If `tile` or `step` is out of range, or `estimator` is unknown.

    See Also
    --------
    cidflow.plots.local_map : Draw the map.

    Examples
    --------
    The left half of this lattice is random, and the right half is empty:

    >>> import numpy as np
    >>> grid = np.random.default_rng(0).integers(2, size=(32, 64))
    >>> grid[:, 32:] = 0
    >>> tiles = local_cid(grid, tile=32)
    >>> tiles.x.values
    array([15.5, 47.5])
    >>> tiles.values.round()
    array([[1., 0.]])
    """
    check_method(estimator, "hilbert")
    grid, dims = as_lattice_stack(stack, dims)
    step = step or tile
    side = min(grid.sizes[dim] for dim in dims)
    are_integers = isinstance(tile, int | np.integer) and isinstance(step, int | np.integer)
    if not (are_integers and 2 <= tile <= side and step > 0):
        raise InputError(f"tile must be a whole number from 2 to {side}, and step at least 1")
    measure = partial(_cid_of_tiles, tile=tile, step=step, estimator=estimator)
    tiles = map_lattices(measure, grid, dims, *window_centres(grid, dims, tile, step))
    return with_name(tiles, "local_cid", "local CID")


def _cid_of_tiles(lattice: Array, tile: int, step: int, estimator: str) -> Array:
    labels = encode_lattice(lattice)
    every_tile = np.lib.stride_tricks.sliding_window_view(labels, (tile,) * lattice.ndim)
    tiles = every_tile[(slice(None, None, step),) * lattice.ndim]
    return estimate_each(tiles, lattice.ndim, estimator, "hilbert", normalize=True)


def relative_cid(stack: Stack, dims: Dims = None, *, estimator: str = "lz77") -> xr.DataArray:
    """Compute the ratio of a lattice's code length to that of a shuffled copy.

    Shuffling keeps the number of each symbol and destroys all spatial order. The ratio is therefore
    1 for a disordered lattice at any density, and lower the more order there is. The shuffles are
    seeded by the lattice itself, so the result is reproducible.

    Parameters
    ----------
    stack : xarray.Dataset, xarray.DataArray or array_like
        Snapshots from `cidflow.open_snapshots`, any DataArray of lattices, or a single lattice.
    dims : str or sequence of str, optional
        The dimensions of one lattice. By default, all that are not dimensions of a sweep.
    estimator : str, default "lz77"
        The name of the estimator, as for `cidflow.cid`.

    Returns
    -------
    xarray.DataArray
        The ratio for each lattice, lazy if `stack` is.

    Examples
    --------
    >>> import numpy as np
    >>> dilute = np.random.default_rng(0).random((64, 64)) < 0.1
    >>> round(relative_cid(dilute).item(), 1)
    1.0
    >>> relative_cid(np.sort(dilute, axis=1)).item() < 0.5
    True
    """
    check_method(estimator, "hilbert")
    grid, dims = as_lattice_stack(stack, dims)
    ratio = map_lattices(partial(_ratio_to_shuffled, estimator=estimator), grid, dims)
    return with_name(ratio, "relative_cid", "CID relative to a shuffled copy")


def _ratio_to_shuffled(lattice: Array, estimator: str) -> float:
    labels = encode_lattice(lattice)
    copies = min(1 + thresholds.SHUFFLED_SITES // labels.size, thresholds.MAX_SHUFFLED_COPIES)
    baseline = np.mean(shuffled_code_lengths(labels, estimator, copies))
    if not baseline:
        return 1.0
    return float(estimate(labels, estimator).cid_raw / baseline)


def encode_lattice(lattice: Array) -> Array:
    """Validate a lattice, and replace its symbols by small non-negative integers."""
    return encode(as_lattice(lattice))[0]


def shuffled_code_lengths(labels: Array, estimator: str, copies: int) -> list[float]:
    """Return the code lengths of shuffled copies of a lattice, in bits per site.

    The random stream is seeded by the lattice's contents, so the result is reproducible.
    """
    stream = np.random.PCG64(zlib.crc32(np.ascontiguousarray(labels).data))
    code_lengths = []
    for _ in range(copies):
        permutation = np.argsort(stream.random_raw(labels.size)).reshape(labels.shape)
        code_lengths.append(estimate(labels.ravel()[permutation], estimator).cid_raw)
    return code_lengths
