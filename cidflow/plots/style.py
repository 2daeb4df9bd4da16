"""What the plots share: axes, labels and colours that the colour-blind can tell apart."""

import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cidflow.analysis.selection import one_model
from cidflow.core.errors import InputError

PANEL = (5.8, 3.6)

# Okabe and Ito's palette, without its yellow.
BLUE, VERMILION = "#0072B2", "#D55E00"
_COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_STATES = (
    *_COLOURS[:6],
    "#F0E442",
    "#000000",
    "#999999",
    "#FFFFFF",
    *mpl.colormaps["tab20b"](range(0, 20, 2)),
)
SHADES = mpl.colors.LinearSegmentedColormap.from_list("occupancy", ["white", BLUE])

BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
    "handlelength": 1.5,
    "borderaxespad": 0.3,
}
"""A legend to the right of its axes, where it can cover nothing."""

# Journals refuse Type 3 fonts. The setting is read when a figure is saved, which the user does.
for _setting in "pdf.fonttype", "ps.fonttype":
    if mpl.rcParams[_setting] == 3:
        mpl.rcParams[_setting] = 42


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=PANEL, layout="constrained")[1]


def drawable(
    results: xr.Dataset, model: str | None, variable: str, *, held: bool = True
) -> xr.DataArray:
    values = one_model(results, model, variable, held=held)
    if not values.size:
        raise InputError(f"there is nothing to draw: no value of {variable} is computed yet")
    return values


def ordered_colours(count: int) -> Any:
    """From light to dark, leaving out the yellow that vanishes on paper."""
    return mpl.colormaps["viridis"](np.linspace(0.88, 0, count) if count > 1 else [0.0])


def distinct_styles() -> Iterator[dict[str, Any]]:
    """Colours and markers, so that a figure also survives being printed in grey."""
    for colour, marker in zip(itertools.cycle(_COLOURS), itertools.cycle("osD^v<>P")):
        yield {"color": colour, "marker": marker}


def state_colour(state: int) -> Any:
    """The same for a state in every picture."""
    return _STATES[state % len(_STATES)]


def band(ax: Axes, x: Any, y: Any, spread: Any, **style: Any) -> None:
    x, y, spread = (np.asarray(array)[np.isfinite(np.asarray(y))] for array in (x, y, spread))
    ax.fill_between(x, y - spread, y + spread, color=style["color"], alpha=0.25, linewidth=0)
    ax.plot(x, y, **{"markersize": 2.5, "linewidth": 1.2, **style})


def finish(ax: Axes, x: Any, y: Any, *, title: str = "", legend: Any = None) -> Axes:
    """Label the axes and the legend, each with text or after a DataArray."""
    ax.set(xlabel=label_of(x), ylabel=label_of(y))
    if title:
        ax.set_title(title, parse_math=False)
    if legend is not None and (entries := len(ax.get_legend_handles_labels()[0])):
        ax.legend(title=label_of(legend), ncols=1 + entries // 15, **BESIDE)
    return ax


def label_of(source: Any) -> str:
    if isinstance(source, str):
        return source
    name, units = source.attrs.get("long_name", source.name), source.attrs.get("units")
    return (f"{name} ({units})" if units else str(name)).replace("$", r"\$")
