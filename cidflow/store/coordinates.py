"""The labelled coordinates of results and snapshots, in stored order, from the manifest."""

import math
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, Control, control_attrs
from cidflow.core.jit import Array
from cidflow.store.manifest import Manifest

Coordinate = tuple[str, Array, dict[str, Any]]
"""The dimension, the values and the attributes, as xarray takes them."""


def result_coordinates(manifest: Manifest) -> dict[str, Coordinate]:
    models = manifest.models.values()
    units = {model.time_unit for model in models} - {""}
    coordinates: dict[str, Coordinate] = {
        "model": ("model", np.array(list(manifest.models), object), {"long_name": "model"}),
        **_sweep_axes(manifest.control, manifest.axes, " or ".join(sorted(units))),
    }
    tables = [
        {
            "kind": model.kind,
            "sites": math.prod(model.fields["grid"].shape) if model.fields else None,
            **model.parameters,
            **({"quantization": model.form.quantization} if model.form else {}),
        }
        for model in models
    ]
    for name in dict.fromkeys(name for table in tables for name in table):
        values = _column([table.get(name) for table in tables])
        coordinates[name] = ("model", values, {"long_name": name})
    return coordinates


def snapshot_coordinates(manifest: Manifest, label: str) -> dict[str, Coordinate]:
    model = manifest.models[label]
    return _sweep_axes(manifest.control, model.axes, model.time_unit)


def _sweep_axes(control: Control, axes: Axes, time_unit: str) -> dict[str, Coordinate]:
    return {
        control.name: (control.name, np.array(axes.controls, np.float64), control_attrs(control)),
        "time": (
            "time",
            np.array(axes.times, np.float64),
            {"long_name": "time", **({"units": time_unit} if time_unit else {})},
        ),
        "seed": ("seed", np.array(axes.seeds, np.int64), {"long_name": "seed"}),
    }


def _column(values: list[Any]) -> Array:
    """One parameter of every model. A model that lacks it has NaN, or "" among strings."""
    if any(isinstance(value, str) for value in values):
        return np.array(["" if value is None else str(value) for value in values], object)
    column = np.array(values)
    return column.astype(np.float64) if column.dtype == object else column
