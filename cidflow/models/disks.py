"""What the off-lattice models share: equal disks in a periodic square, and their snapshots."""

import math
from typing import Any, ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import Array
from cidflow.measure.quantization import count_in_bins, exclusive_bins
from cidflow.models.base import Model, Snapshot, check_range
from cidflow.models.fields import MAX_SITES, Field, fits_store
from cidflow.models.streams import uniforms

MAX_SIZE = 4096
_MAX_PER_BIN = 1024  # on average, so that no count comes near the limit of 16 bits
_MINIATURE_SIZE = 40


class DiskModel(Model):
    """Disks in a square that holds `size`² disk areas, so that density is the area fraction."""

    _diameter: ClassVar[float] = 1.0

    size: int
    bins: int = pydantic.Field(default=0, ge=0, le=math.isqrt(MAX_SITES))

    @pydantic.model_validator(mode="after")
    def _choose_bins(self) -> Self:
        if "bins" not in self.model_fields_set:
            self.__dict__["bins"] = exclusive_bins(self._side, self._diameter)
        least = max(2, math.ceil(self.size / math.sqrt(_MAX_PER_BIN)))
        if self.bins < least:
            raise ValueError(f"bins must be at least {least} at this size, got {self.bins}")
        return self

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.bins, self.bins)

    @property
    def _side(self) -> float:
        return self.size * self._diameter * math.sqrt(math.pi) / 2

    def check(self, value: float) -> None:
        check_range("density", value, 0, 1, ", as it is the area fraction")

    def stream_parameters(self) -> dict[str, Any]:
        return self.model_dump(exclude={"bins"})

    def miniature(self) -> Self:
        size = min(self.size, _MINIATURE_SIZE)
        return self.model_copy(update={"size": size, "bins": max(2, self.bins * size // self.size)})

    def snapshot_fields(self) -> dict[str, Field]:
        box = {"box": self._side, "diameter": self._diameter}
        return {
            "grid": Field(
                ("y", "x"), self.shape, "int16", {"long_name": "centres in the bin", **box}
            ),
            "positions": Field.positions(self._side, diameter=self._diameter, most=self.size**2),
        }

    def _ideal_gas(self, value: float, stream: Array) -> Array:
        count = round(value * self.size**2)
        return (self._side * uniforms(2 * count, stream) % self._side).reshape(count, 2)

    def _shown(self, positions: Array, observables: dict[str, float], **more: Array) -> Snapshot:
        grid = count_in_bins(positions, self._side, self.bins)
        if not fits_store(grid):
            raise OverflowError(f"a bin holds {grid.max()} centres; use more bins")
        arrays = {"grid": grid.astype(np.int16), "positions": positions.copy(), **more}
        return Snapshot(arrays, observables)
