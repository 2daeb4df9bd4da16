"""Maps of a local measure, over the picture that they were taken from."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.plots.snapshots import draw_underlay, one_snapshot
from cidflow.plots.style import ABOVE, BLUE, axes_or_new, finish, label_of

_OPACITY = 0.7


def local_map(
    found: xr.DataArray | xr.Dataset, over: xr.Dataset | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a map from `analysis.local_cid`, or from `analysis.entropy_production` with a window.

    `over` is the snapshot to draw beneath, in grey. If that has particles, the map is scaled from
    bins to their lengths. By default, entropy production lies over its film's mean picture, and is
    the more opaque the greater it is; windows in doubt are hatched. Of a volume, the first plane
    is shown.
    """
    is_rate = isinstance(found, xr.Dataset) and "rate" in found
    values = found["rate"] if is_rate else found
    if not isinstance(values, xr.DataArray):
        raise InputError("expected a map from local_cid, or from entropy_production(window=...)")
    counting = [dim for dim in stack_dims(values) if dim in values.dims]
    if several := [dim for dim in counting if values.sizes[dim] > 1]:
        raise InputError(f"select one map first: there are several along {', '.join(several)}")
    found = found.squeeze(counting).compute()
    values, ax = found["rate"] if is_rate else found, axes_or_new(ax)
    if not values.ndim:
        raise InputError("this is one number; for a map, give entropy_production a window")
    if values.ndim == 1:
        errors = found["error"] if is_rate else None
        ax.errorbar(values[values.dims[0]], values, errors, color=BLUE, marker="o", markersize=2.5)
        return finish(ax, "x (sites)", values)
    values = values[(0,) * (values.ndim - 2)]
    edges: Any = np.meshgrid(*(_edges(values[dim].values) for dim in values.dims[::-1]))
    finish(ax, "x (sites)", "y (sites)").set_aspect("equal")
    covers = over is not None or (is_rate and "picture" in found)
    if over is not None:
        over = one_snapshot(over)
        lattice = found["picture"] if is_rate and "picture" in found else over["grid"]
        site = draw_underlay(ax, over) / np.array(lattice.shape[:-3:-1])[:, None]
        edges = np.tensordot(site.T, np.add(edges, 0.5), 1)
        edges = edges if "positions" in over else edges - 0.5
    elif covers:
        picture = found["picture"][(0,) * (found["picture"].ndim - 2)]
        low, high = min(float(picture.min()), 0), float(picture.max())
        grey: dict[str, Any] = {"cmap": "Greys", "vmin": low, "vmax": high + (high - low or 1) / 2}
        ax.imshow(picture, origin=picture.attrs.get("origin", "lower"), **grey)
    colours = mpl.colormaps["plasma_r" if is_rate else "viridis"](np.linspace(0, 1, 256))
    limits: dict[str, Any] = {}
    if is_rate:  # Noise alone should not fill the scale.
        top = max(
            float(values.fillna(0).max()), 6 * float(found["error"].fillna(0).median()), 1e-12
        )
        limits = {"vmin": 0, "vmax": top}
    if covers:
        colours[:, 3] = np.linspace(0, 1, 256) ** 0.5 * 0.9 if is_rate else _OPACITY
    shown = ax.get_xlim(), ax.get_ylim()
    mesh = ax.pcolormesh(
        *edges, values, cmap=mpl.colors.ListedColormap(colours), rasterized=True, **limits
    )
    if is_rate and "reliable" in found:
        _hatch(ax, edges, ~found["reliable"].values[(0,) * (found["reliable"].ndim - 2)])
    if covers:
        ax.set(xlim=shown[0], ylim=shown[1])
    ax.figure.colorbar(mesh, ax=ax, label=label_of(values))
    return ax


def _hatch(ax: Axes, edges: Array, doubted: Array) -> None:
    """Or a window that could not be measured would look like one that gave zero."""
    if doubted.any():
        style: dict[str, Any] = {"hatch": "///", "facecolor": "none", "edgecolor": "k", "lw": 0}
        ax.pcolor(*edges, np.ma.masked_equal(doubted, False), **style)
        ax.legend(handles=[Patch(label="in doubt", **style)], **ABOVE)


def _edges(centres: Array) -> Array:
    step = centres[1] - centres[0] if len(centres) > 1 else 2 * centres[0] + 1
    return np.append(centres, centres[-1] + step) - step / 2
