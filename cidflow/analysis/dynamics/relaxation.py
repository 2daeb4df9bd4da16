"""Critical slowing down: relaxation times, and the exponent of their divergence."""

import dataclasses
import warnings
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from cidflow.analysis.dynamics.decay_fit import Decay, fit_decay
from cidflow.analysis.selection import (
    by_model,
    control_name,
    describe,
    output_name,
    pick_model,
    select_variable,
    with_parameters,
)
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array

SIDES = {"below": -1, "above": 1}
FIRST_TIME = 3.0

_METHODS = ("tail", "paper")
_LEAST_POINTS = 4
_LEAST_RANGE = 2.0
_RESAMPLES = 2000
_CHUNKS = 10  # to bound the memory of all pairs of all resamples
_NEAREST = 2.0  # errors of the transition's place
FARTHEST = 0.2  # of the critical value


def relaxation_times(
    results: xr.Dataset, variable: str = "cid", *, since: float = FIRST_TIME, method: str = "tail"
) -> xr.Dataset:
    """Fit A t^(−δ) exp(−t/τ) + y∞ to the mean over seeds, for each model and density.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them.
    variable
        ``"cid"``, or an observable such as ``"activity"``.
    since
        The first time to fit. The form diverges at t = 0.
    method
        ``"tail"`` fits each curve from a tenth of its own τ, and gives no τ where a power law fits
        as well. ``"paper"`` fits all the times, as the paper does, which biases τ and ν∥.

    Returns
    -------
    A Dataset over ``(model, density)`` with ``tau``, ``tau_error``, ``delta``, ``amplitude``,
    ``plateau`` and the time ``fitted_from``. They are NaN unless ``status`` is "ok". It is
    otherwise "too few times", "no decay", "not relaxed" (within a third of the last time), "too
    fast", "power law", "no single time" (τ moves with the window) or "fit failed".
    ``tau_whole`` is the τ of the paper's method, whichever is chosen.
    """
    if not since > 0:
        raise InputError(f"since must be above 0, where the form diverges; got {since}")
    if method not in _METHODS:
        raise InputError(unknown_name_message("method", method, _METHODS))
    values = select_variable(results, variable, held=False)
    fits = by_model(
        values,
        partial(_relaxation, since=since, tail=method == "tail", axis=values[control_name(values)]),
    )
    units = {"units": values["time"].attrs["units"]} if "units" in values["time"].attrs else {}
    tau, delta = (output_name(name, values) for name in ("tau", "delta"))
    fits[tau].attrs = dict(units)
    fits.attrs = {"variable": variable, "since": since, "method": method}
    return describe(fits, **{tau: "relaxation time", "tau_error": "error", delta: "decay exponent"})


def _relaxation(values: xr.DataArray, since: float, tail: bool, axis: xr.DataArray) -> xr.Dataset:
    values = values.sel(time=slice(since, None)).reindex({axis.name: axis})
    fits = [fit_decay(values["time"].values, samples, tail) for samples in values.values]
    columns = {
        field.name: np.array(
            [getattr(fit, field.name) for fit in fits], object if field.type is str else float
        )
        for field in dataclasses.fields(Decay)
    }
    wholes = [fit_decay(values["time"].values, s, False) for s in values.values] if tail else fits
    columns["tau_whole"] = np.array([fit.tau for fit in wholes])
    return xr.Dataset(
        {output_name(name, axis): (axis.name, column) for name, column in columns.items()},
        {axis.name: axis.variable},
    )


