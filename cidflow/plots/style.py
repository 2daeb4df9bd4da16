"""What the plots share: axes, labels and colours that the colour-blind can tell apart."""

import itertools
from collections.abc import Iterator
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import stats

from cidflow.analysis.selection import mean_and_spread, select_model
from cidflow.analysis.wording import axis_title
from cidflow.core.errors import InputError, unknown_name_message

PANEL = (4.8, 3.6)
BANDS = {"sd": "± 1 SD", "se": "± 1 SE", "ci": "95% interval", "range": "range", "none": ""}
"""What a band may show of the seeds, and its words in a legend."""

# Okabe and Ito's palette, without its yellow.
BLUE, VERMILION = "#0072B2", "#D55E00"
COLOURS = (BLUE, VERMILION, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")

ABOVE: dict[str, Any] = {
    "loc": "lower right",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
}
_BESIDE: dict[str, Any] = {
    "loc": "upper left",
    "bbox_to_anchor": (1, 1),
    "frameon": False,
    "fontsize": "small",
    "title_fontsize": "small",
    "alignment": "left",
    "handlelength": 2,
    "borderaxespad": 0.3,
}

_OWN, _SHRUNK = "cidflow", "cidflow-shrunk"

# Journals refuse Type 3 fonts. The setting is read when a figure is saved, which the user does.
for _setting in "pdf.fonttype", "ps.fonttype":
    if mpl.rcParams[_setting] == 3:
        mpl.rcParams[_setting] = 42


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=PANEL, layout="constrained", gid=_OWN)[1]


def drawable(
    results: xr.Dataset, model: str | None, variable: str, *, held: bool = True
) -> xr.DataArray:
    values = select_model(results, model, variable, held=held)
    if not values.size:
        raise InputError(f"there is nothing to draw: no value of {variable} is computed yet")
    return values


def ordered_colours(count: int) -> Any:
    """From light to dark, leaving out the yellow that vanishes on paper."""
    return mpl.colormaps["viridis"](np.linspace(0.88, 0, count) if count > 1 else [0.0])


def distinct_styles() -> Iterator[dict[str, Any]]:
    """Colours and markers, so that a figure also survives being printed in grey; then dashes."""
    lines = itertools.cycle(itertools.product(("-", "--", ":", "-."), COLOURS))
    for (dashes, colour), marker in zip(lines, itertools.cycle("osD^v<>P")):
        yield {"color": colour, "marker": marker, "linestyle": dashes}


def curve(ax: Axes, x: Any, samples: xr.DataArray, band: str, **style: Any) -> bool:
    """The mean over the seeds, with a band. Returns whether that has any width."""
    if band not in BANDS:
        raise InputError(unknown_name_message("band", band, BANDS))
    (mean, spread), count = mean_and_spread(samples), samples.count("seed")
    if band != "sd":
        spread = (
            spread / np.sqrt(count.clip(1)) * (stats.t.ppf(0.975, count - 1) if band == "ci" else 1)
        )
    ends = (
        (samples.min("seed"), samples.max("seed"))
        if band == "range"
        else (mean - spread, mean + spread)
    )
    x, y, low, high = (np.asarray(array)[np.isfinite(mean.values)] for array in (x, mean, *ends))
    if band != "none":
        ax.fill_between(x, low, high, color=style["color"], alpha=0.25, linewidth=0)
    ax.plot(x, y, **{"markersize": 2.5, "linewidth": 1.2, **style})
    return band != "none" and bool((high > low).any())


def finish(
    ax: Axes, x: Any, y: Any, *, title: str = "", legend: Any = None, band: str = ""
) -> Axes:
    """Label the axes and the legend, each with text or after a DataArray."""
    ax.set(xlabel=label_of(x), ylabel=label_of(y))
    if title:
        ax.set_title(title, parse_math=False)
    handles = ax.get_legend_handles_labels()[0]
    if legend is not None and (handles or band):
        handles.sort(key=lambda handle: isinstance(handle, Patch))
        if band:
            handles.append(
                Patch(
                    color=ax.lines[-1].get_color(),
                    alpha=0.25,
                    linewidth=0,
                    label=f"seeds: {BANDS[band]}",
                )
            )
        legend_beside(ax, handles, label_of(legend))
    return ax


def legend_beside(ax: Axes, handles: list[Any], title: str) -> None:
    """To the right of the axes, where it can cover nothing; and make room for it."""
    legend = ax.legend(handles=handles, title=title, ncols=1 + len(handles) // 17, **_BESIDE)
    figure: Any = ax.figure
    if figure.get_gid() == _OWN and figure.axes == [ax]:
        figure.set_figwidth(PANEL[0] + legend.get_window_extent().width / figure.dpi)
    elif figure.get_layout_engine() is None and ax.get_gid() != _SHRUNK:
        box, share = (
            ax.get_position(original=True),
            legend.get_window_extent().width / figure.bbox.width,
        )
        ax.set(
            position=(box.x0, box.y0, max(box.width - share, box.width / 2), box.height),
            gid=_SHRUNK,
        )
        ax.set_in_layout(True)


def label_of(source: Any) -> str:
    if isinstance(source, str):
        return source
    return axis_title(source).replace("$", r"\$").replace("J/k_B", r"J/k$_\mathrm{B}$")
