"""Critical slowing down: relaxation times, and the exponent with which they diverge.

`relaxation_times` fits every curve of a sweep with `decay_fit.fit_decay`. `critical_exponents`
then fits a power law to those times on each side of the transition.
"""

import dataclasses
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from cidflow.analysis.dynamics import thresholds
from cidflow.analysis.dynamics.decay_fit import Decay, fit_decay
from cidflow.analysis.selection import (
    by_model,
    control_name,
    output_name,
    pick_model,
    select_variable,
    set_long_names,
    with_parameters,
)
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array

SIDES = {"below": -1, "above": 1}
"""The two sides of a transition, and the sign of ρ − ρc on each."""

_METHODS = ("tail", "paper")
_BOOTSTRAP_BATCHES = 10  # The slopes of all pairs in all resamples would take too much memory.


def relaxation_times(
    results: xr.Dataset,
    variable: str = "cid",
    *,
    since: float = thresholds.DEFAULT_FIRST_TIME,
    method: str = "tail",
) -> xr.Dataset:
    """Fit a relaxation time to each model's curve in time, at each value of the control.

    The mean over seeds is fitted by least squares to::

        y(t) = A t^(−δ) exp(−t/τ) + y∞

    A fit needs at least seven times. They should be log-spaced; eight per decade work well.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`.
    variable : str, default "cid"
        The variable to fit: a CID, or an observable such as ``"activity"``.
    since : float, default 3.0
        The first time to fit, in the model's time units. It must be positive, because the form
        diverges at t = 0.
    method : {"tail", "paper"}, default "tail"
        ``"tail"`` fits each curve from a tenth of its own τ, and gives no τ where a power law fits
        equally well. ``"paper"`` fits all the times, as Martiniani et al. do, which biases τ and
        ν∥.

    Returns
    -------
    xarray.Dataset
        A Dataset over ``model`` and the control.

        - ``tau``, ``tau_error``: τ and its error, in the model's time units.
        - ``delta``, ``amplitude``, ``plateau``: δ, A and y∞.
        - ``fitted_from``: the first time that was fitted.
        - ``status``: "ok", or the reason that the variables above are NaN. The reasons are "too few
          times", "no decay", "not relaxed" (τ exceeds a third of the last time), "too fast", "power
          law", "no single time" (τ depends on the window of times) and "fit failed".
        - ``tau_whole``: τ by the paper's method, whichever `method` is chosen.

    Raises
    ------
    InputError
        If `since` is not positive, or `variable` or `method` is unknown.

    See Also
    --------
    critical_exponents : Fit the divergence of these times at a transition.
    cidflow.plots.relaxation_curves : Draw the curves with their fits.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> time = np.geomspace(1, 1e5, 41)
    >>> cid = 0.8 * time**-0.3 * np.exp(-time / 700) + 0.4
    >>> results = xr.Dataset({"cid": ("time", cid)}, {"time": time, "density": 0.5})
    >>> fit = relaxation_times(results)
    >>> fit.status.item(), round(fit.tau.item()), round(fit.delta.item(), 2)
    ('ok', 700, 0.3)
    """
    if not since > 0:
        raise InputError(f"since must be above 0, where the form diverges; got {since}")
    if method not in _METHODS:
        raise InputError(unknown_name_message("method", method, _METHODS))
    values = select_variable(results, variable, held=False)
    control = values[control_name(values)]
    fits = by_model(
        values, partial(_fit_model, control=control, since=since, tail=method == "tail")
    )

    tau_name = output_name("tau", values)
    if "units" in values["time"].attrs:
        fits[tau_name].attrs["units"] = values["time"].attrs["units"]
    fits.attrs = {"variable": variable, "since": since, "method": method}
    long_names = {
        tau_name: "relaxation time",
        "tau_error": "error",
        output_name("delta", values): "decay exponent",
    }
    return set_long_names(fits, **long_names)


