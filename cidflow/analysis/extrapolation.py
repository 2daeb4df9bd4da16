"""Comparison of late-time CID across system sizes, and with a reference ensemble.

The code length per site of L sites exceeds the entropy H by a term that vanishes as
log log L / log L. `extrapolate` estimates H from several sizes, and `effective_rate` measures the
excess where H is known. `ordering_gap` avoids the excess, by comparing two models of equal size.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    by_model,
    control_name,
    late_time_mean,
    mean_and_error,
    output_name,
    select_model,
    select_variable,
    set_long_names,
    size_families,
)
from cidflow.analysis.stacks import with_name
from cidflow.core.errors import InputError
from cidflow.core.typing import Array

_MIN_SIZES = 3  # A line has two parameters, and its error needs one more point.


class _SizeFit(NamedTuple):
    """A fit of ``cid_raw = entropy * (1 + rate * log log L / log L)``."""

    entropy: float = np.nan
    entropy_error: float = np.nan
    rate: float = np.nan


def extrapolate(results: xr.Dataset, *, sizes: int = 5, since: float | None = None) -> xr.Dataset:
    """Estimate the entropy at infinite size, from models that differ only in ``size``.

    Two estimates are given, as in the supplement of Martiniani et al.: the normalized CID of the
    largest size, and the intercept H of a fit over the number of sites L::

        cid_raw = H (1 + A* log2 log2 L / log2 L)

    This law holds only for far larger lattices than can be simulated. `cidflow.entropy` of the
    largest size is far closer to the true entropy than either estimate.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`.
    sizes : int, default 5
        How many of the largest sizes to fit. It must be at least 3.
    since : float, optional
        Average each run from this time onwards, in the model's time units. By default only the
        last time is used.

    Returns
    -------
    xarray.Dataset
        A Dataset over ``model`` and the control, with one model for each family of sizes.

        - ``normalized``: ``cid`` at the largest size, in bits per site. This is the paper's choice,
          and an upper estimate.
        - ``fitted``: H, in bits per site. It is NaN for a family of fewer than three sizes.
        - ``fitted_error``: the standard error of H and its distance from ``normalized``, added in
          quadrature.
        - ``rate``: the effective rate A*.

    Raises
    ------
    InputError
        If `sizes` is below 3, or the results have no values or no coordinate ``sites``.

    See Also
    --------
    effective_rate : A* at each size, where the entropy is known.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    Code lengths that follow the law with H = 0.5 and A* = 1.5:

    >>> import numpy as np
    >>> import xarray as xr
    >>> size = np.array([2**8, 2**12, 2**16])
    >>> raw = 0.5 * (1 + 1.5 * np.log2(np.log2(size)) / np.log2(size))
    >>> results = xr.Dataset(
    ...     {"cid_raw": ("model", raw), "cid": ("model", [0.56, 0.53, 0.51])},
    ...     {"model": [f"toy-size-{n}" for n in size], "density": 0.3},
    ... ).assign_coords(size=("model", size), sites=("model", size))
    >>> limit = extrapolate(results).sel(model="toy")
    >>> limit.normalized.item(), round(limit.fitted.item(), 3), round(limit.rate.item(), 3)
    (0.51, 0.5, 1.5)
    """
    if sizes < _MIN_SIZES:
        raise InputError(f"a fit needs at least {_MIN_SIZES} sizes, got sizes={sizes}")
    raw = _late_means(results, "cid_raw", since)
    cid = _late_means(results, "cid", since)
    if not raw.size:
        raise InputError("no snapshot has been measured yet")

    families = size_families(raw)
    family_limits = [
        _extrapolate_family(raw.isel(model=members), cid.isel(model=members), sizes)
        for members in families.values()
    ]
    control = control_name(raw)
    limits = xr.concat(family_limits, "model", data_vars="all")
    limits = limits.assign_coords({"model": list(families), control: raw[control].variable})
    for name in ("fitted", "normalized"):
        limits[name].attrs["units"] = "bits/site"
    long_names = {
        "fitted": "entropy",
        "normalized": "entropy",
        output_name("rate", raw): "effective rate A*",
    }
    return set_long_names(limits, **long_names)


def _extrapolate_family(raw: xr.DataArray, cid: xr.DataArray, sizes: int) -> xr.Dataset:
    """Return the estimates for one family, from its `raw` and `cid` over (model, control)."""
    raw = raw.sortby("sites")
    scale = convergence_scale(raw["sites"]).values
    fits = [_fit_over_sizes(scale, code_lengths, sizes) for code_lengths in raw.values.T]
    entropy, entropy_error, rate = np.array(fits).T

    measured = cid.sortby("sites").dropna("model", how="all")
    normalized = measured.values[-1] if len(measured) else np.full_like(entropy, np.nan)
    columns = {
        "fitted": entropy,
        "fitted_error": np.hypot(entropy_error, normalized - entropy),
        output_name("rate", raw): rate,
        "normalized": normalized,
    }
    return xr.Dataset({name: (control_name(raw), column) for name, column in columns.items()})


def _fit_over_sizes(scale: Array, raw: Array, sizes: int) -> _SizeFit:
    """Fit a line to `raw` against `scale`, at the largest `sizes` sizes that have a value.

    Both arrays are in order of increasing size. The fit is NaN if there are too few sizes.
    """
    is_measured = np.isfinite(raw)
    scale, raw = scale[is_measured], raw[is_measured]
    distinct_scales = list(dict.fromkeys(scale))
    is_fitted = np.isin(scale, distinct_scales[-sizes:])
    if len(set(scale[is_fitted])) < _MIN_SIZES:
        return _SizeFit()
    (slope, entropy), covariance = np.polyfit(scale[is_fitted], raw[is_fitted], 1, cov=True)
    return _SizeFit(
        entropy=entropy,
        entropy_error=np.sqrt(covariance[1, 1]),
        rate=slope / entropy if entropy > 0 else np.nan,
    )


def effective_rate(
    results: xr.Dataset, entropy: xr.DataArray | float, *, since: float | None = None
) -> xr.DataArray:
    """Compute the effective rate A* at which the code length converges to a known entropy.

    For L sites and the entropy H::

        A* = (cid_raw / H − 1) log2 L / log2 log2 L

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`.
    entropy : xarray.DataArray or float
        The entropy H, in bits per site. It may come from `cidflow.exact`, as in
        ``exact.bernoulli_entropy(results.density)``.
    since : float, optional
        Average each run from this time onwards, in the model's time units. By default only the
        last time is used.

    Returns
    -------
    xarray.DataArray
        A* over ``model`` and the control, from the mean over seeds. It is NaN where H is 0.

    See Also
    --------
    extrapolate : Fit both H and A*, where the entropy is not known.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import xarray as xr
    >>> results = xr.Dataset(
    ...     {"cid_raw": ("model", [1.375])},
    ...     {"model": ["coins"], "sites": ("model", [2**16]), "density": 0.5},
    ... )
    >>> round(effective_rate(results, entropy=1.0).item(), 3)
    1.5
    """
    raw = _late_means(results, "cid_raw", since)
    excess = raw / xr.where(entropy > 0, entropy, np.nan) - 1
    rate = excess / convergence_scale(raw["sites"]).where(raw["sites"] > 2)
    return with_name(rate, output_name("rate", raw), "effective rate A*")


def convergence_scale(sites: xr.DataArray) -> xr.DataArray:
    """Return log2 log2 L / log2 L for L sites. The excess code length is proportional to this."""
    log_sites: xr.DataArray = xr.apply_ufunc(np.log2, sites)
    return xr.apply_ufunc(np.log2, log_sites) / log_sites


def _late_means(results: xr.Dataset, variable: str, since: float | None) -> xr.DataArray:
    """Return the late-time mean over seeds, over (model, control), with a coordinate ``sites``."""
    values = select_variable(results, variable)
    if "sites" not in values.coords:
        raise InputError('the results need the coordinate "sites", which open_results gives')

    def mean_of_model(model_values: xr.DataArray) -> xr.Dataset:
        mean = late_time_mean(model_values, since).mean("seed")
        return mean.reset_coords(drop=True).to_dataset()

    means = by_model(values, mean_of_model)[variable]
    return means.assign_coords(sites=("model", np.atleast_1d(values["sites"].values)))


def ordering_gap(
    results: xr.Dataset, model: str, reference: str, variable: str = "cid"
) -> xr.Dataset:
    """Compute how far a model's final CID lies below that of a reference ensemble.

    The gap is the reference's mean over seeds minus the model's, each at its own last time. It
    measures order only where both use the same symbols, which excludes Manna's active phase.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results` that hold both models.
    model : str
        The label of the model, such as ``"clg"``.
    reference : str
        The label of the reference, such as ``"clg-absorbing"``. It must have as many sites.
    variable : str, default "cid"
        The variable to compare.

    Returns
    -------
    xarray.Dataset
        A Dataset over the control values that both models have. ``gap`` is positive where the model
        is more ordered than the reference. ``gap_error`` is its standard error, from the seeds.

    Raises
    ------
    InputError
        If the two models differ in their number of sites, or share no control value.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import xarray as xr
    >>> results = xr.Dataset(
    ...     {"cid": (("model", "seed"), [[0.50, 0.52], [0.60, 0.62]])},
    ...     {"model": ["dynamics", "uniform"], "seed": [0, 1], "density": 0.4},
    ... )
    >>> gap = ordering_gap(results, "dynamics", "uniform")
    >>> round(gap.gap.item(), 3), round(gap.gap_error.item(), 3)
    (0.1, 0.014)
    """
    model_values = select_model(results, model, variable)
    reference_values = select_model(results, reference, variable)
    if "sites" in model_values.coords and model_values["sites"] != reference_values["sites"]:
        raise InputError(
            f"{model} has {int(model_values['sites']):,} sites and "
            f"{reference} {int(reference_values['sites']):,}; "
            "CID depends on size, so give them the same"
        )
    model_mean, model_error = _final_mean_and_error(model_values)
    reference_mean, reference_error = _final_mean_and_error(reference_values)

    name = output_name("gap", model_values)
    control = control_name(model_values)
    gap = xr.Dataset(
        {
            name: reference_mean - model_mean,
            "gap_error": np.sqrt(model_error**2 + reference_error**2),
        }
    )
    gap = gap.dropna(control, subset=[name]).assign_attrs(model=model, reference=reference)
    if not gap[name].size:
        raise InputError(f"{model} and {reference} have values at no {control} in common")
    long_names = {name: f"{variable} of {reference} less that of {model}", "gap_error": "error"}
    return set_long_names(gap, **long_names)


def _final_mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return one model's mean over seeds at its last time, and the standard error."""
    return mean_and_error(late_time_mean(values).reset_coords(drop=True))
