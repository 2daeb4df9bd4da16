"""A model's interactive curves: their data, and the empty Bokeh figure that displays them.

The script ``web/page.js`` fills the figure from the data whenever the reader picks another time or
variable. It finds the figure's parts by their Bokeh names.
"""

from collections.abc import Mapping, Sequence
from typing import TypedDict

import numpy as np
import xarray as xr
from bokeh import embed, models, plotting

from cidflow.analysis.sections.content import Marker
from cidflow.analysis.selection import mean_and_spread
from cidflow.analysis.wording import axis_title
from cidflow.core.typing import Array
from cidflow.plots.style import BLUE, VERMILION

# Thinning leaves at least this many times and control values, whatever the budget.
_MIN_POINTS_PER_AXIS = 12
# A time axis is logarithmic if its positive times span more than this factor.
_LOG_AXIS_RATIO = 100
# From this many points on, smaller symbols are drawn.
_CROWDED_POINTS = 80
_GREY = "#888888"


class Series(TypedDict):
    """One variable's mean and standard deviation over the seeds, indexed [time][control]."""

    title: str
    mean: list[list[float | None]]
    spread: list[list[float | None]]


class CurveData(TypedDict):
    """The curves of one model, as ``page.js`` reads them."""

    x: list[float]
    """The values of the control."""
    times: list[float]
    alongTime: bool
    """Whether the horizontal axis is time, because the control has only one value."""
    series: dict[str, Series]


def curve_data(variables: Mapping[str, xr.DataArray], max_numbers: float) -> CurveData:
    """Average one model's variables over the seeds, and thin them to about `max_numbers` in all.

    Each variable is over (control, time, seed). The first one determines the axes. Times are
    thinned before control values are.
    """
    first = next(iter(variables.values()))
    control = str(first.dims[0])
    control_count, time_count, _ = first.shape
    max_points = max_numbers / (2 * len(variables))  # Each point has a mean and a spread.
    max_times = min(time_count, max(_MIN_POINTS_PER_AXIS, int(max_points / control_count)))
    max_controls = max(_MIN_POINTS_PER_AXIS, int(max_points / max_times))
    thinned = first.isel(
        {
            "time": _evenly_spaced_indices(time_count, max_times),
            control: _evenly_spaced_indices(control_count, max_controls),
        }
    )

    series = {}
    for name, values in variables.items():
        mean, spread = mean_and_spread(values.reindex_like(thinned).transpose("time", ...))
        series[name] = Series(
            title=axis_title(values), mean=_to_json(mean.values), spread=_to_json(spread.values)
        )
    return CurveData(
        x=thinned[control].values.tolist(),
        times=thinned["time"].values.tolist(),
        alongTime=control_count == 1 and time_count > 2,
        series=series,
    )


def _evenly_spaced_indices(length: int, max_count: int) -> Array:
    return np.unique(np.linspace(0, length - 1, min(length, max_count)).round().astype(int))


def _to_json(table: Array) -> list[list[float | None]]:
    """Round a table to five significant digits to save space, with None for missing values."""
    return [
        [float(f"{value:.5g}") if np.isfinite(value) else None for value in row]
        for row in table.tolist()
    ]


def empty_figure(
    curves: CurveData, markers: Sequence[Marker], *, control: xr.DataArray, time: xr.DataArray
) -> Mapping[str, object]:
    """Return a serialised Bokeh figure for `curves`, with its axes and markers but no data."""
    along_time = curves["alongTime"]
    positive_times = [value for value in curves["times"] if value > 0]
    is_logarithmic = along_time and positive_times[-1] > _LOG_AXIS_RATIO * positive_times[0]
    figure = plotting.figure(
        height=340,
        sizing_mode="stretch_width",
        tools="box_zoom,pan,reset",
        active_drag=None,  # A finger must be able to scroll the page.
        toolbar_location="above",
        x_axis_type="log" if is_logarithmic else "linear",
        name="figure",
    )
    figure.toolbar.logo = None
    figure.axis.axis_label_text_font_style = "normal"
    figure.grid.grid_line_color = "#eeeeee"
    figure.xaxis.axis_label = models.PlainText(text=axis_title(time if along_time else control))
    figure.xaxis.ticker.desired_num_ticks = 5
    figure.yaxis.axis_label = models.PlainText(text="", name="title")
    for marker in markers:
        figure.add_layout(_shaded_band(marker))
    _add_glyphs(figure, symbol_size=6 if len(curves["x"]) < _CROWDED_POINTS else 3)
    forward_tap = "document.dispatchEvent(new CustomEvent('point', {detail: cb_obj}))"
    figure.js_on_event("tap", models.CustomJS(code=forward_tap))
    return embed.json_item(figure)


def _shaded_band(marker: Marker) -> models.BoxAnnotation:
    return models.BoxAnnotation(
        left=marker.location - marker.error,
        right=marker.location + marker.error,
        fill_color=_GREY,
        fill_alpha=0.25,
        hatch_pattern="/" if marker.hatched else None,
        hatch_alpha=0.2,
        line_color=_GREY,
        line_alpha=0.5,
    )


def _add_glyphs(figure: plotting.figure, symbol_size: int) -> None:
    """Add the curves of other times, the current curve with its band, and the selected point."""
    others = models.ColumnDataSource({"xs": [], "ys": []}, name="others")
    shown = models.ColumnDataSource({"x": [], "y": [], "low": [], "high": []}, name="shown")
    chosen = models.ColumnDataSource({"x": [], "y": []}, name="chosen")
    figure.multi_line("xs", "ys", source=others, color="#c8c8c8")
    figure.varea("x", "low", "high", source=shown, color=BLUE, alpha=0.2)
    figure.line("x", "y", source=shown, color=BLUE, line_width=1.5)
    points = figure.scatter("x", "y", source=shown, color=BLUE, size=symbol_size)
    figure.scatter(
        "x", "y", source=chosen, size=14, fill_alpha=0, line_color=VERMILION, line_width=2.5
    )
    figure.add_tools(
        models.HoverTool(renderers=[points], tooltips="@x{0.[00000]}: @y{0.[0000]}", visible=False)
    )