def _fit_model(values: xr.DataArray, control: xr.DataArray, since: float, tail: bool) -> xr.Dataset:
    """Fit one model's curve at every value of `control`, including those that it does not have."""
    values = values.sel(time=slice(since, None)).reindex({control.name: control})
    times = values["time"].values
    fits = [fit_decay(times, samples, tail=tail) for samples in values.values]
    whole_fits = fits
    if tail:
        whole_fits = [fit_decay(times, samples, tail=False) for samples in values.values]

    columns = {}
    for field in dataclasses.fields(Decay):
        dtype = object if field.type is str else float
        columns[field.name] = np.array([getattr(fit, field.name) for fit in fits], dtype)
    columns["tau_whole"] = np.array([fit.tau for fit in whole_fits])
    return xr.Dataset(
        {output_name(name, control): (control.name, column) for name, column in columns.items()},
        {control.name: control.variable},
    )


class _ExponentFit(NamedTuple):
    """The fit on one side of a transition. Each field is a variable of `critical_exponents`."""

    nu: float = np.nan
    nu_low: float = np.nan
    nu_high: float = np.nan
    prefactor: float = np.nan
    nearest: float = np.nan
    farthest: float = np.nan
    points: int = 0
    status: str = "ok"


def critical_exponents(
    relaxation: xr.Dataset,
    critical: xr.Dataset | xr.DataArray | float,
    *,
    window: tuple[float, float] | None = None,
) -> xr.Dataset:
    """Fit the exponent with which the relaxation time diverges, on each side of a transition.

    For the control ρ and its critical value ρc, the law is::

        τ = prefactor × |ρ − ρc|^(−ν∥)

    The slope on log-log axes is the median of the slopes between all pairs of points (the Theil–Sen
    estimator), which a few bad points do not move. Its interval comes from a bootstrap over the
    points, in which ρc also varies within its error. A true exponent does not depend on which part
    of the curves is fitted, so the interval is widened to include the one from ``tau_whole``.

    Parameters
    ----------
    relaxation : xarray.Dataset
        The output of `relaxation_times`.
    critical : xarray.Dataset, xarray.DataArray or float
        The output of `transitions`, either for the same models or for a single model that stands
        for them all. Alternatively ρc itself, which is then taken as exact.
    window : tuple of float, optional
        The smallest and the largest distance ``|ρ − ρc|`` to fit, in the units of the control. The
        default is from twice the error of ρc to a fifth of ρc. The exponent can depend on this.

    Returns
    -------
    xarray.Dataset
        A Dataset over ``model`` and ``side``, which is "below" or "above".

        - ``nu``, ``nu_low``, ``nu_high``: ν∥ and its 95% interval.
        - ``prefactor``: τ at distance 1.
        - ``nearest``, ``farthest``: the range of distances that was fitted.
        - ``status``: "ok", or the reason that the variables above are NaN. The reasons are "no
          continuous transition", "too few points" (a fit needs four, whose distances span a factor
          of two) and "no divergence".
        - ``points``: the number of relaxation times in the window.
        - ``critical``: the ρc that was used for each model.

    Raises
    ------
    InputError
        If `relaxation` has no ``tau``, or `window` is not two increasing distances.

    See Also
    --------
    cidflow.plots.slowing_down : Draw the relaxation times with these fits.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> density = np.array([0.42, 0.44, 0.46, 0.48, 0.49])
    >>> relaxation = xr.Dataset(
    ...     {"tau": ("density", 2 * (0.5 - density) ** -1.3)}, {"density": density, "model": "toy"}
    ... )
    >>> fit = critical_exponents(relaxation, critical=0.5)
    >>> round(fit.nu.sel(side="below").item(), 2)
    1.3
    >>> fit.status.sel(side="above").item()
    'too few points'
    """
    if not (isinstance(relaxation, xr.Dataset) and "tau" in relaxation):
        raise InputError("expected the Dataset that relaxation_times returns")
    if window is not None and not (np.shape(window) == (2,) and 0 <= window[0] < window[1]):
        raise InputError(f"window must be two rising distances, such as (0.01, 0.1); got {window}")
    tau = relaxation[output_name("tau", relaxation)]
    if "model" not in tau.dims:
        tau = tau.expand_dims("model")
    tau = tau.transpose("model", ...)
    tau_whole = relaxation.get("tau_whole", tau).broadcast_like(tau).transpose("model", ...)
    control = tau[control_name(tau)].values

    model_fits = []
    for row, label in enumerate(tau["model"].values):
        location, error = _critical_value(critical, label)
        limits = window or (
            thresholds.MIN_DISTANCE_IN_ERRORS * error,
            thresholds.MAX_RELATIVE_DISTANCE * abs(location),
        )
        side_fits = []
        for sign in SIDES.values():
            distance = sign * (control - location)
            fit = _fit_exponent(distance, tau.values[row], error, limits)
            whole_fit = _fit_exponent(distance, tau_whole.values[row], error, limits)
            side_fits.append(_widen_interval(fit, whole_fit))
        columns = {
            name: ("side", [getattr(fit, name) for fit in side_fits])
            for name in _ExponentFit._fields
        }
        model_fits.append(xr.Dataset({**columns, "critical": location}, {"side": list(SIDES)}))

    fits = with_parameters(xr.concat(model_fits, "model", data_vars="all"), tau)
    fits["status"] = fits["status"].astype(object)
    return set_long_names(fits.assign_attrs(relaxation.attrs), nu="ν∥")


