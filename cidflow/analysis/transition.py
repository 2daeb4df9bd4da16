"""Transitions from CID alone, and the densities that would sharpen them."""

import dataclasses
from functools import partial

import numpy as np
import xarray as xr

from cidflow.analysis.selection import by_model, control_of, describe, late, variable_of
from cidflow.analysis.singularities import LEAST_POINTS, Finding, find_singularity
from cidflow.core.axes import rounded
from cidflow.sweep.sweep import Sweep, SweepLike, as_sweep, expanded_table

_EARLIER = 3  # The drift of a transition is measured since this fraction of the last time.


def transitions(
    results: xr.Dataset, variable: str = "cid", *, since: float | None = None
) -> xr.Dataset:
    """Locate each model's sharpest transition, and say of what order it is.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them. The last time that most densities have reached is
        used; select another with ``results.sel(time=...)``.
    variable
        The curve to look at.
    since
        Average each run over the times from this one on, where it has settled by then.

    Returns
    -------
    A Dataset over ``model``:

    ``verdict``
        "found", "none found" or "cannot tell"; ``reason`` explains any doubt.
    ``critical``, ``critical_error``
        The place, or NaN. The error joins the scatter of the seeds, half the grid spacing, and how
        far the place has moved since a third of the last time. It leaves out the system's size.
    ``order``
        "continuous", "discontinuous", or "" where the points do not decide.
    ``feature``
        "minimum", "kink" or "step".
    """
    values = variable_of(results, variable)
    found = by_model(values, partial(_transition, since=since))
    control = control_of(values)
    return describe(found, critical=f"critical {control}", critical_error="error")


def _transition(values: xr.DataArray, since: float | None) -> xr.Dataset:
    x = values[control_of(values)].values
    # A snapshot's CID scatters by about this much, or more.
    known = str(values.name).startswith("cid") and "sites" in values.coords
    noise = float(values["sites"]) ** -0.5 if known else 0.0
    finding = find_singularity(x, late(values, since).values, noise)
    if finding.verdict == "found" and since is None and values.sizes["time"] > 1:
        earlier = values.sel(time=slice(None, float(values["time"][-1]) / _EARLIER))
        if earlier.sizes["time"] and earlier["time"][-1] > 0:
            drift = find_singularity(x, late(earlier).values, noise).location - finding.location
            finding = dataclasses.replace(
                finding, error=np.hypot(finding.error, np.nan_to_num(drift))
            )
    return _labelled(finding)


def _labelled(finding: Finding) -> xr.Dataset:
    texts = {name: getattr(finding, name) for name in ("verdict", "order", "feature", "reason")}
    variables = {name: ((), np.array(text, object)) for name, text in texts.items()}
    return xr.Dataset({"critical": finding.location, "critical_error": finding.error, **variables})


def refine(sweep: SweepLike, results: xr.Dataset) -> Sweep:
    """The sweep with more values of the control where they would sharpen its models' transitions.

    Running it into the same store computes only the new runs. The three intervals nearest a
    transition are halved, and all of them where there are too few points to tell. If nothing calls
    for more, the sweep comes back unchanged. Only the sweep's own points are looked at, so the same
    sweep always gives the same proposal.
    """
    sweep = as_sweep(sweep)
    control, tables, grown = sweep._plan.control.name, expanded_table(sweep), False
    for part in sweep._plan.parts:
        if not part.axes.times:  # Files have the points that they have.
            continue
        own = results.reindex({"model": [part.label], **part.axes.named(control)})
        critical, x = transitions(own)["critical"].item(), np.array(part.axes.controls)
        middles = (x[1:] + x[:-1]) / 2
        if len(x) >= LEAST_POINTS:
            distances = np.maximum(x[:-1] - critical, critical - x[1:])
            middles = middles[np.argsort(distances)[: 3 if np.isfinite(critical) else 0]]
        controls = {*part.axes.controls, *(rounded(middle) for middle in middles)}
        tables["models"][part.label][control] = sorted(controls)
        grown |= len(controls) > len(x)
    return Sweep(**tables) if grown else sweep
