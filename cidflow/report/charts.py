"""A model's curves: their numbers, and the Bokeh figure that the page's script fills with them."""

from typing import Any

import numpy as np
import xarray as xr
from bokeh import embed, models, plotting

from cidflow.analysis.selection import mean_and_spread
from cidflow.analysis.wording import Record, axis_title
from cidflow.core.jit import Array
from cidflow.plots.style import BLUE, VERMILION

_LEAST = 12


def curves_of(variables: dict[str, xr.DataArray], most: float) -> dict[str, Any]:
    """The variables of one model, over (control, time, seed); thinned to about `most` numbers."""
    first = next(iter(variables.values()))
    control, (values, times, _) = str(first.dims[0]), first.shape
    room = most / (2 * len(variables))
    shown = min(times, max(_LEAST, int(room / values)))
    picks = {
        "time": _evenly(times, shown),
        control: _evenly(values, max(_LEAST, int(room / shown))),
    }
    first, series = first.isel(picks), {}
    for name, own in variables.items():
        mean, spread = mean_and_spread(own.reindex_like(first).transpose("time", ...))
        series[name] = {
            "title": axis_title(own),
            "mean": _plain(mean.values),
            "spread": _plain(spread.values),
        }
    return {
        "x": first[control].values.tolist(),
        "times": first["time"].values.tolist(),
        "alongTime": values == 1 and times > 2,
        "series": series,
    }


def chart(
    control: xr.DataArray, time: xr.DataArray, curves: dict[str, Any], bends: list[Record]
) -> Any:
    """Empty; the script finds its parts by their names."""
    along_time, times = curves["alongTime"], [t for t in curves["times"] if t > 0]
    figure = plotting.figure(
        height=340,
        sizing_mode="stretch_width",
        tools="box_zoom,pan,reset",
        active_drag=None,  # A finger must be able to scroll the page.
        toolbar_location="above",
        x_axis_type="log" if along_time and times[-1] > 100 * times[0] else "linear",
        name="figure",
    )
    figure.toolbar.logo = None
    figure.axis.axis_label_text_font_style = "normal"
    figure.grid.grid_line_color = "#eeeeee"
    figure.xaxis.axis_label = models.PlainText(text=axis_title(time if along_time else control))
    figure.xaxis.ticker.desired_num_ticks = 5
    figure.yaxis.axis_label = models.PlainText(text="", name="title")
    for bend in bends:
        place, error = bend["critical"], bend["critical_error"]
        hatch = "/" if bend["verdict"] == "rounded" else None
        figure.add_layout(
            models.BoxAnnotation(
                left=place - error,
                right=place + error,
                fill_color="#888888",
                fill_alpha=0.25,
                hatch_pattern=hatch,
                hatch_alpha=0.2,
                line_color="#888888",
                line_alpha=0.5,
            )
        )
    others = models.ColumnDataSource({"xs": [], "ys": []}, name="others")
    shown = models.ColumnDataSource({key: [] for key in ("x", "y", "low", "high")}, name="shown")
    chosen = models.ColumnDataSource({"x": [], "y": []}, name="chosen")
    figure.multi_line("xs", "ys", source=others, color="#c8c8c8")
    figure.varea("x", "low", "high", source=shown, color=BLUE, alpha=0.2)
    figure.line("x", "y", source=shown, color=BLUE, line_width=1.5)
    points = figure.scatter(
        "x", "y", source=shown, color=BLUE, size=6 if len(curves["x"]) < 80 else 3
    )
    figure.scatter(
        "x", "y", source=chosen, size=14, fill_alpha=0, line_color=VERMILION, line_width=2.5
    )
    figure.add_tools(
        models.HoverTool(renderers=[points], tooltips="@x{0.[00000]}: @y{0.[0000]}", visible=False)
    )
    tap = "document.dispatchEvent(new CustomEvent('point', {detail: cb_obj}))"
    figure.js_on_event("tap", models.CustomJS(code=tap))
    return embed.json_item(figure)


def _evenly(count: int, most: int) -> Array:
    return np.unique(np.linspace(0, count - 1, min(count, most)).round().astype(int))


def _plain(values: Array) -> list[list[float | None]]:
    return [[float(f"{v:.5g}") if np.isfinite(v) else None for v in row] for row in values.tolist()]
