"""Movies of a run's snapshots or of a film, as GIF or MP4 files."""

import tempfile
from collections.abc import Iterator
from fractions import Fraction
from os import PathLike
from pathlib import Path

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox
from PIL import Image

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError
from cidflow.core.filesystem import refuse_url
from cidflow.core.typing import Array
from cidflow.plots.snapshots import (
    active_mask,
    check_field,
    draw_snapshot,
    field_to_draw,
    load_snapshot,
)
from cidflow.readers.compression import import_optional

_SUFFIXES = (".gif", ".mp4")
_WIDTH_PIXELS = 650
_HEIGHT_PIXELS = 500
_DPI = 100
_MAX_FPS = 50


def movie(
    run: xr.Dataset | xr.DataArray,
    path: str | PathLike[str],
    *,
    field: str | None = None,
    fps: float = 8,
) -> Path:
    """Write the snapshots of one run, or the frames of a film, as a GIF or MP4 movie.

    Each frame is drawn as by `snapshot`, and a value has the same colour in every frame.

    Parameters
    ----------
    run : xarray.Dataset or xarray.DataArray
        One run of `cidflow.open_snapshots`, such as ``stack.sel(density=0.7, seed=0)``. Snapshots
        that are not done or not kept are left out. Alternatively one film: a selection of
        ``stack.film``, or the output of `cidflow.read_film`.
    path : str or path-like
        The file to write. Its suffix, ``.gif`` or ``.mp4``, selects the format. MP4 needs the
        ``files`` extra. An existing file is replaced once the new one is complete.
    field : str, optional
        The field to draw, as for `snapshot`.
    fps : float, default 8
        Frames per second, above 0 and at most 50.

    Returns
    -------
    pathlib.Path
        The path of the movie.

    Raises
    ------
    InputError
        If `run` holds several runs or no stored snapshot, or `path` or `fps` is not valid.

    Examples
    --------
    >>> import numpy as np
    >>> import xarray as xr
    >>> frames = np.random.default_rng(0).integers(2, size=(2, 16, 16))
    >>> movie(xr.DataArray(frames, dims=("frame", "y", "x")), "noise.gif").name
    'noise.gif'
    """
    path = Path(path).expanduser()
    refuse_url(path)
    if path.suffix.lower() not in _SUFFIXES:
        raise InputError(f"{path}: the name must end in {' or '.join(_SUFFIXES)}")
    if not 0 < fps <= _MAX_FPS:
        raise InputError(f"fps must be above 0 and at most {_MAX_FPS}, got {fps}")
    frames = _stored_frames(run, field)
    write = _write_gif if path.suffix.lower() == ".gif" else _write_mp4

    path.parent.mkdir(parents=True, exist_ok=True)
    # Write beside the destination and then rename, so that a failure leaves an older file intact.
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        temporary = Path(folder, path.name)
        write(_render_frames(frames, field), temporary, fps)
        temporary.replace(path)
    return path


def _stored_frames(run: xr.Dataset | xr.DataArray, field: str | None) -> list[xr.Dataset]:
    """Validate one run or film, and return its stored snapshots in order, possibly still lazy."""
    if isinstance(run, xr.DataArray):
        run = run.to_dataset(name="grid")
    if not isinstance(run, xr.Dataset) or "grid" not in run:
        raise InputError("expected one run of the Dataset that open_snapshots returns, or a film")
    check_field(run, field)
    is_film = "frame" in run["grid"].dims
    time_dim = "frame" if is_film else "time"
    run_dims = [dim for dim in stack_dims(run) if dim in run["grid"].dims and dim != time_dim]
    if several := [dim for dim in run_dims if run.sizes[dim] > 1]:
        raise InputError(f"select one run first: there are several along {', '.join(several)}")
    if time_dim not in run.dims:
        raise InputError("a movie needs all of a run's times; for one, use plots.snapshot")

    run = run.squeeze(run_dims)
    if time_dim not in run.coords:
        run = run.assign_coords({time_dim: range(run.sizes[time_dim])})
    if is_film and run.get("kept", True):
        run = run.compute()  # A film is one chunk, which would be read again for each frame.
    is_stored = np.broadcast_to(run.get("kept", run.get("done", True)), run.sizes[time_dim])
    if not is_stored.any():
        raise InputError("there is nothing to draw: this run has no stored snapshot")
    return [run.isel({time_dim: index}) for index in np.flatnonzero(is_stored)]


def _render_frames(frames: list[xr.Dataset], field: str | None) -> Iterator[Array]:
    """Yield each frame as an array of RGB pixels."""
    limits = _colour_limits(frames, field)
    figure = Figure(
        figsize=(_WIDTH_PIXELS / _DPI, _HEIGHT_PIXELS / _DPI), dpi=_DPI, layout="constrained"
    )
    canvas = FigureCanvasAgg(figure)
    first_positions: list[Bbox] = []  # Reusing the first frame's layout prevents jitter.
    for frame in frames:
        figure.clear()
        draw_snapshot(figure.add_subplot(), load_snapshot(frame), field, limits)
        for ax, position in zip(figure.axes, first_positions, strict=False):
            ax.set_position(position)
        canvas.draw()
        if not first_positions:
            first_positions = [ax.get_position(original=True) for ax in figure.axes]
        yield np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _colour_limits(frames: list[xr.Dataset], field: str | None) -> tuple[float, float]:
    """Return the range of the drawn values in all frames, except for those drawn as active."""
    extremes = []
    for frame in map(load_snapshot, frames):
        values = field_to_draw(frame, field).values
        active = None if field else active_mask(frame)
        if active is not None:
            values = values[~active]
        if values.size:
            extremes += [values.min(), values.max()]
    if not extremes:
        return 0, 1
    return float(min(extremes)), float(max(extremes))


def _write_gif(pictures: Iterator[Array], path: Path, fps: float) -> None:
    images = map(Image.fromarray, pictures)
    next(images).save(path, save_all=True, append_images=images, duration=1000 / fps, loop=0)


def _write_mp4(pictures: Iterator[Array], path: Path, fps: float) -> None:
    av = import_optional("av")
    with av.open(str(path), "w") as container:
        stream = container.add_stream("h264", Fraction(fps).limit_denominator(100), {"crf": "18"})
        stream.width = _WIDTH_PIXELS
        stream.height = _HEIGHT_PIXELS
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        container.mux(stream.encode())  # Flush the encoder.
