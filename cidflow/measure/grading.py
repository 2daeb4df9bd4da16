"""Real values to symbols: angles in sectors, and anything else in levels."""

import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core import portable_math
from cidflow.core.errors import InputError
from cidflow.core.jit import Array

_MOST = 32766
_NUDGE = 1e-9  # of a sector, so that rounding does not scatter angles that lie on a border


@dataclass(frozen=True)
class Grading:
    """Either `sectors` of a turn that is as long as `limits`, or equal `levels` between them."""

    sectors: int | None = None
    levels: int | None = None
    limits: tuple[float, float] | None = None

    @classmethod
    def checked(cls, sectors: Any, levels: Any, limits: Any) -> "Grading":
        if (sectors is None) == (levels is None):
            raise InputError("give sectors for angles, or else levels for other values")
        name, count = ("levels", levels) if sectors is None else ("sectors", sectors)
        if not (isinstance(count, numbers.Integral) and 2 <= int(count) <= _MOST):
            raise InputError(f"{name} must be a whole number from 2 to {_MOST}, got {count!r}")
        if limits is not None:
            ends = np.asarray(limits)
            if not (ends.shape == (2,) and ends.dtype.kind in "iuf" and 0 < np.diff(ends) < np.inf):
                raise InputError(f"limits must be two rising numbers, got {limits!r}")
            limits = float(ends[0]), float(ends[1])
        return cls(sectors and int(sectors), levels and int(levels), limits)

    def __str__(self) -> str:
        if self.sectors:
            turn = f" of a turn of {self._turn:g}" if self.limits else ""
            return f"{self.sectors} sectors{turn}"
        span = " from {:g} to {:g}".format(*self.limits) if self.limits else ""
        return f"{self.levels} equal levels{span}"

    def of_sites(self, values: Array) -> Array:
        """A symbol from 0 for each value. The first sector is centred on the angle 0.

        >>> Grading(sectors=4).of_sites(np.radians([-10, 10, 80, 190])).tolist()
        [0, 0, 1, 2]
        """
        _check_finite(values)
        if self.sectors:
            return self._sector(values / self._turn)
        return self._level(values, self.limits or (values.min(), values.max()))

    def of_bins(self, values: Any, sites: Array, bins: int) -> Array:
        """0 for an empty bin, and otherwise from 1 for the mean value, or direction, in it.

        `sites` has each particle's bin. For sectors, a particle's value may be a vector.
        """
        values = np.asarray(values)
        vectors = bool(self.sectors) and values.ndim == 2 and values.shape[1] in (2, 3)
        if values.shape[: 1 if vectors else None] != sites.shape:
            either = ", or a vector" if self.sectors else ""
            raise InputError(
                f"the values must be a number{either} for each of {len(sites)} particles; "
                f"got the shape {values.shape}"
            )
        _check_finite(values)
        counts = np.bincount(sites, minlength=bins)
        held, grid = np.flatnonzero(counts), np.zeros(bins, np.int16)
        if self.sectors:
            values = values.astype(np.float64)
            if vectors:
                angles = portable_math.arctan2(values[:, 1], values[:, 0])
            else:
                angles = values * (math.tau / self._turn)
            sums = (np.bincount(sites, part, bins)[held] for part in portable_math.sin_cos(angles))
            grid[held] = 1 + self._sector(portable_math.arctan2(*sums) / math.tau)
        elif len(held):
            means = np.bincount(sites, values, bins)[held] / counts[held]
            grid[held] = 1 + self._level(means, self.limits or (values.min(), values.max()))
        return grid

    @property
    def _turn(self) -> float:
        return self.limits[1] - self.limits[0] if self.limits else math.tau

    def _sector(self, turns: Array) -> Array:
        assert self.sectors
        scaled = turns * self.sectors + 0.5
        sectors = np.floor(scaled + _NUDGE)
        if (on_edge := _on_edges(scaled, turns.dtype, self.sectors)) is not None:
            sectors = np.where(on_edge, np.rint(scaled), sectors)
        return (sectors % self.sectors).astype(np.int16)

    def _level(self, values: Array, limits: tuple[float, float]) -> Array:
        """The number of inner edges that a value exceeds: beyond a limit it is the outermost."""
        assert self.levels
        edges = np.linspace(float(limits[0]), float(limits[1]), self.levels + 1)[1:-1]
        levels = np.searchsorted(edges, values)
        low, high = map(float, limits)
        if values.dtype.kind == "f" and high > low:
            scale = self.levels / (high - low)
            scaled = (values.astype(np.float64) - low) * scale
            on_edge = _on_edges(scaled, values.dtype, max(abs(low), abs(high)) * scale)
            if on_edge is not None:
                levels = np.where(on_edge, np.rint(scaled).clip(1, self.levels) - 1, levels)
        return levels.astype(np.int16)


def _on_edges(scaled: Array, dtype: np.dtype[Any], magnitude: float) -> Array | None:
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