def _critical_value(critical: xr.Dataset | xr.DataArray | float, label: str) -> tuple[float, float]:
    """Return the location of the transition of the model `label`, and its error.

    Both are NaN if `critical` omits the model, or if its transition is discontinuous and so has no
    exponent.
    """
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


def _widen_interval(fit: _ExponentFit, other: _ExponentFit) -> _ExponentFit:
    """Return `fit` with an interval that also covers that of `other`, if both succeeded."""
    if fit.status != "ok" or other.status != "ok":
        return fit
    return fit._replace(
        nu_low=min(fit.nu_low, other.nu_low), nu_high=max(fit.nu_high, other.nu_high)
    )


def _fit_exponent(
    distance: Array, tau: Array, critical_error: float, limits: tuple[float, float]
) -> _ExponentFit:
    """Fit a power law to `tau`, at the positive distances from the transition within `limits`."""
    distance = distance.round(12)  # Rounding error must not exclude a point that lies on a limit.
    used = np.isfinite(tau) & (distance > 0) & (distance >= limits[0]) & (distance <= limits[1])
    points = int(used.sum())
    if np.isnan(distance).all():
        return _ExponentFit(points=points, status="no continuous transition")
    distance, log_tau = distance[used], np.log(tau[used])
    if (
        points < thresholds.MIN_EXPONENT_POINTS
        or distance.max() < thresholds.MIN_DISTANCE_RATIO * distance.min()
    ):
        return _ExponentFit(points=points, status="too few points")

    nu = -_theil_sen_slope(np.log(distance), log_tau)
    nu_low, nu_high = _bootstrap_interval(distance, log_tau, critical_error)
    if nu_low <= 0:
        return _ExponentFit(points=points, status="no divergence")
    return _ExponentFit(
        nu=float(nu),
        nu_low=nu_low,
        nu_high=nu_high,
        prefactor=np.exp(np.median(log_tau + nu * np.log(distance))),
        nearest=distance.min(),
        farthest=distance.max(),
        points=points,
    )


def _bootstrap_interval(distance: Array, log_tau: Array, critical_error: float) -> Array:
    """Return the 95% interval of ν∥, by resampling the points and shifting the transition."""
    rng = np.random.default_rng(0)
    resamples = thresholds.BOOTSTRAP_RESAMPLES
    indices = rng.integers(len(distance), size=(resamples, len(distance)))
    shifted = distance[indices] + critical_error * rng.standard_normal((resamples, 1))
    log_distance = np.log(np.where(shifted > 0, shifted, np.nan))
    exponents = []
    for offset in range(_BOOTSTRAP_BATCHES):
        batch = slice(offset, None, _BOOTSTRAP_BATCHES)
        exponents.append(-_theil_sen_slope(log_distance[batch], log_tau[indices[batch]]))
    return np.nanpercentile(exponents, [2.5, 97.5])


def _theil_sen_slope(x: Array, y: Array) -> Array:
    """Return the median slope between all pairs of points along the last axis.

    Pairs that include a NaN, or whose two points have the same `x`, are ignored.
    """
    first, second = np.triu_indices(x.shape[-1], 1)
    dx = x[..., first] - x[..., second]
    dy = y[..., first] - y[..., second]
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return np.nanmedian(dy / np.where(dx == 0, np.nan, dx), axis=-1)
