"""The kinds of measurement. Each turns the fields of a snapshot into one variable of the results.

- `Compression` is a CID. With its default settings it is the variable ``cid`` of every store.
- `UserFunction` is a function that the user supplies.
- `FilmRate` is the entropy rate or the entropy production of a snapshot's film.
- `ErrorVariable` accompanies a measurement that estimates its own error.

All four have ``attrs``, the attributes of their variable in the store, and a method that
says why they cannot be applied to a model. `cidflow.sweep.measurement_parsing` builds measurements
from the user's input, and `cidflow.engine.meter` applies them.
"""

import functools
import hashlib
import json
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from cidflow.core import user_code
from cidflow.core.errors import unknown_name_message
from cidflow.core.fingerprint import INTERPRETER_TAG, CodeFingerprint
from cidflow.core.typing import Array
from cidflow.measure.estimators import Estimate, estimate
from cidflow.measure.estimators.entropy import EstimateWithError
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import box_fractions, count_in_bins, grade_in_bins
from cidflow.measure.temporal import rates
from cidflow.models.fields import Field, is_per_particle
from cidflow.sources.model.film import FILM

DEFAULT_ESTIMATOR = "lz77"
DEFAULT_SCAN = "hilbert"


@dataclass(frozen=True)
class Compression:
    """The CID of a snapshot's grid, of another field, or of its positions on different bins."""

    estimator: str = DEFAULT_ESTIMATOR
    scan: str = DEFAULT_SCAN
    bins: int | None = None
    """The number of bins along each side. Without `field`, the particles in each are counted."""
    field: str | None = None
    """The field to compress in place of the grid."""
    grading: Grading | None = None
    """How the values of `field` are divided into sectors or levels."""
    given_occupancy: bool = False
    """Whether to report bits per occupied bin, less the cost of encoding the occupancy."""

    @property
    def name(self) -> str:
        """The default name of the variable, which lists the settings that differ from ``cid``.

        >>> Compression().name, Compression(scan="raster", bins=64).name
        ('cid', 'cid_raster_bins64')
        """
        return "_".join(["cid", *self._describe_settings(separator="")]).replace(" ", "_")

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the variable in the store."""
        if self.field:
            long_name = f"CID of {self.field}"
        else:
            settings = ", ".join(self._describe_settings(separator=" "))
            long_name = f"CID ({settings or DEFAULT_ESTIMATOR})"
        if not self.given_occupancy:
            return {"long_name": long_name, **self.table()}
        return {
            "long_name": long_name,
            "units": "bits/occupied bin",
            **self.table(),
            "given_occupancy": 1,  # netCDF has no boolean attributes.
        }

    def table(self) -> dict[str, Any]:
        """Return the keys that describe this measurement in a sweep, without those left unset."""
        settings = {key: value for key, value in vars(self).items() if key != "grading"}
        if self.grading:
            settings.update(vars(self.grading))
        table = {key: value for key, value in settings.items() if value}
        if "limits" in table:
            table["limits"] = list(table["limits"])
        return table

    def incompatibility(self, fields: Mapping[str, Field]) -> str | None:
        """Return the reason why snapshots with `fields` cannot be measured, or None if they can."""
        name = self.field or "grid"
        if name not in fields:
            return unknown_name_message("field", name, fields)
        field = fields[name]
        per_particle = is_per_particle(field)
        if self.bins and ((self.field and not per_particle) or "positions" not in fields):
            return "bins applies only to models of disks or points, which keep their positions"
        if not self.grading and not field.dtype.startswith("int"):
            return f'"{name}" holds real numbers; give sectors or levels'
        if self.grading and self.grading.levels and field.dims == ("particle", "axis"):
            return f'"{name}" holds vectors; give sectors for their directions'
        if self.given_occupancy and not per_particle:
            return "given_occupancy applies only to the values of particles"
        uses_grid_bins = per_particle and not self.bins
        if uses_grid_bins and len(fields["grid"].shape) != fields["positions"].shape[1]:
            return "give bins, as the grid has other dimensions than the particles"
        return None

    def apply(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> Estimate:
        """Measure one snapshot, given its arrays and their declarations."""
        grid = self.grid(arrays, fields)
        total = estimate(grid, self.estimator, self.scan)
        if not self.given_occupancy:
            return total
        occupied = grid > 0
        occupancy = estimate(occupied, self.estimator, self.scan)
        return _per_occupied_bin(total, occupancy, occupied_fraction=float(np.mean(occupied)))

    def grid(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> Array:
        """Return the lattice of symbols to compress for one snapshot."""
        name = self.field or "grid"
        if not self.bins and not is_per_particle(fields[name]):
            return self.grading.of_sites(arrays[name]) if self.grading else arrays[name]

        # The particles are put into bins, in coordinates in which the box has side 1.
        positions = arrays["positions"]
        position_attrs = fields["positions"].attrs
        ndim = positions.shape[1]
        box = arrays["box"] if "box" in arrays else np.broadcast_to(position_attrs["box"], ndim)
        fractions = box_fractions(positions, box)
        periodic = np.array(position_attrs.get("periodic", [1] * ndim), bool)
        fractions[:, ~periodic] = fractions[:, ~periodic].clip(0, 1)
        bins = self.bins or fields["grid"].shape[::-1]  # A grid's last axis is x.
        if self.grading is None:
            return count_in_bins(fractions, 1.0, bins, periodic)
        return grade_in_bins(fractions, arrays[name], self.grading, 1.0, bins, periodic)

    def _describe_settings(self, separator: str) -> list[str]:
        """Describe each setting that is not the default. `separator` joins a key to its number."""
        words = []
        if self.estimator != DEFAULT_ESTIMATOR:
            words.append(self.estimator)
        if self.scan != DEFAULT_SCAN:
            words.append(self.scan)
        if self.field:
            words.append(self.field)
        table = self.table()
        for key in ("sectors", "levels", "bins"):
            if key in table:
                words.append(f"{key}{separator}{table[key]}")
        if self.given_occupancy:
            words.append("given occupancy")
        return words


def _per_occupied_bin(total: Estimate, occupancy: Estimate, occupied_fraction: float) -> Estimate:
    """Subtract the cost of the occupancy from that of the whole grid, and divide by its fraction.

    The result is in bits per occupied bin, and is NaN if no bin is occupied.
    """
    divisor = occupied_fraction or math.nan
    bits = (total.cid_raw - occupancy.cid_raw) / divisor
    if isinstance(total, EstimateWithError) and isinstance(occupancy, EstimateWithError):
        return EstimateWithError(
            cid=bits,
            cid_raw=bits,
            error=math.hypot(total.error, occupancy.error) / divisor,
            reliable=total.reliable and occupancy.reliable,
        )
    return Estimate(cid=bits, cid_raw=bits)


@dataclass(frozen=True)
class UserFunction:
    """A measurement by the user's own function, which takes a snapshot and returns a number."""

    function: Callable[[Any], Any]

    @property
    def name(self) -> str:
        """The name of the function, or of its class if it is a callable object."""
        function = self.function
        if isinstance(function, functools.partial):
            function = function.func
        return getattr(function, "__name__", type(function).__name__)

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the variable, with a digest that reveals later changes to the code."""
        digests = json.dumps(CodeFingerprint(self.function).digests)
        code = hashlib.sha256(digests.encode()).hexdigest()[:16]
        return {"function": self.name, "code": code, "python": INTERPRETER_TAG}

    @functools.cached_property
    def packed(self) -> bytes:
        """The function pickled together with its code, for workers that cannot import it."""
        return user_code.pickle_with_code(self.function, [self.function])

    def table(self) -> dict[str, Any]:
        """Return the keys that describe this measurement in a sweep."""
        return {"function": self.function}

    def incompatibility(self, fields: Mapping[str, Field]) -> None:
        """Return None, because the function receives whichever fields a snapshot has."""


@dataclass(frozen=True)
class FilmRate:
    """The entropy rate or the entropy production of a snapshot's film."""

    name: str
    """Either "entropy_rate" or "entropy_production"."""

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the variable in the store."""
        long_name = self.name.replace("_", " ")
        return {"long_name": long_name, "units": rates.UNITS[long_name], "estimator": "context"}

    def incompatibility(self, fields: Mapping[str, Field]) -> str | None:
        """Return the reason why snapshots with `fields` cannot be measured, or None if they can."""
        has_film = FILM in fields and fields[FILM].dims[0] == "frame"
        return None if has_film else "it has no film"

    def apply(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> EstimateWithError:
        """Measure the film of one snapshot, given the snapshot's arrays and their declarations."""
        reversal = rates.reversal_table(fields[FILM].attrs.get("reverse"))
        labels, reversed_labels, alphabet = rates.encode_film(arrays[FILM], reversal)
        if self.name == "entropy_rate":
            result = rates.entropy_rate(labels, alphabet)
        else:
            result = rates.entropy_production(labels, reversed_labels, alphabet, "context")
        return EstimateWithError(
            cid=result.rate, cid_raw=result.rate, error=result.error, reliable=not result.doubt
        )


