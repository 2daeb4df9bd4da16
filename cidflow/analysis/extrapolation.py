"""The infinite-size limit, by the two routes of the paper's supplement.

Dynamics against a reference ensemble.
"""

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    by_model,
    control_name,
    describe,
    late_time_mean,
    mean_and_error,
    output_name,
    select_model,
    select_variable,
    size_families,
)
from cidflow.analysis.stacks import named
from cidflow.core.errors import InputError
from cidflow.core.jit import Array


def convergence_scale(sites: xr.DataArray) -> xr.DataArray:
    """log2 log2 L / log2 L, with which the excess of the code length vanishes."""
    bits: xr.DataArray = xr.apply_ufunc(np.log2, sites)
    return xr.apply_ufunc(np.log2, bits) / bits


def extrapolate(results: xr.Dataset, *, sizes: int = 5, since: float | None = None) -> xr.Dataset:
    """Estimate the entropy at infinite size, from models that differ only in `size`.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them.
    sizes
        How many of the largest sizes to fit.
    since
        Average over the times from this one on; by default the last time is used.

    Returns
    -------
    A Dataset over ``(model, density)``, with one model for each family of sizes.

    ``normalized``
        The paper's choice: ``cid`` at the largest size, an upper estimate.
    ``fitted``, ``fitted_error``, ``rate``
        H and A* of the line ``cid_raw = H (1 + A* log log L / log L)``. They need three sizes. That
        law holds only for far larger lattices, so the error takes in the distance to
        ``normalized``. `cidflow.entropy` of the largest size is far closer than either.
    """
    if sizes < 3:
        raise InputError(f"a fit needs at least 3 sizes, got sizes={sizes}")
    raw, cid = (_late_means(results, name, since) for name in ("cid_raw", "cid"))
    if not raw.size:
        raise InputError("no snapshot has been measured yet")
    control, rows, rate = control_name(raw), {}, output_name("rate", raw)
    for label, members in size_families(raw).items():
        family = raw.isel(model=members).sortby("sites")
        scale = convergence_scale(family["sites"]).values
        lines = np.array([_line(scale, column, sizes) for column in family.values.T])
        largest = cid.isel(model=members).sortby("sites").dropna("model", how="all")
        columns = dict(zip(("fitted", "fitted_error", rate), lines.T, strict=True))
        columns["normalized"] = largest.values[-1] if len(largest) else np.nan * lines[:, 0]
        columns["fitted_error"] = np.hypot(lines[:, 1], columns["normalized"] - lines[:, 0])
        rows[label] = xr.Dataset({name: (control, column) for name, column in columns.items()})
    limits = xr.concat(list(rows.values()), "model", data_vars="all")
    limits = limits.assign_coords({"model": list(rows), control: raw[control].variable})
    limits["fitted"].attrs["units"] = limits["normalized"].attrs["units"] = "bits/site"
    return describe(limits, fitted="entropy", normalized="entropy", **{rate: "effective rate A*"})


def effective_rate(
    results: xr.Dataset, entropy: xr.DataArray | float, *, since: float | None = None
) -> xr.DataArray:
    """A* = (cid_raw / H − 1) log L / log log L at each size, where the entropy H is known.

    `entropy` may come from `cidflow.exact`, as in ``exact.bernoulli_entropy(results.density)``.
    The result is over ``(model, density)``, and NaN where H is 0.
    """
    raw = _late_means(results, "cid_raw", since)
    excess = raw / xr.where(entropy > 0, entropy, np.nan) - 1
    rate = excess / convergence_scale(raw["sites"]).where(raw["sites"] > 2)
    return named(rate, output_name("rate", raw), "effective rate A*")


def _late_means(results: xr.Dataset, variable: str, since: float | None) -> xr.DataArray:
    values = select_variable(results, variable)
    if "sites" not in values.coords:
        raise InputError('the results need the coordinate "sites", which open_results gives')
    means = by_model(
        values,
        lambda one: late_time_mean(one, since).mean("seed").reset_coords(drop=True).to_dataset(),
    )
    return means[variable].assign_coords(sites=("model", np.atleast_1d(values["sites"].values)))


def _line(scale: Array, raw: Array, sizes: int) -> tuple[float, float, float]:
    scale, raw = scale[np.isfinite(raw)], raw[np.isfinite(raw)]
    kept = np.isin(scale, list(dict.fromkeys(scale))[-sizes:])
    if len(set(scale[kept])) < 3:
        return np.nan, np.nan, np.nan
    (slope, entropy), covariance = np.polyfit(scale[kept], raw[kept], 1, cov=True)
    return entropy, np.sqrt(covariance[1, 1]), slope / entropy if entropy > 0 else np.nan


def ordering_gap(
    results: xr.Dataset, model: str, reference: str, variable: str = "cid"
) -> xr.Dataset:
    """How much lower a model's CID ends up than a reference's, at the densities that both have.

    Returns a Dataset over ``density`` with ``gap``, which is positive where the model is the more
    ordered, and its standard error ``gap_error`` from the seeds. Each is taken at its last time.
    The gap means order only where both have the same symbols: not for Manna's active phase.
    """
    ours, theirs = (select_model(results, label, variable) for label in (model, reference))
    if "sites" in ours.coords and ours["sites"] != theirs["sites"]:
        raise InputError(
            f"{model} has {int(ours['sites']):,} sites and {reference} {int(theirs['sites']):,}; "
            "CID depends on size, so give them the same"
        )
    (mean, error), (base, base_error) = (
        mean_and_error(late_time_mean(values).reset_coords(drop=True)) for values in (ours, theirs)
    )
    name, control = output_name("gap", ours), control_name(ours)
    gap = xr.Dataset({name: base - mean, "gap_error": np.sqrt(error**2 + base_error**2)})
    gap = gap.dropna(control, subset=[name]).assign_attrs(model=model, reference=reference)
    if not gap[name].size:
        raise InputError(f"{model} and {reference} have values at no {control} in common")
    return describe(
        gap, **{name: f"{variable} of {reference} less that of {model}"}, gap_error="error"
    )
