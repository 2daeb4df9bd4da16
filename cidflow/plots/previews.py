"""A preview of how the user's own files are read and quantized, before they are measured."""

import textwrap
import time
from typing import Unpack

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cidflow.core.formatting import format_count
from cidflow.core.typing import Array
from cidflow.plots.painting import as_plane
from cidflow.plots.style import BLUE, label_axes
from cidflow.readers.binning import Binning
from cidflow.readers.frames import Particles
from cidflow.readers.listing import Files
from cidflow.readers.options import ReadOptions
from cidflow.readers.series import QuantizedFrame, Series

# The frames of a file are counted for at most this long, so that a preview stays quick.
_MAX_COUNTING_SECONDS = 2.0
_CAPTION_WIDTH = 130  # characters


def preview(files: Files, **options: Unpack[ReadOptions]) -> Figure:
    """Draw the first frame of some files beside the grid that would be compressed.

    Use this to check the options of `cidflow.measure_files` before you measure. For a volume, the
    first plane is shown, or the particles in that plane. The caption says how the file was read.

    Parameters
    ----------
    files : str, path-like or iterable of these
        The files, as for `cidflow.measure_files`.
    **options
        The options of `cidflow.measure_files` that control reading and quantization, such as
        ``threshold`` or ``bins``.

    Returns
    -------
    matplotlib.figure.Figure
        A new figure, with the frame as it was read on the left, and its grid on the right.

    Raises
    ------
    InputError
        If the files cannot be read, or an option is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> np.save("picture.npy", np.random.default_rng(0).random((32, 32)))
    >>> figure = preview("picture.npy", threshold=0.5)
    >>> figure.axes[0].get_title()
    'picture.npy, frame 0'
    """
    import matplotlib.pyplot as plt

    series = Series(files, dict(options))
    first = next(iter(series))
    figure, (frame_ax, grid_ax) = plt.subplots(1, 2, figsize=(10, 5.2), layout="constrained")
    if isinstance(first.frame, Particles):
        assert isinstance(first.choice, Binning)
        _draw_particles(frame_ax, first.frame, first.choice)
        _draw_grid(grid_ax, first.grid, of_particles=True)
        unit = "bins"
    else:
        frame_ax.imshow(_numeric_plane(first.frame.values), cmap="gray")
        _draw_grid(grid_ax, first.grid, of_particles=False)
        unit = "sites"

    grid_title = first.quantization
    if first.choice.how:
        grid_title += f"\n({first.choice.how})"
    label_axes(frame_ax, f"x ({unit})", f"y ({unit})", title=f"{first.path.name}, frame 0")
    label_axes(grid_ax, f"x ({unit})", f"y ({unit})", title=grid_title)
    figure.supxlabel(_caption(series, first), fontsize="small", parse_math=False)
    return figure


def _draw_particles(ax: Axes, particles: Particles, binning: Binning) -> None:
    """Draw the particles of the first layer of bins, in the coordinates of the grid's image."""
    fractions, periodic = binning.fractions(particles, lambda message: None)
    points = np.where(periodic, fractions % 1, fractions) * binning.bins - 0.5
    if binning.ndim == 3:
        points = points[points[:, 2] < 0.5]
    marker_area = min(12, 12_000 / max(len(points), 1))
    ax.scatter(points[:, 0], points[:, 1], s=marker_area, c=BLUE, linewidths=0)
    ax.set(xlim=(-0.5, binning.bins[0] - 0.5), ylim=(-0.5, binning.bins[1] - 0.5), aspect=1)


def _draw_grid(ax: Axes, grid: Array, *, of_particles: bool) -> None:
    """Draw the quantized grid with one shade for each symbol, and a colour bar.

    The y axis points up for particles, and down for a picture.
    """
    plane = _numeric_plane(grid)
    low, high = np.nanmin(plane) - 0.5, np.nanmax(plane) + 0.5
    shades = mpl.colormaps["Blues" if of_particles else "gray"]
    shades = shades.resampled(int(np.clip(high - low, 2, shades.N)))
    image = ax.imshow(
        plane, cmap=shades, vmin=low, vmax=high, origin="lower" if of_particles else "upper"
    )
    bar_height = 0.8 * np.clip(plane.shape[0] / plane.shape[1], 0.3, 1)
    ax.figure.colorbar(
        image, ax=ax, label="symbol", shrink=bar_height, ticks=MaxNLocator(integer=True)
    )


def _numeric_plane(values: Array) -> Array:
    """Return the first plane of a lattice as floats. Text symbols are numbered alphabetically."""
    if values.dtype.kind not in "biuf":
        values = np.unique(values.astype(str), return_inverse=True)[1]
    return as_plane(values.astype(np.float64), padding=np.nan)


def _caption(series: Series, first: QuantizedFrame) -> str:
    """Describe the first file's format, number of frames, columns and box."""
    reading = first.read_description
    facts = [
        f"Read as {reading['format']}",
        _describe_frame_count(series, first),
        reading["columns"],
        reading["box"],
    ]
    return textwrap.fill("; ".join(fact for fact in facts if fact), _CAPTION_WIDTH)


def _describe_frame_count(series: Series, first: QuantizedFrame) -> str:
    """Say how many frames the first file has, or give a lower bound if counting them is slow."""
    deadline = time.monotonic() + _MAX_COUNTING_SECONDS
    frames = 0
    prefix = ""
    for _ in series.read(first.path):
        frames += 1
        if time.monotonic() > deadline:
            prefix = "at least "
            break
    text = prefix + format_count(frames, "frame")
    if len(series.paths) > 1:
        text += f" in the first of {len(series.paths):,} files"
    return text
