"""The public function `phase_diagram`, which follows a transition over a second parameter."""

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

# These coordinates describe a model, but are not among its parameters.
_NON_PARAMETERS = ("model", "kind", "sites", "quantization")


def phase_diagram(
    results: xr.Dataset, parameter: str, variable: str = "cid", *, since: float | None = None
) -> xr.Dataset:
    """Tabulate CID over the control and a model parameter, and locate the phase boundary.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`, with one model for each value of `parameter`. Models
        that lack the parameter are left out.
    parameter : str
        The name of a numeric parameter of the models, such as ``"v0"``.
    variable : str, default "cid"
        The name of the variable to analyse.
    since : float, optional
        Average each run over the times from this one on, in the model's unit of time. By default,
        only the last time is used.

    Returns
    -------
    xarray.Dataset
        Over `parameter` and the control, it holds the mean of `variable` over the seeds, under the
        same name, and its standard error as ``error``. Over `parameter` alone, it holds every
        variable of `transitions`. The boundary is ``critical`` ± ``critical_error``, which is NaN
        where no bend is found, and ``verdict`` says whether it is sharp or rounded.

    Raises
    ------
    InputError
        If `parameter` is unknown, is not numeric or is the control; if the models are of different
        kinds, or two share a value of `parameter`; or if none of them has a result yet.

    See Also
    --------
    transitions : Locate the transitions of each model.
    cidflow.plots.phase_diagram : Draw the result.

    Examples
    --------
    Two models, each with a cusp at a density equal to its parameter ``field``:

    >>> import numpy as np
    >>> import xarray as xr
    >>> from cidflow import analysis
    >>> density, field = np.linspace(0, 1, 21), np.array([0.32, 0.62])
    >>> results = xr.Dataset(
    ...     {"cid": (("model", "density"), abs(density - field[:, None]))},
    ...     {"model": ["weak", "strong"], "field": ("model", field), "density": density},
    ... )
    >>> diagram = analysis.phase_diagram(results, "field")
    >>> diagram.cid.dims
    ('field', 'density')
    >>> diagram.critical.values.round(2).tolist()
    [0.32, 0.62]
    """
    values = _models_along(select_variable(results, variable), parameter)
    control = control_name(values)

    def average_seeds(model_values: xr.DataArray) -> xr.Dataset:
        mean, error = mean_and_error(late_time_mean(model_values, since).reset_coords(drop=True))
        return xr.Dataset({variable: mean, "error": error.drop_attrs(deep=False)})

    surface = by_model(values, average_seeds)
    boundary = transitions(values.to_dataset(), variable, since=since)
    diagram = surface.assign(boundary.data_vars).swap_dims(model=parameter)
    diagram[variable].attrs = values.attrs
    diagram[control].attrs = values[control].attrs
    diagram["error"].attrs = {"long_name": "standard error"}
    diagram = diagram.transpose(parameter, control)
    return diagram.assign_attrs(variable=variable, parameter=parameter)


def _models_along(values: xr.DataArray, parameter: str) -> xr.DataArray:
    """Select the models that have `parameter`, sorted by it, and check that they form a series."""
    if values.sizes["model"] == 1:
        # Selecting a single model turns its parameters into scalars, so restore their dimension.
        scalars = {name: coord for name, coord in values.coords.items() if not coord.ndim}
        values = values.assign_coords(
            {name: coord.expand_dims("model").variable for name, coord in scalars.items()}
        )
    parameters = [
        str(name)
        for name, coord in values.coords.items()
        if coord.dims == ("model",) and name not in _NON_PARAMETERS
    ]
    if parameter == control_name(values):
        raise InputError(f"{parameter} is the control; name the second parameter")
    if parameter not in parameters:
        raise InputError(unknown_name_message("parameter", parameter, parameters))
    if values[parameter].dtype.kind not in "iuf":
        raise InputError(f"{parameter} is not a number; plots.compare draws such models together")

    values = values.isel(model=np.flatnonzero(values[parameter].notnull())).sortby(parameter)
    if not values.count():
        raise InputError(f"no model with {parameter} has a value of {values.name} yet")
    _check_one_model_per_value(values, parameter, parameters)
    return values


def _check_one_model_per_value(values: xr.DataArray, parameter: str, parameters: list[str]) -> None:
    """Refuse models of different kinds, and models that share a value of the sorted `parameter`."""
    differing = [
        name
        for name in ("kind", *parameters)
        if name != parameter
        and name in values.coords
        and len(set(map(str, values[name].values))) > 1
    ]
    has_repeats = (np.diff(values[parameter].values) == 0).any()
    if "kind" in differing or has_repeats:
        cause = f"they differ in {', '.join(differing)} too" if differing else "some share a value"
        raise InputError(
            f"expected one model for each {parameter}, but {cause}; choose some first, with "
            "--model or results.sel(model=[...])"
        )
