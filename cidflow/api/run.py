"""`run`: compute what a store lacks of a sweep.

`remeasure`: a further measurement of the snapshots that a store already has.
"""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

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
from cidflow.sweep.measurements import Compression, parse_measurement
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
    """Compute what `store` lacks of `sweep`, and return the store's results.

    Running again resumes a sweep that was stopped. A sweep with more models, values of the
    control, times or seeds extends the store.

    Parameters
    ----------
    sweep
        A `Sweep`, the path of a sweep file, or the name of a preset.
    store
        The folder of the Zarr store, which every worker must see at the same path.
    client
        A Dask client to run on. By default a cluster is started on this machine, and stopped.
    workers
        The size of that local cluster; by default, the number of cores.
    cluster
        A cluster file, or a dict of its keys, to get workers from a batch system instead.
    slice_seconds
        The longest that a run goes between checkpoints. It changes no result.
    replace
        Labels, or names of measurements, whose stored results are to be dropped and computed again
        if their rules or parameters are no longer those in the store.
    accept_change
        Those whose code has changed in a way that affects no result, so that theirs are kept.
    precision
        Go on to add values of the control, seeds or time, until each transition is placed with
        this error. The results' attribute ``outcome`` says how that ended.
    budget
        The most to spend on that, the sweep included: core-hours, or a text such as ``"30 min"``.
    progress
        Whether to show progress, in a notebook's cell or on standard error.

    Returns
    -------
    The results as `open_results` gives them, loaded into memory.

    Raises
    ------
    InputError
        If the sweep contradicts the store, or the store is in use. Nothing has been changed.
    CidflowError
        If some runs failed, once all the others are done; or if the disk or the cluster did.
    """
    sweep, root = as_sweep(sweep), store_root(store)
    start_pool = choose_pool(client, workers, cluster)
    goal = Goal.of(precision, budget)
    driver = create_driver(
        validate_against_store(sweep, root, replace, accept_change), root, slice_seconds, goal
    )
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
    """Measure a store's snapshots in another way, and save that as a variable of its results.

    Nothing is simulated, and no model's class is needed. Calling it again computes only what is
    missing, such as the points that the store has gained since.

    Parameters
    ----------
    store
        A store that no driver is running in.
    estimator, scan
        As for `cid`.
    bins
        Quantize the stored positions again, on this many bins a side.
    field
        What to compress in place of the grid, such as ``"headings"``. The values of particles go
        onto `bins`, by default as many as the grid has.
    sectors, levels, limits
        How that field's values become symbols, as for `quantize`.
    given_occupancy
        Take off the bits that say which bins hold a particle, and count what is left for each of
        those bins. It suits ``estimator="context"``.
    function
        In place of all the above: a function from a snapshot to a number, or its
        ``"module:name"``. It is given one point of `open_snapshots`, without the padding.
    name
        Of the variable. By default the function's, or what sets the CID apart: ``cid_raster``,
        ``cid_bins128``, ``cid_headings_sectors4``, ...
    replace, accept_change
        If the store has a variable of this name: whether to drop its values, or to keep them
        although the function has changed.
    models
        The labels to measure; by default all that have the fields that it takes.
    client, workers, cluster, progress
        As for `run`.

    Returns
    -------
    The variable.
    """
    table = {"bins": bins, "field": field, "sectors": sectors, "levels": levels, "limits": limits}
    measurement = parse_measurement(
        {
            **table,
            "estimator": None if estimator == "lz77" else estimator,
            "scan": None if scan == "hilbert" else scan,
            "given_occupancy": given_occupancy or None,
            "function": function,
        }
    )
    if measurement == Compression():
        raise InputError("that is the store's own cid; give another estimator, scan or bins")
    if name is None and not measurement.name.isidentifier():
        raise InputError('the function has no name; give one, as in name="clusters"')
    name, root = measurement.name if name is None else name, store_root(store)
    check_name(name, "a measurement", cid=True)
    manifest = Manifest.read(root).in_use()
    objections = {
        label: why_no_snapshots(model) or measurement.objection(model.fields)
        for label, model in manifest.models.items()
    }
    able = [label for label in objections if not objections[label]] or list(objections)
    labels = able if models is None else [models] if isinstance(models, str) else list(models)
    if not labels:
        raise InputError(f"{root}: there is no model to measure")
    for label in labels:
        if label not in manifest.models:
            raise InputError(f"{root}: {unknown_name_message('model', label, manifest.models)}")
        if objections[label]:
            raise InputError(f'{root}: "{label}": {objections[label]}')
    start_pool = choose_pool(client, workers, cluster)
    plan = Plan(
        manifest.control,
        measurements={name: measurement},
        stored=tuple(dict.fromkeys(labels)),
        replace=frozenset([name] * replace),
        accept=frozenset([name] * accept_change),
    )
    return run_to_end(Driver(plan, root), start_pool, progress)[name]
