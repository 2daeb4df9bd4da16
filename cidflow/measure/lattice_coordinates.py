"""Recognition of coordinates that lie on a lattice, so that sites on bin edges are binned exactly.

Rounding can put a site just below the edge of its bin: 29 / 50 * 50 is less than 29. A tolerance
for every point would also move a few continuous positions, and with them the bits of stored runs.
So points are moved only if the whole configuration lies on a lattice that fits the box.

Each axis is examined separately. Its coordinates, as fractions of the box, are compared with the
multiples of 1 / `planes` for a few plausible numbers of lattice planes.
"""

import math
from dataclasses import dataclass

import numpy as np

from cidflow.core.jit import Array

_SAMPLE_SIZE = 1024  # points that suffice to propose a lattice, which all points must then fit
_DIGIT_SAMPLE_SIZE = 32  # points whose decimal digits are examined

_FLOAT32_ERROR = 2.0**-22  # relative; it allows for a few operations in single precision
_SIX_DIGIT_ERROR = 1e-5  # relative; one unit of the sixth significant digit, at most

# These are in lattice spacings. A site may be off by the first for an unknown reason. Where the
# precision of the coordinates explains it, it may be off by the second, or by the third if all the
# sites of each plane agree, as they do unless the box is tilted.
_SMALL_OFFSET = 0.05
_SCATTERED_OFFSET = 0.2
_LARGEST_OFFSET = 0.45

# Continuous positions that were printed with few decimals lie on a very fine lattice. So a lattice
# counts only if it is not much finer than the bins, or than the mean distance between particles.
_MOST_PLANES_PER_BIN = 4
_MOST_PLANES_PER_PARTICLE_DISTANCE = 8

_CHANCE_LIMIT = 1e-12  # how unlikely a fit must be for uniformly random points
_ALIGNED_CHANCE_LIMIT = 1e-8  # the same along all axes together, for sites that match the bins
_LEAST_CHANCE_PER_POINT = 1e-3  # so that fewer than five points never suffice for one axis


@dataclass(frozen=True)
class _Precision:
    """Bounds on the rounding errors along one axis, in fractions of the box."""

    known: float
    """What the coordinates' own digits or floating-point type account for."""
    possible: float
    """What six digits could cause, for example if only the box was printed."""


@dataclass(frozen=True)
class _Fit:
    planes: int
    chance: float
    """The probability of so good a fit for uniformly random points."""
    misalignment: float
    """How far the sites are from being all corners or all centres of bins, in bins."""


def box_fractions(offsets: Array, edges: Array) -> Array:
    """Offsets from a box's corner, in fractions of its `edges`, which are rows, or of its sides."""
    edges = edges if edges.ndim == 2 else np.diag(edges)
    if np.count_nonzero(edges) == np.count_nonzero(np.diag(edges)):
        return offsets / np.diag(edges)
    return np.linalg.solve(edges.T, offsets.T).T  # noqa: TID251 (stored runs depend on its bits)


def lattice_fractions(
    points: Array, origin: Array, edges: Array, bins: tuple[int, ...]
) -> Array | None:
    """The points in fractions of the box, moved onto the lattice that they are roundings of.

    Returns None if they are no lattice, or if moving them would change no point's bin.
    `edges` has a row for each edge vector of the box.

    >>> points, edges = np.array([[29.0, 3.0]]), np.diag([50.0, 50.0])
    >>> (box_fractions(points, edges) * 50).astype(int).tolist()
    [[28, 3]]
    >>> (lattice_fractions(points, np.zeros(2), edges, (50, 50)) * 50).astype(int).tolist()
    [[29, 3]]
    """
    sample = _sample(points, _SAMPLE_SIZE)
    if not (len(sample) and np.isfinite(sample).all()):
        return None
    sampled = box_fractions(sample - origin, edges)
    precisions = _precisions(sample, sampled, origin, edges)
    finest = _MOST_PLANES_PER_PARTICLE_DISTANCE * len(points) ** (1 / len(bins))
    fits = [
        _best_fit(sampled, axis, bins[axis], finest, precision)
        for axis, precision in enumerate(precisions)
    ]
    aligned = _match_bins(fits, precisions, bins)
    accepted = {
        axis: fit.planes
        for axis, fit in enumerate(fits)
        if fit is not None and (aligned or fit.chance < _CHANCE_LIMIT)
    }
    if not (accepted and np.isfinite(points).all()):
        return None
    fractions, changed = box_fractions(points - origin, edges), False
    precisions = _precisions(points, fractions, origin, edges)
    for axis, planes in accepted.items():
        along = fractions[:, axis]
        if _largest_offset(np.unique(along), len(along), planes, precisions[axis]) is None:
            continue
        exact = _on_planes(along, planes, bins[axis])
        changed |= bool((np.floor(exact * bins[axis]) != np.floor(along * bins[axis])).any())
        changed |= bool(((exact == 1) & (along > 1)).any())  # It was outside a wall.
        fractions[:, axis] = exact
    return fractions if changed else None


def _sample(points: Array, size: int) -> Array:
    """Rows at irregular intervals, since a regular stride could pick a single lattice plane."""
    if len(points) <= size:
        return points
    large_prime = 2654435761
    return points[np.arange(size, dtype=np.int64) ** 2 * large_prime % len(points)]


