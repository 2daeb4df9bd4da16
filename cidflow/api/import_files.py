"""`import_files`: a series of frames, measured and put into a store as one run."""

import contextlib
import math
import numbers
import tempfile
import warnings
from collections.abc import Iterable, Sequence, Sized
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from cidflow.api.files import measured_frames
from cidflow.core.axes import Axes, Control, default_unit, parse_axis
from cidflow.core.errors import InputError, closest_name
from cidflow.core.signals import interruptible
from cidflow.core.validation import check_control_name, check_label, error_context
from cidflow.engine.driver import Driver
from cidflow.engine.frame_stream import Measured
from cidflow.engine.runner import run_in_process
from cidflow.measure.estimators import Estimate, check_method
from cidflow.models.fields import Field
from cidflow.readers.listing import Files
from cidflow.readers.options import Options
from cidflow.readers.series import QuantizedFrame
from cidflow.sources.frames import grid_field, to_storable_grid
from cidflow.sources.imported import ImportedRun, SpooledFrame
from cidflow.store.format.location import StorePath, store_root
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.writer import plan_extension, preview_results
from cidflow.sweep.measurements import Compression, Measurement, error_variables
from cidflow.sweep.plan import Part, Plan

if TYPE_CHECKING:
    from distributed import Client

_BIN_SIZE_TOLERANCE = 0.1
_TYPO_SIMILARITY = 0.8  # A keyword this similar to a reading option is not taken for a control.


@interruptible("Stopped.")
def import_files(
    files: Files | ArrayLike,
    store: StorePath,
    *,
    model: str,
    density: float | None = None,
    temperature: float | None = None,
    control: str | None = None,
    seed: int = 0,
    time: float | Sequence[float] | None = None,
    estimator: str = "lz77",
    scan: str = "hilbert",
    client: "Client | None" = None,
    workers: int | None = None,
    progress: bool = True,
    **options: object,
) -> xr.Dataset:
    """Put a series of frames into a store as one run, so that the analysis and plots apply to it.

    Call it once for each value of the control and each seed. To take in a whole tree of files at
    once, run a sweep of ``kind = "files"`` instead. All runs of a `model` must be quantized alike,
    so give the threshold or the bins. Nothing is written until every frame has been read.

    Parameters
    ----------
    files : str, path, list of these, or array_like
        The files or the arrays to read, as for `measure_files`.
    store : str or path
        The store to create or extend.
    model : str
        The label under which the run is stored.
    density, temperature : float, optional
        The run's value of the control. Any other control is given as a keyword of its own, as in
        ``noise=0.2``.
    control : str, optional
        The name of that keyword. It is needed only if the name could be a misspelt option.
    seed : int, default 0
        The number that tells this run from others at the same value of the control.
    time : float or sequence of float, optional
        The times of the frames, or the interval between them. By default the times that the files
        give are used, or else 0, 1, 2, ...
    estimator : str, default "lz77"
        With `scan`, a further variable to compute beside ``cid``. See `cid` for the choices.
    scan : {"hilbert", "raster"}, default "hilbert"
        The order in which that variable visits the sites.
    client : distributed.Client, optional
        A Dask client on which to measure the frames. Its workers need not see the files.
    workers : int, optional
        The number of local workers to measure with. By default this process does the work.
    progress : bool, default True
        Whether to show progress.
    **options
        The value of the control, and the reading options of `measure_files`.

    Returns
    -------
    xarray.Dataset
        All the results of the store, as `open_results` gives them, loaded into memory.

    Raises
    ------
    InputError
        If a file cannot be read, or if the store already has other data at one of these points.
        Importing the same data again changes nothing.

    Examples
    --------
    >>> import numpy as np
    >>> import cidflow
    >>> frames = np.random.default_rng(0).integers(2, size=(3, 32, 32))
    >>> results = cidflow.import_files(frames, "gel.zarr", model="gel", pH=6.5, progress=False)
    >>> dict(results.cid.sizes)
    {'model': 1, 'pH': 1, 'time': 3, 'seed': 1}
    """
    check_method(estimator, scan)
    check_label(model)
    named_values = {"density": density, "temperature": temperature}
    swept, value = _pop_control(control, named_values, options)
    seeds, root = parse_axis("seed", [seed]), store_root(store)
    extra = Compression(estimator, scan)
    compressions = [Compression()] if extra == Compression() else [Compression(), extra]
    measurements: dict[str, Measurement] = {method.name: method for method in compressions[1:]}
    # This refuses an unsuitable store before any file is read.
    stored = plan_extension(root, Plan(swept, measurements=measurements).request()).before
    if len(getattr(files, "shape", ())) == 2 and isinstance(time, Sized) and len(time) > 1:
        options.setdefault("dimensions", 1)  # The array has one row for each time.

    with tempfile.TemporaryDirectory() as folder:
        stream = measured_frames(files, options, compressions, client, workers, progress)
        spool = _spool_frames(stream, extra, Path(folder))
        if swept.name in spool.grid.dims:
            raise InputError(
                f'the control cannot be named "{swept.name}", as an axis of the grid is'
            )
        _warn_of_other_bins(spool.grid, stored.models.get(model), model)
        times, time_unit = _frame_times(time, spool.file_times)
        source = ImportedRun(
            frames=dict(zip(times, spool.frames, strict=True)),
            grid=spool.grid,
            quantization=spool.quantization,
            time_unit=time_unit,
        )
        part = Part(model, source, Axes((value,), times, seeds), family=model)
        plan = Plan(swept, (part,), measurements)

        def refuse_other_data() -> None:
            extension = plan_extension(root, plan.request())
            results = preview_results(root, extension)
            source.refuse_other_data(root, extension.after, results, model, part.axes)

        refuse_other_data()
        with contextlib.closing(Driver(plan, root)) as driver:
            refuse_other_data()  # Another import may have finished before we got the lease.
            return run_in_process(driver)


