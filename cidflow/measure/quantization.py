"""Particles to lattices: the centres in each bin, or the values that they carry."""

import math
from typing import Any

import numpy as np

from cidflow.core import correctly_rounded
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.measure.grading import Grading
from cidflow.measure.lattice_coordinates import box_fractions as box_fractions
from cidflow.measure.lattice_coordinates import lattice_fractions
from cidflow.measure.symbols import MAX_SITES

_AXES = "xyz"


def count_in_bins(positions: Any, box: Any, bins: Any, periodic: Any = True) -> Array:
    sites, shape = _sites(positions, box, bins, periodic)
    return np.bincount(sites, minlength=math.prod(shape)).reshape(shape)


def grade_in_bins(
    positions: Any, values: Any, grading: Grading, box: Any, bins: Any, periodic: Any = True
) -> Array:
    sites, shape = _sites(positions, box, bins, periodic)
    return grading.of_bins(values, sites, math.prod(shape)).reshape(shape)


def _sites(positions: Any, box: Any, bins: Any, periodic: Any) -> tuple[Array, tuple[int, ...]]:
    points = _as_points(positions)
    ndim = points.shape[1]
    bounds, counts = box_bounds(box, ndim), bin_counts(bins, ndim)
    origin, sides = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
    fractions = lattice_fractions(points, origin, np.diag(sides), counts)
    if fractions is None:
        fractions = (points - origin) / sides
    return bin_indices(fractions, counts, _per_axis(periodic, ndim, "periodic", "b")), counts[::-1]


def bin_indices(fractions: Array, bins: tuple[int, ...], periodic: Any) -> Array:
    """The C-order index in ``grid[z, y, x]`` of each point, given in fractions of the box."""
    sites = np.zeros(len(fractions), np.int64)
    for axis in reversed(range(len(bins))):
        along = fractions[:, axis]
        scaled = along * bins[axis]
        if len(scaled) and scaled.min() >= 0 and scaled.max() < bins[axis]:  # as it mostly is
            sites = sites * bins[axis] + scaled.astype(np.int64)
            continue
        index = np.floor(scaled)
        if periodic[axis]:
            index %= bins[axis]
        elif (outside := np.count_nonzero((along < 0) | (along > 1))) > 0:
            raise InputError(
                f"{outside} particles lie outside the box along {_AXES[axis]}, which is not "
                "periodic; give a larger box"
            )
        # The upper wall belongs to the last bin.
        sites = sites * bins[axis] + np.minimum(index, bins[axis] - 1).astype(np.int64)
    return sites


def exclusive_bins(side: float, diameter: float) -> int:
    """The least power of two at which disks that do not overlap cannot share a square bin."""
    return 1 << max(1, math.ceil(correctly_rounded.log2(side * math.sqrt(2) / diameter)))


def box_bounds(box: Any, ndim: int) -> Array:
    """A row (low, high) for each axis, from a side, the sides, or such rows."""
    try:
        bounds = np.array(box, np.float64)
    except (TypeError, ValueError):
        bounds = np.empty(0)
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
    """The number of bins along x, y[, z]."""
    counts = tuple(_per_axis(bins, ndim, "bins", "iu").tolist())
    if min(counts) < 1 or math.prod(counts) > MAX_SITES:
        raise InputError(f"bins must be at least 1, and at most 2^30 in all; got {bins!r}")
    return counts


def _per_axis(value: Any, ndim: int, name: str, kinds: str) -> Array:
    array = np.asarray(value)
    if array.shape not in ((), (ndim,)) or array.dtype.kind not in kinds:
        one = "True or False" if kinds == "b" else "a whole number"
        raise InputError(f"{name} must be {one}, or one for each of {ndim} axes; got {value!r}")
    return np.broadcast_to(array, ndim)


def _as_points(positions: Any) -> Array:
    try:
        points = np.asarray(positions)
    except ValueError:
        points = np.array(None)
    if points.dtype.kind not in "iuf" or points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError(
            "positions must be numbers in an array of shape (N, 2) or (N, 3), one row a particle; "
            f"got {points.dtype} of shape {points.shape}"
        )
    if np.ma.is_masked(positions) or not np.isfinite(points).all():
        raise InputError("some positions are NaN, infinite or masked; drop those rows first")
    return points.astype(np.float64, copy=False)
