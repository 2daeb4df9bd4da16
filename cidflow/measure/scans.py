"""Scans: the orders in which a lattice is read as a sequence."""

import functools
from typing import Any

import numpy as np

from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.measure.hilbert import hilbert_order
from cidflow.measure.symbols import as_lattice, gather

SCANS = ("hilbert", "raster")

_CACHED_SITES = 2**24  # An order takes 4 bytes a site, so the cache holds at most 256 MiB.
_cached_order = functools.lru_cache(maxsize=4)(hilbert_order)


def flatten(grid: Any, scan: str = "hilbert") -> Array:
    """Read a lattice as a sequence.

    Parameters
    ----------
    grid
        A lattice of any shape in 1 to 4 dimensions, in any form that `cid` takes.
    scan
        ``"hilbert"`` follows the Hilbert curve of the enclosing power-of-two cube and skips the
        points outside the lattice. ``"raster"`` reads row by row (C order).

    Returns
    -------
    A new 1D array of the same values.

    Examples
    --------
    >>> flatten([[0, 1], [2, 3]]).tolist()
    [0, 2, 3, 1]
    """
    check_scan(scan)
    lattice = as_lattice(grid)
    sequence = apply_scan(lattice, scan)
    return sequence.copy() if np.may_share_memory(sequence, lattice) else sequence


def check_scan(scan: str) -> None:
    if scan not in SCANS:
        raise InputError(unknown_name_message("scan", scan, SCANS))


def apply_scan(lattice: Array, scan: str) -> Array:
    """`flatten` for a checked lattice and scan; the result may be a view."""
    sites = lattice.ravel()
    if scan == "raster" or lattice.ndim == 1:
        return sites
    order = (_cached_order if lattice.size <= _CACHED_SITES else hilbert_order)(lattice.shape)
    if sites.dtype.kind in "biu":
        return gather(sites.view(f"u{sites.itemsize}"), order).view(sites.dtype)
    return sites[order]
