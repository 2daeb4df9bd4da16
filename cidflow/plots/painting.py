"""The colours of a lattice's sites."""

import math
from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr

from cidflow.core.jit import Array
from cidflow.plots.style import BLUE, COLOURS, VERMILION

_SHADES = mpl.colors.LinearSegmentedColormap.from_list("occupancy", ["white", BLUE])
_STATES = (
    *COLOURS[:6],
    "#F0E442",
    "#000000",
    "#999999",
    "#FFFFFF",
    *mpl.colormaps["tab20b"](range(0, 20, 2)),
)


def paint(
    grid: xr.DataArray, active: Array | None, limits: tuple[float, float] | None = None
) -> tuple[Array, dict[str, Any], Any]:
    """The first plane in RGBA; and the colour of each of a few states, or else a scale for a bar.

    States that are only labels have hues, the same in every picture. Amounts have shades.
    """
    values = as_plane(grid.values.astype(np.float32), np.nan)
    marks = np.zeros(values.shape, bool) if active is None else as_plane(active, False)
    quiet = values[~marks & np.isfinite(values)]
    low, high = limits or ((float(quiet.min()), float(quiet.max())) if quiet.size else (0, 1))
    labels = bool(grid.attrs.get("labels"))
    if high - low >= len(_STATES) or (quiet != np.rint(quiet)).any():
        scale = mpl.cm.ScalarMappable(
            mpl.colors.Normalize(low, high), "turbo" if labels else "viridis"
        )
        image = scale.to_rgba(values)
        image[marks] = mpl.colors.to_rgba(VERMILION)
        return image, {}, scale
    states, floor = np.arange(int(low), int(high) + 1), min(low, 0)
    colours = [
        _STATES[n % len(_STATES)] if labels else _SHADES((n - floor) / (high - floor or 1))
        for n in states
    ]
    table = mpl.colors.to_rgba_array([*colours, "white", VERMILION])
    indices = np.where(marks, len(states) + 1, np.nan_to_num(values - low, nan=len(states)))
    key = dict(zip(map(str, states), colours, strict=True))
    if (low, high) == (-1, 1) and quiet.all():  # spins
        del key["0"]
    return table.take(indices.astype(np.intp), axis=0, mode="clip"), key, None


def as_plane(values: Array, padding: float) -> Array:
    """A lattice's first plane, or a long sequence folded into rows."""
    if values.ndim > 1:
        return values[(0,) * (values.ndim - 2)]
    width = len(values) if len(values) <= 64 else 2 * math.ceil(math.sqrt(len(values)) / 2)
    return np.pad(values, (0, -len(values) % width), constant_values=padding).reshape(-1, width)
