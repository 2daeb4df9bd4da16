"""Recognition of coordinates that lie on a lattice, so that sites on bin edges are binned exactly.

Rounding can put a site just below the edge of its bin: 29 / 50 * 50 is less than 29. A tolerance
for every point would also move a few continuous positions, and with them the bits of stored runs.
So points are moved only if the whole configuration lies on a lattice that fits the box.

Each axis is examined separately. Its coordinates, as fractions of the box, are compared with the
multiples of 1 / `planes` for a few plausible numbers of lattice planes. A sample of the points
proposes the number of planes, and all points must then fit it.
"""

import math
from dataclasses import dataclass

import numpy as np

from cidflow.core.typing import Array

_SAMPLE_SIZE = 1024  # points that suffice to propose a lattice
_DIGIT_SAMPLE_SIZE = 32  # points whose decimal digits are examined

_FLOAT32_ERROR = 2.0**-22  # relative; it allows for a few operations in single precision
_SIX_DIGIT_ERROR = 1e-5  # relative; one unit of the sixth significant digit, at most

# How far a site may lie from its plane, in lattice spacings.
_MAX_UNEXPLAINED_OFFSET = 0.05  # for an unknown reason
_MAX_SCATTERED_OFFSET = 0.2  # if the precision of the coordinates explains it
_MAX_OFFSET = 0.45  # if also the sites of each plane agree, as they do unless the box is tilted

# Continuous positions that were printed with few decimals lie on a very fine lattice. So a lattice
# counts only if it is not much finer than the bins, or than the mean distance between particles.
_MAX_PLANES_PER_BIN = 4
_MAX_PLANES_PER_PARTICLE_DISTANCE = 8

# A fit is accepted if uniformly random points would fit as well with less than this probability.
_MAX_CHANCE = 1e-12  # along one axis
_MAX_ALIGNED_CHANCE = 1e-8  # along all axes together, for sites that match the bins
_MIN_CHANCE_PER_POINT = 1e-3  # so that fewer than five points never suffice for one axis


@dataclass(frozen=True)
class _Precision:
    """Bounds on the rounding errors along one axis, in fractions of the box."""

    known: float
    """The error that the coordinates' own digits or floating-point type account for."""
    possible: float
    """The error that six digits could cause, for example if only the box was printed."""


@dataclass(frozen=True)
class _AxisFit:
    """The lattice that best fits the coordinates along one axis."""

    planes: int
    """The number of equally spaced lattice planes in the box."""
    chance: float
    """The probability of so good a fit for uniformly random points."""
    misalignment: float
    """How far the sites are from being all corners or all centres of bins, in bins."""


def box_fractions(offsets: Array, edges: Array) -> Array:
    """Convert offsets from the corner of a box to fractions of the box.

    `edges` has a row for each edge vector of the box, or else just the length of each side.
    """
    if edges.ndim != 2:
        edges = np.diag(edges)
    is_orthogonal = np.count_nonzero(edges) == np.count_nonzero(np.diag(edges))
    if is_orthogonal:
        return offsets / np.diag(edges)
    return np.linalg.solve(edges.T, offsets.T).T  # noqa: TID251 (stored runs depend on its bits)


def lattice_fractions(
    points: Array, origin: Array, edges: Array, bins: tuple[int, ...]
) -> Array | None:
    """Return the points in fractions of the box, snapped to the lattice that they lie on.

    Returns None if they lie on no lattice, or if snapping them would change no point's bin.
    `edges` has a row for each edge vector of the box.

    >>> points, edges = np.array([[29.0, 3.0]]), np.diag([50.0, 50.0])
    >>> (box_fractions(points, edges) * 50).astype(int).tolist()
    [[28, 3]]
    >>> (lattice_fractions(points, np.zeros(2), edges, (50, 50)) * 50).astype(int).tolist()
    [[29, 3]]
    """
    planes_by_axis = _propose_lattice(points, origin, edges, bins)
    if not (planes_by_axis and np.isfinite(points).all()):
        return None
    fractions = box_fractions(points - origin, edges)
    precisions = _estimate_precisions(points, fractions, origin, edges)
    changed = False
    for axis, planes in planes_by_axis.items():
        coordinates = fractions[:, axis]
        offset = _largest_offset(np.unique(coordinates), len(points), planes, precisions[axis])
        if offset is None:
            continue
        snapped = _snap_to_planes(coordinates, planes, bins[axis])
        changes_bin = np.floor(snapped * bins[axis]) != np.floor(coordinates * bins[axis])
        was_beyond_wall = (snapped == 1) & (coordinates > 1)
        changed |= bool(changes_bin.any() or was_beyond_wall.any())
        fractions[:, axis] = snapped
    return fractions if changed else None


