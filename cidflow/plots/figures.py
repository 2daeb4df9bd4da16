"""Whole figures, made of the single plots."""

import math

import xarray as xr
from matplotlib.figure import Figure

from cidflow._errors import InputError
from cidflow.analysis.selection import variable_of
from cidflow.plots.curves import cid_curves


def overview(results: xr.Dataset) -> Figure:
    """A figure with a panel of `cid_curves` for each model that has results."""
    import matplotlib.pyplot as plt

    cid = variable_of(results, "cid")
    cid = cid if "model" in cid.dims else cid.expand_dims("model")
    started = cid.notnull().any([dim for dim in cid.dims if dim != "model"]).values
    labels = cid["model"].values[started]
    if not len(labels):
        raise InputError("there is nothing to draw: no snapshot has been measured yet")
    columns = min(len(labels), max(3, math.ceil(math.sqrt(len(labels)))))
    rows = math.ceil(len(labels) / columns)
    figure = plt.figure(figsize=(4.8 * columns, 3.6 * rows), layout="constrained")
    for panel, label in enumerate(labels, 1):
        cid_curves(results, str(label), ax=figure.add_subplot(rows, columns, panel))
    return figure
