"""CID against the control parameter."""

from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cidflow.analysis.selection import (
    control_name,
    each_model,
    late_time_mean,
    pick_model,
    select_variable,
)
from cidflow.analysis.wording import format_with_error
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.plots.style import (
    axes_or_new,
    curve,
    distinct_styles,
    drawable,
    finish,
    ordered_colours,
)
from cidflow.store.reader import open_results

Results = xr.Dataset | str | PathLike[str]

_MOST_TIMES = 6


def cid_curves(
    results: xr.Dataset,
    model: str | None = None,
    *,
    variable: str = "cid",
    times: Sequence[float] | None = None,
    transition: xr.Dataset | None = None,
    band: str = "sd",
    ax: Axes | None = None,
) -> Axes:
    """Draw CID against density, one curve a time: the mean over the seeds, with a band.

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
        From `analysis.transitions`, to mark its place and error; hatched if it is rounded.
    band
        What of the seeds to shade: ``"sd"`` for their standard deviation, ``"se"`` for the standard
        error of their mean, ``"ci"`` for its 95% interval, their ``"range"``, or ``"none"``.
    ax
        Where to draw; by default on a new figure. Every plot takes this, and returns it.
    """
    values, ax = drawable(results, model, variable), axes_or_new(ax)
    if times is None:
        chosen = _spread_out(values["time"].values)
    else:
        chosen = np.unique(values["time"].sel(time=np.atleast_1d(times), method="nearest"))
    shaded, timed = False, "time" in results.coords  # An average over time has none to name.
    control, label = values[control_name(values)], str(values["model"].item())
    for moment, colour in zip(chosen, ordered_colours(len(chosen)), strict=True):
        style = {"color": colour, "marker": "o", "label": f"{moment:g}" * timed}
        shaded |= curve(ax, control, values.sel(time=moment), band, **style)
    if transition is not None:
        _mark(ax, pick_model(transition, label))
    legend = values["time"] if timed else ""
    return finish(ax, control, values, title=label, legend=legend, band=band * shaded)


def _mark(ax: Axes, found: xr.Dataset) -> None:
    columns = found["critical"], found["critical_error"], found.get("verdict", "found")
    for place, error, verdict in np.broadcast(*columns):
        if np.isfinite(place):
            shade: dict[str, Any] = {"fill": False, "hatch": "///"} if verdict == "rounded" else {}
            name = "rounded bend" if verdict == "rounded" else "transition"
            shade["label"] = f"{name}\n{format_with_error(place, error)}"
            ax.axvspan(
                place - error, place + error, color="0.5", alpha=0.3, lw=0, zorder=0, **shade
            )


def compare(
    results: Results | Sequence[Results] | Mapping[str, Results],
    models: Sequence[str] | None = None,
    *,
    variable: str = "cid",
    band: str = "sd",
    ax: Axes | None = None,
) -> Axes:
    """Draw several models at their last times, such as dynamics and their reference ensembles.

    `results` is a Dataset or the path of a store; a list of those; or a dict of them by the names
    to show. Models that share a label are all drawn, and told apart in the legend. `band` is as
    for `cid_curves`.
    """
    curves = [
        (name, str(values["model"].item()), values)
        for name, dataset in _named_results(results)
        for values in each_model(select_variable(dataset, variable))
    ]
    labels = [label for _, label, _ in curves]
    chosen = list(dict.fromkeys(labels) if models is None else np.atleast_1d(models).tolist())
    for label in chosen:
        if label not in labels:
            raise InputError(unknown_name_message("model", label, labels))
    curves = [one for label in chosen for one in curves if one[1] == label and one[2].size]
    if not curves or (models is not None and {one[1] for one in curves} != set(chosen)):
        raise InputError(f"there is nothing to draw: no value of {variable} is computed yet")
    if len(controls := {control_name(values) for *_, values in curves}) > 1:
        raise InputError(f"these are swept over {' and '.join(sorted(controls))}; draw them apart")
    ax, seen, shaded = axes_or_new(ax), Counter[tuple[str, str]](), False
    for (name, label, values), style in zip(curves, distinct_styles(), strict=False):
        seen[name, label] += 1
        twins = sum((name, label) == one[:2] for one in curves) > 1
        marks = [name] * bool(name and labels.count(label) > 1) + [str(seen[name, label])] * twins
        text = f"{label} ({', '.join(marks)})" if marks else label
        control = values[control_name(values)]
        shaded |= curve(
            ax, control, late_time_mean(values), band, label=text.replace("$", r"\$"), **style
        )
    return finish(ax, control, values, legend="", band=band * shaded)


def _named_results(results: Any) -> list[tuple[str, xr.Dataset]]:
    if isinstance(results, xr.Dataset | xr.DataArray | str | PathLike):
        results = [results]
    pairs = results.items() if isinstance(results, Mapping) else [("", one) for one in results]
    return [
        (str(name) or Path(one).name, open_results(one))
        if isinstance(one, str | PathLike)
        else (str(name), one)
        for name, one in pairs
    ]


def _spread_out(times: np.ndarray) -> np.ndarray:
    """The first and the last time, and between them powers of ten where there are enough."""
    if len(times) <= _MOST_TIMES:
        return times
    inner = times[1:-1]
    decades = inner[np.log10(inner) % 1 == 0]
    inner = decades if len(decades) >= 3 else inner
    picks = np.linspace(0, len(inner) - 1, min(len(inner), _MOST_TIMES - 2)).round().astype(int)
    return np.concatenate([times[:1], inner[picks], times[-1:]])
