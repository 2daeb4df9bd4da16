"""Relaxation in time, and its slowing down near a transition."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib import ticker
from matplotlib.axes import Axes

from cidflow.analysis.dynamics.decay_fit import decay_curve
from cidflow.analysis.dynamics.relaxation import SIDES
from cidflow.analysis.selection import control_name, output_name, pick_model
from cidflow.core.errors import InputError
from cidflow.plots.style import (
    axes_or_new,
    curve,
    distinct_styles,
    drawable,
    finish,
    ordered_colours,
)

_MOST_CURVES = 6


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
    """Draw CID against log time, at up to six densities or at those nearest to `at`.

    `fits`, from `analysis.relaxation_times`, are drawn as dashed lines where they succeeded.
    `band` is as for `cid_curves`.
    """
    if fits is not None and fits.attrs.get("variable", variable) != variable:
        raise InputError(f"the fits are of {fits.attrs['variable']}; give that as variable=")
    values, ax = drawable(results, model, variable, held=False), axes_or_new(ax)
    control, label = values[control_name(values)], str(values["model"].item())
    if at is None:
        at = control.values[
            np.linspace(0, control.size - 1, _MOST_CURVES).round().astype(int)
        ].tolist()
    chosen = np.unique(control.sel({control.name: np.atleast_1d(at)}, method="nearest"))
    values, shaded = values.isel(time=values["time"].values > 0), False
    for value, colour in zip(chosen, ordered_colours(len(chosen)), strict=True):
        samples = values.sel({control.name: value})
        shaded |= curve(
            ax, samples["time"], samples, band, color=colour, marker="o", label=f"{value:g}"
        )
        if fits is None:
            continue
        fit = pick_model(fits, label).reindex({control.name: [value]}).squeeze()
        if fit["status"] == "ok":
            first = float(fit["fitted_from"] if "fitted_from" in fit else fits.attrs["since"])
            t = np.geomspace(first, float(samples.dropna("time", how="all")["time"][-1]), 200)
            parameters = (
                fit[output_name(name, values)].item()
                for name in ("tau", "delta", "amplitude", "plateau")
            )
            ax.plot(t, decay_curve(t, *parameters), "k--", linewidth=0.8)
    ax.set_xscale("log")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    return finish(ax, values["time"], values, title=label, legend=control, band=band * shaded)


def slowing_down(
    relaxation: xr.Dataset,
    exponents: xr.Dataset,
    model: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw τ against the distance from the transition, with the fitted power laws.

    The arguments are from `analysis.relaxation_times` and `analysis.critical_exponents`. Draw a
    second variable on the same axes to compare the two. Open markers are above the transition. Each
    exponent is given with its 95% interval.
    """
    times, ax = pick_model(relaxation, model).squeeze("model"), axes_or_new(ax)
    label, control = str(times["model"].item()), times[control_name(times)]
    fits, tau = pick_model(exponents, label).squeeze("model"), times[output_name("tau", times)]
    fits = fits if "side" in fits.dims else fits.expand_dims("side")
    drawn = {bars.get_label().partition(",")[0] for bars in ax.containers}  # type: ignore[union-attr]
    style = next(style for n, style in enumerate(distinct_styles()) if n == len(drawn))
    style |= {"linestyle": "", "markersize": 4}
    for side in map(str, fits["side"].values):
        fit, sign = fits.sel(side=side), SIDES[side]
        distance = sign * (control.values - fits["critical"].item())
        shown = (distance > 0) & np.isfinite(tau.values)
        if not shown.any():
            continue
        text = f"{relaxation.attrs.get('variable', 'cid')}, {side}"
        if fit["status"] == "ok":
            ends = np.array([fit["nearest"], fit["farthest"]])
            line = fit["prefactor"].item() * ends ** -fit["nu"].item()
            ax.plot(ends, line, "-" if sign < 0 else "--", color=style["color"], linewidth=1)
            nu, low, high = (fit[name].item() for name in ("nu", "nu_low", "nu_high"))
            text += f"\n$\\nu_\\parallel$ = {nu:.2f} ({low:.2f} to {high:.2f})"
        points = distance[shown], tau.values[shown], times["tau_error"].values[shown]
        face = style["color"] if sign < 0 else "white"
        ax.errorbar(*points, markerfacecolor=face, label=text, **style)
    ax.set(xscale="log", yscale="log")
    ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    x_label = f"distance from the critical {control.name}"
    return finish(ax, x_label, tau, title=label, legend="")
