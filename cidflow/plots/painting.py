"""Conversion of a lattice to a colour image, for the snapshot plots and for the report."""

import math
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable

from cidflow.core.typing import Array
from cidflow.plots.style import BLUE, COLOURS, VERMILION

_AMOUNT_SHADES = mpl.colors.LinearSegmentedColormap.from_list("occupancy", ["white", BLUE])
_STATE_COLOURS = (
    *COLOURS[:6],
    "#F0E442",
    "#000000",
    "#999999",
    "#FFFFFF",
    *mpl.colormaps["tab20b"](range(0, 20, 2)),
)
_MAX_UNFOLDED_SITES = 64  # A longer one-dimensional lattice is folded into rows.


class Painting(NamedTuple):
    """An image of a lattice, with either a legend or a colour scale to explain it."""

    image: Array
    """The RGBA colour of each site of the first plane."""
    state_colours: dict[str, Any]
    """The colour of each state, by its legend label. This is empty if there is a `scale`."""
    scale: ScalarMappable | None
    """The scale for a colour bar, if the values are too many for a legend or are not integers."""


def paint(
    grid: xr.DataArray, active: Array | None, limits: tuple[float, float] | None = None
) -> Painting:
    """Colour the first plane of a lattice.

    States that are only labels get distinct hues, which are the same in every picture. Amounts get
    shades of one colour. The sites in the mask `active` are vermilion. `limits` are the lowest and
    highest value of the colour scale, by default those of the sites that are not active.
    """
    values = as_plane(grid.values.astype(np.float32), padding=np.nan)
    is_active = np.zeros(values.shape, bool) if active is None else as_plane(active, padding=False)
    inactive_values = values[~is_active & np.isfinite(values)]
    if limits:
        low, high = limits
    elif inactive_values.size:
        low, high = float(inactive_values.min()), float(inactive_values.max())
    else:
        low, high = 0, 1
    are_labels = bool(grid.attrs.get("labels"))

    are_integers = (inactive_values == np.rint(inactive_values)).all()
    if high - low >= len(_STATE_COLOURS) or not are_integers:
        colour_map = "turbo" if are_labels else "viridis"
        scale = ScalarMappable(mpl.colors.Normalize(low, high), colour_map)
        image = scale.to_rgba(values)
        image[is_active] = mpl.colors.to_rgba(VERMILION)
        return Painting(image, state_colours={}, scale=scale)

    states = np.arange(int(low), int(high) + 1)
    if are_labels:
        colours = [_STATE_COLOURS[state % len(_STATE_COLOURS)] for state in states]
    else:
        white_value = min(low, 0)
        span = high - white_value or 1
        colours = [_AMOUNT_SHADES((state - white_value) / span) for state in states]
    palette = mpl.colors.to_rgba_array([*colours, "white", VERMILION])
    padding_index, active_index = len(states), len(states) + 1
    indices = np.where(is_active, active_index, np.nan_to_num(values - low, nan=padding_index))
    image = palette.take(indices.astype(np.intp), axis=0, mode="clip")

    state_colours = dict(zip(map(str, states), colours, strict=True))
    are_spins = (low, high) == (-1, 1) and inactive_values.all()
    if are_spins:
        del state_colours["0"]
    return Painting(image, state_colours=state_colours, scale=None)


def as_plane(values: Array, padding: float) -> Array:
    """Return the first plane of a lattice, or a one-dimensional lattice folded into rows.

    The rows of a long lattice have an even length near the square root of its size, so that a
    pattern of period 2 lines up in columns. The last row is filled up with `padding`.
    """
    if values.ndim > 1:
        return values[(0,) * (values.ndim - 2)]
    sites = len(values)
    width = sites if sites <= _MAX_UNFOLDED_SITES else 2 * math.ceil(math.sqrt(sites) / 2)
    return np.pad(values, (0, -sites % width), constant_values=padding).reshape(-1, width)
