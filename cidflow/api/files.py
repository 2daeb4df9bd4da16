"""The public functions for the user's own data files: `measure_files` and `read_film`."""

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cidflow.core.errors import InputError
from cidflow.core.signals import interruptible
from cidflow.core.typing import Array
from cidflow.engine.frame_stream import Measured, measure_series
from cidflow.measure.estimators import Estimate, check_method
from cidflow.measure.symbols import MAX_SITES
from cidflow.models.fields import LATTICE_DIMS
from cidflow.progress.displays import make_display
from cidflow.readers.frames import Lattice
from cidflow.readers.listing import Files
from cidflow.readers.options import ReadOptions
from cidflow.readers.series import QuantizedFrame, Series
from cidflow.sweep.measurements import Compression

if TYPE_CHECKING:
    from distributed import Client

    from cidflow.clusters.pool import Pool

# A film's time steps count as even if the longest is at most this multiple of the shortest.
_MAX_TIME_STEP_RATIO = 1.1


@interruptible("Stopped.")
def measure_files(
    files: Files | ArrayLike,
    *,
    estimator: str = "lz77",
    scan: str = "hilbert",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Unpack[ReadOptions],
) -> xr.Dataset:
    """Measure the CID of every frame in images, movies, arrays, text, tables or trajectories.

    The files form one series. They are read in the order of the numbers in their names, and all
    their frames are quantized in the same way, so that the values are comparable. By default,
    whole numbers and characters are taken as symbols, pictures and real values are split at Otsu's
    threshold, and particles are counted in bins. Anything doubtful in a file causes a warning, and
    anything ambiguous is an error that names the option which settles it.

    Parameters
    ----------
    files : str, path-like, array_like, or a list of those
        A file, a folder, a pattern such as ``"run/*.tif"``, or a list of those. Arrays in memory
        are accepted too: either a list with an array for each frame, or a single array, whose first
        axis indexes the frames if it has three or more axes.
    estimator : str, default "lz77"
        The method that estimates the code length, as for `cid`.
    scan : {"hilbert", "raster"}, default "hilbert"
        The order in which the sites of a grid are read, as for `cid`.
    client : distributed.Client, optional
        A Dask client whose workers measure the frames. They need no access to the files.
    workers : int, optional
        The number of local workers to start in place of `client`. With neither, the frames are
        measured in this process.
    progress : bool, default True
        Whether to show progress.
    **options
        How to read and quantize the files. Every option may be left out.

        These options select the data in a file:

        format : str
            The name of the file format, such as "matrix", "table" or "sites". By default it is
            detected from the content. ``docs/formats.md`` lists the formats.
        dimensions : int
            The number of dimensions of one frame, from 1 to 4. For example, 2 reads a 3D array as a
            stack of frames, 3 reads a TIFF stack as a volume, and 1 reads each line of a matrix as
            a sequence. Particles have 2 by default if z is absent or constant, and otherwise 3.
        key : str or int
            The array to read from a file that holds several, or a pattern such as ``"step*"`` that
            matches an array for each frame. It also selects a TIFF's series or an H5MD group.
        channel : int
            The channel to take from a picture, counted from 0. By default, colour is converted to
            luma, 0.299 R + 0.587 G + 0.114 B.
        columns : str or sequence of str or int
            The columns of x, y and perhaps z, if their names do not identify them. Give names, or
            numbers counted from 1, as a sequence or separated by commas. For the format "sites",
            the column of the state follows.
        frame_column : str or int
            The column that numbers the frames of a table, by name or by number from 1. The value
            "blocks" takes each block of rows as a frame, and "none" takes the table as one frame.

        These options turn real values into symbols. Give at most one of the first four:

        threshold : float
            Values above this become 1, and the others 0. It replaces Otsu's threshold.
        levels : int
            The number of equal levels between `limits`, for a lattice or for `values`.
        sectors : int
            The number of equal sectors of a turn, for a lattice of angles or for `values`. The
            first sector is centred on the angle 0.
        as_is : bool, default False
            Whether every distinct value or colour of a lattice is a symbol of its own.
        limits : (float, float)
            For `levels`, the ends of their range, which by default are the extremes of all frames.
            For `sectors`, the ends of one turn, such as ``(0, 360)``; the default is radians.

        These options put particles on a grid. Lengths are in the unit of the file:

        bins : int or sequence of int
            The number of bins along every axis, or along each of x, y and perhaps z. By default
            there are about four bins or more for each particle, and their number along the longest
            side is a power of two.
        bin_size : float
            The width of a bin, as an alternative to `bins`. It is adjusted so that a whole number
            of bins fits the box.
        species : bool, default False
            Whether each species, and each mixture of species that shares a bin, gets a symbol of
            its own in place of the count.
        values : str, int or sequence of those
            A column whose mean in each bin replaces the count, as in `quantize`. It needs `levels`
            or `sectors`. With `sectors`, it may name the columns of a vector.
        box : float or sequence of float
            The box to use in place of the file's: one side for all axes, a side for each axis, or
            the low and high end of each axis in turn. If neither gives a box, the bounding box of
            the particles in all frames is used.
        periodic : bool
            Whether positions wrap into the box. By default the file's box decides, and a box that
            the file does not give has walls.

    Returns
    -------
    xarray.Dataset
        The results along the dimension ``frame``, with these variables:

        - ``cid``: the normalized CID, as `cid` returns it.
        - ``cid_raw``: the code length, in bits per site.
        - ``factors``: the number of factors, or NaN for an estimator that has none.
        - ``error`` and ``reliable``: only for the estimator "entropy".
        - ``shape`` and ``quantization``: the grid's shape and how it was made, as text.
        - ``format``, ``columns`` and ``box``: how the file was read, as text.

        The coordinates ``file``, ``frame_in_file`` and ``time`` locate each frame. The time is NaN
        if the file gives none.

    Raises
    ------
    InputError
        If a file is missing, damaged or ambiguous, or if an option is invalid.

    See Also
    --------
    cid : Measure a single array.
    import_files : Measure files and add the results to a store.
    plots.preview : Draw the first frame beside its grid.

    References
    ----------
    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    N. Otsu, IEEE Trans. Syst. Man Cybern. 9, 62 (1979).

    Examples
    --------
    A stack of two lattices, one random and one striped:

    >>> import numpy as np
    >>> import cidflow
    >>> noise = np.random.default_rng(0).integers(0, 2, (32, 32))
    >>> stripes = np.indices((32, 32))[0] % 2
    >>> np.save("stack.npy", [noise, stripes])
    >>> frames = cidflow.measure_files("stack.npy", dimensions=2, progress=False)
    >>> frames.cid.round(1).values.tolist()
    [1.0, 0.3]
    >>> frames.cid[1].item() == cidflow.cid(stripes)
    True

    The positions of particles, counted in bins:

    >>> np.save("positions.npy", np.random.default_rng(0).uniform(0, 8, (100, 2)))
    >>> frames = cidflow.measure_files("positions.npy", bins=16, box=8, progress=False)
    >>> frames.quantization.item()
    '16 × 16 bins (each 0.5 × 0.5, in the given box)'
    """
    check_method(estimator, scan)
    measured = measured_frames(
        files,
        options,
        recipes=[Compression(estimator, scan)],
        client=client,
        workers=workers,
        progress=progress,
    )
    rows = [_result_row(item, estimate) for item, (estimate,) in measured]

    variables = {}
    for name, first_value in rows[0].items():
        dtype = object if type(first_value) is str else None
        variables[name] = ("frame", np.array([row[name] for row in rows], dtype))
    dataset = xr.Dataset(
        variables, coords={"frame": range(len(rows))}, attrs={"estimator": estimator, "scan": scan}
    )
    dataset["cid"].attrs = {"long_name": "CID"}
    dataset["cid_raw"].attrs = {"long_name": "code length", "units": "bits/site"}
    return dataset.set_coords(["file", "frame_in_file", "time"])


