"""`measure_files`: the CID of the user's own data.

`read_film`: the user's own frames, for the measures of order in time.
"""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cidflow.core.errors import InputError
from cidflow.core.signals import interruptible
from cidflow.engine.frame_stream import Measured, measure_series
from cidflow.measure.estimators import check_method
from cidflow.measure.symbols import MAX_SITES
from cidflow.models.fields import LATTICE_DIMS
from cidflow.progress.displays import make_display
from cidflow.readers.frames import Lattice
from cidflow.readers.series import Series
from cidflow.sweep.measurements import Compression

if TYPE_CHECKING:
    from distributed import Client

    from cidflow.clusters.pool import Pool


@interruptible("Stopped.")
def measure_files(
    files: Any,
    *,
    estimator: str = "lz77",
    scan: str = "hilbert",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """The CID of every frame of images, arrays, text, particle tables or trajectories.

    The files are one series: they are taken in natural order, and quantized all in the same way.
    What is doubtful in a file is a warning, and what is ambiguous is an InputError.

    Parameters
    ----------
    files
        A file, a folder, a pattern such as ``"run/*.tif"``, or a list of those. Or arrays:
        a list with one for each frame, or one array, whose first axis counts frames if it has
        three or more.
    estimator, scan
        As for `cid`.
    client, workers
        Spread the frames over a Dask client, or over this many local workers.
    progress
        Whether to show progress.
    format
        Such as "matrix", "table" or "sites", where the content does not tell; ``docs/formats.md``
        lists them.
    dimensions
        Of a frame: 2 reads a 3D array as a stack, 3 reads a TIFF stack as a volume, and 1 reads
        each line of a matrix as a sequence.
    key, channel
        The array to take from a file of several, or a pattern for one a frame; the channel to take
        from a picture, from 0.
    columns, frame_column
        The columns of x, y[, z], and the one that counts frames, where their names do not say so:
        by name, or by number from 1.
    threshold, levels, as_is
        For grey values, in place of Otsu's threshold: a threshold, a number of equal levels, or
        every value as a symbol of its own.
    bins, bin_size
        For particles: the bins a side, or along each of x, y[, z]; or their size.
    species
        Give each species a symbol of its own, and each mixture that shares a bin.
    values, sectors, limits
        For particles: a column, or those of a vector, to put on the grid in place of the counts;
        in so many sectors, or in `levels`, as `quantize` does. `sectors` and `limits` also apply
        to a lattice of real values.
    box, periodic
        In place of the file's box: a side, the sides, or low and high for each axis in turn; and
        whether positions wrap into it.

    Returns
    -------
    A Dataset along ``frame``, with ``cid``, ``cid_raw``, ``factors``, ``shape`` and
    ``quantization``, and the coordinates ``file``, ``frame_in_file`` and ``time`` (NaN where the
    file gives none). ``format``, ``columns`` and ``box`` say how each was read.
    The estimator "entropy" adds ``error`` and ``reliable``.
    """
    check_method(estimator, scan)
    stream = measured_frames(
        files, options, [Compression(estimator, scan)], client, workers, progress
    )
    rows = [
        {
            "file": str(item.path),
            "frame_in_file": item.index,
            "time": item.frame.time,
            "shape": "x".join(map(str, item.grid.shape)),
            **vars(result),
            "factors": math.nan if result.factors is None else result.factors,
            "quantization": item.quantization
            + (f" ({item.choice.how})" if item.choice.how else ""),
            **item.understood,
        }
        for item, (result,) in stream
    ]
    columns = {
        name: (
            "frame",
            np.array([row[name] for row in rows], object if type(first) is str else None),
        )
        for name, first in rows[0].items()
    }
    dataset = xr.Dataset(
        columns, {"frame": range(len(rows))}, {"estimator": estimator, "scan": scan}
    )
    dataset["cid"].attrs = {"long_name": "CID"}
    dataset["cid_raw"].attrs = {"long_name": "code length", "units": "bits/site"}
    return dataset.set_coords(["file", "frame_in_file", "time"])


def measured_frames(
    files: Any,
    options: Mapping[str, Any],
    recipes: list[Compression],
    client: "Client | None",
    workers: int | None,
    progress: bool,
) -> Iterator[Measured]:
    series = Series(files, options)
    start_pool: Callable[[], Pool] | None = None
    if client is not None or workers is not None:
        from cidflow.clusters.factory import choose_pool

        start_pool = choose_pool(client, workers)
    return measure_series(series, recipes, start_pool, make_display(progress))


def read_film(files: Any, **options: Any) -> xr.DataArray:
    """The grids of a movie, a trajectory or a series of files, in memory along ``frame``.

    It takes the files and the options of `measure_files`, and quantizes all frames in one way. The
    result is for `analysis.entropy_rate`, `analysis.entropy_production` and `plots.movie`.
    """
    grids, times, attrs = list[np.ndarray](), list[float](), {}
    for item in Series(files, options):
        grid = item.grid
        if not grids:
            is_picture = isinstance(item.frame, Lattice) and item.frame.grey
            attrs = {"quantization": item.quantization, **item.understood}
            attrs["origin"] = "upper" if is_picture else "lower"
        elif grid.shape != grids[0].shape:
            raise InputError(
                f"{item.place} has the shape {grid.shape}, and the first frame {grids[0].shape}"
            )
        if (len(grids) + 1) * grid.size > MAX_SITES:
            raise InputError(f"a film may have 2^30 sites in all, which end at {item.place}")
        small = grid.dtype.kind in "iuf" and 0 <= grid.min() <= grid.max() < 256
        grids.append(grid.astype(np.uint8) if small else grid)
        times.append(item.frame.time)
    if len(grids) == 1:
        way = f"; if its first axis is time, give --dimensions {grids[0].ndim - 1}"
        raise InputError(
            f"a film needs several frames, and this is one of the shape {grids[0].shape}"
            + way * (grids[0].ndim > 1)
        )
    gaps = np.diff(times)
    if len(gaps) and gaps.max() > 1.1 * gaps.min():
        warnings.warn(
            f"the frames are from {gaps.min():g} to {gaps.max():g} apart in time, and a rate for "
            "each frame needs even steps",
            stacklevel=2,
        )
    dims = ("frame", *LATTICE_DIMS[-grids[0].ndim :])
    return xr.DataArray(np.stack(grids), {"time": ("frame", times)}, dims, "film", attrs)
