"""Plots of CID against the control: one model at several times, or several models together."""

from collections import Counter
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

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
from cidflow.core.typing import Array
from cidflow.plots.style import (
    add_legend,
    axes_or_new,
    distinct_styles,
    draw_mean_curve,
    label_axes,
    ordered_colours,
    values_to_draw,
)
from cidflow.store.reader import open_results

Results = xr.Dataset | str | PathLike[str]
"""A Dataset of results, or the path of a store."""

_MAX_DEFAULT_TIMES = 6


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
    """Draw one model's CID against the control, with one curve for each time.

    Each curve is the mean over seeds, with a shaded band.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`. Points that are not done are left out.
    model : str, optional
        The label of the model. It is required if the results hold several.
    variable : str, default "cid"
        The variable to draw, such as ``"activity"``.
    times : sequence of float, optional
        The times to draw, in the model's time units. Each is rounded to the nearest stored time.
        By default up to six are chosen, including the first and the last.
    transition : xarray.Dataset, optional
        The output of `cidflow.analysis.transitions`. Each transition is shaded over its error, and
        hatched if it is rounded.
    band : {"sd", "se", "ci", "range", "none"}, default "sd"
        What to shade around the mean: the standard deviation of the seeds, the standard error of
        their mean, its 95% confidence interval, the range of the seeds, or nothing.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If the model is unknown or ambiguous, or has no values yet.

    Examples
    --------
    >>> import xarray as xr
    >>> results = xr.Dataset(
    ...     {"cid": (("time", "density"), [[0.7, 0.9, 1.0], [0.6, 0.5, 0.9]])},
    ...     {"time": [1, 100], "density": [0.2, 0.4, 0.6]},
    ... )
    >>> ax = cid_curves(results)
    >>> [line.get_label() for line in ax.lines]
    ['1', '100']
    """
    values = values_to_draw(results, model, variable)
    ax = axes_or_new(ax)
    control = values[control_name(values)]
    model_label = str(values["model"].item())
    has_times = "time" in results.coords  # This is false after an average over time.
    if times is None:
        shown_times = _default_times(values["time"].values)
    else:
        shown_times = np.unique(values["time"].sel(time=np.atleast_1d(times), method="nearest"))

    has_band = False
    for time, colour in zip(shown_times, ordered_colours(len(shown_times)), strict=True):
        label = f"{time:g}" if has_times else ""
        has_band |= draw_mean_curve(
            ax, control, values.sel(time=time), band, color=colour, marker="o", label=label
        )
    if transition is not None:
        _shade_transitions(ax, pick_model(transition, model_label))
    label_axes(ax, control, values, title=model_label)
    add_legend(ax, title=values["time"] if has_times else "", band=band if has_band else None)
    return ax


def _default_times(times: Array) -> Array:
    """Choose the first time, the last, and a few between them, preferably powers of ten."""
    if len(times) <= _MAX_DEFAULT_TIMES:
        return times
    candidates = times[1:-1]
    powers_of_ten = candidates[np.log10(candidates) % 1 == 0]
    if len(powers_of_ten) >= 3:
        candidates = powers_of_ten
    count = min(len(candidates), _MAX_DEFAULT_TIMES - 2)
    indices = np.linspace(0, len(candidates) - 1, count).round().astype(int)
    return np.concatenate([times[:1], candidates[indices], times[-1:]])


def _shade_transitions(ax: Axes, transitions: xr.Dataset) -> None:
    """Shade each of one model's transitions over its error, or hatch it if it is rounded."""
    rows = np.broadcast(
        transitions["critical"], transitions["critical_error"], transitions.get("verdict", "found")
    )
    for location, error, verdict in rows:
        if not np.isfinite(location):
            continue
        style: dict[str, Any] = {"color": "0.5", "alpha": 0.3, "lw": 0, "zorder": 0}
        name = "transition"
        if verdict == "rounded":
            style.update(fill=False, hatch="///")
            name = "rounded bend"
        label = f"{name}\n{format_with_error(location, error)}"
        ax.axvspan(location - error, location + error, label=label, **style)


class _Curve(NamedTuple):
    """One model of one set of results, in a comparison."""

    results_name: str
    """The name of the set of results, or an empty string if it has none."""
    model: str
    values: xr.DataArray


