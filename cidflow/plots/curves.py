"""CID against the control parameter."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cidflow._errors import InputError
from cidflow.analysis.selection import control_of, mean_and_spread, one_model
from cidflow.plots.style import axes_or_new, label_of, ordered_colours

_MOST_TIMES = 6


def cid_curves(
    results: xr.Dataset,
    model: str | None = None,
    *,
    variable: str = "cid",
    times: Sequence[float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw CID against density, one curve a time, with a band of ± one standard deviation.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them. Points that are not done are left out.
    model
        The model's label, if the results hold several.
    variable
        What to draw, such as ``"activity"``.
    times
        The times to draw, each taken to the nearest stored one. By default up to six.
    ax
        Where to draw; by default on a new figure.
    """
    values = one_model(results, model, variable)
    if not values.size:
        raise InputError(f"there is nothing to draw: no value of {variable} is computed yet")
    if times is None:
        chosen = _spread_out(values["time"].values)
    else:
        chosen = np.unique(values["time"].sel(time=np.atleast_1d(times), method="nearest"))
    mean, spread = mean_and_spread(values.sel(time=chosen))
    control, ax = values[control_of(values)], axes_or_new(ax)
    for moment, colour in zip(chosen, ordered_colours(len(chosen)), strict=True):
        y, dy = mean.sel(time=moment).values, spread.sel(time=moment).values
        x, y, dy = (array[np.isfinite(y)] for array in (control.values, y, dy))
        ax.fill_between(x, y - dy, y + dy, color=colour, alpha=0.25, linewidth=0)
        ax.plot(x, y, "o-", color=colour, markersize=2.5, linewidth=1.2, label=f"{moment:g}")
    ax.set(xlabel=label_of(control), ylabel=label_of(values))
    if "model" in values.coords:
        ax.set_title(str(values["model"].item()))
    ax.legend(
        title=label_of(values["time"]),
        frameon=False,
        ncols=2,
        columnspacing=1,
        handlelength=1.5,
        fontsize="small",
        title_fontsize="small",
    )
    return ax


def _spread_out(times: np.ndarray) -> np.ndarray:
    """The first and the last time, and between them powers of ten where there are enough."""
    if len(times) <= _MOST_TIMES:
        return times
    inner = times[1:-1]
    decades = inner[np.log10(inner) % 1 == 0]
    inner = decades if len(decades) >= 3 else inner
    picks = np.linspace(0, len(inner) - 1, min(len(inner), _MOST_TIMES - 2)).round().astype(int)
    return np.concatenate([times[:1], inner[picks], times[-1:]])
