"""Picking out of a Dataset of results the part that a question is about."""

import re
import warnings
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from cidflow.core.axes import STACK_DIMS, STANDARD_CONTROLS, STOPPED_COORDINATE
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.sweep.measurements import FILM_RATES

FLAT_SPAN = 10
"""A run that was stopped early had been flat since this fraction of its last time."""

Labelled = TypeVar("Labelled", xr.Dataset, xr.DataArray)


FROM_SIZE = ("sites", "bins", "quantization")
"""What is said of a model, and follows from its size."""


def control_name(data: xr.Dataset | xr.DataArray) -> str:
    """The name of the control axis: the one that is marked so, or else the one that is left."""
    if marked := marked_controls(data):
        return marked[0]
    models = data["model"].dims if "model" in data.coords else ()
    own = [str(name) for name, c in data.coords.items() if not set(c.dims) & set(models)]
    usual = [name for name in STANDARD_CONTROLS if name in own]
    left = [name for name in own if name in data.dims and name not in (*STACK_DIMS, "side")]
    for names in ([name for name in usual if name in data.dims], left[: len(left) == 1], usual):
        if names:
            return names[0]
    raise InputError("expected results with a coordinate for the control, such as density")


def marked_controls(data: xr.Dataset | xr.DataArray) -> list[str]:
    return [str(name) for name, c in data.coords.items() if c.attrs.get("role") == "control"]


def output_name(name: str, data: xr.Dataset | xr.DataArray) -> str:
    """That of a variable in an answer, which gives way to a control of the same name."""
    return f"{name}_" if name == control_name(data) else name


def select_variable(results: xr.Dataset, variable: str, *, held: bool = True) -> xr.DataArray:
    """A variable over (model, control, time, seed), loaded, whatever has been selected away.

    If `held`, a run that was stopped early keeps its last value at later times.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"expected a Dataset of results, got {type(results).__name__}")
    if variable not in results.data_vars:
        raise InputError(unknown_name_message("variable", variable, map(str, results.data_vars)))
    values = results[variable]
    if "model" in values.coords and values["model"].dims not in ((), ("model",)):
        values = values.swap_dims({values["model"].dims[0]: "model"})
    dims = ("model", control_name(values), "time", "seed")
    if extra := set(values.dims) - set(dims):
        raise InputError(
            f"{variable} has the extra dimension {extra.pop()}; select one value of it"
        )
    if not values.size:
        raise InputError(f"the selection is empty: it has the sizes {dict(values.sizes)}")
    values = values.expand_dims([dim for dim in dims if dim not in values.dims])
    if "time" not in values.coords:  # as after an average over time
        values = values.assign_coords(time=np.arange(values.sizes["time"], dtype=float))
    if "model" not in values.coords:
        values = values.assign_coords(model=[""])
    values = values.transpose(*dims).compute().sortby(list(dims[1:3]))
    if (name := stops_in(values)) is None:
        return values
    return (_held(values, values[name]) if held else values).drop_vars(name)


def extra_cid_variables(results: xr.Dataset) -> dict[str, dict[str, Any]]:
    """The keys of each CID that was measured beside the usual one."""
    judgements = {f"{name}_{part}" for name in results for part in ("error", "reliable")}
    return {
        str(name): {
            key: bool(value) if key == "given_occupancy" else value
            for key, value in values.attrs.items()
            if key not in ("long_name", "units")
        }
        for name, values in results.items()
        if "estimator" in values.attrs and name not in {*judgements, *FILM_RATES} and values.count()
    }


def stops_in(data: xr.Dataset | xr.DataArray) -> str | None:
    return next(
        (str(n) for n, c in data.coords.items() if c.attrs.get("role") == STOPPED_COORDINATE), None
    )


def stop_times(results: xr.Dataset) -> np.ndarray:
    """Of the runs that were stopped before the last of these times."""
    stops = results[name].values.ravel() if (name := stops_in(results)) else np.empty(0)
    return stops[stops < results["time"].values.max()]


def _held(values: xr.DataArray, stopped: xr.DataArray) -> xr.DataArray:
    """Only up to the last time that some run of the model has really reached."""
    data, times = values.values, values["time"].values[:, None]
    stops = stopped.variable.set_dims(values.sizes).transpose(*values.dims).values[:, :, :1]
    later = (times > stops) & np.isfinite(data).any(axis=(1, 3), keepdims=True)
    index = np.maximum((times <= stops).sum(axis=2, keepdims=True) - 1, 0)
    known = (times[index, 0] <= stops) & (times[index, 0] >= stops / FLAT_SPAN)
    if (later & ~known).any():
        warnings.warn(
            "some runs were stopped before the selected times, and are left out; select a range "
            "such as time=slice(None, t), or select from analysis.hold_last(results)",
            stacklevel=4,
        )
    return values.copy(data=np.where(later & known, np.take_along_axis(data, index, 2), data))


def hold_last(results: xr.Dataset) -> xr.Dataset:
    """The results, with each run that was stopped early keeping its last values at later times.

    Those are the times that some run of its model has reached. The analysis and the plots do this
    for themselves. ``done`` still marks what was computed.
    """
    if not isinstance(results, xr.Dataset):
        raise InputError(f"expected a Dataset of results, got {type(results).__name__}")
    if (name := stops_in(results)) is None:
        return results
    times = results["time"]
    stops, held = results[name].compute(), {}
    for key, values in results.compute().data_vars.items():
        if values.dtype.kind == "f" and "time" in values.dims:
            reached = values.notnull().any([d for d in values.dims if d not in ("model", "time")])
            last = values.where(times == stops).max("time")
            held[key] = values.where(~((times > stops) & reached), last)
    return results.assign(held).drop_vars(name)


def each_model(values: xr.DataArray) -> Iterator[xr.DataArray]:
    """Each model's values over (control, time, seed), without the slices that are all NaN."""
    for row in range(values.sizes["model"]):
        one = values.isel(model=row)
        for dim in one.dims:
            one = one.dropna(dim, how="all")
        yield one