def critical_exponents(
    relaxation: xr.Dataset,
    critical: xr.Dataset | xr.DataArray | float,
    *,
    window: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Fit ``τ ~ |ρ − ρc|^(−ν∥)`` on each side of the transition.

    The slope is the median of those between all pairs of points (Theil and Sen), which a few bad
    points do not move. The interval is from a bootstrap over the points, in which the transition
    also moves within its error. A true exponent is the same whichever part of the curves is fitted,
    so the interval is widened to take in the one from ``tau_whole`` too.

    Parameters
    ----------
    relaxation
        From `relaxation_times`.
    critical
        From `transitions`, for these models or for one that stands for them all; or a number.
    window
        The least and the greatest distance from the transition to use. By default, from twice the
        transition's error to a fifth of the critical value. The exponent can depend on it.

    Returns
    -------
    A Dataset over ``(model, side)``, the sides being "below" and "above". ``nu`` has the 95%
    interval ``nu_low`` to ``nu_high``, and ``prefactor`` is τ at distance 1. ``points`` were used,
    at distances from ``nearest`` to ``farthest``. The numbers are NaN unless ``status`` is "ok".
    """
    if not (isinstance(relaxation, xr.Dataset) and "tau" in relaxation):
        raise InputError("expected the Dataset that relaxation_times returns")
    if window is not None and not (np.shape(window) == (2,) and 0 <= window[0] < window[1]):
        raise InputError(f"window must be two rising distances, such as (0.01, 0.1); got {window}")
    tau = relaxation[output_name("tau", relaxation)]
    tau = tau if "model" in tau.dims else tau.expand_dims("model")
    x, rows = tau[control_name(tau)].values, []
    wholes = relaxation.get("tau_whole", tau).broadcast_like(tau).transpose("model", ...).values
    for label, times, whole in zip(
        tau["model"].values, tau.transpose("model", ...).values, wholes, strict=True
    ):
        place, error = _place(critical, label)
        limits = window or (_NEAREST * error, FARTHEST * abs(place))
        sides = [
            _widened(*(_exponent(sign * (x - place), t, error, limits) for t in (times, whole)))
            for sign in SIDES.values()
        ]
        table = {name: ("side", [side[name] for side in sides]) for name in sides[0]}
        rows.append(xr.Dataset({**table, "critical": place}, {"side": list(SIDES)}))
    fits = with_parameters(xr.concat(rows, "model", data_vars="all"), tau)
    fits["status"] = fits["status"].astype(object)
    return describe(fits.assign_attrs(relaxation.attrs), nu="ν∥")


def _place(critical: xr.Dataset | xr.DataArray | float, label: str) -> tuple[float, float]:
    """The transition and its error. One that is known to be a jump has no exponent."""
    if not isinstance(critical, xr.Dataset | xr.DataArray):
        return float(critical), 0.0
    if critical.sizes.get("model", 1) > 1:
        if label not in critical["model"]:
            return np.nan, np.nan
        critical = pick_model(critical, str(label))  # type: ignore[type-var]
    if isinstance(critical, xr.DataArray):
        return critical.item(), 0.0
    if critical["order"].item() == "discontinuous":
        return np.nan, np.nan
    return critical["critical"].item(), critical["critical_error"].item()


def _widened(fit: dict[str, Any], other: dict[str, Any]) -> dict[str, Any]:
    if fit["status"] != "ok" or other["status"] != "ok":
        return fit
    low, high = min(fit["nu_low"], other["nu_low"]), max(fit["nu_high"], other["nu_high"])
    return {**fit, "nu_low": low, "nu_high": high}


def _exponent(distance: Array, tau: Array, error: float, limits: Any) -> dict[str, Any]:
    numbers = ("nu", "nu_low", "nu_high", "prefactor", "nearest", "farthest")
    rounded = distance.round(12)
    used = np.isfinite(tau) & (rounded > 0) & (rounded >= limits[0]) & (rounded <= limits[1])
    blank = {**dict.fromkeys(numbers, np.nan), "points": int(used.sum())}
    if np.isnan(distance).all():
        return {**blank, "status": "no continuous transition"}
    distance, log_tau = rounded[used], np.log(tau[used])
    if len(distance) < _LEAST_POINTS or distance.max() < _LEAST_RANGE * distance.min():
        return {**blank, "status": "too few points"}

    nu = -_median_slopes(np.log(distance), log_tau)
    rng = np.random.default_rng(0)
    picks = rng.integers(len(distance), size=(_RESAMPLES, len(distance)))
    shifted = distance[picks] + error * rng.standard_normal((_RESAMPLES, 1))
    logs = np.log(np.where(shifted > 0, shifted, np.nan))
    resampled = [
        -_median_slopes(logs[i::_CHUNKS], log_tau[picks[i::_CHUNKS]]) for i in range(_CHUNKS)
    ]
    low, high = np.nanpercentile(resampled, [2.5, 97.5])
    if low <= 0:
        return {**blank, "status": "no divergence"}
    prefactor = np.exp(np.median(log_tau + nu * np.log(distance)))
    found = (nu, low, high, prefactor, distance.min(), distance.max())
    return {**blank, **dict(zip(numbers, found, strict=True)), "status": "ok"}


def _median_slopes(x: Array, y: Array) -> Any:
    """Along the last axis, leaving out NaN and pairs at one place."""
    first, second = np.triu_indices(x.shape[-1], 1)
    dx, dy = x[..., first] - x[..., second], y[..., first] - y[..., second]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(dy / np.where(dx == 0, np.nan, dx), axis=-1)
