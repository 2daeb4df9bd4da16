"""All the conclusions about each model, as plain records."""

import math

import numpy as np
import xarray as xr

from cidflow.analysis.dynamics.relaxation import FARTHEST, critical_exponents, relaxation_times
from cidflow.analysis.selection import (
    control_name,
    late_time_mean,
    select_model,
    select_variable,
    size_families,
)
from cidflow.analysis.transition.locate import find_transitions, transitions
from cidflow.analysis.transition.scaling import LEAST_SIZES, scaling
from cidflow.analysis.wording import Record


def summarize(results: xr.Dataset, variable: str, since: float | None) -> list[Record]:
    """What is not known is None. The largest model of a family of sizes carries its `scaling`."""
    limits, reports = _limits(results, variable, since), []
    for label in results["model"].values:
        own = results.sel(model=[label])
        found = transitions(own, variable, since=since)
        every = [_plain(found)] * int(found["bends"].item())
        if len(every) > 1:
            table = transitions(own, variable, since=since, every=True)
            every = [_plain(table.sel(transition=i)) for i in table["transition"].values]
        sharpens = found["verdict"].item() == "found" or (
            found["verdict"].item() == "rounded"
            and find_transitions(select_model(own, None, variable), since)[0].still_sharpening
        )
        may_diverge = sharpens and found["order"].item() != "discontinuous"
        names = [name for name in (variable, "activity") if may_diverge and name in own]
        reports.append(
            {
                "model": label,
                **_plain(found),
                "transitions": [{k: v for k, v in one.items() if k != "bends"} for one in every],
                "exponents": {n: _exponents(own, n, found) for n in names if own[n].count()},
                "scaling": limits.get(label),
                "unreliable": _unreliable(own, variable, since),
            }
        )
    return reports


def _unreliable(results: xr.Dataset, variable: str, since: float | None) -> Record | None:
    """How many of the runs that a conclusion rests on have values that their method doubts."""
    if (name := f"{variable}_reliable") not in results:
        return None
    trust = late_time_mean(select_model(results, None, name), since)
    return {"runs": int((trust < 1).sum()), "of": int(trust.count())} if (trust < 1).any() else None


def _exponents(results: xr.Dataset, variable: str, found: xr.Dataset) -> dict[str, Record]:
    control, place = results[control_name(results)], found["critical"].item()
    near = abs(control - place) <= 1.001 * FARTHEST * abs(place)  # No other would be used.
    if control.ndim and near.any():
        results = results.isel({control.name: near.values})
    fits = critical_exponents(relaxation_times(results, variable), found)
    fits = fits.drop_vars(["critical", "prefactor"])
    return {str(side): _plain(fits.sel(side=side)) for side in fits["side"].values}


def _limits(results: xr.Dataset, variable: str, since: float | None) -> dict[str, Record]:
    values = select_variable(results, variable)
    if "size" not in values["model"].coords or values["size"].dtype.kind not in "iuf":
        return {}
    values, limits = values.isel(model=np.flatnonzero(values["size"].notnull())), {}
    for label, members in size_families(values).items():
        family = values.isel(model=members).sortby("size")
        if LEAST_SIZES <= len(members) == len(np.unique(family["size"])):
            limit = scaling(family.to_dataset(), variable, since=since).drop_dims("size")
            record = {"model": label, "sizes": family["size"].values.tolist(), **_plain(limit)}
            limits[family["model"].values[-1]] = record
    return limits


def _plain(record: xr.Dataset) -> Record:
    values = {str(name).rstrip("_"): variable.item() for name, variable in record.items()}
    unknown = [k for k, v in values.items() if isinstance(v, float) and math.isnan(v)]
    return values | dict.fromkeys(unknown + ["order"] * (values.get("order") == ""))