def _precisions(points: Array, fractions: Array, origin: Array, edges: Array) -> list[_Precision]:
    magnitudes = np.maximum.reduce(
        [_largest_magnitudes(points), abs(origin), abs(origin + edges.sum(axis=0))]
    )
    errors = _FLOAT32_ERROR * abs(edges).sum(axis=0)
    values = _sample(points, _DIGIT_SAMPLE_SIZE).ravel().tolist()
    if all(float(f"{value:.6g}") == value for value in values):
        errors += [10.0 ** (int(f"{size:.5e}".partition("e")[2]) - 5) for size in magnitudes]
    elif all(float(np.float32(value)) == value for value in values):
        errors += _FLOAT32_ERROR * magnitudes
    if all(round(value, 6) == value for value in values):
        errors += 1e-6
    # An error in the size of the box grows with a point's distance from the origin.
    inverse = box_fractions(np.eye(len(edges)), edges)
    to_fractions = abs(inverse) * np.maximum(_largest_magnitudes(fractions), 1)
    known = (errors[:, None] * to_fractions).sum(axis=0)
    possible = _SIX_DIGIT_ERROR * (magnitudes[:, None] * to_fractions).sum(axis=0)
    return [_Precision(*pair) for pair in zip(known.tolist(), possible.tolist(), strict=True)]


def _largest_magnitudes(rows: Array) -> Array:
    return np.array([abs(column).max() for column in rows.T])


def _best_fit(
    fractions: Array, axis: int, bins: int, finest: float, precision: _Precision
) -> _Fit | None:
    values = np.unique(fractions[:, axis])
    candidates = {bins * count for count in range(1, _MOST_PLANES_PER_BIN + 1)}
    observed = _planes_from_gaps(values, 2 * precision.known)
    if 0 < observed <= max(finest, _MOST_PLANES_PER_BIN * bins):
        candidates |= {observed, 2 * observed}  # The second is for sites at the centres of cells.
    offsets = {
        planes: offset
        for planes in sorted(candidates)
        if (offset := _largest_offset(values, len(fractions), planes, precision)) is not None
    }
    if not offsets:
        return None
    chances = {
        planes: max(2 * offset, _LEAST_CHANCE_PER_POINT) for planes, offset in offsets.items()
    }
    planes = min(chances, key=lambda planes: chances[planes])
    within_bin = values * bins % 1
    from_corners = np.minimum(within_bin, 1 - within_bin).max()
    from_centres = abs(within_bin - 0.5).max()
    distinct_points = len(np.unique(fractions, axis=0))
    chance = math.prod([chances[planes]] * distinct_points)
    return _Fit(planes, chance, min(from_corners, from_centres))


def _match_bins(
    fits: list[_Fit | None], precisions: list[_Precision], bins: tuple[int, ...]
) -> bool:
    """Whether the sites are corners or centres of bins along every axis. Then a few suffice."""
    found = [fit for fit in fits if fit is not None]
    if len(found) < len(fits):
        return False
    is_unlikely = math.prod(fit.chance for fit in found) < _ALIGNED_CHANCE_LIMIT
    for fit, precision, count in zip(found, precisions, bins, strict=True):
        error = max(precision.known, precision.possible) if is_unlikely else precision.known
        if fit.misalignment > min(error * count, _SMALL_OFFSET):
            return False
    return True


def _planes_from_gaps(values: Array, noise: float) -> int:
    """How many planes would fill the box at the spacing of these sorted values; 0 if unknown."""
    gaps = np.diff(values)
    gaps = gaps[gaps > noise]
    if not len(gaps):
        return 0
    spacing = gaps[gaps < 1.5 * gaps.min()].mean()
    return round(float(np.rint(gaps / spacing).sum() / gaps.sum()))


def _largest_offset(values: Array, count: int, planes: int, precision: _Precision) -> float | None:
    """The largest distance from a plane, in spacings; None if rounding does not explain it.

    `values` are the distinct coordinates of `count` points.
    """
    scaled = values * planes
    nearest = np.rint(scaled)
    offsets = scaled - nearest
    low, high = float(offsets.min()), float(offsets.max())
    largest = max(-low, high)
    # Rounding errors scatter. A large offset that all sites share is their place within the cell.
    if largest > min(_SMALL_OFFSET + high - low, _LARGEST_OFFSET):
        return None
    one_value_per_plane = bool(np.diff(nearest).all())
    if largest <= precision.known * planes:
        return largest if one_value_per_plane or largest <= _SCATTERED_OFFSET else None
    if largest <= precision.possible * planes:
        # If only the box was rounded, the offsets change linearly from one end to the other.
        line = np.interp(values, values[[0, -1]], offsets[[0, -1]])
        if abs(offsets - line).max() <= min(precision.known * planes, _SMALL_OFFSET):
            return largest
    if largest > _SMALL_OFFSET:
        return None
    # Rounding gives the sites of a plane the same coordinate, and thermal motion does not.
    if len(values) > count / 2 and (len(values) == count or not one_value_per_plane):
        return None
    straddles = low <= 0 <= high and one_value_per_plane
    return largest if straddles or largest <= precision.possible * planes else None


def _on_planes(along: Array, planes: int, bins: int) -> Array:
    """The fraction of each point's plane, rounded so that it falls in the right bin."""
    numbers = np.rint(along * planes)
    fractions = numbers / planes
    too_low = fractions * bins < numbers * bins // planes
    return np.where(too_low, np.nextafter(fractions, np.inf), fractions)
