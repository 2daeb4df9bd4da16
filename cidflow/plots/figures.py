"""Whole figures, made of the single plots."""

import math

import xarray as xr
from matplotlib.figure import Figure

from cidflow.analysis.selection import each_model, variable_of
from cidflow.analysis.transition import transitions
from cidflow.core.errors import InputError
from cidflow.plots.curves import cid_curves
from cidflow.plots.dynamics import relaxation_curves
from cidflow.plots.style import PANEL


def overview(results: xr.Dataset, variable: str = "cid") -> Figure:
    """A panel for each model that has results: `cid_curves`, with any transition shaded.

    A model that has several times at a single value of the control is drawn against time instead.
    """
    import matplotlib.pyplot as plt

    started = [values for values in each_model(variable_of(results, variable)) if values.size]
    if not started:
        raise InputError("there is nothing to draw: no snapshot has been measured yet")
    columns = min(len(started), max(3, math.ceil(math.sqrt(len(started)))))
    rows = math.ceil(len(started) / columns)
    figure = plt.figure(figsize=(PANEL[0] * columns, PANEL[1] * rows), layout="constrained")
    for panel, values in enumerate(started, 1):
        own, ax = values.to_dataset(), figure.add_subplot(rows, columns, panel)
        if values.shape[0] == 1 and values.sizes["time"] > 2:
            relaxation_curves(own, variable=variable, ax=ax)
        else:
            cid_curves(
                own, variable=variable, transition=transitions(own, variable, every=True), ax=ax
            )
    return figure
