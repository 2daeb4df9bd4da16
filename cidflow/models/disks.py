"""`DiskModel`, the base class of the models of equal disks in a periodic square.

It defines the box, the bins and the snapshots that `RandOrg`, `Abp` and `HardDisks` share.
"""

import math
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.typing import Array
from cidflow.measure.quantization import count_in_bins, exclusive_bins
from cidflow.models.base import Model, Snapshot, check_range
from cidflow.models.fields import MAX_SITES, Field, fits_symbol_range
from cidflow.models.streams import uniforms

MAX_SIZE = 4096
"""The largest `size` of a disk model, which allows about 17 million disks."""

# The largest mean number of disks per bin. It keeps every count far below the limit of 16 bits.
_MAX_MEAN_PER_BIN = 1024

# The `size` that is used for cost forecasts and trial runs.
_MINIATURE_SIZE = 40


class DiskModel(Model):
    """The base class of models of equal disks in a periodic square.

    The box has the area of ``size**2`` disks, so the control ``density`` is the area fraction. A
    snapshot holds the positions, and a grid that counts the centres in `bins` × `bins` bins. By
    default, `bins` is the smallest power of two at which two disks that do not overlap cannot
    share a bin.
    """

    _diameter: ClassVar[float] = 1.0

    size: int
    # The default of 0 is a placeholder, which `_choose_bins` replaces.
    bins: int = pydantic.Field(default=0, ge=0, le=math.isqrt(MAX_SITES))

    @pydantic.model_validator(mode="after")
    def _choose_bins(self) -> Self:
        """Fill in the default number of bins, and check that there are enough."""
        if "bins" not in self.model_fields_set:
            # The model is frozen, so ordinary assignment would raise an error.
            self.__dict__["bins"] = exclusive_bins(self._side, self._diameter)
        min_bins = max(2, math.ceil(self.size / math.sqrt(_MAX_MEAN_PER_BIN)))
        if self.bins < min_bins:
            raise ValueError(f"bins must be at least {min_bins} at this size, got {self.bins}")
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.bins, self.bins)

    @property
    def _side(self) -> float:
        """The side of the box, in the model's unit of length."""
        return self.size * self._diameter * math.sqrt(math.pi) / 2

    def check(self, value: float) -> None:
        check_range("density", value, 0, 1, reason=", as it is the area fraction")

    def stream_parameters(self) -> dict[str, Any]:
        return self.model_dump(exclude={"bins"})

    def miniature(self) -> Self:
        size = min(self.size, _MINIATURE_SIZE)
        bins = max(2, self.bins * size // self.size)
        return self.model_copy(update={"size": size, "bins": bins})

    def snapshot_fields(self) -> dict[str, Field]:
        attrs = {"long_name": "centres in the bin", "box": self._side, "diameter": self._diameter}
        return {
            "grid": Field(("y", "x"), self.shape, "int16", attrs),
            "positions": Field.positions(self._side, diameter=self._diameter, most=self.size**2),
        }

    def _ideal_gas(self, area_fraction: float, stream: Array) -> Array:
        """Draw independent, uniform positions in the box, with one row (x, y) per disk."""
        n_disks = round(area_fraction * self.size**2)
        return (self._side * uniforms(2 * n_disks, stream) % self._side).reshape(n_disks, 2)

    def _make_snapshot(
        self, positions: Array, observables: dict[str, float], **extra_arrays: Array
    ) -> Snapshot:
        """Count the centres in bins, and return a snapshot with a copy of the positions."""
        grid = count_in_bins(positions, self._side, self.bins)
        if not fits_symbol_range(grid):
            raise OverflowError(f"a bin holds {grid.max()} centres; use more bins")
        arrays = {"grid": grid.astype(np.int16), "positions": positions.copy(), **extra_arrays}
        return Snapshot(arrays, observables)
