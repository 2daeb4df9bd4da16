"""Conversion of real values to symbols: angles to sectors, and other values to levels."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core import portable_math
from cidflow.core.errors import InputError
from cidflow.core.typing import Array

# The most sectors or levels. Symbols are int16, and 0 is set aside for an empty bin.
_MAX_GRADES = 32766
# Added to each angle, in sectors, so that rounding does not scatter angles that lie on a border.
_BORDER_NUDGE = 1e-9


@dataclass(frozen=True)
class Grading:
    """A rule that turns real values into symbols. Exactly one of `sectors` and `levels` is set."""

    sectors: int | None = None
    """The number of equal sectors of a turn. The first is centred on the angle 0."""
    levels: int | None = None
    """The number of equal levels between the limits."""
    limits: tuple[float, float] | None = None
    """The ends of the levels, by default the extreme values; or of a turn, by default 2π long."""

    @classmethod
    def checked(cls, sectors: Any, levels: Any, limits: Any) -> "Grading":
        """Create a grading from the user's arguments, or raise InputError."""
        if (sectors is None) == (levels is None):
            raise InputError("give sectors for angles, or else levels for other values")
        name, count = ("levels", levels) if sectors is None else ("sectors", sectors)
        if not (isinstance(count, numbers.Integral) and 2 <= int(count) <= _MAX_GRADES):
            raise InputError(
                f"{name} must be a whole number from 2 to {_MAX_GRADES}, got {count!r}"
            )
        if limits is not None:
            ends = np.asarray(limits)
            if not (ends.shape == (2,) and ends.dtype.kind in "iuf" and 0 < np.diff(ends) < np.inf):
                raise InputError(f"limits must be two rising numbers, got {limits!r}")
            limits = float(ends[0]), float(ends[1])
        if sectors is None:
            return cls(levels=int(levels), limits=limits)
        return cls(sectors=int(sectors), limits=limits)

    def __str__(self) -> str:
        if self.sectors:
            turn = f" of a turn of {self._full_turn:g}" if self.limits else ""
            return f"{self.sectors} sectors{turn}"
        span = " from {:g} to {:g}".format(*self.limits) if self.limits else ""
        return f"{self.levels} equal levels{span}"

    def of_sites(self, values: Array) -> Array:
        """Return the sector or level of each value, numbered from 0.

        >>> Grading(sectors=4).of_sites(np.radians([-10, 10, 80, 190])).tolist()
        [0, 0, 1, 2]
        """
        _check_finite(values)
        if self.sectors:
            return self._to_sectors(values / self._full_turn)
        return self._to_levels(values, self._level_limits(values))

    def of_bins(self, values: Any, particle_bins: Array, total_bins: int) -> Array:
        """Return a symbol for each bin, from the values of the particles in it.

        An empty bin gets 0. Any other gets 1 plus the sector of its particles' mean direction, or
        1 plus the level of their mean value.

        Parameters
        ----------
        values
            A number for each particle. For sectors it may also be a vector, of which only the
            direction in the plane of x and y counts.
        particle_bins
            The flat index of each particle's bin.
        total_bins
            The number of bins, which is the length of the result.
        """
        values = np.asarray(values)
        are_vectors = bool(self.sectors) and values.ndim == 2 and values.shape[1] in (2, 3)
        particle_shape = values.shape[:1] if are_vectors else values.shape
        if particle_shape != particle_bins.shape:
            alternative = ", or a vector" if self.sectors else ""
            raise InputError(
                f"the values must be a number{alternative} for each of {len(particle_bins)} "
                f"particles; got the shape {values.shape}"
            )
        _check_finite(values)

        counts = np.bincount(particle_bins, minlength=total_bins)
        occupied = np.flatnonzero(counts)

        def sum_in_occupied_bins(weights: Array) -> Array:
            return np.bincount(particle_bins, weights, total_bins)[occupied]

        grid = np.zeros(total_bins, np.int16)
        if self.sectors:
            values = values.astype(np.float64)
            if are_vectors:
                angles = portable_math.arctan2(values[:, 1], values[:, 0])
            else:
                angles = values * (math.tau / self._full_turn)
            sines, cosines = portable_math.sin_cos(angles)
            directions = portable_math.arctan2(
                sum_in_occupied_bins(sines), sum_in_occupied_bins(cosines)
            )
            grid[occupied] = 1 + self._to_sectors(directions / math.tau)
        elif len(occupied):
            means = sum_in_occupied_bins(values) / counts[occupied]
            grid[occupied] = 1 + self._to_levels(means, self._level_limits(values))
        return grid

    @property
    def _full_turn(self) -> float:
        """The size of one turn, in the unit of the angles."""
        return self.limits[1] - self.limits[0] if self.limits else math.tau

    def _level_limits(self, values: Array) -> tuple[float, float]:
        low, high = self.limits or (values.min(), values.max())
        return float(low), float(high)

    def _to_sectors(self, turns: Array) -> Array:
        """Return the sector of each angle, given in turns. A border belongs to the sector above."""
        assert self.sectors
        scaled = turns * self.sectors + 0.5
        sectors = np.floor(scaled + _BORDER_NUDGE)
        on_edge = _find_values_on_edges(scaled, turns.dtype, magnitude=self.sectors)
        if on_edge is not None:
            sectors = np.where(on_edge, np.rint(scaled), sectors)
        return (sectors % self.sectors).astype(np.int16)

    def _to_levels(self, values: Array, limits: tuple[float, float]) -> Array:
        """Return the level of each value: the number of inner edges that the value exceeds.

        So an edge belongs to the level below, and a value beyond a limit to the outermost level.
        """
        assert self.levels
        low, high = limits
        inner_edges = np.linspace(low, high, self.levels + 1)[1:-1]
        levels = np.searchsorted(inner_edges, values)
        if values.dtype.kind == "f" and high > low:
            scale = self.levels / (high - low)
            scaled = (values.astype(np.float64) - low) * scale
            magnitude = max(abs(low), abs(high)) * scale
            on_edge = _find_values_on_edges(scaled, values.dtype, magnitude)
            if on_edge is not None:
                levels = np.where(on_edge, np.rint(scaled).clip(1, self.levels) - 1, levels)
        return levels.astype(np.int16)


def _find_values_on_edges(scaled: Array, dtype: np.dtype[Any], magnitude: float) -> Array | None:
    """Mark the values that lie on an edge but for rounding, if chance cannot explain so many.

    `scaled` counts in levels or sectors, so the edges are whole numbers. The values had the type
    `dtype` and were at most about `magnitude` on that scale. Continuous values give None.
    """
    tolerance = 4 * float(np.finfo(dtype).eps) * magnitude
    on_edge = abs(scaled - np.rint(scaled)) <= tolerance
    expected_by_chance = 2 * tolerance * on_edge.size
    return on_edge if np.count_nonzero(on_edge) > 2 + 100 * expected_by_chance else None


def _check_finite(values: Array) -> None:
    if values.dtype.kind not in "biuf":
        raise InputError(f"sectors and levels need numbers, got values of type {values.dtype}")
    if not np.isfinite(values).all():
        raise InputError("some values are NaN or infinite; replace them, or leave them out")
