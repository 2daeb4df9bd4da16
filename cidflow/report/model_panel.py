"""The part of the report that shows one model: its conclusions, curves and snapshots."""

from collections.abc import Mapping
from dataclasses import dataclass

import xarray as xr

from cidflow.analysis.sections.content import ModelContent
from cidflow.analysis.selection import control_name, select_model, stop_times
from cidflow.report.curves import CurveData, curve_data, empty_figure
from cidflow.report.gallery import Gallery, Picture
from cidflow.report.methods import is_parameter_set

# The reader is not offered these variables, unless one of them is the analysed variable.
_HIDDEN_VARIABLES = ("done", "factors", "cid_raw")


class PanelData(CurveData):
    """Everything that ``page.js`` needs to make one panel interactive."""

    control: str
    start: float
    """The control value that is selected at first."""
    variable: str
    """The variable that is shown at first."""
    pictures: list[Picture]
    chart: Mapping[str, object]
    """The serialised Bokeh figure."""


@dataclass(frozen=True)
class ModelPanel:
    """What the template shows of one model."""

    label: str
    parameters: str
    content: ModelContent
    stopped_runs: int
    data: PanelData
    omissions: list[str]
    """Sentences on the curves and pictures that did not fit."""


def build_panel(
    results: xr.Dataset,
    label: str,
    *,
    variable: str,
    content: ModelContent,
    gallery: Gallery,
    max_numbers: float,
) -> ModelPanel:
    """Return the panel of the model `label`, whose curves may hold about `max_numbers` numbers."""
    results = results.sel(model=[label])
    control = results[control_name(results)]
    measured = [
        str(name) for name in results if name not in _HIDDEN_VARIABLES and results[name].count()
    ]
    variables = {name: select_model(results, label, name) for name in [variable, *measured]}
    curves = curve_data(variables, max_numbers)
    middle_value = curves["x"][len(curves["x"]) // 2]
    data: PanelData = {
        **curves,
        "control": str(control.name),
        "start": content.markers[0].location if content.markers else middle_value,
        "variable": variable,
        "pictures": gallery.pictures,
        "chart": empty_figure(curves, content.markers, control=control, time=results["time"]),
    }
    return ModelPanel(
        label=label,
        parameters=_format_parameters(results),
        content=content,
        stopped_runs=len(stop_times(results)),
        data=data,
        omissions=_describe_omissions(label, variables[variable], curves, gallery),
    )


def _format_parameters(model_results: xr.Dataset) -> str:
    entries = []
    for name, column in model_results["model"].coords.items():
        value = column.item()
        if name != "model" and is_parameter_set(value):
            text = f"{value:.12g}" if isinstance(value, float) else str(value)
            entries.append(f"{name} = {text}")
    return ", ".join(entries)


def _describe_omissions(
    label: str, values: xr.DataArray, curves: CurveData, gallery: Gallery
) -> list[str]:
    """Say how far `curves` were thinned from `values`, and how many pictures are missing."""
    omissions = []
    control_count, time_count, _ = values.shape
    if len(curves["x"]) < control_count or len(curves["times"]) < time_count:
        omissions.append(
            f"{label}: the curves show {len(curves['x']):,} of {control_count:,} values and "
            f"{len(curves['times']):,} of {time_count:,} times. The conclusions use them all."
        )
    if len(gallery.pictures) < gallery.available:
        omission = (
            f"{label}: {len(gallery.pictures):,} of {gallery.available:,} points have a picture; "
            "the others show the nearest."
        )
        if gallery.unreadable:
            omission += f" {gallery.unreadable:,} could not be read."
        omissions.append(omission)
    return omissions