def _propose_lattice(
    points: Array, origin: Array, edges: Array, bins: tuple[int, ...]
) -> dict[int, int]:
    """Return the number of planes for each axis along which a sample of the points fits planes."""
    sample = _sample_rows(points, _SAMPLE_SIZE)
    if not (len(sample) and np.isfinite(sample).all()):
        return {}
    fractions = box_fractions(sample - origin, edges)
    precisions = _estimate_precisions(sample, fractions, origin, edges)
    max_planes = _MAX_PLANES_PER_PARTICLE_DISTANCE * len(points) ** (1 / len(bins))
    fits = [
        _fit_axis(fractions, axis, bins[axis], max_planes, precision)
        for axis, precision in enumerate(precisions)
    ]
    aligned = _is_aligned_with_bins(fits, precisions, bins)
    return {
        axis: fit.planes
        for axis, fit in enumerate(fits)
        if fit is not None and (aligned or fit.chance < _MAX_CHANCE)
    }


def _sample_rows(points: Array, size: int) -> Array:
    """Return rows at irregular intervals, since a regular stride could pick a single plane."""
    if len(points) <= size:
        return points
    large_prime = 2654435761
    return points[np.arange(size, dtype=np.int64) ** 2 * large_prime % len(points)]


def _estimate_precisions(
    points: Array, fractions: Array, origin: Array, edges: Array
) -> list[_Precision]:
    """Bound the rounding error along each axis, from the digits that the coordinates have."""
    magnitudes = np.maximum.reduce(
        [_largest_magnitudes(points), abs(origin), abs(origin + edges.sum(axis=0))]
    )
    errors = _FLOAT32_ERROR * abs(edges).sum(axis=0)
    values = _sample_rows(points, _DIGIT_SAMPLE_SIZE).ravel().tolist()
    if all(float(f"{value:.6g}") == value for value in values):  # six significant digits
        exponents = [int(f"{magnitude:.5e}".partition("e")[2]) for magnitude in magnitudes]
        errors += [10.0 ** (exponent - 5) for exponent in exponents]
    elif all(float(np.float32(value)) == value for value in values):  # single precision
        errors += _FLOAT32_ERROR * magnitudes
    if all(round(value, 6) == value for value in values):  # six decimal places
        errors += 1e-6
    # An error in the size of the box grows with a point's distance from the origin.
    inverse = box_fractions(np.eye(len(edges)), edges)
    to_fractions = abs(inverse) * np.maximum(_largest_magnitudes(fractions), 1)
    known = (errors[:, None] * to_fractions).sum(axis=0)
    possible = _SIX_DIGIT_ERROR * (magnitudes[:, None] * to_fractions).sum(axis=0)
    return [
        _Precision(known=float(known[axis]), possible=float(possible[axis]))
        for axis in range(len(edges))
    ]


def _largest_magnitudes(rows: Array) -> Array:
    """Return the largest absolute value in each column."""
    return np.array([abs(column).max() for column in rows.T])