FILM_RATES = {name: FilmRate(name) for name in ("entropy_rate", "entropy_production")}
"""The measurements that are added to every sweep that takes films."""

Measurement = Compression | FilmRate | UserFunction


@dataclass(frozen=True)
class ErrorVariable:
    """The error or the reliability flag of a measurement, stored as a variable beside its value."""

    of: Compression | FilmRate
    """The measurement that this variable describes."""
    part: str
    """The attribute of `EstimateWithError` to store: "error" or "reliable"."""

    @property
    def attrs(self) -> dict[str, Any]:
        """The attributes of the variable in the store."""
        attrs = dict(self.of.attrs)
        if self.part == "error":
            attrs["long_name"] += ": error"
        else:
            attrs["long_name"] += ": 1 if it is reliable"
            attrs.pop("units", None)
        return attrs

    def incompatibility(self, fields: Mapping[str, Field]) -> str | None:
        """Return the reason why snapshots with `fields` cannot be measured, or None if they can."""
        return self.of.incompatibility(fields)


def error_variables(name: str, measurement: Measurement) -> dict[str, ErrorVariable]:
    """Return the error variables of the measurement called `name`, by their own names.

    Only the rates of a film and the estimator "entropy" have any.

    >>> list(error_variables("cid_entropy", Compression("entropy")))
    ['cid_entropy_error', 'cid_entropy_reliable']
    """
    if isinstance(measurement, UserFunction):
        return {}
    if isinstance(measurement, Compression) and measurement.estimator != "entropy":
        return {}
    return {f"{name}_{part}": ErrorVariable(measurement, part) for part in ("error", "reliable")}
