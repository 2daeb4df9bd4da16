"""Finite-size scaling of a bend: whether it sharpens without limit, and where it ends up.

One bend is observed at several linear sizes L. All sizes share one `BendModel`, but each has its
own background and amplitudes. A bias of CID that changes with size therefore does no harm, as long
as it is smooth in the control. The width and the location at the size L are modelled as

    width(L) = √(w∞² + f(L)²),   location(L) = x∞ + a f(L),   f(L) = f₀ (L / L₀)^(−p),

where L₀ is the smallest size and f is the *finite-size width*. The fit has three steps:

1. For each size, tabulate the log Bayes factor (see `evidence`) of every form on one common grid
   of widths and locations.
2. For each combination of the form, w∞, f₀, x∞, p and a, look up every size's width and location
   in its table. The sizes are independent, so their log Bayes factors add. The shift a has a
   standard normal prior, and the other parameters are uniform on their grids.
3. Sum over everything but the quantity in question. The bend is a transition if the values of w∞
   that are too narrow to resolve hold their own against the wider ones. It is a crossover if they
   clearly lose. Its location is the posterior mean of x∞.

The exponent p is integrated out and not reported: the bias of CID distorts the widths too much for
them to measure ν. The grids and the decisive odds are in `thresholds`. All locations and widths are
on the scaled axis of the largest size, until they enter a `Finding`.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    control_name,
    each_model,
    late_time_mean,
    select_variable,
    set_long_names,
    size_families,
)
from cidflow.analysis.transition import thresholds
from cidflow.analysis.transition.bend_models import (
    APPARENT_WIDTH_FACTORS,
    BEND_MODELS,
    evaluate_columns,
)
from cidflow.analysis.transition.evidence import log_sum_exp
from cidflow.analysis.transition.finding import Finding, Verdict
from cidflow.analysis.transition.locate import (
    finding_to_dataset,
    minimum_noise,
    transitions,
    width_variable_name,
)
from cidflow.analysis.transition.scaled_curve import ScaledCurve
from cidflow.analysis.transition.search import background_with, find_bends
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array

# Trial locations are offset by this fraction of the search radius, to keep them off the points.
_LOCATION_OFFSET = 0.007


def scaling(
    results: xr.Dataset, variable: str = "cid", *, since: float | None = None, size: str = "size"
) -> xr.Dataset:
    """Tell a transition from a crossover by its dependence on size, and extrapolate its location.

    Models that differ only in their size form a *family*. For each family, the most evident bend of
    the largest size is fitted at all sizes together.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`. A family needs three sizes, each with at least seven
        values of the control. The runs should have settled in time.
    variable : str, default "cid"
        The name of the variable to analyse.
    since : float, optional
        Average each run over the times from this one on, in the model's unit of time. By default,
        only the last time is used.
    size : str, default "size"
        The name of the model parameter that is the system's linear size.

    Returns
    -------
    xarray.Dataset
        A Dataset with one entry along ``model`` for each family, and these variables:

        ``verdict``
            "transition" if the bend's width falls below the grid spacing as the size grows, and
            "crossover" if the bend keeps a width. Otherwise "none found" or "cannot tell".
        ``critical``, ``critical_error``, ``width``
            The location, its error and the width at infinite size, in the units of the control.
        ``reason``, ``advice``
            An explanation of the verdict, and what to run next.
        ``bend``, ``bend_error``, ``bend_width``
            What `transitions` gives for each size alone, along the extra dimension `size`.

    Raises
    ------
    InputError
        If the models have no numeric parameter `size`, or two of a family have the same size.

    See Also
    --------
    transitions : Locate the transitions at a single size.
    cidflow.plots.scaling : Draw the result.

    Notes
    -----
    At the size L, the bend has the width √(w∞² + f²) and the location x∞ + a f, where f falls as a
    power of L. ``width`` is w∞ and ``critical`` is x∞. No exponent is returned, because the widths
    of CID's bends do not measure ν well enough.

    Examples
    --------
    A step whose width, and whose distance from the density 0.5, both fall as 1 / size:

    >>> import numpy as np
    >>> import xarray as xr
    >>> from cidflow import analysis
    >>> density, size = np.linspace(0.3, 0.7, 15), np.array([16, 32, 64])
    >>> cid = np.tanh(size[:, None] * (density - 0.5) - 1)
    >>> labels = ["toy-size-16", "toy-size-32", "toy-size-64"]
    >>> results = xr.Dataset(
    ...     {"cid": (("model", "density"), cid)},
    ...     {"model": labels, "size": ("model", size), "density": density},
    ... )
    >>> limit = analysis.scaling(results).sel(model="toy")
    >>> limit.verdict.item(), round(limit.critical.item(), 2)
    ('transition', 0.5)
    """
    values = select_variable(results, variable)
    parameters = [str(name) for name, coord in values.coords.items() if coord.dims == ("model",)]
    if size not in parameters or values[size].dtype.kind not in "iuf":
        problem = unknown_name_message("size", size, parameters)
        raise InputError(f"scaling needs models of several sizes: {problem}")
    values = values.isel(model=np.flatnonzero(values[size].notnull()))
    families = {
        label: _analyse_family(values.isel(model=members).sortby(size), size, since)
        for label, members in size_families(values, size).items()
    }
    limits = xr.concat(list(families.values()), "model", data_vars="all", join="outer")
    limits = limits.assign_coords(model=list(families)).assign_attrs(variable=variable, size=size)
    control = control_name(values)
    return set_long_names(
        limits, critical=f"critical {control}", bend=control, critical_error="error"
    )


def _analyse_family(family: xr.DataArray, size: str, since: float | None) -> xr.Dataset:
    """Return one family's part of the result of `scaling`. Its models are sorted by `size`."""
    sizes = np.unique(family[size].values)
    if len(sizes) < family.sizes["model"]:
        labels = ", ".join(map(str, family["model"].values))
        raise InputError(f"two of {labels} have the same {size}; choose among them first")
    per_size = transitions(family.to_dataset(), str(family.name), since=since)
    limit = finding_to_dataset(find_limit(family, size, since))
    width_name = width_variable_name(family)
    return xr.Dataset(
        {
            "critical": limit["critical"],
            "critical_error": limit["critical_error"],
            width_name: limit["width"],
            "verdict": limit["verdict"],
            "reason": limit["reason"],
            "advice": limit["advice"],
            "bend": (size, per_size["critical"].values),
            "bend_error": (size, per_size["critical_error"].values),
            "bend_width": (size, per_size[width_name].values),
        },
        coords={size: sizes},
    )


class _Grid(NamedTuple):
    """The widths and the evenly spaced locations at which every size is evaluated."""

    widths: Array
    locations: Array
    search_radius: float
    spacing: float
    """The spacing of the largest size's points, at the centre of `locations`."""


def find_limit(family: xr.DataArray, size: str, since: float | None) -> Finding:
    """Return the finding at infinite size for a family of models.

    `family` is over (model, control, time, seed), with its models in strictly ascending order of
    the coordinate `size`.
    """
    curves_by_size = _curves_by_size(family, size, since)
    if len(curves_by_size) < thresholds.MIN_SIZES:
        reason = (
            f"{len(curves_by_size)} sizes have {thresholds.MIN_POINTS} points, "
            f"and it takes {thresholds.MIN_SIZES}"
        )
        return Finding(Verdict.CANNOT_TELL, reason=reason, advice="add sizes, each twice the last")
    sizes = np.array(list(curves_by_size))
    curves = list(curves_by_size.values())
    largest = curves[-1]
    grid = _grid_around_bend(largest)

    # The axes are (size, bend model, width, location).
    log_factors = np.array([_log_bayes_factors(curve, largest, grid) for curve in curves])
    model_scores = log_sum_exp(log_factors, (2, 3)).sum(axis=0)
    best_models = np.argsort(-model_scores)[: thresholds.SCALING_MODEL_COUNT]
    joint = _joint_log_odds(log_factors[:, best_models], sizes, grid)
    marginal = log_sum_exp(joint, (0, 3))  # (bend model, w∞, x∞)

    # Turn the sum into an average over the prior. The prior also covers the forms that were left
    # out and the rest of the axis, both of which are taken to contribute nothing.
    prior_cells = joint.size * len(BEND_MODELS) / len(best_models) / 2 / grid.search_radius
    if log_sum_exp(marginal) - np.log(prior_cells) < thresholds.SCALING_EVIDENT_LOG_ODDS:
        reason = "no bend stands out at these sizes"
        advice = "if you expect one, add seeds and a larger size"
        return Finding(Verdict.NONE_FOUND, reason=reason, advice=advice)
    return _judge_limit(marginal, best_models, grid, largest)


def _curves_by_size(
    family: xr.DataArray, size: str, since: float | None
) -> dict[float, ScaledCurve]:
    """Return the late-time curve of each size that has enough points."""
    curves = {}
    for model_size, values in zip(family[size].values, each_model(family), strict=True):
        control = control_name(values)
        samples = late_time_mean(values, since).dropna(control, how="all")
        if len(samples) >= thresholds.MIN_POINTS:
            controls = samples[control].values
            curves[model_size] = ScaledCurve(controls, samples.values, minimum_noise(values))
    return curves


def _grid_around_bend(largest: ScaledCurve) -> _Grid:
    """Lay a grid around the most evident interior bend, or else over most of the range."""
    interior_bends = [
        bend for bend, _ in find_bends(largest) if largest.x[1] < bend.location < largest.x[-2]
    ]
    if interior_bends:
        bend = interior_bends[0]
        centre = bend.location
        radius = max(
            thresholds.SCALING_RADIUS_SPACINGS * largest.spacing_at(centre),
            bend.search_radius,
            thresholds.SCALING_RADIUS_WIDTHS * bend.width,
        )
    else:
        centre = 0.5
        radius = thresholds.SCALING_BLIND_RADIUS

    spacing = largest.spacing_at(centre)
    rounded_widths = np.geomspace(
        thresholds.MIN_RESOLVED_WIDTH * spacing / thresholds.SCALING_WIDTH_MARGIN,
        max(thresholds.SCALING_MAX_WIDTH, spacing),
        thresholds.SCALING_WIDTH_COUNT,
    )
    offsets = np.linspace(-1, 1, thresholds.SCALING_LOCATION_COUNT) + _LOCATION_OFFSET
    return _Grid(
        widths=np.append(0, rounded_widths),
        locations=centre + radius * offsets,
        search_radius=radius,
        spacing=spacing,
    )


def _log_bayes_factors(curve: ScaledCurve, largest: ScaledCurve, grid: _Grid) -> Array:
    """Return one size's log Bayes factors over (bend model, width, location).

    Any bends of this curve that lie clear of the grid join its background.
    """
    x = largest.to_scaled(curve.controls)
    other_bends = []
    for bend, _ in find_bends(curve):
        distance = abs(np.interp(bend.location, curve.x, x) - grid.locations.mean())
        margin = thresholds.SCALING_OTHER_BEND_WIDTHS * bend.width
        if distance > np.ptp(grid.locations) / 2 + margin:
            other_bends.append(bend)
    columns = evaluate_columns(BEND_MODELS, x - grid.locations[:, None], grid.widths[:, None, None])
    return background_with(curve, other_bends).log_bayes_factors(columns)


def _joint_log_odds(log_factors: Array, sizes: Array, grid: _Grid) -> Array:
    """Combine the sizes' tables, which are over (size, bend model, width, location).

    The result is over (pair of p and a, bend model, w∞, f₀, x∞), and includes the prior of a. Both
    w∞ and f₀ run over the grid's widths, and x∞ over its locations.
    """
    _, model_count, width_count, location_count = log_factors.shape
    max_shift = thresholds.SCALING_MAX_SHIFT
    shifts = np.linspace(-max_shift, max_shift, thresholds.SCALING_SHIFT_COUNT)
    tables = []
    for power, shift in itertools.product(thresholds.SCALING_POWERS, shifts):
        log_prior = -(shift**2) / 2
        total = np.full((model_count, width_count, width_count, location_count), log_prior)
        for size, size_log_factors in zip(sizes, log_factors, strict=True):
            finite_size_widths = grid.widths * (size / sizes[0]) ** -power
            total += _look_up(size_log_factors, finite_size_widths, shift, grid)
        tables.append(total)
    return np.array(tables)


def _look_up(log_factors: Array, finite_size_widths: Array, shift: float, grid: _Grid) -> Array:
    """Return one size's log Bayes factors over (bend model, w∞, f₀, x∞).

    `finite_size_widths` holds f(L) for each f₀. Each width and location is rounded to the nearest
    one of the grid. A bend that is shifted off the grid counts as no evidence either way.
    """
    widths = np.hypot(grid.widths[:, None], finite_size_widths)  # (w∞, f₀)
    width_indices = abs(widths[..., None] - grid.widths).argmin(axis=-1)

    count = len(grid.locations)
    step = grid.locations[1] - grid.locations[0]
    shifted = np.arange(count) + shift * finite_size_widths[:, None] / step  # (f₀, x∞)
    location_indices = np.rint(shifted).astype(int)
    is_on_grid = (location_indices >= 0) & (location_indices < count)
    values = log_factors[:, width_indices[..., None], location_indices.clip(0, count - 1)]
    return np.where(is_on_grid, values, 0)


def _judge_limit(log_odds: Array, models: Array, grid: _Grid, largest: ScaledCurve) -> Finding:
    """Decide between a transition and a crossover, from `log_odds` over (bend model, w∞, x∞).

    `models` holds the index in `BEND_MODELS` of each row.
    """
    apparent_widths = np.outer(APPARENT_WIDTH_FACTORS[models], grid.widths)
    is_narrow = apparent_widths < thresholds.MIN_RESOLVED_WIDTH * grid.spacing
    by_shape = log_sum_exp(log_odds, 2)
    # The last term gives the narrow and the wide class equal priors, whatever their sizes.
    narrow_log_odds = (
        log_sum_exp(by_shape[is_narrow])
        - log_sum_exp(by_shape[~is_narrow])
        + np.log((~is_narrow).sum() / is_narrow.sum())
    )
    is_transition = narrow_log_odds > thresholds.SCALING_TRANSITION_LOG_ODDS

    probabilities = np.exp(log_odds - log_sum_exp(log_odds))
    if is_transition:  # A transition is located by the narrow forms alone.
        probabilities = probabilities * is_narrow[..., None]
    weights = probabilities.sum(axis=(0, 1))
    location = weights @ grid.locations / weights.sum()
    spread = np.sqrt(weights @ (grid.locations - location) ** 2 / weights.sum())
    critical = largest.to_control(location)
    grid_error = thresholds.SCALING_GRID_ERROR * grid.spacing

    if is_transition:
        error = largest.to_control_length(np.hypot(spread, grid_error), at=location)
        return Finding(Verdict.TRANSITION, location=critical, error=error, width=0.0)
    if narrow_log_odds < thresholds.SCALING_CROSSOVER_LOG_ODDS:
        width = probabilities.sum(axis=(0, 2)) @ grid.widths
        return Finding(
            Verdict.CROSSOVER,
            location=critical,
            error=largest.to_control_length(math.hypot(spread, grid_error, width / 2), at=location),
            width=largest.to_control_length(width, at=location),
            reason="its width does not go to zero with size",
            advice="check that later times, which can also sharpen it, change nothing",
        )
    reason = f"the bend near {critical:.4g} may or may not keep a width"
    return Finding(Verdict.CANNOT_TELL, reason=reason, advice="add a larger size, and seeds")
