"""`run` and `remeasure`, the public functions that compute into a store and wait for the results.

Both build a plan, give it to a driver, and run the driver on a pool of workers. `run` takes its
plan from a sweep. `remeasure` plans one further measurement of snapshots that are already stored.
"""

from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cidflow.clusters.config import ClusterLike
from cidflow.clusters.factory import choose_pool
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.signals import interruptible
from cidflow.core.validation import check_name
from cidflow.engine.driver import SLICE_SECONDS, Driver
from cidflow.engine.preflight import Names, validate_against_store
from cidflow.engine.runner import RESUME_ADVICE, run_to_end
from cidflow.steering.options import Goal, create_driver, with_outcome
from cidflow.store.format.location import StorePath, store_root
from cidflow.store.format.manifest import Manifest
from cidflow.store.retention import why_no_snapshots
from cidflow.sweep.measurement_parsing import parse_measurement
from cidflow.sweep.measurements import DEFAULT_ESTIMATOR, DEFAULT_SCAN, Compression, Measurement
from cidflow.sweep.plan import Plan
from cidflow.sweep.sweep import SweepLike, as_sweep

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


@interruptible(RESUME_ADVICE)
def run(
    sweep: SweepLike,
    store: StorePath,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    cluster: ClusterLike | None = None,
    slice_seconds: float = SLICE_SECONDS,
    replace: Names = (),
    accept_change: Names = (),
    precision: float | None = None,
    budget: float | str | None = None,
    progress: bool = True,
) -> "xr.Dataset":
    """Compute the points of a sweep that a store does not have yet, and return its results.

    Calling it again resumes a sweep that was interrupted. A sweep with more models, control values,
    times or seeds extends the store.

    Parameters
    ----------
    sweep : Sweep, str or path-like
        A `Sweep`, the path of a sweep file, or the name of a preset.
    store : str or path-like
        The folder of the Zarr store, which is created if necessary. Every worker must see it at the
        same path.
    client : distributed.Client, optional
        A Dask client to run on. By default a cluster is started on this machine, and is stopped
        afterwards.
    workers : int, optional
        The number of workers in that local cluster. The default is one for each core.
    cluster : str, path-like or dict, optional
        A cluster file, or a dict of its keys, to get workers from a batch system instead.
    slice_seconds : float, default 60
        The longest wall time between the checkpoints of a run, in seconds. It affects no result.
    replace : str or iterable of str, default ()
        Labels or names of measurements whose stored results are dropped and computed again if their
        code or parameters differ from those in the store.
    accept_change : str or iterable of str, default ()
        Labels or names of measurements whose code has changed in a way that affects no result.
        Their stored results are kept.
    precision : float, optional
        Keep adding control values, seeds or time until each transition is located with this error,
        in the unit of the control. The attribute ``outcome`` of the results says how that ended.
    budget : float or str, optional
        The most to spend on locating transitions, including the sweep itself. Give a number of
        core-hours, or a text such as ``"30 min"``.
    progress : bool, default True
        Whether to show progress, in the notebook's cell or on standard error.

    Returns
    -------
    xarray.Dataset
        All results in the store, as `open_results` returns them, but loaded into memory.

    Raises
    ------
    InputError
        If the sweep contradicts the store, or if the store is in use. Nothing has been changed.
    CidflowError
        If the disk or the cluster fails, or if some runs fail. In the latter case, all the other
        runs are finished first.

    See Also
    --------
    submit : Compute a sweep in the background.
    remeasure : Add a measurement to the snapshots in a store.

    Examples
    --------
    >>> import cidflow
    >>> from cidflow.models import Manna
    >>> sweep = cidflow.Sweep(Manna(size=16), density=[0.6, 0.7], time=[0], seed=2)
    >>> results = cidflow.run(sweep, "out.zarr", workers=1, progress=False)
    >>> dict(results.cid.sizes)
    {'model': 1, 'density': 2, 'time': 1, 'seed': 2}
    """
    sweep = as_sweep(sweep)
    root = store_root(store)
    start_pool = choose_pool(client, workers, cluster)
    goal = Goal.of(precision, budget)
    plan = validate_against_store(sweep, root, replace, accept_change)
    driver = create_driver(plan, root, slice_seconds, goal)
    results = run_to_end(driver, start_pool, progress)
    return with_outcome(results, root) if goal else results


