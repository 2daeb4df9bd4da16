"""The overview figure, which has one panel for each model of a sweep."""

import math
from collections.abc import Sequence

import xarray as xr
from matplotlib.figure import Figure

from cidflow.analysis.selection import control_name, each_model, select_variable
from cidflow.analysis.transition.locate import transitions
from cidflow.core.errors import InputError
from cidflow.plots.curves import cid_curves
from cidflow.plots.dynamics import relaxation_curves
from cidflow.plots.style import PANEL_HEIGHT, PANEL_WIDTH

_LEGEND_WIDTH = 1.3  # inches


def overview(
    results: xr.Dataset,
    variable: str = "cid",
    *,
    times: Sequence[float] | None = None,
    since: float | None = None,
    band: str = "sd",
) -> Figure:
    """Draw a figure with one panel for each model that has results.

    Each panel is that of `cid_curves`, with any transitions located and shaded. A model that has
    only one value of the control, and more than two times, is drawn against time instead.

    Parameters
    ----------
    results : xarray.Dataset
        Results from `cidflow.open_results`.
    variable : str, default "cid"
        The variable to draw, such as ``"activity"``.
    times : sequence of float, optional
        The times to draw, in the model's time units, as for `cid_curves`.
    since : float, optional
        Locate the transitions on each run's mean from this time onwards, as in
        `cidflow.analysis.transitions`. By default the last time is used.
    band : {"sd", "se", "ci", "range", "none"}, default "sd"
        What to shade around the mean over seeds, as for `cid_curves`.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure.

    Raises
    ------
    InputError
        If no model has a value yet.

    Examples
    --------
    >>> import xarray as xr
    >>> results = xr.Dataset(
    ...     {"cid": (("model", "density"), [[0.6, 0.5, 0.9], [0.7, 0.9, 1.0]])},
    ...     {"model": ["dynamics", "uniform"], "density": [0.2, 0.4, 0.6], "time": 100},
    ... )
    >>> [ax.get_title() for ax in overview(results).axes]
    ['dynamics', 'uniform']
    """
    import matplotlib.pyplot as plt

    models = [values for values in each_model(select_variable(results, variable)) if values.size]
    if not models:
        raise InputError("there is nothing to draw: no snapshot has been measured yet")
    # Up to three panels lie in one row, and many panels form a square.
    columns = min(len(models), max(3, math.ceil(math.sqrt(len(models)))))
    rows = math.ceil(len(models) / columns)
    figure = plt.figure(
        figsize=((PANEL_WIDTH + _LEGEND_WIDTH) * columns, PANEL_HEIGHT * rows), layout="constrained"
    )
    for panel, values in enumerate(models, start=1):
        ax = figure.add_subplot(rows, columns, panel)
        model_results = values.to_dataset()
        if values.sizes[control_name(values)] == 1 and values.sizes["time"] > 2:
            relaxation_curves(model_results, variable=variable, band=band, ax=ax)
        else:
            cid_curves(
                model_results,
                variable=variable,
                times=times,
                transition=transitions(model_results, variable, since=since, every=True),
                band=band,
                ax=ax,
            )
    return figure
