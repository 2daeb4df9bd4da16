"""Picking out of a Dataset of results the part that a question is about."""

import warnings

import xarray as xr

from cidflow._errors import InputError, unknown
from cidflow.models.base import CONTROLS


def control_of(data: xr.Dataset | xr.DataArray) -> str:
    """The name of the control axis."""
    for name in CONTROLS:
        if name in data.coords:
            return name
    raise InputError(f"expected results with a coordinate {' or '.join(CONTROLS)}")


def variable_of(results: xr.Dataset, variable: str) -> xr.DataArray:
    if not isinstance(results, xr.Dataset):
        raise InputError(f"expected a Dataset of results, got {type(results).__name__}")
    if variable not in results.data_vars:
        raise InputError(unknown("variable", variable, map(str, results.data_vars)))
    return results[variable]


def one_model(results: xr.Dataset, model: str | None, variable: str) -> xr.DataArray:
    """One model's values over (control, time, seed), loaded, without slices that are all NaN."""
    values = variable_of(results, variable)
    if "model" in values.coords:
        if "model" not in values.dims:
            values = values.expand_dims("model")
        labels = [str(label) for label in values["model"].values]
        if model is None and len(labels) > 1:
            raise InputError(f"say which model: one of {', '.join(labels)}")
        if model is not None and model not in labels:
            raise InputError(unknown("model", model, labels))
        values = values.sel(model=model or labels[0])
    dims = (control_of(values), "time", "seed")
    values = values.expand_dims([dim for dim in dims if dim not in values.dims])
    values = values.transpose(*dims).compute()
    for dim in dims:
        values = values.dropna(dim, how="all")
        values = values.sortby(dim) if dim in values.coords else values
    return values


def mean_and_spread(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean and standard deviation over the seeds that are done; the latter NaN for one."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return values.mean("seed", keep_attrs=True), values.std("seed", ddof=1)