@dataclass(frozen=True)
class _Spool:
    """The frames of one run, in the order in which they were read."""

    frames: list[SpooledFrame]
    file_times: list[float]
    """The time that its file gives for each frame, or NaN."""
    grid: Field
    quantization: str


def _spool_frames(stream: Iterable[Measured], extra: Compression, folder: Path) -> _Spool:
    """Check that the frames are alike, and save their grids in `folder`."""
    frames: list[SpooledFrame] = []
    file_times, first = [], None
    # Text symbols are numbered in order of appearance, as stores of imported runs always were.
    codes: dict[str, int] = {}
    for frame, estimates in stream:
        first = first or frame
        with error_context(frame.place):
            _check_alike(frame, first)
            grid = to_storable_grid(frame.grid, lambda symbol: codes.setdefault(symbol, len(codes)))
            path, values = folder / str(len(frames)), _stored_values(estimates, extra)
            frames.append(SpooledFrame.write(path, grid, grid_field(first), values))
        file_times.append(frame.frame.time)
    assert first is not None
    return _Spool(frames, file_times, grid_field(first), first.quantization)


def _stored_values(estimates: list[Estimate], extra: Compression) -> dict[str, float]:
    """Name the main estimate's values, and those of the `extra` compression if there is one."""
    values = dict(vars(estimates[0]))
    if len(estimates) > 1:
        values[extra.name] = estimates[1].cid
        for name, variable in error_variables(extra.name, extra).items():
            values[name] = float(getattr(estimates[1], variable.part))
    return values


def _check_alike(frame: QuantizedFrame, first: QuantizedFrame) -> None:
    if (frame.grid.shape, frame.quantization) != (first.grid.shape, first.quantization):
        raise InputError(
            f"it has shape {frame.grid.shape} and {frame.quantization}, where the first frame has "
            f"{first.grid.shape} and {first.quantization}; a run's frames must be alike"
        )


def _warn_of_other_bins(grid: Field, stored: StoredModel | None, label: str) -> None:
    if stored is None or not stored.fields:
        return
    size, stored_size = grid.attrs.get("bin_size"), stored.fields["grid"].attrs.get("bin_size")
    if size and stored_size and not math.isclose(stored_size, size, rel_tol=_BIN_SIZE_TOLERANCE):
        warnings.warn(
            f'the bins are {size:.3g} wide, and in the first run of "{label}" '
            f"{stored_size:.3g}; CID depends on that",
            stacklevel=3,
        )


def _pop_control(
    name: str | None, named_values: dict[str, float | None], options: dict[str, Any]
) -> tuple[Control, float]:
    """Return the control and its value, and remove that from the `options` if it is there."""
    values = {key: value for key, value in named_values.items() if value is not None}
    unknown = [key for key in options if key not in Options.model_fields]
    if name is None and not values and len(unknown) == 1:
        is_typo = closest_name(unknown[0], Options.model_fields, cutoff=_TYPO_SIMILARITY)
        if not is_typo and isinstance(options[unknown[0]], numbers.Real):
            name = unknown[0]
    if name in options:
        values[name] = options.pop(name)
    if len(values) != 1 or (name is not None and name not in values):
        raise InputError(
            "give the run's density, or else its temperature, or another control: noise=0.2"
        )
    ((name, value),) = values.items()
    check_control_name(name)
    with error_context(name):
        (value,) = parse_axis(name, [value])
    return Control(name, unit=default_unit(name)), value


def _frame_times(time: Any, file_times: list[float]) -> tuple[tuple[float, ...], str]:
    """Return the times of the frames in the order of reading, and the name of their unit."""
    count, unit = len(file_times), "as imported"
    times: Any = time
    if time is None and np.isfinite(file_times).all():
        times = file_times
    elif time is None:
        times, unit = range(count), "frames"
    elif np.ndim(time) == 0:
        # If the files number their frames, a missing frame leaves a gap.
        steps = np.diff(file_times)
        if len(steps) and (steps > 0).all():
            times = time * (np.subtract(file_times, file_times[0]) / steps.min())
        else:
            times = time * np.arange(count)
    with error_context("time"):
        if len(times) != count:
            raise InputError(f"there are {count} frames and {len(times)} times")
        parse_axis("time", times)  # This refuses duplicates, but it also sorts.
        return tuple(parse_axis("time", [moment])[0] for moment in times), unit
