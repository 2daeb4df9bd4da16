"""Selection and reduction of a Dataset of results, shared by the analyses and the plots.

Users may select, average or rename a sweep's results before they pass them on. `select_variable`
restores the standard layout (model, control, time, seed), which the other functions here expect.
They split the values by model, reduce them over time and seeds, and label the output.
"""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from cidflow.core.axes import STACK_DIMS, STANDARD_CONTROLS, STOPPED_COORDINATE
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.sweep.measurements import FILM_RATES

FLAT_SPAN = 10
"""A ratio of times: a run that was stopped early at time t was flat from t / FLAT_SPAN to t."""

SIZE_DERIVED_COORDINATES = ("sites", "bins", "quantization")
"""The coordinates of a model that follow from its size, and so are not independent parameters."""

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


# Names of coordinates and variables


def control_name(data: xr.Dataset | xr.DataArray) -> str:
    """Return the name of the control coordinate.

    In order of preference, this is: a coordinate that is marked as the control; a standard control
    (density or temperature) that is a dimension; the only dimension that has no other meaning; or
    a standard control that has been selected down to a scalar.
    """
    if marked := marked_controls(data):
        return marked[0]

    # A model's parameter may be called "density" too, so ignore the coordinates along the models.
    model_dims = set(data["model"].dims) if "model" in data.coords else set()
    candidates = [
        str(name) for name, coord in data.coords.items() if model_dims.isdisjoint(coord.dims)
    ]
    standard = [name for name in STANDARD_CONTROLS if name in candidates]
    for name in standard:
        if name in data.dims:
            return name
    other_dims = [
        name for name in candidates if name in data.dims and name not in (*STACK_DIMS, "side")
    ]
    if len(other_dims) == 1:
        return other_dims[0]
    if standard:
        return standard[0]
    raise InputError("expected results with a coordinate for the control, such as density")


def marked_controls(data: xr.Dataset | xr.DataArray) -> list[str]:
    """Return the names of the coordinates whose ``role`` attribute marks them as a control."""
    return [
        str(name) for name, coord in data.coords.items() if coord.attrs.get("role") == "control"
    ]


def output_name(name: str, data: xr.Dataset | xr.DataArray) -> str:
    """Return the name for an output variable, with "_" appended if the control has that name."""
    return f"{name}_" if name == control_name(data) else name


def extra_cid_variables(results: xr.Dataset) -> dict[str, dict[str, Any]]:
    """Return the settings of each additional CID measurement that has values, by variable name.

    The settings are the keys that define the measurement in a sweep file, such as ``estimator``.
    """
    companions = {f"{name}_{suffix}" for name in results for suffix in ("error", "reliable")}
    excluded = companions.union(FILM_RATES)
    measurements = {}
    for name, values in results.items():
        if "estimator" not in values.attrs or name in excluded or not values.count():
            continue
        settings = {
            key: value for key, value in values.attrs.items() if key not in ("long_name", "units")
        }
        if "given_occupancy" in settings:
            settings["given_occupancy"] = bool(settings["given_occupancy"])
        measurements[str(name)] = settings
    return measurements


# Selection of variables and models


def select_variable(results: xr.Dataset, variable: str, *, held: bool = True) -> xr.DataArray:
    """Load one variable, over (model, control, time, seed) and sorted by control and time.

    A dimension that the user has selected or averaged away is restored with length 1. If `held` is
    true, a run that was stopped early keeps its last value at later times.
    """
    _check_is_dataset(results)
    if variable not in results.data_vars:
        raise InputError(unknown_name_message("variable", variable, map(str, results.data_vars)))
    values = results[variable]
    if "model" in values.coords and values["model"].dims not in ((), ("model",)):
        values = values.swap_dims({values["model"].dims[0]: "model"})
    control = control_name(values)
    dims = ("model", control, "time", "seed")
    if extra_dims := set(values.dims) - set(dims):
        raise InputError(
            f"{variable} has the extra dimension {extra_dims.pop()}; select one value of it"
        )
    if not values.size:
        raise InputError(f"the selection is empty: it has the sizes {dict(values.sizes)}")

    values = values.expand_dims([dim for dim in dims if dim not in values.dims])
    if "time" not in values.coords:  # An average over time drops the coordinate.
        values = values.assign_coords(time=np.arange(values.sizes["time"], dtype=float))
    if "model" not in values.coords:
        values = values.assign_coords(model=[""])
    values = values.transpose(*dims).compute().sortby([control, "time"])

    stop_coordinate = stop_coordinate_name(values)
    if stop_coordinate is None:
        return values
    if held:
        values = _hold_last_values(values, values[stop_coordinate])
    return values.drop_vars(stop_coordinate)


