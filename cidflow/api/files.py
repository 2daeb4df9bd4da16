"""`measure_files` and `import_files`: the CID of the user's own data."""

import math
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from cidflow.core.axes import Axes, parse_axis
from cidflow.core.errors import InputError
from cidflow.core.jit import Array
from cidflow.core.validation import at
from cidflow.engine.streaming import Measured, measure_series
from cidflow.measure.estimators import check_method
from cidflow.models.base import LARGEST_SYMBOL, LATTICE_DIMS, MAX_SITES, Field, fits_store
from cidflow.progress.displays import make_display
from cidflow.readers.formats import Files
from cidflow.readers.series import Quantized, Series
from cidflow.store.importing import Imported, import_run
from cidflow.store.layout import StorePath, snapshot_chunks, store_root
from cidflow.store.manifest import StoredModel
from cidflow.store.reader import open_results
from cidflow.store.writer import manifest_for
from cidflow.sweep.plan import Method, Plan
from cidflow.sweep.sweep import check_label

if TYPE_CHECKING:
    from distributed import Client

    from cidflow.clusters.pool import Pool


def measure_files(
    files: Files,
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
        A file, a folder, a pattern such as ``"run/*.tif"``, or a list of those.
    estimator, scan
        As for `cid`.
    client, workers
        Spread the frames over a Dask client, or over this many local workers.
    progress
        Whether to show progress.
    format
        One of image, tiff, npy, npz, zarr, matrix, sequence, table, lammps, gsd and xyz, where the
        content does not tell.
    dimensions
        Of a frame: 2 reads a 3D array as a stack, and 3 reads a TIFF stack as a volume.
    key, channel, frame_column
        The array to take from an npz or Zarr file; the channel to take from a picture, from 0; the
        column of a table that counts frames, where its name does not say so.
    threshold, levels, as_is
        For grey values, in place of Otsu's threshold: a threshold, a number of equal levels, or
        every value as a symbol of its own.
    bins, bin_size
        For particles: the bins a side, or along each of x, y[, z]; or their size.
    species
        Give each species a symbol of its own, and each mixture that shares a bin.
    box, periodic
        In place of the file's box: a side, the sides, or low and high for each axis in turn; and
        whether positions wrap into it.

    Returns
    -------
    A Dataset along ``frame``, with ``cid``, ``cid_raw``, ``factors``, ``shape`` and
    ``quantization``, and the coordinates ``file``, ``frame_in_file`` and ``time`` (NaN where the
    file gives none).
    """
    check_method(estimator, scan)
    stream = _stream(files, options, [Method(estimator, scan)], client, workers, progress)
    rows = [
        {
            "file": str(item.path),
            "frame_in_file": item.index,
            "time": item.frame.time,
            "shape": "x".join(map(str, item.grid.shape)),
            **vars(result),
            "factors": math.nan if result.factors is None else result.factors,
            "quantization": item.quantization + (f" ({item.how})" if item.how else ""),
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


def import_files(
    files: Files,
    store: StorePath,
    *,
    model: str,
    density: float | None = None,
    temperature: float | None = None,
    seed: int = 0,
    time: float | Sequence[float] | None = None,
    estimator: str = "lz77",
    scan: str = "hilbert",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Put a series of frames into a store as one run, so that the analysis and plots apply to it.

    Call it once for each density and seed. All runs of a `model` must be quantized alike, so give
    the threshold or the bins. Nothing is written until every frame has been read.

    Parameters
    ----------
    model, density, temperature, seed
        The run's label, its density or else its temperature, and its number.
    time
        The frames' times, or the interval between frames. By default the times that the files
        give, or else 0, 1, 2, ...
    estimator, scan
        A further variable to compute beside ``cid``.

    The other arguments are those of `measure_files`. It returns the store's results.
    """
    check_method(estimator, scan)
    check_label(model)
    if (density is None) == (temperature is None):
        raise InputError("give the run's density, or else its temperature")
    control = "density" if temperature is None else "temperature"
    with at(control):
        (value,) = parse_axis(control, [density if temperature is None else temperature])
    seeds, root, method = parse_axis("seed", [seed]), store_root(store), Method(estimator, scan)
    plan = Plan(control, methods={} if method == Method() else {method.name: method})
    earlier = manifest_for(root, plan)[0].models.get(model)

    methods, symbols = [Method(), *plan.methods.values()], _Symbols()
    with tempfile.TemporaryDirectory() as spool:
        snapshots: list[Imported] = []
        first, own_times = None, []
        for item, (main, *others) in _stream(files, options, methods, client, workers, progress):
            first = first or item
            with at(item.place):
                field = _field(item, first)
                data = snapshot_chunks(root, model, "grid", field).encode(symbols.encode(item.grid))
            (chunk := Path(spool, str(len(snapshots)))).write_bytes(data)
            extra = {name: other.cid for name, other in zip(plan.methods, others, strict=True)}
            snapshots.append(Imported(chunk, {**vars(main), **extra}))
            own_times.append(item.frame.time)
        assert first is not None
        before = earlier.fields["grid"].attrs.get("bin_size") if earlier else None
        if before and first.bin_size and not math.isclose(before, first.bin_size, rel_tol=0.1):
            warnings.warn(
                f'the bins are {first.bin_size:.3g} wide, and in the first run of "{model}" '
                f"{before:.3g}; CID depends on that",
                stacklevel=2,
            )
        times, unit = _times(time, own_times)
        parameters = {"quantization": first.quantization}
        stored = StoredModel("imported", parameters, {"grid": field}, {}, unit)
        import_run(root, plan, model, stored.with_request(Axes((value,), times, seeds)), snapshots)
    return open_results(root).load(scheduler="synchronous")


def _stream(
    files: Files,
    options: dict[str, Any],
    methods: list[Method],
    client: "Client | None",
    workers: int | None,
    progress: bool,
) -> Iterator[Measured]:
    series = Series(files, options)
    start_pool: Callable[[], Pool] | None = None
    if client is not None or workers is not None:
        from cidflow.clusters.choice import choose_pool

        start_pool = choose_pool(client, workers)
    return measure_series(series, methods, start_pool, make_display(progress))


def _field(item: Quantized, first: Quantized) -> Field:
    if (item.grid.shape, item.quantization) != (first.grid.shape, first.quantization):
        raise InputError(
            f"it has shape {item.grid.shape} and {item.quantization}, where the first frame has "
            f"{first.grid.shape} and {first.quantization}; a run's frames must be alike"
        )
    if item.grid.size > MAX_SITES:
        raise InputError("a store takes snapshots of 2^28 sites at most")
    attrs = {"long_name": "symbol", **({"bin_size": first.bin_size} if first.bin_size else {})}
    return Field(LATTICE_DIMS[-item.grid.ndim :], item.grid.shape, "int16", attrs)


def _times(given: Any, own: list[float]) -> tuple[tuple[float, ...], str]:
    """The frames' times in their order, and the name of their unit."""
    if given is None:
        timed = np.isfinite(own).all()
        times, unit = (own, "as imported") if timed else (range(len(own)), "frames")
    else:
        steps = np.diff(own)
        # Where the files number their frames, one that is missing leaves a gap.
        counted = len(steps) and (steps > 0).all()
        numbers = np.subtract(own, own[0]) / steps.min() if counted else np.arange(len(own))
        times = given * numbers if np.ndim(given) == 0 else given
        unit = "as imported"
    with at("time"):
        if len(times) != len(own):
            raise InputError(f"there are {len(own)} frames and {len(times)} times")
        parse_axis("time", times)
        return tuple(parse_axis("time", [moment])[0] for moment in times), unit


class _Symbols:
    """Numbers that fit are stored as they are, and text by a number for each symbol."""

    def __init__(self) -> None:
        self._codes: dict[str, int] = {}

    def encode(self, grid: Array) -> Array:
        if grid.dtype.kind in "USTO":
            names, indices = np.unique(grid.astype(str), return_inverse=True)
            codes = [self._codes.setdefault(name, len(self._codes)) for name in names.tolist()]
            grid = np.array(codes)[indices]
        if not fits_store(grid):
            raise InputError(f"a store takes symbols within ±{LARGEST_SYMBOL}; give --levels")
        return grid
