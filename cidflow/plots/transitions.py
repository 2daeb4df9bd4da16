"""Plots that follow a transition over a second parameter, or over system sizes."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from cidflow.analysis.selection import control_name, pick_model
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.plots.style import (
    BLUE,
    LEGEND_ABOVE,
    VERMILION,
    add_legend,
    axes_or_new,
    label_axes,
    label_text,
)

# How a phase boundary is drawn, by the verdict of `analysis.transitions`.
_BOUNDARY_STYLES: dict[str, dict[str, Any]] = {
    "found": {"label": "transition", "linestyle": "-", "markerfacecolor": VERMILION},
    "rounded": {"label": "rounded", "linestyle": ":", "markerfacecolor": "white"},
}
_MAX_PARAMETER_TICKS = 10  # Up to this many values of the parameter each get a tick.


def phase_diagram(diagram: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw CID in colour over the control and a second parameter, with the phase boundary.

    Each cell is one point that was run; nothing is interpolated. The boundary has error bars. It
    has a gap at any value of the parameter where no bend was found, and an open marker where the
    bend is rounded.

    Parameters
    ----------
    diagram : xarray.Dataset
        The output of `cidflow.analysis.phase_diagram`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `diagram` is not the output of `cidflow.analysis.phase_diagram`.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> from cidflow import analysis
    >>> density = np.linspace(0.1, 0.9, 13)
    >>> results = xr.Dataset(
    ...     {"cid": (("model", "density"), 0.8 - 0.3 * (density > [[0.6], [0.4]]))},
    ...     {"model": ["slow", "fast"], "speed": ("model", [1, 2]), "density": density},
    ... )
    >>> ax = phase_diagram(analysis.phase_diagram(results, "speed"))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('density', 'speed')
    """
    if not (isinstance(diagram, xr.Dataset) and {"variable", "parameter"} <= diagram.attrs.keys()):
        raise InputError("expected the Dataset that analysis.phase_diagram returns")
    parameter = diagram[diagram.attrs["parameter"]]
    control = diagram[control_name(diagram)]
    values = diagram[diagram.attrs["variable"]]
    ax = axes_or_new(ax)
    _draw_cells(ax, values, control, parameter)
    _draw_boundary(ax, diagram, parameter)
    if parameter.size <= _MAX_PARAMETER_TICKS:
        ax.set_yticks(parameter.values)
    label_axes(ax, control, parameter)
    return ax


def _draw_cells(
    ax: Axes, values: xr.DataArray, control: xr.DataArray, parameter: xr.DataArray
) -> None:
    """Draw the values in colour, row by row, because each model can have its own control values."""
    norm = mpl.colors.Normalize(float(values.min()), float(values.max()))
    row_edges = _cell_edges(parameter.values)
    for index, row in enumerate(values.transpose(parameter.name, control.name).values):
        has_value = np.isfinite(row)
        if has_value.any():
            mesh = ax.pcolormesh(
                _cell_edges(control.values[has_value]),
                row_edges[index : index + 2],
                row[None, has_value],
                norm=norm,
                cmap="Blues",
                rasterized=True,
            )
    ax.figure.colorbar(mesh, ax=ax, label=label_text(values))


def _cell_edges(centres: Array) -> Array:
    """Return edges halfway between uneven centres. A single cell extends by 5% to each side."""
    if len(centres) == 1:
        return centres[0] + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1)
    midpoints = (centres[1:] + centres[:-1]) / 2
    first = 2 * centres[0] - midpoints[0]
    last = 2 * centres[-1] - midpoints[-1]
    return np.concatenate([[first], midpoints, [last]])


def _draw_boundary(ax: Axes, diagram: xr.Dataset, parameter: xr.DataArray) -> None:
    """Draw the sharp and the rounded parts of the phase boundary, with a legend."""
    for verdict, style in _BOUNDARY_STYLES.items():
        locations = diagram["critical"].where(diagram["verdict"] == verdict)
        if locations.notnull().any():
            ax.errorbar(
                locations.values,
                parameter.values,
                xerr=diagram["critical_error"].values,
                color=VERMILION,
                marker="o",
                markersize=5,
                capsize=3,
                **style,
            )
            ax.legend(ncols=2, **LEGEND_ABOVE)


def scaling(limits: xr.Dataset, model: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw the location of each size's bend against 1 / size, and the infinite-size limit at 0.

    An error bar shows the error of a location. The pale band behind it extends by the width of the
    bend to each side.

    Parameters
    ----------
    limits : xarray.Dataset
        The output of `cidflow.analysis.scaling`.
    model : str, optional
        The label of the family of sizes. It is required if `limits` holds several.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `limits` is not the output of `cidflow.analysis.scaling`.

    Examples
    --------
    This Dataset stands in for the output of ``analysis.scaling(results)``:

    >>> import xarray as xr
    >>> limits = xr.Dataset(
    ...     {
    ...         "bend": ("size", [2.35, 2.31, 2.29]),
    ...         "bend_error": ("size", [0.02, 0.01, 0.01]),
    ...         "bend_width": ("size", [0.08, 0.04, 0.02]),
    ...         "critical": 2.27,
    ...         "critical_error": 0.01,
    ...         "width": 0.0,
    ...         "verdict": "transition",
    ...     },
    ...     coords={"model": "ising", "size": [16, 32, 64]},
    ...     attrs={"size": "size"},
    ... )
    >>> scaling(limits).get_title()
    'ising: transition'
    """
    if not (isinstance(limits, xr.Dataset) and "size" in limits.attrs):
        raise InputError("expected the Dataset that analysis.scaling returns")
    family = pick_model(limits, model).squeeze("model")
    size_name = limits.attrs["size"]
    ax = axes_or_new(ax)
    _draw_bends(
        ax,
        inverse_size=1 / family[size_name],
        location=family["bend"],
        error=family["bend_error"],
        width=family["bend_width"],
        colour=BLUE,
        label="each size",
    )
    _draw_bends(
        ax,
        inverse_size=0.0,
        location=family["critical"],
        error=family["critical_error"],
        # The variable is called "width_" if a parameter of the models is called "width".
        width=family["width_" if "width_" in family else "width"],
        colour=VERMILION,
        label="infinite size",
    )
    ax.locator_params(axis="x", nbins=5)
    title = f"{family['model'].item()}: {family['verdict'].item()}"
    label_axes(ax, f"1 / {size_name}", family["bend"], title=title)
    add_legend(ax)
    return ax


def _draw_bends(
    ax: Axes,
    *,
    inverse_size: ArrayLike,
    location: ArrayLike,
    error: ArrayLike,
    width: ArrayLike,
    colour: str,
    label: str,
) -> None:
    """Draw the locations of bends, with error bars and with pale bands for their widths."""
    x, y, y_error, y_width = map(np.atleast_1d, (inverse_size, location, error, width))
    if np.isfinite(y).any():
        ax.vlines(x, y - y_width, y + y_width, color=colour, alpha=0.25, linewidth=8)
        ax.errorbar(x, y, y_error, fmt="o", color=colour, capsize=3, label=label)
