"""`read_film`: the user's own frames, for the measures of order in time."""

import warnings
from typing import Any

import numpy as np
import xarray as xr

from cidflow.core.errors import InputError
from cidflow.measure.symbols import MAX_SITES
from cidflow.models.fields import LATTICE_DIMS
from cidflow.readers.frames import Lattice
from cidflow.readers.series import Series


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
