"""A run as a movie."""

import tempfile
from collections.abc import Iterator
from fractions import Fraction
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from cidflow.analysis.stacks import stack_dims
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.filesystem import refuse_url
from cidflow.core.jit import Array
from cidflow.plots.snapshots import active_in, draw_snapshot, one_snapshot, shown_of
from cidflow.readers.compression import import_optional

SUFFIXES = (".gif", ".mp4")
_PIXELS = (650, 500)


def movie(
    run: xr.Dataset | xr.DataArray,
    path: str | PathLike[str],
    *,
    field: str | None = None,
    fps: float = 8,
) -> Path:
    """Write one run's snapshots, in their order, as a ``.gif`` or an ``.mp4``.

    Parameters
    ----------
    run
        One run of `cidflow.open_snapshots`, as from ``stack.sel(density=0.7, seed=0)``. The
        snapshots that are not done, or not kept, are left out. Or a film: one ``stack.film``, or
        what `cidflow.read_film` gives.
    path
        The file, which is also returned. An ``.mp4`` needs the ``files`` extra.
    field
        As for `snapshot`. A value has the same colour in every frame.
    fps
        Frames a second.
    """
    refuse_url(path := Path(path).expanduser())
    if path.suffix.lower() not in SUFFIXES:
        raise InputError(f"{path}: the name must end in {' or '.join(SUFFIXES)}")
    if not 0 < fps <= 50:
        raise InputError(f"fps must be above 0 and at most 50, got {fps}")
    frames = _frames(run, field)
    path.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=path.parent) as folder:  # A failure costs no older file.
        write = _write_gif if path.suffix.lower() == ".gif" else _write_mp4
        write(_pictures(frames, field), partial := Path(folder, path.name), fps)
        partial.replace(path)
    return path


def _frames(run: xr.Dataset | xr.DataArray, field: str | None) -> list[xr.Dataset]:
    run = run.to_dataset(name="grid") if isinstance(run, xr.DataArray) else run
    if not isinstance(run, xr.Dataset) or "grid" not in run:
        raise InputError("expected one run of the Dataset that open_snapshots returns, or a film")
    if field is not None and field not in (names := run.data_vars.keys() - {"box", "positions"}):
        raise InputError(unknown_name_message("field", field, map(str, names)))
    along = "frame" if "frame" in run["grid"].dims else "time"
    others = [dim for dim in stack_dims(run) if dim in run["grid"].dims and dim != along]
    if several := [dim for dim in others if run.sizes[dim] > 1]:
        raise InputError(f"select one run first: there are several along {', '.join(several)}")
    if along not in run.dims:
        raise InputError("a movie needs all of a run's times; for one, use plots.snapshot")
    run = run.squeeze(others)
    run = run if along in run.coords else run.assign_coords({along: range(run.sizes[along])})
    run = (
        run.compute() if along == "frame" and run.get("kept", True) else run
    )  # A film is one chunk.
    there = np.broadcast_to(run.get("kept", run.get("done", True)), run.sizes[along])
    if not there.any():
        raise InputError("there is nothing to draw: this run has no stored snapshot")
    return [run.isel({along: index}) for index in np.flatnonzero(there)]


def _pictures(frames: list[xr.Dataset], field: str | None) -> Iterator[Array]:
    limits = _limits(frames, field)
    figure = Figure(figsize=(_PIXELS[0] / 100, _PIXELS[1] / 100), dpi=100, layout="constrained")
    canvas, boxes = FigureCanvasAgg(figure), list[Any]()
    for frame in frames:
        figure.clear()
        draw_snapshot(figure.add_subplot(), one_snapshot(frame), field, limits)
        for ax, box in zip(figure.axes, boxes, strict=False):  # It must not jitter.
            ax.set_position(box)
        canvas.draw()
        boxes = boxes or [ax.get_position(original=True) for ax in figure.axes]
        yield np.asarray(canvas.buffer_rgba())[..., :3].copy()


def _limits(frames: list[xr.Dataset], field: str | None) -> tuple[float, float]:
    ends = []
    for frame in map(one_snapshot, frames):
        values, active = shown_of(frame, field).values, None if field else active_in(frame)
        values = values if active is None else values[~active]
        ends += [values.min(), values.max()] if values.size else []
    return (float(min(ends)), float(max(ends))) if ends else (0, 1)


def _write_gif(pictures: Iterator[Array], path: Path, fps: float) -> None:
    images = map(Image.fromarray, pictures)
    next(images).save(path, save_all=True, append_images=images, duration=1000 / fps, loop=0)


def _write_mp4(pictures: Iterator[Array], path: Path, fps: float) -> None:
    av = import_optional("av")
    with av.open(str(path), "w") as container:
        stream = container.add_stream("h264", Fraction(fps).limit_denominator(100), {"crf": "18"})
        stream.width, stream.height = _PIXELS
        for picture in pictures:
            container.mux(stream.encode(av.VideoFrame.from_ndarray(picture, "rgb24")))
        container.mux(stream.encode())