def _result_row(item: QuantizedFrame, estimate: Estimate) -> dict[str, Any]:
    """Return one frame's value of each variable and coordinate that `measure_files` returns."""
    quantization = item.quantization
    if item.choice.how:
        quantization += f" ({item.choice.how})"
    return {
        "file": str(item.path),
        "frame_in_file": item.index,
        "time": item.frame.time,
        "shape": "x".join(map(str, item.grid.shape)),
        **vars(estimate),
        "factors": math.nan if estimate.factors is None else estimate.factors,
        "quantization": quantization,
        **item.read_description,
    }


def measured_frames(
    files: Files | ArrayLike,
    options: Mapping[str, Any],
    recipes: list[Compression],
    client: "Client | None",
    workers: int | None,
    progress: bool,
) -> Iterator[Measured]:
    """Return an iterator over the quantized frames of `files`, each with an estimate per recipe.

    The other arguments are those of `measure_files`. They are validated at once, whereas the frames
    are read and the workers are started only when the iteration begins.
    """
    series = Series(files, options)
    start_pool: Callable[[], Pool] | None = None
    if client is not None or workers is not None:
        from cidflow.clusters.factory import choose_pool

        start_pool = choose_pool(client, workers)
    return measure_series(series, recipes, start_pool, make_display(progress))


