"""Whether one bend, seen at several sizes L, sharpens without end, and where it ends up.

All sizes are fitted at once, by one form of `shapes`, each with its own background and amplitudes.
So a bias of CID that changes with size does no harm as long as it is smooth. The width is
√(w∞² + w²), where w falls as a power of L, and the place is off its limit by a multiple of w.

A transition followed over system sizes.
"""

import itertools
import math
from collections.abc import Sequence

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    control_name,
    describe,
    each_model,
    late_time_mean,
    select_variable,
    size_families,
)
from cidflow.analysis.transition.bend_models import FORMS, columns_of
from cidflow.analysis.transition.detect import (
    MIN_POINTS,
    RESOLVED,
    STRETCHES,
    Finding,
    ScaledCurve,
    find_bends,
)
from cidflow.analysis.transition.evidence import log_sum
from cidflow.analysis.transition.locate import minimum_noise, transitions
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array

_POWERS = (0.7, 1.0, 1.4, 2.0)
_SHIFTS = np.linspace(-2, 2, 9)  # in widths, with a standard normal prior
_WIDTHS, _PLACES, _BEST_FORMS = 12, 49, 12
_EVIDENT, _SHARP, _BLUNT = 3.0, -1.0, -4.0  # natural logs of odds


def find_limit(curves: Sequence[ScaledCurve], sizes: Array, place: float, reach: float) -> Finding:
    """Of the bend within `reach` of `place`, both on the scaled axis of the last, largest size."""
    last = curves[-1]
    spacing = last.spacing(place)
    widths = np.append(0, np.geomspace(RESOLVED * spacing / 1.5, max(0.3, spacing), _WIDTHS))
    places = place + reach * (np.linspace(-1, 1, _PLACES) + 0.007)
    gains = np.array([_gains(data, last, places, widths) for data in curves])
    forms = np.argsort(-log_sum(gains, (2, 3)).sum(axis=0))[:_BEST_FORMS]

    # The axes are the form, the limiting width, the finite size's width, and the limiting place.
    logs, steps = [], np.arange(_PLACES)
    for power, shift in itertools.product(_POWERS, _SHIFTS):
        total = np.full((len(forms), len(widths), len(widths), _PLACES), -(shift**2) / 2)
        for size, own in zip(sizes, gains[:, forms], strict=True):
            finite = widths * (size / sizes[0]) ** -power
            width = abs(np.hypot(widths[:, None], finite)[..., None] - widths).argmin(axis=-1)
            moved = np.rint(steps + shift * finite[:, None] / (places[1] - places[0])).astype(int)
            inside = (moved >= 0) & (moved < _PLACES)
            total += np.where(inside, own[:, width[..., None], moved.clip(0, _PLACES - 1)], 0)
        logs.append(total)
    joint = log_sum(np.array(logs), (0, 3))
    evidence = log_sum(joint) - np.log(np.size(logs) * len(FORMS) / len(forms) / 2 / reach)
    if evidence < _EVIDENT:
        advice = "if you expect one, add seeds and a larger size"
        return Finding("none found", reason="no bend stands out at these sizes", advice=advice)

    narrow = np.outer(STRETCHES[forms], widths) < RESOLVED * spacing
    by_width = log_sum(joint, 2)
    lead = (
        log_sum(by_width[narrow])
        - log_sum(by_width[~narrow])
        + np.log((~narrow).sum() / narrow.sum())
    )
    shares = np.exp(joint - log_sum(joint))
    along = (shares * narrow[..., None] if lead > _SHARP else shares).sum(axis=(0, 1))
    centre = along @ places / along.sum()
    spread = np.sqrt(along @ (places - centre) ** 2 / along.sum())
    width = shares.sum(axis=(0, 2)) @ widths
    where = last.unscaled(centre)
    if lead > _SHARP:
        return Finding("transition", where, last.length(centre, np.hypot(spread, spacing / 4)), 0.0)
    error = last.length(centre, math.hypot(spread, spacing / 4, width / 2))
    if lead < _BLUNT:
        reason = "its width does not go to zero with size"
        advice = "check that later times, which can also sharpen it, change nothing"
        return Finding(
            "crossover", where, error, last.length(centre, width), reason=reason, advice=advice
        )
    reason = f"the bend near {where:.4g} may or may not keep a width"
    return Finding("cannot tell", reason=reason, advice="add a larger size, and seeds")


