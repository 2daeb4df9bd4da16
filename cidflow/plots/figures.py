"""Whole figures, made of the single plots."""

import math
from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from cidflow.analysis.selection import each_model, select_variable
from cidflow.analysis.transition.locate import transitions
from cidflow.core.errors import InputError
from cidflow.plots.curves import cid_curves
from cidflow.plots.dynamics import relaxation_curves
from cidflow.plots.style import PANEL

_LEGEND = 1.3  # inches


def overview(
    results: xr.Dataset,
    variable: str = "cid",
    *,
    times: Sequence[float] | None = None,
    since: float | None = None,
    band: str = "sd",
) -> Figure:
    """A panel for each model that has results: `cid_curves`, with any transition shaded.

    A model that has several times at a single value of the control is drawn against time instead.
    `times` and `band` are as for `cid_curves`, and `since` as for `analysis.transitions`.
    """
    import matplotlib.pyplot as plt

    started = [values for values in each_model(select_variable(results, variable)) if values.size]
    if not started:
        raise InputError("there is nothing to draw: no snapshot has been measured yet")
    columns = min(len(started), max(3, math.ceil(math.sqrt(len(started)))))
    rows = math.ceil(len(started) / columns)
    figure = plt.figure(
        figsize=((PANEL[0] + _LEGEND) * columns, PANEL[1] * rows), layout="constrained"
    )
    for panel, values in enumerate(started, 1):
        own, ax = values.to_dataset(), figure.add_subplot(rows, columns, panel)
        if values.shape[0] == 1 and values.sizes["time"] > 2:
            relaxation_curves(own, variable=variable, band=band, ax=ax)
        else:
            found = transitions(own, variable, since=since, every=True)
            cid_curves(own, variable=variable, times=times, transition=found, band=band, ax=ax)
    return figure
