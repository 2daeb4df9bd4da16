"""Maps of local CID or local entropy production, drawn over the picture that they describe."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.plots.snapshots import draw_underlay, load_snapshot
from cidflow.plots.style import BLUE, LEGEND_ABOVE, axes_or_new, label_axes, label_text

# The opacity of a map that covers a picture. For entropy production it rises with the rate.
_CID_OPACITY = 0.7
_MAX_RATE_OPACITY = 0.9

# A rate's colour scale spans at least this many median errors, so that noise alone cannot fill it.
_MIN_SCALE_IN_ERRORS = 6


def local_map(
    found: xr.DataArray | xr.Dataset, over: xr.Dataset | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a map of local CID or of local entropy production.

    A map of entropy production lies over its film's mean frame by default. It is more opaque where
    the rate is higher, and windows whose estimate is in doubt are hatched. A map of a volume shows
    its first plane, and a one-dimensional map is drawn as a curve.

    Parameters
    ----------
    found : xarray.DataArray or xarray.Dataset
        One map, from `cidflow.analysis.local_cid`, or from `cidflow.analysis.entropy_production`
        with a ``window``.
    over : xarray.Dataset, optional
        One snapshot from `cidflow.open_snapshots`, to draw in grey beneath the map. If it has
        particles, the map is rescaled from bins to the particles' units of length.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on. By default a new figure is created.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    InputError
        If `found` is not a map, or holds the maps of several snapshots.

    Examples
    --------
    >>> import numpy as np
    >>> from cidflow import analysis
    >>> grid = np.random.default_rng(0).integers(2, size=(32, 64))
    >>> grid[:, 32:] = 0
    >>> ax = local_map(analysis.local_cid(grid, tile=16))
    >>> ax.collections[0].get_array().shape
    (2, 4)
    """
    dataset = None  # Only a map of entropy production comes with further variables.
    if isinstance(found, xr.Dataset) and "rate" in found:
        dataset = found.squeeze(_single_map_dims(found["rate"])).compute()
        values = dataset["rate"]
    elif isinstance(found, xr.DataArray):
        values = found.squeeze(_single_map_dims(found)).compute()
    else:
        raise InputError("expected a map from local_cid, or from entropy_production(window=...)")
    ax = axes_or_new(ax)
    if not values.ndim:
        raise InputError("this is one number; for a map, give entropy_production a window")

    if values.ndim == 1:
        errors = None if dataset is None else dataset["error"]
        ax.errorbar(values[values.dims[0]], values, errors, color=BLUE, marker="o", markersize=2.5)
        label_axes(ax, "x (sites)", values)
    else:
        _draw_plane(ax, _first_plane(values), dataset, over)
    return ax


def _single_map_dims(values: xr.DataArray) -> list[str]:
    """Return the dimensions that index maps, and raise InputError unless all have length 1."""
    dims = [dim for dim in stack_dims(values) if dim in values.dims]
    if several := [dim for dim in dims if values.sizes[dim] > 1]:
        raise InputError(f"select one map first: there are several along {', '.join(several)}")
    return dims


def _draw_plane(
    ax: Axes, values: xr.DataArray, production: xr.Dataset | None, over: xr.Dataset | None
) -> None:
    """Draw a two-dimensional map, its background and its colour bar.

    `production` is the whole output of `entropy_production`, or None for a map of CID.
    """
    # The x and y coordinates of the cells' corners, in sites.
    corners = np.array(np.meshgrid(*(_cell_edges(values[dim].values) for dim in values.dims[::-1])))
    label_axes(ax, "x (sites)", "y (sites)")
    ax.set_aspect("equal")

    mean_frame = None if production is None else production.get("picture")
    if over is not None:
        corners = _draw_snapshot_beneath(ax, load_snapshot(over), corners, mean_frame)
    elif mean_frame is not None:
        _draw_mean_frame(ax, _first_plane(mean_frame))
    has_background = over is not None or mean_frame is not None
    xlim, ylim = ax.get_xlim(), ax.get_ylim()

    if production is None:
        colour_scale = _cid_colour_scale(translucent=has_background)
    else:
        colour_scale = _rate_colour_scale(values, production["error"], translucent=has_background)
    mesh = ax.pcolormesh(*corners, values, rasterized=True, **colour_scale)
    if production is not None and "reliable" in production:
        _hatch_doubtful_cells(ax, corners, ~_first_plane(production["reliable"]).values)
    if has_background:  # The map can be smaller than the background, which should all be visible.
        ax.set(xlim=xlim, ylim=ylim)
    ax.figure.colorbar(mesh, ax=ax, label=label_text(values))


