"""Plots of relaxation in time, and of its slowing down near a transition."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from cidflow.analysis.dynamics.decay_fit import decay_curve
from cidflow.analysis.dynamics.relaxation import SIDES
from cidflow.analysis.selection import control_name, output_name, pick_model
from cidflow.core.errors import InputError
from cidflow.plots.style import (
    add_legend,
    axes_or_new,
    distinct_styles,
    draw_mean_curve,
    label_axes,
    ordered_colours,
    values_to_draw,
)

_MAX_DEFAULT_CURVES = 6


def relaxation_curves(
    results: xr.Dataset,
    model: str | None = None,
    *,
    variable: str = "cid",
    at: Sequence[float] | None = None,
    fits: xr.Dataset | None = None,
    band: str = "sd",
    ax: Axes | None = None,
) -> Axes:
    """Draw one model's CID against time on a logarithmic axis, for several values of the control.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`. Time 0 is left out.
    model : str, optional
        The label of the model. It is required if the results hold several.
    variable : str, default "cid"
        The variable to draw, such as ``"activity"``.
    at : sequence of float, optional
        The values of the control to draw. Each is rounded to the nearest one that was run. By
        default up to six are chosen, from the lowest to the highest.
    fits : xarray.Dataset, optional
        The output of `cidflow.analysis.relaxation_times`. Each fit that succeeded is drawn as a
        dashed line.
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
        If `fits` are of another variable, or the model has no values yet.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> time = np.geomspace(1, 1e4, 33)
    >>> results = xr.Dataset(
    ...     {"cid": (("density", "time"), 0.4 + 0.5 * np.exp(-time / [[30], [300]]))},
    ...     {"density": [0.3, 0.4], "time": time},
    ... )
    >>> ax = relaxation_curves(results)
    >>> [line.get_label() for line in ax.lines]
    ['0.3', '0.4']
    """
    if fits is not None and fits.attrs.get("variable", variable) != variable:
        raise InputError(f"the fits are of {fits.attrs['variable']}; give that as variable=")
    values = values_to_draw(results, model, variable, held=False)
    ax = axes_or_new(ax)
    control = values[control_name(values)]
    model_label = str(values["model"].item())
    if at is None:
        indices = np.linspace(0, control.size - 1, _MAX_DEFAULT_CURVES).round().astype(int)
        at = control.values[indices].tolist()
    shown_controls = np.unique(control.sel({control.name: np.atleast_1d(at)}, method="nearest"))
    values = values.isel(time=values["time"].values > 0)

    has_band = False
    for value, colour in zip(shown_controls, ordered_colours(len(shown_controls)), strict=True):
        samples = values.sel({control.name: value})
        has_band |= draw_mean_curve(
            ax, samples["time"], samples, band, color=colour, marker="o", label=f"{value:g}"
        )
        if fits is not None:
            fit = pick_model(fits, model_label).reindex({control.name: [value]}).squeeze()
            if fit["status"] == "ok":
                last_time = float(samples.dropna("time", how="all")["time"][-1])
                _draw_decay_fit(ax, fit, last_time, values)
    ax.set_xscale("log")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    label_axes(ax, values["time"], values, title=model_label)
    add_legend(ax, title=control, band=band if has_band else None)
    return ax


def _draw_decay_fit(ax: Axes, fit: xr.Dataset, last_time: float, values: xr.DataArray) -> None:
    """Draw one fit of `values` as a dashed line, from the first time that it fitted."""
    first_time = float(fit["fitted_from"] if "fitted_from" in fit else fit.attrs["since"])
    times = np.geomspace(first_time, last_time, 200)
    parameters = {
        name: fit[output_name(name, values)].item()
        for name in ("tau", "delta", "amplitude", "plateau")
    }
    ax.plot(times, decay_curve(times, **parameters), "k--", linewidth=0.8)


def slowing_down(
    relaxation: xr.Dataset,
    exponents: xr.Dataset,
    model: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the relaxation time against the distance from the transition, with the fitted laws.

    Filled markers and a solid line are below the transition, and open markers and a dashed line are
    above it. The legend gives each exponent with its 95% interval. To compare two variables, draw
    the second on the same axes; it gets a new colour and marker.

    Parameters
    ----------
    relaxation : xarray.Dataset
        The output of `cidflow.analysis.relaxation_times`.
    exponents : xarray.Dataset
        The output of `cidflow.analysis.critical_exponents` for those times.
    model : str, optional
        The label of the model. It is required if `relaxation` holds several.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on. Both scales are logarithmic.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from cidflow import analysis
    >>> density = np.array([0.42, 0.44, 0.46, 0.48, 0.49])
    >>> tau = xr.DataArray((0.5 - density) ** -1.3, {"density": density})
    >>> relaxation = xr.Dataset({"tau": tau, "tau_error": 0.1 * tau}, {"model": "toy"})
    >>> ax = slowing_down(relaxation, analysis.critical_exponents(relaxation, 0.5))
    >>> ax.get_xlabel()
    'distance from the critical density'
    """
    relaxation = pick_model(relaxation, model).squeeze("model")
    ax = axes_or_new(ax)
    model_label = str(relaxation["model"].item())
    control = relaxation[control_name(relaxation)]
    fits = pick_model(exponents, model_label).squeeze("model")
    if "side" not in fits.dims:
        fits = fits.expand_dims("side")
    tau = relaxation[output_name("tau", relaxation)]
    style = _next_variable_style(ax)
    style.update(linestyle="", markersize=4)

    for side in map(str, fits["side"].values):
        distance = SIDES[side] * (control.values - fits["critical"].item())
        shown = (distance > 0) & np.isfinite(tau.values)
        if not shown.any():
            continue
        is_below = SIDES[side] < 0
        label = f"{relaxation.attrs.get('variable', 'cid')}, {side}"
        fit = fits.sel(side=side)
        if fit["status"] == "ok":
            nu, low, high = (fit[name].item() for name in ("nu", "nu_low", "nu_high"))
            ends = np.array([fit["nearest"], fit["farthest"]])
            fitted_tau = fit["prefactor"].item() * ends**-nu
            ax.plot(ends, fitted_tau, "-" if is_below else "--", color=style["color"], linewidth=1)
            label += f"\n$\\nu_\\parallel$ = {nu:.2f} ({low:.2f} to {high:.2f})"
        ax.errorbar(
            distance[shown],
            tau.values[shown],
            yerr=relaxation["tau_error"].values[shown],
            markerfacecolor=style["color"] if is_below else "white",
            label=label,
            **style,
        )
    ax.set(xscale="log", yscale="log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    label_axes(ax, f"distance from the critical {control.name}", tau, title=model_label)
    add_legend(ax)
    return ax


def _next_variable_style(ax: Axes) -> dict[str, Any]:
    """Return the first style that no variable on these axes has taken.

    The axes' only record of those variables is their error bars, labelled "<variable>, <side>".
    """
    variables = {str(bars.get_label()).partition(",")[0] for bars in ax.containers}
    return next(itertools.islice(distinct_styles(), len(variables), None))
