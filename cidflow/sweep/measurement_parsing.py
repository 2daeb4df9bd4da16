"""Building measurements from the keys of a sweep or from the arguments of `remeasure`."""

from collections.abc import Iterable, Mapping
from numbers import Integral
from pathlib import Path
from typing import Any

from cidflow.core import user_code
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.validation import check_name, error_context
from cidflow.measure.estimators import check_method
from cidflow.measure.grading import Grading
from cidflow.measure.quantization import bin_counts
from cidflow.sweep.measurements import (
    DEFAULT_ESTIMATOR,
    DEFAULT_SCAN,
    Compression,
    Measurement,
    UserFunction,
    error_variables,
)

_MEASUREMENT_KEYS = (
    "estimator",
    "scan",
    "bins",
    "field",
    "sectors",
    "levels",
    "limits",
    "given_occupancy",
    "function",
)


def parse_measurements(estimators: Any, tables: Any, folder: Path) -> dict[str, Measurement]:
    """Return the measurements that a sweep makes in addition to ``cid``, by variable name.

    Parameters
    ----------
    estimators
        The sweep's key ``estimators``: one name or several.
    tables
        The sweep's key ``measurements``: a table or a function for each variable name, or None.
    folder
        The folder in which to look for the module of a function given as ``"module:name"``.
    """
    if isinstance(estimators, str) or not isinstance(estimators, Iterable):
        estimators = [estimators]
    measurements: dict[str, Measurement] = {}
    with error_context("estimators"):
        for estimator in estimators:
            check_method(estimator, DEFAULT_SCAN)
            compression = Compression(estimator)
            measurements[compression.name] = compression
    measurements.pop("cid", None)  # Every sweep measures it anyway.

    if not isinstance(tables, Mapping | None):
        raise InputError("measurements: expected tables such as [measurements.cid_headings]")
    for name, table in (tables or {}).items():
        with error_context(f"measurements.{name}"):
            check_name(name, "a measurement", cid=True)
            measurements[name] = parse_measurement(table, folder)

    for name, measurement in measurements.items():
        for reserved in error_variables(name, measurement):
            if reserved in measurements:
                raise InputError(f"measurements.{reserved}: that name is taken by a part of {name}")
    return measurements


def parse_measurement(table: Any, folder: Path | None = None) -> Compression | UserFunction:
    """Build one measurement from a table of keys or from a function.

    A key whose value is None counts as not given. `folder` is as for `parse_measurements`.

    >>> parse_measurement({"field": "headings", "sectors": 4, "bins": None}).name
    'cid_headings_sectors4'
    """
    if callable(table):
        table = {"function": table}
    if not isinstance(table, Mapping):
        raise InputError(f"expected a table of keys or a function, got {table!r}")
    settings = {key: value for key, value in table.items() if value is not None}
    for key in settings:
        if key not in _MEASUREMENT_KEYS:
            raise InputError(unknown_name_message("key", key, _MEASUREMENT_KEYS))
    if "function" in settings:
        return _parse_user_function(settings, folder)
    return _parse_compression(settings)


def _parse_user_function(settings: Mapping[str, Any], folder: Path | None) -> UserFunction:
    if other_keys := settings.keys() - {"function"}:
        raise InputError(f"a function takes no {min(other_keys)}")
    function = settings["function"]
    if isinstance(function, str) and ":" in function:
        function = user_code.load(function, folder)
    if not callable(function):
        raise InputError(f'function must be a function, or "module:name"; got {function!r}')
    return UserFunction(function)


def _parse_compression(settings: Mapping[str, Any]) -> Compression:
    bins = settings.get("bins")
    if bins is not None and not (isinstance(bins, Integral) and bin_counts(bins, 2)[0] > 1):
        raise InputError(f"bins must be a whole number of at least 2, got {bins!r}")

    grading = None
    if settings.keys() & {"sectors", "levels", "limits"}:
        grading = Grading.checked(
            settings.get("sectors"), settings.get("levels"), settings.get("limits")
        )
    if grading and grading.levels and not grading.limits:
        raise InputError("levels need limits, the same for every snapshot, such as [0, 1]")

    field = settings.get("field")
    if not isinstance(field, str | None) or (grading and field is None):
        raise InputError('name the field to measure, as in field = "headings"')

    given_occupancy = settings.get("given_occupancy", False)
    if not isinstance(given_occupancy, bool):
        raise InputError("given_occupancy must be true or false")

    estimator = settings.get("estimator", DEFAULT_ESTIMATOR)
    scan = settings.get("scan", DEFAULT_SCAN)
    check_method(estimator, scan)
    return Compression(
        estimator=estimator,
        scan=scan,
        bins=None if bins is None else int(bins),
        field=field,
        grading=grading,
        given_occupancy=given_occupancy,
    )