def _first_plane(values: xr.DataArray) -> xr.DataArray:
    return values[(0,) * (values.ndim - 2)]


def _cell_edges(centres: Array) -> Array:
    """Return the edges of evenly spaced cells. A single cell starts at the lattice's edge."""
    step = centres[1] - centres[0] if len(centres) > 1 else 2 * centres[0] + 1
    return np.append(centres, centres[-1] + step) - step / 2


def _draw_snapshot_beneath(
    ax: Axes, frame: xr.Dataset, corners: Array, mean_frame: xr.DataArray | None
) -> Array:
    """Draw a snapshot in grey, and return the map's `corners` in the snapshot's coordinates.

    A film can have other bins than the snapshot's grid, so its `mean_frame` gives the map's lattice
    if there is one.
    """
    lattice = frame["grid"] if mean_frame is None else mean_frame
    height_and_width = lattice.shape[-2:]
    site_vectors = draw_underlay(ax, frame) / np.array(height_and_width[::-1])[:, None]
    # A lattice begins at −0.5, because its sites are centred on integers. A box begins at 0.
    corners = np.tensordot(site_vectors.T, corners + 0.5, axes=1)
    return corners if "positions" in frame else corners - 0.5


def _draw_mean_frame(ax: Axes, picture: xr.DataArray) -> None:
    """Draw a film's mean frame, in greys that stop short of black so that the map shows on them."""
    low = min(float(picture.min()), 0)
    high = float(picture.max())
    ax.imshow(
        picture,
        origin=picture.attrs.get("origin", "lower"),
        cmap="Greys",
        vmin=low,
        vmax=high + (high - low or 1) / 2,
    )


def _cid_colour_scale(*, translucent: bool) -> dict[str, Any]:
    """Return the arguments of `Axes.pcolormesh` that colour a map of CID."""
    colours = mpl.colormaps["viridis"](np.linspace(0, 1, 256))
    if translucent:
        colours[:, 3] = _CID_OPACITY
    return {"cmap": ListedColormap(colours)}


def _rate_colour_scale(
    rate: xr.DataArray, error: xr.DataArray, *, translucent: bool
) -> dict[str, Any]:
    """Return the arguments of `Axes.pcolormesh` that colour a map of entropy production."""
    levels = np.linspace(0, 1, 256)
    colours = mpl.colormaps["plasma_r"](levels)
    if translucent:
        colours[:, 3] = levels**0.5 * _MAX_RATE_OPACITY
    noise_level = _MIN_SCALE_IN_ERRORS * float(error.fillna(0).median())
    vmax = max(float(rate.fillna(0).max()), noise_level, 1e-12)
    return {"cmap": ListedColormap(colours), "vmin": 0, "vmax": vmax}


def _hatch_doubtful_cells(ax: Axes, corners: Array, is_doubtful: Array) -> None:
    """Hatch the cells in doubt, which would otherwise look like cells whose rate is zero."""
    if is_doubtful.any():
        style: dict[str, Any] = {"hatch": "///", "facecolor": "none", "edgecolor": "k", "lw": 0}
        ax.pcolor(*corners, np.ma.masked_equal(is_doubtful, False), **style)
        ax.legend(handles=[Patch(label="in doubt", **style)], **LEGEND_ABOVE)