def _check_is_dataset(results: object) -> None:
    if not isinstance(results, xr.Dataset):
        raise InputError(f"expected a Dataset of results, got {type(results).__name__}")


def select_model(
    results: xr.Dataset, model: str | None, variable: str, *, held: bool = True
) -> xr.DataArray:
    """Load one model's values of a variable, over (control, time, seed).

    `model` is a label, or None if there is only one model. Control values, times and seeds that
    have no data are dropped. `held` is as for `select_variable`.
    """
    values = select_variable(results, variable, held=held)
    return next(each_model(pick_model(values, model)))


def pick_model(data: Labelled, model: str | None) -> Labelled:
    """Select a model by label, or the only model if `model` is None, and keep its dimension."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"expected an answer of the analysis, got {type(data).__name__}")
    if "model" not in data.dims:
        data = data.expand_dims("model")
    labels = [str(label) for label in data["model"].values]
    if model is None:
        if len(labels) > 1:
            raise InputError(f"say which model: one of {', '.join(labels)}")
        return data.isel(model=[0])
    if model not in labels:
        raise InputError(unknown_name_message("model", model, labels))
    if labels.count(model) > 1:
        raise InputError(
            f'{labels.count(model)} models have the label "{model}"; give them different ones '
            "with assign_coords(model=[...]), or select one with isel"
        )
    return data.isel(model=[labels.index(model)])


def each_model(values: xr.DataArray) -> Iterator[xr.DataArray]:
    """Yield each model's values over (control, time, seed).

    Control values, times and seeds at which the model has only NaN are dropped.
    """
    for row in range(values.sizes["model"]):
        model_values = values.isel(model=row)
        for dim in model_values.dims:
            model_values = model_values.dropna(dim, how="all")
        yield model_values


def size_families(values: xr.DataArray, size: str = "size") -> dict[str, list[int]]:
    """Group the models that differ only in the parameter named by `size`.

    Returns the indices along ``model`` of each family. The key is the label of the family's first
    member, without its size unless another family already has that key.
    """
    size_dependent = ("model", size, *SIZE_DERIVED_COORDINATES)
    other_parameters = [
        coord.values
        for name, coord in values["model"].coords.items()
        if name not in size_dependent and coord.ndim
    ]
    rows_by_parameters: dict[str, list[int]] = {}
    for row in range(values.sizes["model"]):
        key = str([parameter[row] for parameter in other_parameters])
        rows_by_parameters.setdefault(key, []).append(row)

    families: dict[str, list[int]] = {}
    for rows in rows_by_parameters.values():
        labels = [str(label) for label in values["model"].values[rows]]
        for label in labels:
            pick_model(values.isel(model=rows), label)  # Raises if two members share the label.
        family_label = re.sub(rf"-{re.escape(size)}-\d+(\.\d+)?", "", labels[0])
        if family_label in families:
            family_label = labels[0]
        families[family_label] = rows
    return families


# Runs that were stopped early


def stop_coordinate_name(data: xr.Dataset | xr.DataArray) -> str | None:
    """Return the name of the coordinate that holds the runs' early stop times, or None."""
    for name, coord in data.coords.items():
        if coord.attrs.get("role") == STOPPED_COORDINATE:
            return str(name)
    return None


def stop_times(results: xr.Dataset) -> Array:
    """Return the stop time of each run that was stopped before the last time in `results`."""
    stop_coordinate = stop_coordinate_name(results)
    stops = results[stop_coordinate].values.ravel() if stop_coordinate else np.empty(0)
    return stops[stops < results["time"].values.max()]