def _gains(data: ScaledCurve, last: ScaledCurve, places: Array, widths: Array) -> Array:
    """The log odds of each form, width and place in one size's curve, with its other bends held."""
    t = last.scaled(data.x)
    others = [
        bend
        for bend, _ in find_bends(data)
        if abs(np.interp(bend.place, data.t, t) - places.mean())
        > np.ptp(places) / 2 + 2 * bend.width
    ]
    columns = columns_of(FORMS, t - places[:, None], widths[:, None, None])
    return data.curve(others).gains(columns)


LEAST_SIZES = 3


def scaling(
    results: xr.Dataset, variable: str = "cid", *, since: float | None = None, size: str = "size"
) -> xr.Dataset:
    """Tell a bend that sharpens with size from one that does not, and find where it ends up.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them. Models that differ only in their size are a family,
        which needs three sizes. Each should have settled in time.
    variable, since
        As for `transitions`.
    size
        The parameter that is the system's linear size.

    Returns
    -------
    A Dataset over ``model``, with a model for each family, about the sharpest bend of its largest
    size.

    ``verdict``
        "transition" if its width falls below the grid's spacing as the size grows, and "crossover"
        if it keeps a width. Otherwise "none found" or "cannot tell". ``reason`` explains, and
        ``advice`` says what to run.
    ``critical``, ``critical_error``, ``width``
        At infinite size.

    Over the sizes too, it has ``bend``, ``bend_error`` and ``bend_width``, which are what
    `transitions` gives for each size alone. There is no exponent: the widths of CID's bends do not
    measure ν well enough.
    """
    values = select_variable(results, variable)
    names = [str(name) for name, c in values.coords.items() if c.dims == ("model",)]
    if size not in names or values[size].dtype.kind not in "iuf":
        raise InputError(
            f"scaling needs models of several sizes: {unknown_name_message('size', size, names)}"
        )
    values = values.isel(model=np.flatnonzero(values[size].notnull()))
    rows = {
        label: _family(values.isel(model=members).sortby(size), size, since)
        for label, members in size_families(values, size).items()
    }
    limits = xr.concat(list(rows.values()), "model", data_vars="all", join="outer")
    control = control_name(values)
    limits = limits.assign_coords(model=list(rows)).assign_attrs(variable=variable, size=size)
    return describe(limits, critical=f"critical {control}", bend=control, critical_error="error")


def _family(values: xr.DataArray, size: str, since: float | None) -> xr.Dataset:
    sizes = np.unique(values[size].values)
    if len(sizes) < values.sizes["model"]:
        twins = ", ".join(map(str, values["model"].values))
        raise InputError(f"two of {twins} have the same {size}; choose among them first")
    alone = transitions(values.to_dataset(), str(values.name), since=since)
    curves = {}
    for own, one in zip(sizes, each_model(values), strict=True):
        samples = late_time_mean(one, since).dropna(control_name(one), how="all")
        if len(samples) >= MIN_POINTS:
            curves[own] = ScaledCurve(
                samples[control_name(one)].values, samples.values, minimum_noise(one)
            )
    limit = _limit(curves)
    texts = {
        name: ((), np.array(getattr(limit, name), object))
        for name in ("verdict", "reason", "advice")
    }
    width = "width_" if "width_" in alone else "width"
    each = {"bend": "critical", "bend_error": "critical_error", "bend_width": width}
    return xr.Dataset(
        {
            "critical": limit.location,
            "critical_error": limit.error,
            width: limit.width,
            **texts,
            **{name: (size, alone[key].values) for name, key in each.items()},
        },
        {size: sizes},
    )


def _limit(curves: dict[float, ScaledCurve]) -> Finding:
    if len(curves) < LEAST_SIZES:
        reason = f"{len(curves)} sizes have {MIN_POINTS} points, and it takes {LEAST_SIZES}"
        return Finding("cannot tell", reason=reason, advice="add sizes, each twice the last")
    last = list(curves.values())[-1]
    inside = [bend for bend, _ in find_bends(last) if last.t[1] < bend.place < last.t[-2]]
    place, reach = 0.5, 0.45
    if inside:
        place = inside[0].place
        reach = max(4 * last.spacing(place), inside[0].reach, 1.5 * inside[0].width)
    return find_limit(list(curves.values()), np.array(list(curves)), place, reach)
