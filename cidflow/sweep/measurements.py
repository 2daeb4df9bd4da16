"""Measurements: named recipes from a snapshot's fields to a number. ``cid`` is the default one."""

import functools
import hashlib
import json
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core import user_code
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.fingerprint import INTERPRETER_TAG, CodeFingerprint
from cidflow.core.jit import Array
from cidflow.core.validation import check_name, error_context
from cidflow.measure.estimators import Estimate, check_method, estimate
from cidflow.measure.estimators.entropy import EstimateWithError
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import bin_counts, box_fractions, count_in_bins, grade_in_bins
from cidflow.measure.temporal import rates
from cidflow.models.fields import Field, is_per_particle
from cidflow.sources.model.film import FILM

_KEYS = (
    *("estimator", "scan", "bins", "field", "sectors", "levels", "limits"),
    *("given_occupancy", "function"),
)


@dataclass(frozen=True)
class Compression:
    """A CID: of the grid, of another field, or with `bins` alone of the positions counted anew."""

    estimator: str = "lz77"
    scan: str = "hilbert"
    bins: int | None = None
    field: str | None = None
    grading: Grading | None = None
    given_occupancy: bool = False

    @property
    def name(self) -> str:
        """Its variable in the results, after what sets it apart.

        >>> Compression().name, Compression(scan="raster", bins=64).name
        ('cid', 'cid_raster_bins64')
        """
        return "_".join(["cid", *self._differences("")]).replace(" ", "_")

    @property
    def attrs(self) -> dict[str, Any]:
        words = ", ".join(self._differences(" ")) or "lz77"
        title = f"CID of {self.field}" if self.field else f"CID ({words})"
        units = {"units": "bits/occupied bin"} if self.given_occupancy else {}
        # netCDF has no booleans for attributes.
        flag = {"given_occupancy": 1} if self.given_occupancy else {}
        return {"long_name": title, **units, **self.table(), **flag}

    def table(self) -> dict[str, Any]:
        settings = {**vars(self), **(vars(self.grading) if self.grading else {}), "grading": None}
        return {k: list(v) if k == "limits" else v for k, v in settings.items() if v}

    def objection(self, fields: Mapping[str, Field]) -> str | None:
        """Why it does not apply to snapshots of these fields, if it does not."""
        name = self.field or "grid"
        if name not in fields:
            return unknown_name_message("field", name, fields)
        form = fields[name]
        if self.bins and ((self.field and not is_per_particle(form)) or "positions" not in fields):
            return "bins applies only to models of disks or points, which keep their positions"
        if not (self.grading or form.dtype.startswith("int")):
            return f'"{name}" holds real numbers; give sectors or levels'
        if self.grading and self.grading.levels and form.dims == ("particle", "axis"):
            return f'"{name}" holds vectors; give sectors for their directions'
        if self.given_occupancy and not is_per_particle(form):
            return "given_occupancy applies only to the values of particles"
        if is_per_particle(form) and not self.bins:
            same = len(fields["grid"].shape) == fields["positions"].shape[1]
            return (
                None if same else "give bins, as the grid has other dimensions than the particles"
            )
        return None

    def apply(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> Estimate:
        grid = self.grid(arrays, fields)
        result = estimate(grid, self.estimator, self.scan)
        if not self.given_occupancy:
            return result
        occupancy, share = estimate(grid > 0, self.estimator, self.scan), float(np.mean(grid > 0))
        bits = (result.cid_raw - occupancy.cid_raw) / share if share else math.nan
        if isinstance(result, EstimateWithError) and isinstance(occupancy, EstimateWithError):
            error = math.hypot(result.error, occupancy.error) / (share or math.nan)
            return EstimateWithError(
                bits, bits, None, error, result.reliable and occupancy.reliable
            )
        return Estimate(bits, bits)

    def grid(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> Array:
        name = self.field or "grid"
        if not (self.bins or is_per_particle(fields[name])):
            return self.grading.of_sites(arrays[name]) if self.grading else arrays[name]
        positions, attrs = arrays["positions"], fields["positions"].attrs
        box = (
            arrays["box"] if "box" in arrays else np.broadcast_to(attrs["box"], positions.shape[1])
        )
        fractions = box_fractions(positions, box)
        periodic = np.array(attrs.get("periodic", [1] * positions.shape[1]), bool)
        fractions[:, ~periodic] = fractions[:, ~periodic].clip(0, 1)
        bins = self.bins or fields["grid"].shape[::-1]
        if self.grading is None:
            return count_in_bins(fractions, 1.0, bins, periodic)
        return grade_in_bins(fractions, arrays[name], self.grading, 1.0, bins, periodic)

    def _differences(self, gap: str) -> list[str]:
        words = [word for word in (self.estimator, self.scan) if word not in ("lz77", "hilbert")]
        counts = {key: self.table().get(key) for key in ("sectors", "levels", "bins")}
        words += [self.field] if self.field else []
        words += [f"{key}{gap}{count}" for key, count in counts.items() if count]
        return words + ["given occupancy"] * self.given_occupancy


@dataclass(frozen=True)
class UserFunction:
    """The user's function of a snapshot."""

    function: Callable[[Any], Any]

    @property
    def name(self) -> str:
        return getattr(self._inner, "__name__", type(self._inner).__name__)

    @property
    def attrs(self) -> dict[str, Any]:
        code = hashlib.sha256(
            json.dumps(CodeFingerprint(self.function).digests).encode()
        ).hexdigest()[:16]
        return {"function": self.name, "code": code, "python": INTERPRETER_TAG}

    @functools.cached_property
    def packed(self) -> bytes:
        return user_code.pickle_with_code(self.function, [self.function])

    def table(self) -> dict[str, Any]:
        return {"function": self.function}

    def objection(self, fields: Mapping[str, Field]) -> None:
        """It is given whatever fields there are."""

    @property
    def _inner(self) -> Any:
        return self.function.func if isinstance(self.function, functools.partial) else self.function


@dataclass(frozen=True)
class FilmRate:
    """One of the two rates of a snapshot's film."""

    name: str

    @property
    def attrs(self) -> dict[str, Any]:
        title = self.name.replace("_", " ")
        return {"long_name": title, "units": rates.UNITS[title], "estimator": "context"}

    def objection(self, fields: Mapping[str, Field]) -> str | None:
        return None if FILM in fields and fields[FILM].dims[0] == "frame" else "it has no film"

    def apply(self, arrays: dict[str, Array], fields: Mapping[str, Field]) -> EstimateWithError:
        reverse = rates.reversal(fields[FILM].attrs.get("reverse"))
        labels, turned, alphabet = rates.labelled(arrays[FILM], reverse)
        if self.name == "entropy_rate":
            found = rates.entropy_rate(labels, alphabet)
        else:
            found = rates.entropy_production(labels, turned, alphabet, "context")
        return EstimateWithError(found.rate, found.rate, None, found.error, not found.doubt)


FILM_RATES = {name: FilmRate(name) for name in ("entropy_rate", "entropy_production")}


@dataclass(frozen=True)
class ErrorVariable:
    """What a compression says of its own value, which is stored beside that."""

    of: Compression | FilmRate
    part: str
    """"error" or "reliable"."""

    @property
    def attrs(self) -> dict[str, Any]:
        title = "error" if self.part == "error" else "1 if it is reliable"
        attrs = {**self.of.attrs, "long_name": f"{self.of.attrs['long_name']}: {title}"}
        return {k: v for k, v in attrs.items() if k != "units" or self.part == "error"}

    def objection(self, fields: Mapping[str, Field]) -> str | None:
        return self.of.objection(fields)


Measurement = Compression | FilmRate | UserFunction


def error_variables(name: str, measurement: Measurement) -> dict[str, ErrorVariable]:
    if isinstance(measurement, UserFunction) or (
        isinstance(measurement, Compression) and measurement.estimator != "entropy"
    ):
        return {}
    return {f"{name}_{part}": ErrorVariable(measurement, part) for part in ("error", "reliable")}


def parse_measurement(table: Any, folder: Path | None = None) -> Compression | UserFunction:
    """From a table of keys, of which those that are None count as not given, or a function."""
    table = {"function": table} if callable(table) else table
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of keys or a function, got {table!r}")
    given = {key: value for key, value in table.items() if value is not None}
    for key in given.keys() - set(_KEYS):
        raise InputError(unknown_name_message("key", key, _KEYS))
    if "function" in given:
        function = given.pop("function")
        if given:
            raise InputError(f"a function takes no {min(given)}")
        if isinstance(function, str) and ":" in function:
            function = user_code.load(function, folder)
        if not callable(function):
            raise InputError(f'function must be a function, or "module:name"; got {function!r}')
        return UserFunction(function)
    bins, graded = (
        given.get("bins"),
        [given.pop(key, None) for key in ("sectors", "levels", "limits")],
    )
    if bins is not None and not (isinstance(bins, Integral) and bin_counts(bins, 2)[0] > 1):
        raise InputError(f"bins must be a whole number of at least 2, got {bins!r}")
    grading = Grading.checked(*graded) if any(item is not None for item in graded) else None
    if grading and grading.levels and not grading.limits:
        raise InputError("levels need limits, the same for every snapshot, such as [0, 1]")
    if not isinstance(given.get("field", ""), str) or (grading and "field" not in given):
        raise InputError('name the field to measure, as in field = "headings"')
    if not isinstance(given.get("given_occupancy", False), bool):
        raise InputError("given_occupancy must be true or false")
    compression = Compression(**{**given, "bins": bins and int(bins)}, grading=grading)
    check_method(compression.estimator, compression.scan)
    return compression


def parse_measurements(estimators: Any, tables: Any, folder: Path) -> dict[str, Measurement]:
    """The keys ``estimators`` and ``measurements`` of a sweep."""
    several = isinstance(estimators, Iterable) and not isinstance(estimators, str)
    found: dict[str, Measurement] = {}
    with error_context("estimators"):
        for estimator in estimators if several else [estimators]:
            check_method(estimator, "hilbert")
            found[Compression(estimator).name] = Compression(estimator)
    found.pop("cid", None)
    if not isinstance(tables, Mapping | None):
        raise InputError("measurements: expected tables such as [measurements.cid_headings]")
    for name, table in (tables or {}).items():
        with error_context(f"measurements.{name}"):
            check_name(name, "a measurement", cid=True)
            found[name] = parse_measurement(table, folder)
    for name, measurement in found.items():
        for taken in found.keys() & error_variables(name, measurement).keys():
            raise InputError(f"measurements.{taken}: that name is taken by a part of {name}")
    return found