def select_model(
    results: xr.Dataset, model: str | None, variable: str, *, held: bool = True
) -> xr.DataArray:
    """What `each_model` gives for the model with this label, or for the only one."""
    return next(each_model(pick_model(select_variable(results, variable, held=held), model)))


def pick_model(data: Labelled, model: str | None) -> Labelled:
    """Select one model, keeping the dimension."""
    if not isinstance(data, xr.Dataset | xr.DataArray):
        raise InputError(f"expected an answer of the analysis, got {type(data).__name__}")
    if "model" not in data.dims:
        data = data.expand_dims("model")
    labels = [str(label) for label in data["model"].values]
    if model is None and len(labels) > 1:
        raise InputError(f"say which model: one of {', '.join(labels)}")
    if model is not None and model not in labels:
        raise InputError(unknown_name_message("model", model, labels))
    if labels.count(str(model)) > 1:
        raise InputError(
            f'{labels.count(str(model))} models have the label "{model}"; give them different ones '
            "with assign_coords(model=[...]), or select one with isel"
        )
    return data.isel(model=[0 if model is None else labels.index(model)])


def by_model(values: xr.DataArray, function: Callable[[xr.DataArray], xr.Dataset]) -> xr.Dataset:
    """Apply `function` to each model's values, and stack the answers along ``model``."""
    answers = [function(one) for one in each_model(values)]
    stacked = xr.concat(
        answers, "model", data_vars="all", coords="minimal", compat="override", join="outer"
    )
    return with_parameters(stacked, values)


def with_parameters(answer: xr.Dataset, values: xr.DataArray) -> xr.Dataset:
    """Label the models as `values` does, but for parameters whose names the answer uses."""
    labels = values["model"].coords
    return answer.assign_coords(
        {k: c.variable for k, c in labels.items() if k == "model" or k not in answer}
    )


def late_time_mean(values: xr.DataArray, since: float | None = None) -> xr.DataArray:
    """One model's values at its last time, or each run's mean over the times from `since` on.

    The last time is the latest that most values of the control have. A run that has not reached it
    is NaN: its earlier values are of another state.
    """
    if not values.sizes["time"]:
        return values.sum("time")
    reached = values.notnull().any("seed").sum(control_name(values)).values
    values = values.isel(time=slice(np.flatnonzero(2 * reached > reached.max())[-1] + 1))
    last = values.isel(time=-1, drop=True)
    if since is None:
        return last
    if since > values["time"][-1]:
        return last * np.nan
    return values.sel(time=slice(since, None)).mean("time", keep_attrs=True).where(last.notnull())


def mean_and_spread(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean and standard deviation over the seeds that are done; the latter NaN for one."""
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        return values.mean("seed", keep_attrs=True), values.std("seed", ddof=1)


def mean_and_error(values: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    """The mean over the seeds that are done, and its standard error."""
    mean, spread = mean_and_spread(values)
    return mean, spread / np.sqrt(values.count("seed").clip(1))


def describe(dataset: xr.Dataset, **long_names: str) -> xr.Dataset:
    for name, long_name in long_names.items():
        dataset[name].attrs["long_name"] = long_name
    return dataset


def size_families(values: xr.DataArray, size: str = "size") -> dict[str, list[int]]:
    """The rows of each set of models that differ only in `size`, under their common label."""
    follow = ("model", size, *FROM_SIZE)
    others = [
        c.values for name, c in values["model"].coords.items() if name not in follow and c.ndim
    ]
    groups: dict[str, list[int]] = {}
    for row in range(values.sizes["model"]):
        groups.setdefault(str([column[row] for column in others]), []).append(row)
    families: dict[str, list[int]] = {}
    for rows in groups.values():
        for label in values["model"].values[rows]:  # Two of one label would be taken for one.
            pick_model(values.isel(model=rows), str(label))
        first = str(values["model"].values[rows[0]])
        label = re.sub(rf"-{re.escape(size)}-\d+(\.\d+)?", "", first)
        families[first if label in families else label] = rows
    return families
