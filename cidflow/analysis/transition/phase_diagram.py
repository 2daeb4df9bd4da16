"""A transition followed over a second parameter."""

import numpy as np
import xarray as xr

from cidflow.analysis.selection import (
    by_model,
    control_name,
    late_time_mean,
    mean_and_error,
    select_variable,
)
from cidflow.analysis.transition.locate import transitions
from cidflow.core.errors import InputError, unknown_name_message

_NO_PARAMETERS = ("model", "kind", "sites", "quantization")


def phase_diagram(
    results: xr.Dataset, parameter: str, variable: str = "cid", *, since: float | None = None
) -> xr.Dataset:
    """CID over the control and a parameter of the models, and the boundary between the phases.

    Parameters
    ----------
    results
        As `cidflow.open_results` gives them, with one model for each value of `parameter`. Models
        that do not have it are left out.
    parameter
        Its name, such as ``"v0"``.
    variable, since
        As for `transitions`.

    Returns
    -------
    A Dataset. Over `parameter` and the control, it has the late mean of `variable` under that
    name, and its standard error from the seeds as ``error``. Over `parameter`, it has all that
    `transitions` gives; ``critical`` and ``critical_error`` are the boundary, and are NaN where no
    bend is found. See ``verdict`` for whether it is sharp or rounded.
    """
    values = _models_along(select_variable(results, variable), parameter)
    control = control_name(values)

    def means(one: xr.DataArray) -> xr.Dataset:
        mean, error = mean_and_error(late_time_mean(one, since).reset_coords(drop=True))
        return xr.Dataset({variable: mean, "error": error.drop_attrs(deep=False)})

    surface = by_model(values, means)
    boundary = transitions(values.to_dataset(), variable, since=since)
    diagram = surface.assign(boundary.data_vars).swap_dims(model=parameter)
    diagram[variable].attrs, diagram[control].attrs = values.attrs, values[control].attrs
    diagram["error"].attrs = {"long_name": "standard error"}
    return diagram.transpose(parameter, control).assign_attrs(
        variable=variable, parameter=parameter
    )


def _models_along(values: xr.DataArray, parameter: str) -> xr.DataArray:
    """The models that have the parameter, in the order of its values."""
    values = values.assign_coords(  # Selecting one model leaves its parameters without a dimension.
        {name: c.expand_dims("model").variable for name, c in values.coords.items() if not c.ndim}
        if values.sizes["model"] == 1
        else {}
    )
    coordinates = {str(name): c for name, c in values.coords.items() if c.dims == ("model",)}
    names = [name for name in coordinates if name not in _NO_PARAMETERS]
    if parameter == control_name(values):
        raise InputError(f"{parameter} is the control; name the second parameter")
    if parameter not in names:
        raise InputError(unknown_name_message("parameter", parameter, names))
    if coordinates[parameter].dtype.kind not in "iuf":
        raise InputError(f"{parameter} is not a number; plots.compare draws such models together")
    values = values.isel(model=np.flatnonzero(coordinates[parameter].notnull())).sortby(parameter)
    if not values.count():
        raise InputError(f"no model with {parameter} has a value of {values.name} yet")
    differing = [
        name
        for name in ("kind", *names)
        if name != parameter
        and name in values.coords
        and len(set(map(str, values[name].values))) > 1
    ]
    along = values[parameter].values
    if "kind" in differing or (np.diff(along) == 0).any():
        also = f"they differ in {', '.join(differing)} too" if differing else "some share a value"
        raise InputError(
            f"expected one model for each {parameter}, but {also}; choose some first, with "
            "--model or results.sel(model=[...])"
        )
    return values