def hold_last(results: xr.Dataset) -> xr.Dataset:
    """Extend each run that was stopped early by repeating its last values.

    A sweep with ``until="settled"`` stops each run once its values no longer change, which leaves
    NaN at the later times. This function fills those times, as far as some run of the same model
    has reached. The analysis and the plots do this themselves, so you need it only for your own
    calculations, or before you select a single late time.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`.

    Returns
    -------
    xarray.Dataset
        The filled results, without the coordinate ``stopped``. ``done`` still marks only the points
        that were computed. Results that have no such coordinate are returned unchanged.

    Raises
    ------
    InputError
        If `results` is not a Dataset.

    Examples
    --------
    The run at density 0.2 was stopped at time 10:

    >>> import numpy as np
    >>> import xarray as xr
    >>> results = xr.Dataset(
    ...     {"cid": (("density", "time"), [[0.5, 0.4, np.nan], [0.9, 0.8, 0.7]])},
    ...     {"density": [0.2, 0.6], "time": [1, 10, 100]},
    ... ).assign_coords(stopped=("density", [10, np.nan], {"role": "stopped"}))
    >>> hold_last(results).cid.values
    array([[0.5, 0.4, 0.4],
           [0.9, 0.8, 0.7]])
    """
    _check_is_dataset(results)
    stop_coordinate = stop_coordinate_name(results)
    if stop_coordinate is None:
        return results
    times = results["time"]
    stops = results[stop_coordinate].compute()
    filled = {}
    for name, values in results.compute().data_vars.items():
        if values.dtype.kind == "f" and "time" in values.dims:
            run_dims = [dim for dim in values.dims if dim not in ("model", "time")]
            reached = values.notnull().any(run_dims)
            last_value = values.where(times == stops).max("time")
            filled[name] = values.where(~((times > stops) & reached), last_value)
    return results.assign(filled).drop_vars(stop_coordinate)


def _hold_last_values(values: xr.DataArray, stopped: xr.DataArray) -> xr.DataArray:
    """Fill the times after each run's stop time, as far as some run of the model has reached.

    `values` is over (model, control, time, seed). The user's selection may omit the stop time
    itself, so the last selected time before it is used, provided that the run was already flat by
    then. Otherwise the run is left unfilled, with a warning.
    """
    data = values.values
    times = values["time"].values[:, None]
    stops = stopped.variable.set_dims(values.sizes).transpose(*values.dims).values[:, :, :1]
    reached = np.isfinite(data).any(axis=(1, 3), keepdims=True)
    needs_filling = (times > stops) & reached

    last_index = np.maximum((times <= stops).sum(axis=2, keepdims=True) - 1, 0)
    last_time = times[last_index, 0]
    was_flat = (last_time <= stops) & (last_time >= stops / FLAT_SPAN)
    if (needs_filling & ~was_flat).any():
        warnings.warn(
            "some runs were stopped before the selected times, and are left out; select a range "
            "such as time=slice(None, t), or select from analysis.hold_last(results)",
            stacklevel=4,
        )
    last_value = np.take_along_axis(data, last_index, axis=2)
    return values.copy(data=np.where(needs_filling & was_flat, last_value, data))


# Reductions over time and seeds


def late_time_mean(values: xr.DataArray, since: float | None = None) -> xr.DataArray:
    """Return one model's values at its last time, or each run's mean from time `since` onwards.

    The last time is the latest at which more than half as many control values have data as at the
    best-covered time. A run that has not reached it gives NaN, because its earlier values describe
    a different state.
    """
    if not values.sizes["time"]:
        return values.sum("time")  # There is no data, so this only removes the dimension.
    controls_reached = values.notnull().any("seed").sum(control_name(values)).values
    last_index = np.flatnonzero(2 * controls_reached > controls_reached.max())[-1]
    values = values.isel(time=slice(last_index + 1))
    last = values.isel(time=-1, drop=True)
    if since is None:
        return last
    if since > values["time"][-1]:
        return last * np.nan
    return values.sel(time=slice(since, None)).mean("time", keep_attrs=True).where(last.notnull())


def mean_and_spread(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean and the standard deviation over the seeds that have a value.

    The standard deviation is NaN where there is only one such seed.
    """
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return values.mean("seed", keep_attrs=True), values.std("seed", ddof=1)


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """Return the mean over the seeds that have a value, and its standard error."""
    mean, spread = mean_and_spread(values)
    return mean, spread / np.sqrt(values.count("seed").clip(1))


# Assembly of the output


def by_model(values: xr.DataArray, function: Callable[[xr.DataArray], xr.Dataset]) -> xr.Dataset:
    """Apply `function` to each model's values, and concatenate the outputs along ``model``."""
    outputs = [function(model_values) for model_values in each_model(values)]
    combined = xr.concat(
        outputs, "model", data_vars="all", coords="minimal", compat="override", join="outer"
    )
    return with_parameters(combined, values)


def with_parameters(output: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    """Attach the labels and parameters of the models in `values` to `output`, as coordinates.

    A parameter is left out if `output` already has a variable of the same name.
    """
    coords = {
        name: coord.variable
        for name, coord in values["model"].coords.items()
        if name == "model" or name not in output
    }
    return output.assign_coords(coords)


def set_long_names(dataset: xr.Dataset, **long_names: str) -> xr.Dataset:
    """Set the ``long_name`` attribute of the named variables in place, and return the Dataset."""
    for name, long_name in long_names.items():
        dataset[name].attrs["long_name"] = long_name
    return dataset
