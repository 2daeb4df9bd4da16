"""Scans: the orders in which a lattice is read as a one-dimensional sequence."""

import functools

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.measure.hilbert import hilbert_order
from cidflow.measure.symbols import LatticeLike, as_lattice, gather

SCANS = ("hilbert", "raster")

# An order takes 4 bytes a site, so four cached orders of this many sites take 256 MiB.
_MAX_CACHED_SITES = 2**24
_cached_hilbert_order = functools.lru_cache(maxsize=4)(hilbert_order)


def flatten(grid: LatticeLike, scan: str = "hilbert") -> Array:
    """Read a lattice as a one-dimensional sequence, as `cid` does before it compresses.

    Parameters
    ----------
    grid : array_like, str or bytes
        A lattice of any shape in 1 to 4 dimensions, in any form that `cid` takes.
    scan : {"hilbert", "raster"}, default "hilbert"
        The order of the sites. ``"hilbert"`` follows the Hilbert curve of the enclosing
        power-of-two cube and skips the points outside the lattice, so that sites that are close
        in the sequence are close in space. ``"raster"`` reads row by row (C order).

    Returns
    -------
    numpy.ndarray
        A new 1D array of the same values and type.

    Raises
    ------
    InputError
        If the scan is unknown, or `grid` is not a lattice that `cid` takes.

    See Also
    --------
    factorize : Split the sequence into its LZ77 factors.

    Notes
    -----
    The curve is Skilling's, in the orientation of the ``hilbertcurve`` package, whose first
    coordinate is the array's last axis.

    References
    ----------
    J. Skilling, AIP Conf. Proc. 707, 381 (2004).

    Examples
    --------
    >>> import cidflow
    >>> cidflow.flatten([[0, 1], [2, 3]]).tolist()
    [0, 2, 3, 1]
    >>> cidflow.flatten([[0, 1], [2, 3]], scan="raster").tolist()
    [0, 1, 2, 3]
    """
    check_scan(scan)
    lattice = as_lattice(grid)
    sequence = apply_scan(lattice, scan)
    return sequence.copy() if np.may_share_memory(sequence, lattice) else sequence


def check_scan(scan: str) -> None:
    """Raise InputError unless `scan` is the name of a scan."""
    if scan not in SCANS:
        raise InputError(unknown_name_message("scan", scan, SCANS))


def apply_scan(lattice: Array, scan: str) -> Array:
    """Flatten a lattice without validating it or the scan. The result may be a view."""
    values = lattice.ravel()
    if scan == "raster" or lattice.ndim == 1:
        return values
    if lattice.size <= _MAX_CACHED_SITES:
        order = _cached_hilbert_order(lattice.shape)
    else:
        order = hilbert_order(lattice.shape)
    if values.dtype.kind in "biu":
        # Viewed as unsigned, all types of one size share one compiled kernel.
        return gather(values.view(f"u{values.itemsize}"), order).view(values.dtype)
    return values[order]
