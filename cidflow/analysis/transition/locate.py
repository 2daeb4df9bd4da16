"""The public functions `transitions` and `refine`, and the drift of a transition in time.

`detect` analyses a single curve. This module chooses the curves from a Dataset of results, repeats
the analysis at an earlier time to see how far each bend has moved, and labels the findings.
"""

import dataclasses

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    by_model,
    control_name,
    late_time_mean,
    select_variable,
    set_long_names,
)
from cidflow.analysis.transition import thresholds
from cidflow.analysis.transition.detect import find_singularities
from cidflow.analysis.transition.finding import Finding, Verdict
from cidflow.core.axes import round_significant
from cidflow.core.typing import Array
from cidflow.sweep.sweep import Sweep, SweepLike, as_sweep, expanded_table

_TEXT_VARIABLES = ("verdict", "order", "feature", "reason", "advice")


def transitions(
    results: xr.Dataset, variable: str = "cid", *, since: float | None = None, every: bool = False
) -> xr.Dataset:
    """Locate each model's transitions, and determine their order.

    A transition shows as a *bend* in the curve of `variable` against the control: a step, a kink or
    a cusp. Such forms are weighed, at every location and width, against a smooth curve, and a bend
    is reported at odds of about 20 to 1. A curve needs at least seven points.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`. The analysis uses the last time that most values of the
        control have reached. Select another with ``results.sel(time=...)``.
    variable : str, default "cid"
        The name of the variable to analyse.
    since : float, optional
        Average each run over the times from this one on, in the model's unit of time. The runs
        should have settled by then. By default, only the last time is used.
    every : bool, default False
        If True, return all the bends of each curve, in ascending order along the extra dimension
        ``transition``. Otherwise return only the sharpest.

    Returns
    -------
    xarray.Dataset
        A Dataset over ``model``, with these variables:

        ``verdict``
            "found" for a bend that is sharp at the spacing of the grid. "rounded" for a bend that a
            smooth form fits as well: a crossover, or a transition that is blurred by size or time.
            Otherwise "none found" or "cannot tell".
        ``critical``, ``critical_error``
            The location of the bend and its error, in the units of the control, or NaN.
        ``width``
            The width of a rounded bend, in the units of the control: the w of a step tanh(u / w),
            or of a corner √(u² + w²). It is 0 for a sharp bend. The variable is named ``width_`` if
            the results have a coordinate named ``width``.
        ``order``
            "continuous", "discontinuous", or "" if the points do not decide. This describes the
            curve of `variable`, and not necessarily the transition: a density can jump where the
            entropy has only a kink.
        ``feature``
            "minimum", "kink" or "step".
        ``reason``, ``advice``
            An explanation of any doubt, and what to run next.
        ``bends``
            The number of bends that are found or rounded.

    Raises
    ------
    InputError
        If `results` is empty, or has no such variable.

    See Also
    --------
    scaling : Extrapolate a bend to infinite size.
    refine : Add values of the control near each bend.

    Notes
    -----
    The error is √(σ² + (Δ/2)² + (w/2)² + d²), where σ is the posterior standard deviation of the
    location, Δ is the grid spacing, w is the width, and d is how far the location has moved since a
    third of the last time. With `since`, d is left out. The error never includes the effect of the
    system's finite size.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019), shows that CID is
    singular at phase transitions.

    Examples
    --------
    A noisy curve with a cusp at the density 0.52:

    >>> import numpy as np
    >>> import xarray as xr
    >>> from cidflow import analysis
    >>> density = np.linspace(0, 1, 21)
    >>> noise = np.random.default_rng(0).normal(0, 0.001, (21, 4))
    >>> cid = abs(density[:, None] - 0.52) + noise
    >>> results = xr.Dataset({"cid": (("density", "seed"), cid)}, {"density": density})
    >>> bend = analysis.transitions(results)
    >>> bend.verdict.item(), bend.feature.item(), round(bend.critical.item(), 2)
    ('found', 'minimum', 0.52)
    """
    values = select_variable(results, variable)

    def analyse_model(model_values: xr.DataArray) -> xr.Dataset:
        table = _tabulate(find_transitions(model_values, since), every=every)
        return table.rename(width=width_variable_name(values))

    bends = by_model(values, analyse_model)
    if every:  # Models with fewer bends than others were padded with NaN.
        for name in _TEXT_VARIABLES:
            bends[name] = bends[name].fillna("")
    return set_long_names(
        bends, critical=f"critical {control_name(values)}", critical_error="error"
    )


def find_transitions(values: xr.DataArray, since: float | None = None) -> list[Finding]:
    """Return the findings for one model's `values` over (control, time, seed), the sharpest first.

    The errors include the drift in time, unless `since` is given or no time is early enough.
    """
    controls = values[control_name(values)].values
    noise_floor = minimum_noise(values)
    findings = find_singularities(controls, late_time_mean(values, since).values, noise_floor)
    if not findings[0].is_bend or since is not None or not shows_drift(values["time"].values):
        return findings
    earlier_time = float(values["time"][-1]) / thresholds.DRIFT_TIME_RATIO
    earlier_samples = late_time_mean(values.sel(time=slice(None, earlier_time))).values
    return _add_drift(findings, find_singularities(controls, earlier_samples, noise_floor))


def minimum_noise(values: xr.DataArray) -> float:
    """Return a lower bound on the scatter of one value: 1/√sites for a CID, and otherwise 0."""
    if not (str(values.name).startswith("cid") and "sites" in values.coords):
        return 0.0
    return float(np.nan_to_num(float(values["sites"]) ** -0.5))