def read_film(files: Files | ArrayLike, **options: Unpack[ReadOptions]) -> xr.DataArray:
    """Read a movie, a trajectory or a series of files into memory as a film of quantized grids.

    All frames are quantized in the same way, as in `measure_files`. A warning is given if the times
    of the frames are unevenly spaced, since a rate per frame needs even steps.

    Parameters
    ----------
    files : str, path-like, array_like, or a list of those
        The files or arrays to read, as for `measure_files`.
    **options
        How to read and quantize the files. `measure_files` documents every option.

    Returns
    -------
    xarray.DataArray
        The grids of symbols, with the dimension ``frame`` followed by those of the lattice. The
        coordinate ``time`` is NaN if the files give no times. The attributes ``quantization``,
        ``format``, ``columns`` and ``box`` say how the first frame was read. The attribute
        ``origin`` says where row 0 is drawn: "upper" for pictures, and otherwise "lower".

    Raises
    ------
    InputError
        If the files cannot be read, if there is only one frame, if the frames differ in shape, or
        if they have more than 2^30 sites in all.

    See Also
    --------
    analysis.entropy_rate : Estimate the information that each frame of a film adds.
    analysis.entropy_production : Estimate how irreversible a film is.
    plots.movie : Animate a film.

    Examples
    --------
    >>> import numpy as np
    >>> import cidflow
    >>> np.save("field.npy", np.random.default_rng(0).normal(size=(10, 16, 24)))
    >>> film = cidflow.read_film("field.npy", dimensions=2, threshold=0)
    >>> dict(film.sizes)
    {'frame': 10, 'y': 16, 'x': 24}
    >>> film.attrs["quantization"]
    'threshold 0'
    """
    grids: list[Array] = []
    times: list[float] = []
    attrs: dict[str, str] = {}
    for item in Series(files, options):
        grid = item.grid
        if not grids:
            is_picture = isinstance(item.frame, Lattice) and item.frame.grey
            origin = "upper" if is_picture else "lower"
            attrs = {"quantization": item.quantization, **item.read_description, "origin": origin}
        elif grid.shape != grids[0].shape:
            raise InputError(
                f"{item.place} has the shape {grid.shape}, and the first frame {grids[0].shape}"
            )
        if (len(grids) + 1) * grid.size > MAX_SITES:
            raise InputError(f"a film may have 2^30 sites in all, which end at {item.place}")
        fits_in_bytes = grid.dtype.kind in "iuf" and 0 <= grid.min() <= grid.max() < 256
        grids.append(grid.astype(np.uint8) if fits_in_bytes else grid)
        times.append(item.frame.time)

    ndim = grids[0].ndim
    if len(grids) == 1:
        message = f"a film needs several frames, and this is one of the shape {grids[0].shape}"
        if ndim > 1:
            message += f"; if its first axis is time, give --dimensions {ndim - 1}"
        raise InputError(message)
    steps = np.diff(times)
    if steps.max() > _MAX_TIME_STEP_RATIO * steps.min():
        warnings.warn(
            f"the frames are from {steps.min():g} to {steps.max():g} apart in time, and a rate for "
            "each frame needs even steps",
            stacklevel=2,
        )
    return xr.DataArray(
        np.stack(grids),
        coords={"time": ("frame", times)},
        dims=("frame", *LATTICE_DIMS[-ndim:]),
        name="film",
        attrs=attrs,
    )
