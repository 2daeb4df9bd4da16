"""What a store holds, written as the sweep file that would make it."""

import json
from typing import Any

import xarray as xr

from cidflow.analysis.selection import extra_cid_variables, stop_times
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.points import requested_points_of_model

_LONGEST_LINE = 20_000


def sweep_file(manifest: Manifest, results: xr.Dataset, most_models: int) -> str:
    """For the models of `results`. An axis has every value that was ever asked for."""
    lines = [f"control = {_toml(manifest.control.name)}"]
    lines += ['until = "settled"'] * bool(len(stop_times(results)))
    if tables := extra_cid_variables(results):
        lines += ["", "[measurements]", *(f"{_toml(n)} = {_toml(t)}" for n, t in tables.items())]
    lines += [
        f"# {_toml(name)} is from the function {_toml(values.attrs['function'])}."
        for name, values in results.items()
        if "function" in values.attrs
    ]
    for label in results["model"].values.tolist()[:most_models]:
        model = manifest.models[label]
        axes = {
            name: sorted(values) for name, values in model.axes.named(manifest.control.name).items()
        }
        keys = {"kind": model.kind, **model.parameters, **model.settings, **axes}
        lines += ["", f"[models.{_toml(label)}]"]
        if requested_points_of_model(model, model.axes).sum() < model.axes.snapshots:
            lines.append("# Only some combinations of these values, times and seeds were run.")
        lines += [f"{k} = {_toml(v)}"[:_LONGEST_LINE] for k, v in keys.items() if v is not None]
    return "\n".join(lines)


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (f"{_toml(k)} = {_toml(v)}" for k, v in value.items() if v is not None)
        return f"{{ {', '.join(pairs)} }}"
    # An export gives its numbers back as NumPy's.
    return json.dumps(value, ensure_ascii=False, default=lambda number: number.tolist())
