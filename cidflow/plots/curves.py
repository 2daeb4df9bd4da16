"""CID against the control parameter."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cidflow.analysis.selection import control_of, late, mean_and_spread, pick_model, variable_of
from cidflow.plots.style import (
    axes_or_new,
    band,
    distinct_styles,
    drawable,
    finish,
    ordered_colours,
)

_MOST_TIMES = 6


def cid_curves(
    results: xr.Dataset,
    model: str | None = None,
    *,
    variable: str = "cid",
    times: Sequence[float] | None = None,
    transition: xr.Dataset | None = None,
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
    transition
        From `analysis.transitions`, to mark its place and error.
    ax
        Where to draw; by default on a new figure. Every plot takes this, and returns it.
    """
    values, ax = drawable(results, model, variable), axes_or_new(ax)
    if times is None:
        chosen = _spread_out(values["time"].values)
    else:
        chosen = np.unique(values["time"].sel(time=np.atleast_1d(times), method="nearest"))
    mean, spread = mean_and_spread(values.sel(time=chosen))
    control, label = values[control_of(values)], str(values["model"].item())
    for moment, colour in zip(chosen, ordered_colours(len(chosen)), strict=True):
        curve = mean.sel(time=moment), spread.sel(time=moment)
        band(ax, control, *curve, color=colour, marker="o", label=f"{moment:g}")
    if transition is not None:
        found = pick_model(transition, label)
        place, error = found["critical"].item(), found["critical_error"].item()
        if np.isfinite(place):
            ax.axvspan(place - error, place + error, color="0.5", alpha=0.3, linewidth=0, zorder=0)
    return finish(ax, control, values, title=label, legend=values["time"])


def compare(
    results: xr.Dataset,
    models: Sequence[str] | None = None,
    *,
    variable: str = "cid",
    ax: Axes | None = None,
) -> Axes:
    """Draw several models at their last times, such as dynamics and their reference ensembles."""
    ax = axes_or_new(ax)
    if models is None:
        models = [str(label) for label in variable_of(results, variable)["model"].values]
    for label, style in zip(
        [models] if isinstance(models, str) else models, distinct_styles(), strict=False
    ):
        values = drawable(results, label, variable)
        band(ax, values[control_of(values)], *mean_and_spread(late(values)), label=label, **style)
    return finish(ax, results[control_of(results)], results[variable], legend="")


def _spread_out(times: np.ndarray) -> np.ndarray:
    """The first and the last time, and between them powers of ten where there are enough."""
    if len(times) <= _MOST_TIMES:
        return times
    inner = times[1:-1]
    decades = inner[np.log10(inner) % 1 == 0]
    inner = decades if len(decades) >= 3 else inner
    picks = np.linspace(0, len(inner) - 1, min(len(inner), _MOST_TIMES - 2)).round().astype(int)
    return np.concatenate([times[:1], inner[picks], times[-1:]])
