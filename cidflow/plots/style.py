"""What the plots share: axes, labels and colours that the colour-blind can tell apart."""

from typing import Any

import matplotlib as mpl
import numpy as np
import xarray as xr
from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(4.8, 3.6), layout="constrained")[1]


def label_of(array: xr.DataArray) -> str:
    name, units = array.attrs.get("long_name", array.name), array.attrs.get("units")
    return f"{name} ({units})" if units else str(name)


def ordered_colours(count: int) -> Any:
    """From light to dark, leaving out the yellow that vanishes on paper."""
    return mpl.colormaps["viridis"](np.linspace(0.88, 0, count) if count > 1 else [0.0])
