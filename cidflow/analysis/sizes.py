"""A transition followed over system sizes."""

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    control_of,
    describe,
    each_model,
    late,
    size_families,
    variable_of,
)
from cidflow.analysis.sharpening import find_limit
from cidflow.analysis.singularities import LEAST_POINTS, Data, Finding, find_bends
from cidflow.analysis.transition import least_noise, transitions
from cidflow.core.errors import InputError, unknown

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
    values = variable_of(results, variable)
    names = [str(name) for name, c in values.coords.items() if c.dims == ("model",)]
    if size not in names or values[size].dtype.kind not in "iuf":
        raise InputError(f"scaling needs models of several sizes: {unknown('size', size, names)}")
    values = values.isel(model=np.flatnonzero(values[size].notnull()))
    rows = {
        label: _family(values.isel(model=members).sortby(size), size, since)
        for label, members in size_families(values, size).items()
    }
    limits = xr.concat(list(rows.values()), "model", data_vars="all", join="outer")
    control = control_of(values)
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
        samples = late(one, since).dropna(control_of(one), how="all")
        if len(samples) >= LEAST_POINTS:
            curves[own] = Data(samples[control_of(one)].values, samples.values, least_noise(one))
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


def _limit(curves: dict[float, Data]) -> Finding:
    if len(curves) < LEAST_SIZES:
        reason = f"{len(curves)} sizes have {LEAST_POINTS} points, and it takes {LEAST_SIZES}"
        return Finding("cannot tell", reason=reason, advice="add sizes, each twice the last")
    last = list(curves.values())[-1]
    inside = [bend for bend, _ in find_bends(last) if last.t[1] < bend.place < last.t[-2]]
    place, reach = 0.5, 0.45
    if inside:
        place = inside[0].place
        reach = max(4 * last.spacing(place), inside[0].reach, 1.5 * inside[0].width)
    return find_limit(list(curves.values()), np.array(list(curves)), place, reach)
