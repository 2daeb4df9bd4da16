"""CID over two parameters.

A bend followed over system sizes.
"""

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from cidflow.analysis.selection import control_name, pick_model
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.plots.style import ABOVE, BLUE, VERMILION, axes_or_new, finish, label_of

_BOUNDARIES = (("found", VERMILION, "transition"), ("rounded", "white", "rounded"))


def phase_diagram(diagram: xr.Dataset, *, ax: Axes | None = None) -> Axes:
    """Draw what `analysis.phase_diagram` gives: CID in colour, and the boundary with its errors.

    Each cell is one point that was run; nothing is interpolated. The boundary has a gap at any
    value of the parameter where no bend was found, and an open marker where it is rounded.
    """
    if not (isinstance(diagram, xr.Dataset) and {"variable", "parameter"} <= diagram.attrs.keys()):
        raise InputError("expected the Dataset that analysis.phase_diagram returns")
    parameter, control = diagram[diagram.attrs["parameter"]], diagram[control_name(diagram)]
    values, ax = diagram[diagram.attrs["variable"]], axes_or_new(ax)
    scale = mpl.colors.Normalize(float(values.min()), float(values.max()))
    rows = _edges(parameter.values)
    for number, row in enumerate(values.transpose(parameter.name, control.name).values):
        if (run := np.isfinite(row)).any():  # Each model may have values of the control of its own.
            edges = _edges(control.values[run]), rows[number : number + 2]
            mesh = ax.pcolormesh(*edges, row[None, run], norm=scale, cmap="Blues", rasterized=True)
    ax.figure.colorbar(mesh, ax=ax, label=label_of(values))
    for verdict, face, label in _BOUNDARIES:
        places = diagram["critical"].where(diagram["verdict"] == verdict)
        if places.notnull().any():
            ax.errorbar(
                places.values,
                parameter.values,
                xerr=diagram["critical_error"].values,
                color=VERMILION,
                linestyle="-" if verdict == "found" else ":",
                marker="o",
                markersize=5,
                markerfacecolor=face,
                capsize=3,
                label=label,
            )
            ax.legend(ncols=2, **ABOVE)
    if parameter.size <= 10:
        ax.set_yticks(parameter.values)
    return finish(ax, control, parameter)


def _edges(centres: Array) -> Array:
    if len(centres) == 1:
        return centres[0] + np.array([-0.05, 0.05]) * (abs(centres[0]) or 1)
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def scaling(limits: xr.Dataset, model: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Draw what `analysis.scaling` gives: each size's bend against 1 / size, and the limit at 0.

    A bar is the error of a place, and a pale band around it the bend's width to each side.
    """
    if not (isinstance(limits, xr.Dataset) and "size" in limits.attrs):
        raise InputError("expected the Dataset that analysis.scaling returns")
    own, size = pick_model(limits, model).squeeze("model"), limits.attrs["size"]
    ax, verdict = axes_or_new(ax), own["verdict"].item()
    width = own["width_" if "width_" in own else "width"]
    series = [
        (1 / own[size], own["bend"], own["bend_error"], own["bend_width"], BLUE, "each size"),
        (0.0, own["critical"], own["critical_error"], width, VERMILION, "infinite size"),
    ]
    for *columns, colour, label in series:
        x, place, error, blur = map(np.atleast_1d, columns)
        if np.isfinite(place).any():
            ax.vlines(x, place - blur, place + blur, color=colour, alpha=0.25, linewidth=8)
            ax.errorbar(x, place, error, fmt="o", color=colour, capsize=3, label=label)
    ax.locator_params(axis="x", nbins=5)
    title = f"{own['model'].item()}: {verdict}"
    return finish(ax, f"1 / {size}", own["bend"], title=title, legend="")
