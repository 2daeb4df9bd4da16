"""The xarray coordinates of results and snapshots, derived from the manifest in stored order."""

import math
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.axes import Axes, Control, control_attrs
from cidflow.core.typing import Array
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel

DONE_ATTRS = {"long_name": "computed"}
"""The attributes of ``done``, which is a variable of the results and a coordinate of snapshots."""


class Coordinate(NamedTuple):
    """A one-dimensional coordinate, as a tuple that xarray accepts."""

    dim: str
    values: Array
    attrs: dict[str, Any]


def result_coordinates(manifest: Manifest) -> dict[str, Coordinate]:
    """Return the four axes of the results, and a coordinate along ``model`` for each parameter."""
    models = manifest.models.values()
    labels = np.array(list(manifest.models), object)
    time_unit = " or ".join(sorted({model.time_unit for model in models} - {""}))
    coordinates = {
        "model": Coordinate("model", labels, {"long_name": "model"}),
        **_axis_coordinates(manifest.control, manifest.axes, time_unit),
    }
    descriptions = [_describe_model(model) for model in models]
    for name in dict.fromkeys(name for description in descriptions for name in description):
        values = _to_array([description.get(name) for description in descriptions])
        coordinates[name] = Coordinate("model", values, {"long_name": name})
    return coordinates


def snapshot_coordinates(manifest: Manifest, label: str) -> dict[str, Coordinate]:
    """Return the control, time and seed axes of one model's snapshots."""
    model = manifest.models[label]
    return _axis_coordinates(manifest.control, model.axes, model.time_unit)


def _axis_coordinates(control: Control, axes: Axes, time_unit: str) -> dict[str, Coordinate]:
    time_attrs = {"long_name": "time"}
    if time_unit:
        time_attrs["units"] = time_unit
    controls = np.array(axes.controls, np.float64)
    return {
        control.name: Coordinate(control.name, controls, control_attrs(control)),
        "time": Coordinate("time", np.array(axes.times, np.float64), time_attrs),
        "seed": Coordinate("seed", np.array(axes.seeds, np.int64), {"long_name": "seed"}),
    }


def _describe_model(model: StoredModel) -> dict[str, Any]:
    """Return one model's value of each coordinate along ``model``."""
    sites = math.prod(model.fields["grid"].shape) if model.fields else None
    description = {"kind": model.kind, "sites": sites, **model.parameters}
    if model.schema:
        description["quantization"] = model.schema.quantization
    return description


def _to_array(values: list[Any]) -> Array:
    """Return one parameter of all models as an array. None becomes NaN, or "" among strings."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values], object)
    array = np.array(values)
    return array.astype(np.float64) if array.dtype == object else array
