"""A bend followed over system sizes."""

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cidflow.analysis.selection import pick_model
from cidflow.core.errors import InputError
from cidflow.plots.style import BLUE, VERMILION, axes_or_new, finish


def scaling(limits: xr.Dataset, model: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw what `analysis.scaling` gives: each size's bend against 1 / size, and the limit at 0.

    A bar is the error of a place, and a pale band around it the bend's width to each side.
    """
    if not (isinstance(limits, xr.Dataset) and "size" in limits.attrs):
        raise InputError("expected the Dataset that analysis.scaling returns")
    own, size = pick_model(limits, model).squeeze("model"), limits.attrs["size"]
    ax, verdict = axes_or_new(ax), own["verdict"].item()
    width = own["width_" if "width_" in own else "width"]
    series = [
        (1 / own[size], own["bend"], own["bend_error"], own["bend_width"], BLUE, "each size"),
        (0.0, own["critical"], own["critical_error"], width, VERMILION, "infinite size"),
    ]
    for *columns, colour, label in series:
        x, place, error, blur = map(np.atleast_1d, columns)
        if np.isfinite(place).any():
            ax.vlines(x, place - blur, place + blur, color=colour, alpha=0.25, linewidth=8)
            ax.errorbar(x, place, error, fmt="o", color=colour, capsize=3, label=label)
    ax.locator_params(axis="x", nbins=5)
    title = f"{own['model'].item()}: {verdict}"
    return finish(ax, f"1 / {size}", own["bend"], title=title, legend="")
