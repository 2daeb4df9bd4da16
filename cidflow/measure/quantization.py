"""Binning of particles into a lattice, which holds their counts or the values that they carry.

Positions, boxes and numbers of bins list their axes in the order x, y[, z]. A grid is indexed the
other way round, as ``grid[iy, ix]`` or ``grid[iz, iy, ix]``. `cidflow.quantize` is the public
interface, and describes the arguments.
"""

import math
from typing import Any

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.measure.grading import Grading
from cidflow.measure.lattice_coordinates import box_fractions as box_fractions
from cidflow.measure.lattice_coordinates import lattice_fractions
from cidflow.measure.symbols import MAX_SITES

_AXIS_NAMES = "xyz"


def count_in_bins(positions: Any, box: Any, bins: Any, periodic: Any = True) -> Array:
    """Return a grid of the number of particle centres in each bin."""
    indices, shape = _locate_particles(positions, box, bins, periodic)
    return np.bincount(indices, minlength=math.prod(shape)).reshape(shape)


def grade_in_bins(
    positions: Any, values: Any, grading: Grading, box: Any, bins: Any, periodic: Any = True
) -> Array:
    """Return a grid of the symbol of the mean of `values` in each bin, with 0 for an empty bin."""
    indices, shape = _locate_particles(positions, box, bins, periodic)
    return grading.of_bins(values, indices, math.prod(shape)).reshape(shape)


def bin_indices(fractions: Array, bins: tuple[int, ...], periodic: Any) -> Array:
    """Return the C-order flat index of the bin of each point.

    `fractions` has a row for each point, in fractions of the box. `bins` and `periodic` have an
    entry for each axis. A point outside the box wraps along a periodic axis, and raises InputError
    along any other.
    """
    indices = np.zeros(len(fractions), np.int64)
    for axis in reversed(range(len(bins))):
        coordinates = fractions[:, axis]
        scaled = coordinates * bins[axis]
        if len(scaled) and scaled.min() >= 0 and scaled.max() < bins[axis]:
            # This is the usual case, and the fast one: all points are inside the box.
            indices = indices * bins[axis] + scaled.astype(np.int64)
            continue
        axis_index = np.floor(scaled)
        if periodic[axis]:
            axis_index %= bins[axis]
        elif outside := np.count_nonzero((coordinates < 0) | (coordinates > 1)):
            raise InputError(
                f"{outside} particles lie outside the box along {_AXIS_NAMES[axis]}, which is not "
                "periodic; give a larger box"
            )
        # The upper wall belongs to the last bin.
        indices = indices * bins[axis] + np.minimum(axis_index, bins[axis] - 1).astype(np.int64)
    return indices


def exclusive_bins(side: float, diameter: float) -> int:
    """Return the number of bins a side at which disks that do not overlap cannot share a bin.

    This is the smallest power of two, from 2 on, at which the diagonal of a square bin is no longer
    than the disks' `diameter`.
    """
    return 1 << max(1, math.ceil(correctly_rounded.log2(side * math.sqrt(2) / diameter)))


def box_bounds(box: Any, ndim: int) -> Array:
    """Validate a box, and return a row (low, high) for each axis.

    `box` is one side for all axes, a side for each axis, or such rows already.
    """
    try:
        bounds = np.array(box, np.float64)
    except (TypeError, ValueError):
        bounds = np.empty(0)  # The check of the shape below reports it.
    if bounds.shape in ((), (ndim,)):
        bounds = np.column_stack([np.zeros(ndim), np.broadcast_to(bounds, ndim)])
    if bounds.shape != (ndim, 2):
        raise InputError(
            f"for {ndim}D positions the box is a side, {ndim} sides, or {ndim} pairs (low, high); "
            f"got {box!r}"
        )
    if not (np.isfinite(bounds).all() and (bounds[:, 1] > bounds[:, 0]).all()):
        raise InputError(f"every side of the box must be positive and finite, got {box!r}")
    return bounds


def bin_counts(bins: Any, ndim: int) -> tuple[int, ...]:
    """Validate `bins`, and return the number of bins along x, y[, z]."""
    counts = tuple(_broadcast_to_axes(bins, ndim, name="bins", dtype_kinds="iu").tolist())
    if min(counts) < 1 or math.prod(counts) > MAX_SITES:
        raise InputError(f"bins must be at least 1, and at most 2^30 in all; got {bins!r}")
    return counts


def _locate_particles(
    positions: Any, box: Any, bins: Any, periodic: Any
) -> tuple[Array, tuple[int, ...]]:
    """Validate the arguments, and return each particle's flat bin index and the grid's shape."""
    points = _as_points(positions)
    ndim = points.shape[1]
    bounds = box_bounds(box, ndim)
    counts = bin_counts(bins, ndim)
    origin = bounds[:, 0]
    sides = bounds[:, 1] - bounds[:, 0]
    fractions = lattice_fractions(points, origin, np.diag(sides), counts)
    if fractions is None:
        fractions = (points - origin) / sides
    periodic_axes = _broadcast_to_axes(periodic, ndim, name="periodic", dtype_kinds="b")
    return bin_indices(fractions, counts, periodic_axes), counts[::-1]


def _broadcast_to_axes(value: Any, ndim: int, *, name: str, dtype_kinds: str) -> Array:
    """Return an entry for each axis, from an argument that is given for all axes or for each."""
    array = np.asarray(value)
    if array.shape not in ((), (ndim,)) or array.dtype.kind not in dtype_kinds:
        expected = "True or False" if dtype_kinds == "b" else "a whole number"
        raise InputError(
            f"{name} must be {expected}, or one for each of {ndim} axes; got {value!r}"
        )
    return np.broadcast_to(array, ndim)


def _as_points(positions: Any) -> Array:
    """Validate positions, and return them as a float64 array of shape (N, 2) or (N, 3)."""
    try:
        points = np.asarray(positions)
    except ValueError:
        points = np.array(None)  # The rows differ in length, which the check below reports.
    if points.dtype.kind not in "iuf" or points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(
            "positions must be numbers in an array of shape (N, 2) or (N, 3), one row a particle; "
            f"got {points.dtype} of shape {points.shape}"
        )
    if np.ma.is_masked(positions) or not np.isfinite(points).all():
        raise InputError("some positions are NaN, infinite or masked; drop those rows first")
    return points.astype(np.float64, copy=False)
