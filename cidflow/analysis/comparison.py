"""Dynamics against a reference ensemble."""

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    control_of,
    describe,
    late,
    mean_and_error,
    one_model,
    output_name,
)
from cidflow.core.errors import InputError


def ordering_gap(
    results: xr.Dataset, model: str, reference: str, variable: str = "cid"
) -> xr.Dataset:
    """How much lower a model's CID ends up than a reference's, at the densities that both have.

    Returns a Dataset over ``density`` with ``gap``, which is positive where the model is the more
    ordered, and its standard error ``gap_error`` from the seeds. Each is taken at its last time.
    The gap means order only where both have the same symbols: not for Manna's active phase.
    """
    ours, theirs = (one_model(results, label, variable) for label in (model, reference))
    if "sites" in ours.coords and ours["sites"] != theirs["sites"]:
        raise InputError(
            f"{model} has {int(ours['sites']):,} sites and {reference} {int(theirs['sites']):,}; "
            "CID depends on size, so give them the same"
        )
    (mean, error), (base, base_error) = (
        mean_and_error(late(values).reset_coords(drop=True)) for values in (ours, theirs)
    )
    name, control = output_name("gap", ours), control_of(ours)
    gap = xr.Dataset({name: base - mean, "gap_error": np.sqrt(error**2 + base_error**2)})
    gap = gap.dropna(control, subset=[name]).assign_attrs(model=model, reference=reference)
    if not gap[name].size:
        raise InputError(f"{model} and {reference} have values at no {control} in common")
    return describe(
        gap, **{name: f"{variable} of {reference} less that of {model}"}, gap_error="error"
    )