def compare(
    results: Results | Sequence[Results] | Mapping[str, Results],
    models: Sequence[str] | None = None,
    *,
    variable: str = "cid",
    band: str = "sd",
    ax: Axes | None = None,
) -> Axes:
    """Draw several models against the control, each at its own last time.

    Use this to compare a dynamical model with its reference ensembles, or one sweep with another.
    Models that share a label are all drawn, and are distinguished in the legend.

    Parameters
    ----------
    results : xarray.Dataset, str, path-like, or a list or dict of these
        Results from `cidflow.open_results`, or the paths of stores. The keys of a dict are the
        names to show in the legend.
    models : sequence of str, optional
        The labels of the models to draw, in order. By default all that have values are drawn.
    variable : str, default "cid"
        The variable to draw, such as ``"activity"``.
    band : {"sd", "se", "ci", "range", "none"}, default "sd"
        What to shade around the mean over seeds, as for `cid_curves`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If a requested model is unknown or has no values, or the models have different controls.

    Examples
    --------
    >>> import xarray as xr
    >>> old = xr.Dataset(
    ...     {"cid": ("density", [0.6, 0.5, 0.9])}, {"density": [0.2, 0.4, 0.6], "model": "toy"}
    ... )
    >>> ax = compare({"old": old, "new": old * 0.9})
    >>> [line.get_label() for line in ax.lines]
    ['toy (old)', 'toy (new)']
    """
    all_curves = [
        _Curve(name, str(values["model"].item()), values)
        for name, dataset in _open_named_results(results)
        for values in each_model(select_variable(dataset, variable))
    ]
    curves = _select_curves(all_curves, models, variable)
    controls = {control_name(curve.values) for curve in curves}
    if len(controls) > 1:
        raise InputError(f"these are swept over {' and '.join(sorted(controls))}; draw them apart")

    ax = axes_or_new(ax)
    labels = _legend_labels(curves, all_curves)
    has_band = False
    for curve, label, style in zip(curves, labels, distinct_styles(), strict=False):
        control = curve.values[control_name(curve.values)]
        final_values = late_time_mean(curve.values)
        has_band |= draw_mean_curve(ax, control, final_values, band, label=label, **style)
    label_axes(ax, control, curves[-1].values)
    add_legend(ax, band=band if has_band else None)
    return ax


def _open_named_results(results: Any) -> list[tuple[str, xr.Dataset]]:
    """Return each set of results with its name: its key in a dict, or else its store's name."""
    if isinstance(results, xr.Dataset | xr.DataArray | str | PathLike):
        results = [results]
    items = results.items() if isinstance(results, Mapping) else [("", item) for item in results]
    named_results = []
    for name, item in items:
        if isinstance(item, str | PathLike):
            named_results.append((str(name) or Path(item).name, open_results(item)))
        else:
            named_results.append((str(name), item))
    return named_results


def _select_curves(
    curves: list[_Curve], models: Sequence[str] | None, variable: str
) -> list[_Curve]:
    """Return the curves of the requested models that have values, grouped by model."""
    available = [curve.model for curve in curves]
    requested = list(dict.fromkeys(available)) if models is None else np.atleast_1d(models).tolist()
    selected: list[_Curve] = []
    for model in requested:
        if model not in available:
            raise InputError(unknown_name_message("model", model, available))
        selected += [curve for curve in curves if curve.model == model and curve.values.size]
    is_incomplete = models is not None and {curve.model for curve in selected} != set(requested)
    if not selected or is_incomplete:
        raise InputError(f"there is nothing to draw: no value of {variable} is computed yet")
    return selected


def _legend_labels(curves: list[_Curve], all_curves: list[_Curve]) -> list[str]:
    """Return a distinct legend label for each of `curves`.

    A model's label is followed by the name of its results if another of `all_curves` has that
    label, and by a number if that is still ambiguous.
    """
    model_counts = Counter(curve.model for curve in all_curves)
    duplicate_counts = Counter((curve.results_name, curve.model) for curve in curves)
    seen: Counter[tuple[str, str]] = Counter()
    labels = []
    for results_name, model, _ in curves:
        seen[results_name, model] += 1
        qualifiers = []
        if results_name and model_counts[model] > 1:
            qualifiers.append(results_name)
        if duplicate_counts[results_name, model] > 1:
            qualifiers.append(str(seen[results_name, model]))
        label = f"{model} ({', '.join(qualifiers)})" if qualifiers else model
        labels.append(label.replace("$", r"\$"))
    return labels