def shows_drift(times: Array) -> bool:
    """Return whether the ascending `times` include a positive one early enough to measure drift."""
    return bool(((times > 0) & (times <= times[-1] / thresholds.DRIFT_TIME_RATIO)).any())


def _add_drift(bends: list[Finding], earlier_findings: list[Finding]) -> list[Finding]:
    """Compare each bend with its predecessor at an earlier time, if it has one.

    Each earlier bend is assumed to have become the later bend that is nearest to it.
    """
    earlier_bends = [finding for finding in earlier_findings if finding.is_bend]
    updated = []
    for bend in bends:
        predecessors = [earlier for earlier in earlier_bends if _nearest(bends, earlier) is bend]
        if predecessors:
            updated.append(_with_drift(bend, _nearest(predecessors, bend)))
        else:
            updated.append(bend)
    return updated


def _with_drift(bend: Finding, earlier: Finding) -> Finding:
    """Add a bend's movement to its error, and note whether it is still sharpening."""
    drift = abs(earlier.location - bend.location)
    bend = dataclasses.replace(bend, error=float(np.hypot(bend.error, drift)), drift=drift)
    if bend.verdict is Verdict.ROUNDED and earlier.width > thresholds.SHARPENING_RATIO * bend.width:
        return dataclasses.replace(
            bend,
            reason=f"it is still sharpening with time, from a width of {earlier.width:.2g}",
            advice="run later times",
            still_sharpening=True,
        )
    return bend


def _nearest(bends: list[Finding], target: Finding) -> Finding:
    return min(bends, key=lambda bend: abs(bend.location - target.location))


def _tabulate(findings: list[Finding], *, every: bool) -> xr.Dataset:
    """Return one model's part of the result of `transitions`."""
    if every:
        in_order = sorted(findings, key=lambda finding: finding.location)
        rows = [finding_to_dataset(finding) for finding in in_order]
        table = xr.concat(rows, "transition", data_vars="all")
        table = table.assign_coords(transition=range(len(rows)))
    else:
        table = finding_to_dataset(findings[0])
    return table.assign(bends=sum(finding.is_bend for finding in findings))


def finding_to_dataset(finding: Finding) -> xr.Dataset:
    """Return a finding as scalar variables, with its enumerations as plain strings."""
    texts = {name: ((), np.array(str(getattr(finding, name)), object)) for name in _TEXT_VARIABLES}
    location = {"critical": finding.location, "critical_error": finding.error}
    return xr.Dataset({**location, **texts, "width": finding.width})


def width_variable_name(values: xr.DataArray) -> str:
    """Return the name for a bend's width, which gives way to a coordinate named ``width``."""
    return "width_" if "width" in values.coords else "width"


def refine(sweep: SweepLike, results: xr.Dataset) -> Sweep:
    """Return the sweep with more values of the control near its models' transitions.

    The three intervals nearest to each sharp or rounded bend are halved. If a model has too few
    points for the analysis, all of its intervals are halved. Models that read files are left alone.

    Only the sweep's own points are analysed, so the same sweep always gives the same proposal.
    Running the new sweep into the same store computes only the new runs.

    Parameters
    ----------
    sweep : Sweep, str or path-like
        The sweep that was run, in any form that `cidflow.run` accepts.
    results : xarray.Dataset
        The results of that sweep, from `cidflow.open_results`.

    Returns
    -------
    Sweep
        The refined sweep, or the original one if nothing calls for more points.

    See Also
    --------
    transitions : Locate the bends.

    Examples
    --------
    A synthetic cusp at the density 0.52 stands in for the results of a run:

    >>> import numpy as np
    >>> import xarray as xr
    >>> from cidflow import Sweep, analysis
    >>> from cidflow.models import Manna
    >>> density = np.arange(1, 10) / 10
    >>> sweep = Sweep(Manna(size=16), density=density, time=[100])
    >>> coords = {"model": ["manna"], "density": density, "time": [100.0], "seed": [0]}
    >>> cid = abs(density - 0.52).reshape(1, -1, 1, 1)
    >>> results = xr.Dataset({"cid": (tuple(coords), cid)}, coords)
    >>> analysis.refine(sweep, results).to_dict()["models"]["manna"]["density"]
    [0.1, 0.2, 0.3, 0.4, 0.45, 0.5, 0.55, 0.6, 0.65, 0.7, 0.8, 0.9]
    """
    sweep = as_sweep(sweep)
    control = sweep._plan.control.name
    tables = expanded_table(sweep)
    has_grown = False
    for part in sweep._plan.parts:
        if part.source.discovers_points:  # No points can be added to a set of files.
            continue
        model_results = results.reindex({"model": [part.label], **part.axes.named(control)})
        midpoints = _midpoints_to_add(np.array(part.axes.controls), model_results)
        controls = {*part.axes.controls, *map(round_significant, midpoints)}
        tables["models"][part.label][control] = sorted(controls)
        has_grown |= len(controls) > len(part.axes.controls)
    return Sweep(**tables) if has_grown else sweep


def _midpoints_to_add(controls: Array, model_results: xr.Dataset) -> Array:
    """Return the midpoints of the intervals between `controls` that `refine` halves."""
    starts, ends = controls[:-1], controls[1:]
    midpoints = (ends + starts) / 2
    if len(controls) < thresholds.MIN_POINTS:
        return midpoints
    bends = transitions(model_results, every=True)["critical"].dropna("transition")
    locations = bends.values.reshape(-1, 1)
    # Over (bend, interval). The distance is negative for the interval that contains the bend.
    distances = np.maximum(starts - locations, locations - ends)
    return midpoints[np.argsort(distances)[:, : thresholds.REFINED_INTERVALS]].ravel()