def _fit_axis(
    fractions: Array, axis: int, bins: int, max_planes: float, precision: _Precision
) -> _AxisFit | None:
    """Return the lattice that best fits the points along one axis, or None if none fits.

    The candidates have a small whole number of planes in each bin, or the spacing that the points
    themselves show. `max_planes` limits the latter, if it is finer than the former.
    """
    values = np.unique(fractions[:, axis])
    candidates = {bins * count for count in range(1, _MAX_PLANES_PER_BIN + 1)}
    observed = _planes_from_gaps(values, noise=2 * precision.known)
    if 0 < observed <= max(max_planes, _MAX_PLANES_PER_BIN * bins):
        candidates |= {observed, 2 * observed}  # The second is for sites at the centres of cells.

    chances_per_point = {}
    for planes in sorted(candidates):
        offset = _largest_offset(values, len(fractions), planes, precision)
        if offset is not None:
            chances_per_point[planes] = max(2 * offset, _MIN_CHANCE_PER_POINT)
    if not chances_per_point:
        return None
    best_planes = min(chances_per_point, key=lambda planes: chances_per_point[planes])

    within_bin = values * bins % 1
    from_corners = np.minimum(within_bin, 1 - within_bin).max()
    from_centres = abs(within_bin - 0.5).max()
    distinct_points = len(np.unique(fractions, axis=0))
    return _AxisFit(
        planes=best_planes,
        # A product, unlike a power, has the same bits on every processor.
        chance=math.prod([chances_per_point[best_planes]] * distinct_points),
        misalignment=min(from_corners, from_centres),
    )


def _is_aligned_with_bins(
    fits: list[_AxisFit | None], precisions: list[_Precision], bins: tuple[int, ...]
) -> bool:
    """Return whether the sites are corners or centres of bins along every axis.

    If they are, a few points suffice to accept the lattice.
    """
    successful = [fit for fit in fits if fit is not None]
    if len(successful) < len(fits):
        return False
    is_unlikely = math.prod(fit.chance for fit in successful) < _MAX_ALIGNED_CHANCE
    for fit, precision, count in zip(successful, precisions, bins, strict=True):
        error = max(precision.known, precision.possible) if is_unlikely else precision.known
        if fit.misalignment > min(error * count, _MAX_UNEXPLAINED_OFFSET):
            return False
    return True


def _planes_from_gaps(values: Array, noise: float) -> int:
    """Return how many planes would fill the box at the spacing of these sorted values.

    Gaps up to `noise` are taken for rounding errors. The result is 0 if there are no others.
    """
    gaps = np.diff(values)
    gaps = gaps[gaps > noise]
    if not len(gaps):
        return 0
    spacing = gaps[gaps < 1.5 * gaps.min()].mean()
    return round(float(np.rint(gaps / spacing).sum() / gaps.sum()))


def _largest_offset(values: Array, count: int, planes: int, precision: _Precision) -> float | None:
    """Return the largest distance from a plane, in spacings, or None if it is no rounding error.

    `values` are the distinct coordinates of `count` points, in rising order.
    """
    scaled = values * planes
    nearest = np.rint(scaled)
    offsets = scaled - nearest
    low, high = float(offsets.min()), float(offsets.max())
    largest = max(-low, high)
    # Rounding errors scatter. A large offset that all sites share is their place within the cell.
    if largest > min(_MAX_UNEXPLAINED_OFFSET + high - low, _MAX_OFFSET):
        return None
    one_value_per_plane = bool(np.diff(nearest).all())
    if largest <= precision.known * planes:
        return largest if one_value_per_plane or largest <= _MAX_SCATTERED_OFFSET else None
    if largest <= precision.possible * planes:
        # If only the box was rounded, the offsets change linearly from one end to the other.
        line = np.interp(values, values[[0, -1]], offsets[[0, -1]])
        if abs(offsets - line).max() <= min(precision.known * planes, _MAX_UNEXPLAINED_OFFSET):
            return largest
    if largest > _MAX_UNEXPLAINED_OFFSET:
        return None
    # Rounding gives the sites of a plane the same coordinate, and thermal motion does not.
    if len(values) > count / 2 and (len(values) == count or not one_value_per_plane):
        return None
    straddles_planes = low <= 0 <= high and one_value_per_plane
    return largest if straddles_planes or largest <= precision.possible * planes else None


def _snap_to_planes(coordinates: Array, planes: int, bins: int) -> Array:
    """Return the fraction of each point's nearest plane, rounded to fall in the right bin."""
    plane_numbers = np.rint(coordinates * planes)
    fractions = plane_numbers / planes
    too_low = fractions * bins < plane_numbers * bins // planes
    return np.where(too_low, np.nextafter(fractions, np.inf), fractions)