@interruptible(RESUME_ADVICE)
def remeasure(
    store: StorePath,
    client: "Client | None" = None,
    *,
    estimator: str = "lz77",
    scan: str = "hilbert",
    bins: int | None = None,
    field: str | None = None,
    sectors: int | None = None,
    levels: int | None = None,
    limits: tuple[float, float] | None = None,
    given_occupancy: bool = False,
    function: Callable[["xr.Dataset"], Any] | str | None = None,
    name: str | None = None,
    replace: bool = False,
    accept_change: bool = False,
    models: Sequence[str] | None = None,
    workers: int | None = None,
    cluster: ClusterLike | None = None,
    progress: bool = True,
) -> "xr.DataArray":
    """Measure a store's snapshots in another way, and save the values as a new variable.

    Nothing is simulated, so the models' classes are not needed. Calling it again computes only the
    missing values, such as those of points that were added to the store in the meantime.

    Parameters
    ----------
    store : str or path-like
        The folder of a store in which no sweep is running.
    client : distributed.Client, optional
        A Dask client to run on. By default a cluster is started on this machine, and is stopped
        afterwards.
    estimator : str, default "lz77"
        The estimator of the information density, as for `cid`.
    scan : {"hilbert", "raster"}, default "hilbert"
        The order in which the sites of a lattice are read, as for `cid`.
    bins : int, optional
        Quantize the stored positions again, with this many bins along each side of the box.
    field : str, optional
        The field to compress in place of the grid, such as ``"headings"``. The values of particles
        are put into `bins` bins along each side, by default as many as the grid has.
    sectors : int, optional
        Convert the angles or vectors in `field` to this many sectors, as for `quantize`.
    levels : int, optional
        Convert the values in `field` to this many equal levels between `limits`, as for `quantize`.
    limits : tuple of float, optional
        The lower and upper ends of the levels, or of one full turn for sectors, in the unit of
        `field`. They are required with `levels`.
    given_occupancy : bool, default False
        Report bits per occupied bin, after subtracting the cost of encoding which bins are
        occupied. The value is ``(h - h_occupancy) / f``, where ``h`` and ``h_occupancy`` are the
        bits per bin of the field and of the occupancy, and ``f`` is the fraction of bins that are
        occupied. It works best with ``estimator="context"``.
    function : callable or str, optional
        A function from a snapshot to a number, or its ``"module:name"``, in place of the arguments
        from `estimator` to `given_occupancy`. It receives one point of `open_snapshots` as a
        Dataset, without the padding.
    name : str, optional
        The name of the variable. The default is the function's name, or a name that lists the
        settings, such as ``cid_raster``, ``cid_bins128`` or ``cid_headings_sectors4``.
    replace : bool, default False
        Whether to drop the values of a stored variable of this name and compute them again.
    accept_change : bool, default False
        Whether to keep the values of a stored variable of this name although its function has
        changed.
    models : sequence of str, optional
        The labels to measure. The default is all that have the snapshots and fields it needs.
    workers : int, optional
        The number of workers in the local cluster. The default is one for each core.
    cluster : str, path-like or dict, optional
        A cluster file, or a dict of its keys, to get workers from a batch system instead.
    progress : bool, default True
        Whether to show progress, in the notebook's cell or on standard error.

    Returns
    -------
    xarray.DataArray
        The new variable of the store's results. It is NaN at points that were not measured.

    Raises
    ------
    InputError
        If the measurement is invalid, does not apply to the models or contradicts the store, or if
        the store is in use.
    CidflowError
        If the disk or the cluster fails, or if some snapshots cannot be measured.

    See Also
    --------
    run : Compute a sweep, which may include further measurements from the start.

    Examples
    --------
    >>> import cidflow
    >>> import numpy as np
    >>> frames = np.random.default_rng(0).integers(2, size=(3, 16, 16))
    >>> _ = cidflow.import_files(frames, "out.zarr", model="coins", density=0.5, progress=False)
    >>> values = cidflow.remeasure("out.zarr", scan="raster", workers=1, progress=False)
    >>> values.name, int(values.count())
    ('cid_raster', 3)
    """
    measurement = parse_measurement(
        {
            # Defaults are passed as None ("not given"), since a function allows no other keys.
            "estimator": None if estimator == DEFAULT_ESTIMATOR else estimator,
            "scan": None if scan == DEFAULT_SCAN else scan,
            "bins": bins,
            "field": field,
            "sectors": sectors,
            "levels": levels,
            "limits": limits,
            "given_occupancy": given_occupancy or None,
            "function": function,
        }
    )
    if not all(isinstance(flag, Integral | np.bool_) for flag in (replace, accept_change)):
        raise InputError("replace and accept_change take True or False here, and no names")
    if measurement == Compression():
        raise InputError("that is the store's own cid; give another estimator, scan or bins")
    if name is None:
        name = measurement.name
        if not name.isidentifier():
            raise InputError('the function has no name; give one, as in name="clusters"')
    root = store_root(store)
    check_name(name, "a measurement", cid=True)

    manifest = Manifest.read(root).without_removed_models()
    labels = _labels_to_measure(measurement, models, manifest, root)
    start_pool = choose_pool(client, workers, cluster)
    plan = Plan(
        control=manifest.control,
        measurements={name: measurement},
        stored=labels,
        replace=frozenset([name] if replace else []),
        accept=frozenset([name] if accept_change else []),
    )
    return run_to_end(Driver(plan, root), start_pool, progress)[name]


def _labels_to_measure(
    measurement: Measurement, requested: Sequence[str] | None, manifest: Manifest, root: Path
) -> tuple[str, ...]:
    """Validate the `requested` labels, or choose all that can be measured if it is None."""
    obstacles = {
        label: why_no_snapshots(model) or measurement.incompatibility(model.fields)
        for label, model in manifest.models.items()
    }
    if requested is None:
        measurable = [label for label, obstacle in obstacles.items() if not obstacle]
        # If no model can be measured, the checks below report the reason for the first one.
        labels = measurable or list(obstacles)
    elif isinstance(requested, str):
        labels = [requested]
    else:
        labels = list(requested)

    if not labels:
        raise InputError(f"{root}: there is no model to measure")
    for label in labels:
        if label not in manifest.models:
            raise InputError(f"{root}: {unknown_name_message('model', label, manifest.models)}")
        if obstacles[label]:
            raise InputError(f'{root}: "{label}": {obstacles[label]}')
    return tuple(dict.fromkeys(labels))
