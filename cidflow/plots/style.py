"""What the plots share: colours, new axes, curves with bands, axis labels and legends.

The colours are chosen so that colour-blind readers can tell them apart. Importing this module also
changes Matplotlib's default font type for PDF and PostScript from Type 3 to TrueType.
"""

import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import stats

from cidflow.analysis.selection import mean_and_spread, select_model
from cidflow.analysis.wording import axis_title
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array

# The size of one plot without its legend, in inches.
PANEL_WIDTH = 4.8
PANEL_HEIGHT = 3.6

# Okabe and Ito's palette, without its yellow.
BLUE = "#0072B2"
VERMILION = "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

# The kinds of band around a mean over seeds, and the text of each in a legend.
_BAND_LABELS = {"sd": "± 1 SD", "se": "± 1 SE", "ci": "95% interval", "range": "range", "none": ""}
_BAND_OPACITY = 0.25

LEGEND_ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
}
_LEGEND_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
    "handlelength": 2,
    "borderaxespad": 0.3,
}
_ENTRIES_PER_EXTRA_COLUMN = 17  # A legend with this many entries is taller than a panel.

# These ids mark a figure that we created and may resize, and axes that we have already narrowed.
_CREATED_FIGURE_GID = "cidflow"
_NARROWED_AXES_GID = "cidflow-shrunk"

# Journals refuse Type 3 fonts. Matplotlib reads this setting when a figure is saved, which the user
# does, so it has to be changed globally.
for _setting in ("pdf.fonttype", "ps.fonttype"):
    if mpl.rcParams[_setting] == 3:
        mpl.rcParams[_setting] = 42


def axes_or_new(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure if it is None."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    _, new_ax = plt.subplots(
        figsize=(PANEL_WIDTH, PANEL_HEIGHT), layout="constrained", gid=_CREATED_FIGURE_GID
    )
    return new_ax


def values_to_draw(
    results: xr.Dataset, model: str | None, variable: str, *, held: bool = True
) -> xr.DataArray:
    """Return one model's values as `select_model` does, and raise InputError if there are none."""
    values = select_model(results, model, variable, held=held)
    if not values.size:
        raise InputError(f"there is nothing to draw: no value of {variable} is computed yet")
    return values


def ordered_colours(count: int) -> Array:
    """Return RGBA colours from light to dark, avoiding a yellow that vanishes on paper."""
    positions = np.linspace(0.88, 0, count) if count > 1 else [0.0]
    return np.asarray(mpl.colormaps["viridis"](positions))


def distinct_styles() -> Iterator[dict[str, Any]]:
    """Yield line styles without end, as keyword arguments of `Axes.plot`.

    Both the colour and the marker change each time, so that the lines also differ when printed in
    grey. The dashes change once the colours are used up.
    """
    lines = itertools.cycle(itertools.product(("-", "--", ":", "-."), COLOURS))
    for (dashes, colour), marker in zip(lines, itertools.cycle("osD^v<>P")):
        yield {"color": colour, "marker": marker, "linestyle": dashes}


def draw_mean_curve(
    ax: Axes, x: xr.DataArray, samples: xr.DataArray, band: str, **style: Any
) -> bool:
    """Draw the mean of `samples` over seeds against `x`, with a shaded band.

    `style` is passed to `Axes.plot`, and must include ``color``. Returns whether the band is
    visible, and so needs an entry in the legend.
    """
    if band not in _BAND_LABELS:
        raise InputError(unknown_name_message("band", band, _BAND_LABELS))
    mean, band_low, band_high = _mean_and_band(samples, band)
    has_value = np.isfinite(mean.values)
    x_values, y, low, high = (array.values[has_value] for array in (x, mean, band_low, band_high))
    if band != "none":
        ax.fill_between(x_values, low, high, color=style["color"], alpha=_BAND_OPACITY, linewidth=0)
    ax.plot(x_values, y, **{"markersize": 2.5, "linewidth": 1.2, **style})
    return band != "none" and bool((high > low).any())


def _mean_and_band(
    samples: xr.DataArray, band: str
) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray]:
    """Return the mean over seeds, and the lower and upper edges of its band."""
    mean, half_width = mean_and_spread(samples)
    if band == "range":
        return mean, samples.min("seed"), samples.max("seed")
    seeds = samples.count("seed")
    if band in ("se", "ci"):
        half_width = half_width / np.sqrt(seeds.clip(1))
    if band == "ci":
        half_width = half_width * stats.t.ppf(0.975, seeds - 1)
    return mean, mean - half_width, mean + half_width


def label_text(source: str | xr.DataArray) -> str:
    """Return text unchanged, or the name and unit of a DataArray as a Matplotlib label."""
    if isinstance(source, str):
        return source
    return axis_title(source).replace("$", r"\$").replace("J/k_B", r"J/k$_\mathrm{B}$")


def label_axes(ax: Axes, x: str | xr.DataArray, y: str | xr.DataArray, *, title: str = "") -> None:
    """Set the axis labels, each from text or from a DataArray, and the title if there is one."""
    ax.set(xlabel=label_text(x), ylabel=label_text(y))
    if title:
        ax.set_title(title, parse_math=False)


def add_legend(ax: Axes, *, title: str | xr.DataArray = "", band: str | None = None) -> None:
    """Add a legend of everything on `ax` that has a label, with lines before shaded areas.

    If `band` is given, a last entry explains that kind of band. An empty legend is not drawn.
    """
    handles = ax.get_legend_handles_labels()[0]
    handles.sort(key=lambda handle: isinstance(handle, Patch))
    if band is not None:
        colour = ax.lines[-1].get_color()
        label = f"seeds: {_BAND_LABELS[band]}"
        handles.append(Patch(color=colour, alpha=_BAND_OPACITY, linewidth=0, label=label))
    if handles:
        legend_beside(ax, handles, label_text(title))


def legend_beside(ax: Axes, handles: list[Artist], title: str) -> None:
    """Put a legend to the right of the axes, where it covers nothing, and make room for it.

    A figure from `axes_or_new` is widened. On a user's figure that has no layout engine, the axes
    are narrowed instead, once, and by at most half.
    """
    columns = 1 + len(handles) // _ENTRIES_PER_EXTRA_COLUMN
    legend = ax.legend(handles=handles, title=title, ncols=columns, **_LEGEND_BESIDE)
    figure: Any = ax.figure
    if figure.get_gid() == _CREATED_FIGURE_GID and figure.axes == [ax]:
        figure.set_figwidth(PANEL_WIDTH + legend.get_window_extent().width / figure.dpi)
    elif figure.get_layout_engine() is None and ax.get_gid() != _NARROWED_AXES_GID:
        box = ax.get_position(original=True)
        legend_fraction = legend.get_window_extent().width / figure.bbox.width
        width = max(box.width - legend_fraction, box.width / 2)
        ax.set(position=(box.x0, box.y0, width, box.height), gid=_NARROWED_AXES_GID)
        ax.set_in_layout(True)  # Setting a position excludes the axes from any later layout.
