"""The contents of a store, written as the TOML sweep file that would reproduce them."""

import json

import xarray as xr

from cidflow.analysis.selection import extra_cid_variables, stop_times
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import requested_points_of_model

# Longer lines are cut, so that an enormous axis or parameter cannot swamp the page.
_MAX_LINE_LENGTH = 20_000


def format_sweep_file(manifest: Manifest, results: xr.Dataset, max_models: int) -> str:
    """Return the sweep file for the first `max_models` models of `results`.

    Each axis lists every value that was ever requested, in any extension of the sweep.
    """
    control = manifest.control.name
    lines = [f"control = {_to_toml(control)}"]
    if len(stop_times(results)):
        lines.append('until = "settled"')

    measurements = extra_cid_variables(results)
    if measurements:
        lines += ["", "[measurements]"]
        lines += [f"{_to_toml(name)} = {_to_toml(table)}" for name, table in measurements.items()]
    for name, values in results.items():
        if "function" in values.attrs:
            function = values.attrs["function"]
            lines.append(f"# {_to_toml(name)} is from the function {_to_toml(function)}.")

    for label in results["model"].values.tolist()[:max_models]:
        lines += ["", f"[models.{_to_toml(label)}]", *_model_lines(manifest.models[label], control)]
    return "\n".join(lines)


def _model_lines(model: StoredModel, control: str) -> list[str]:
    """Return the body of one model's table."""
    lines = []
    if requested_points_of_model(model, model.axes).sum() < model.axes.snapshots:
        lines.append("# Only some combinations of these values, times and seeds were run.")
    axes = {name: sorted(values) for name, values in model.axes.named(control).items()}
    entries = {"kind": model.kind, **model.parameters, **model.settings, **axes}
    for key, value in entries.items():
        if value is not None:
            lines.append(f"{key} = {_to_toml(value)}"[:_MAX_LINE_LENGTH])
    return lines


def _to_toml(value: object) -> str:
    """Format a key or a value as TOML. A dict becomes an inline table, without its None values."""
    if isinstance(value, dict):
        pairs = [
            f"{_to_toml(key)} = {_to_toml(item)}" for key, item in value.items() if item is not None
        ]
        return f"{{ {', '.join(pairs)} }}"
    # Other values are spelt as in JSON. An export returns its numbers as NumPy types.
    return json.dumps(value, ensure_ascii=False, default=lambda number: number.tolist())
