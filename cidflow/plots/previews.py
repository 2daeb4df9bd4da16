"""What quantization does to the user's own data."""

import textwrap
import time
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cidflow.core.jit import Array
from cidflow.plots.painting import as_plane
from cidflow.plots.style import BLUE, finish
from cidflow.progress.tally import format_count
from cidflow.readers.binning import Binning
from cidflow.readers.frames import Particles
from cidflow.readers.listing import Files
from cidflow.readers.series import Quantized, Series

_COUNTING_SECONDS = 2.0


def preview(files: Files, **options: Any) -> Figure:
    """The first frame of `files` beside the grid that `cidflow.measure_files` would compress.

    It takes the same options. Of a volume it shows the first plane, or the particles in it.
    """
    import matplotlib.pyplot as plt

    series = Series(files, options)
    item = next(iter(series))
    figure, (left, right) = plt.subplots(1, 2, figsize=(10, 5.2), layout="constrained")
    origin: Any = "upper"
    if isinstance(item.frame, Particles):
        binning, origin = item.choice, "lower"
        assert isinstance(binning, Binning)
        fractions, periodic = binning.fractions(item.frame, lambda message: None)
        points = np.where(periodic, fractions % 1, fractions) * binning.bins - 0.5
        points = points[points[:, 2] < 0.5] if binning.ndim == 3 else points
        left.scatter(
            *points[:, :2].T, s=min(12, 12_000 / max(len(points), 1)), c=BLUE, linewidths=0
        )
        left.set(xlim=(-0.5, binning.bins[0] - 0.5), ylim=(-0.5, binning.bins[1] - 0.5), aspect=1)
    else:
        left.imshow(_plane(item.frame.values), cmap="gray")
    plane, shades = _plane(item.grid), mpl.colormaps["gray" if origin == "upper" else "Blues"]
    low, high = np.nanmin(plane) - 0.5, np.nanmax(plane) + 0.5
    shades = shades.resampled(int(np.clip(high - low, 2, shades.N)))
    image = right.imshow(plane, cmap=shades, vmin=low, vmax=high, origin=origin)
    height = 0.8 * np.clip(plane.shape[0] / plane.shape[1], 0.3, 1)
    figure.colorbar(image, ax=right, label="symbol", shrink=height, ticks=MaxNLocator(integer=True))
    axes = [f"{axis} ({'sites' if origin == 'upper' else 'bins'})" for axis in "xy"]
    how = f"\n({item.choice.how})" if item.choice.how else ""
    finish(left, axes[0], axes[1], title=f"{item.path.name}, frame 0")
    finish(right, axes[0], axes[1], title=item.quantization + how)
    read = item.understood
    facts = [f"Read as {read['format']}", _extent(series, item), read["columns"], read["box"]]
    caption = textwrap.fill("; ".join(filter(None, facts)), 130)
    figure.supxlabel(caption, fontsize="small", parse_math=False)
    return figure


def _extent(series: Series, item: Quantized) -> str:
    """A preview must not take as long as the measuring."""
    frames, deadline, more = 0, time.monotonic() + _COUNTING_SECONDS, ""
    for _ in series.read(item.path):
        frames += 1
        if time.monotonic() > deadline:
            more = "at least "
            break
    files = f" in the first of {len(series.paths):,} files" * (len(series.paths) > 1)
    return more + format_count(frames, "frame") + files


def _plane(values: Array) -> Array:
    if values.dtype.kind not in "biuf":
        values = np.unique(values.astype(str), return_inverse=True)[1]
    return as_plane(values.astype(np.float64), np.nan)
