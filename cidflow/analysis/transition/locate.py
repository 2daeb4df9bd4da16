"""Transitions from CID alone, and the points that would sharpen them."""

import dataclasses

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    by_model,
    control_name,
    describe,
    late_time_mean,
    select_variable,
)
from cidflow.analysis.transition.detect import MIN_POINTS, Finding, find_singularities
from cidflow.core.axes import round_significant
from cidflow.core.jit import Array
from cidflow.sweep.sweep import Sweep, SweepLike, as_sweep, expanded_table

_EARLIER = 3  # The drift of a transition is measured since this fraction of the last time.
_SHARPENED = 1.15
_TEXTS = ("verdict", "order", "feature", "reason", "advice")


def transitions(
    results: xr.Dataset, variable: str = "cid", *, since: float | None = None, every: bool = False
) -> xr.Dataset:
    """Locate each model's transitions, and say of what order they are.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them. The last time that most values of the control have
        reached is used; select another with ``results.sel(time=...)``.
    variable
        The curve to look at.
    since
        Average each run over the times from this one on, where it has settled by then.
    every
        Give all of a curve's transitions, in rising order along the further dimension
        ``transition``. Otherwise only the sharpest is given, and ``bends`` says how many there are.

    Returns
    -------
    A Dataset over ``model``:

    ``verdict``
        "found" for a bend that is sharp at this grid's spacing. "rounded" for one that a smooth
        form fits as well: a crossover, or a transition blurred by size or time. Otherwise "none
        found" or "cannot tell". ``reason`` explains any doubt, and ``advice`` says what to run.
    ``critical``, ``critical_error``
        The place, or NaN. The error joins the doubt of the fit, half the grid spacing, half the
        width, and how far the place has moved since a third of the last time. It leaves out the
        system's size; `scaling` takes that in.
    ``width``
        Of a rounded bend: the w of a step tanh(u / w), or of a corner √(u² + w²). 0 if sharp.
        It is ``width_`` where the results have a ``width`` of their own.
    ``order``
        Of the singularity of this variable, which need not be that of the transition: a density
        can jump where the entropy has only a kink. "continuous", "discontinuous", or "" where the
        points do not decide.
    ``feature``
        "minimum", "kink" or "step".
    ``bends``
        How many are found or rounded.
    """
    values = select_variable(results, variable)
    taken = {"width": "width_"} if "width" in values.coords else {}
    found = by_model(values, lambda one: _transitions(one, since, every).rename(taken))
    for name in _TEXTS if every else ():  # A model with fewer bends is padded.
        found[name] = found[name].fillna("")
    control = control_name(values)
    return describe(found, critical=f"critical {control}", critical_error="error")


def minimum_noise(values: xr.DataArray) -> float:
    """A snapshot's CID scatters by about this much, or more."""
    known = str(values.name).startswith("cid") and "sites" in values.coords
    return float(np.nan_to_num(float(values["sites"]) ** -0.5)) if known else 0.0


def find_transitions(values: xr.DataArray, since: float | None = None) -> list[Finding]:
    """For one model's values over (control, time, seed)."""
    x, noise = values[control_name(values)].values, minimum_noise(values)
    findings = find_singularities(x, late_time_mean(values, since).values, noise)
    if np.isfinite(findings[0].location) and since is None and shows_drift(values["time"].values):
        earlier = values.sel(time=slice(None, float(values["time"][-1]) / _EARLIER))
        return _with_drift(findings, find_singularities(x, late_time_mean(earlier).values, noise))
    return findings


def shows_drift(times: Array) -> bool:
    return bool(((times > 0) & (times <= times[-1] / _EARLIER)).any())


def _transitions(values: xr.DataArray, since: float | None, every: bool) -> xr.Dataset:
    findings = find_transitions(values, since)
    bends = sum(np.isfinite(finding.location) for finding in findings)
    if not every:
        return _labelled(findings[0]).assign(bends=bends)
    rows = [_labelled(finding) for finding in sorted(findings, key=lambda f: f.location)]
    table = xr.concat(rows, "transition", data_vars="all")
    return table.assign_coords(transition=range(len(rows))).assign(bends=bends)


def _with_drift(findings: list[Finding], earlier: list[Finding]) -> list[Finding]:
    """Each earlier bend is taken to have become the later one that is nearest it."""
    bends = [finding for finding in earlier if np.isfinite(finding.location)]
    result = []
    for now in findings:
        own = [old for old in bends if _nearest(findings, old) is now]
        if own:
            then = _nearest(own, now)
            drift = abs(then.location - now.location)
            now = dataclasses.replace(now, error=float(np.hypot(now.error, drift)), drift=drift)
            if now.verdict == "rounded" and then.width > _SHARPENED * now.width:
                reason = f"it is still sharpening with time, from a width of {then.width:.2g}"
                now = dataclasses.replace(
                    now, reason=reason, advice="run later times", still_sharpening=True
                )
        result.append(now)
    return result


def _nearest(findings: list[Finding], other: Finding) -> Finding:
    return min(findings, key=lambda finding: abs(finding.location - other.location))


def _labelled(finding: Finding) -> xr.Dataset:
    texts = {name: ((), np.array(getattr(finding, name), object)) for name in _TEXTS}
    places = {"critical": finding.location, "critical_error": finding.error}
    return xr.Dataset({**places, **texts, "width": finding.width})


def refine(sweep: SweepLike, results: xr.Dataset) -> Sweep:
    """The sweep with more values of the control where they would sharpen its models' transitions.

    Running it into the same store computes only the new runs. The three intervals nearest each
    transition or rounded bend are halved, and all of them where there are too few points to tell.
    If nothing calls for more, the sweep comes back unchanged. Only the sweep's own points are
    looked at, so the same sweep always gives the same proposal.
    """
    sweep = as_sweep(sweep)
    control, tables, grown = sweep._plan.control.name, expanded_table(sweep), False
    for part in sweep._plan.parts:
        if part.source.discovers_points:  # Files have the points that they have.
            continue
        own = results.reindex({"model": [part.label], **part.axes.named(control)})
        x = np.array(part.axes.controls)
        middles = (x[1:] + x[:-1]) / 2
        if len(x) >= MIN_POINTS:
            places = (
                transitions(own, every=True)["critical"].dropna("transition").values.reshape(-1, 1)
            )
            middles = middles[np.argsort(np.maximum(x[:-1] - places, places - x[1:]))[:, :3]]
        controls = {*part.axes.controls, *map(round_significant, middles.ravel())}
        tables["models"][part.label][control] = sorted(controls)
        grown |= len(controls) > len(x)
    return Sweep(**tables) if grown else sweep
