"""`run`: compute what a store lacks of a sweep."""

from typing import TYPE_CHECKING

from cidflow.clusters.choice import choose_pool
from cidflow.clusters.config import ClusterLike
from cidflow.core.signals import stoppable
from cidflow.engine.admission import Names, admit
from cidflow.engine.driver import SLICE_SECONDS
from cidflow.engine.running import RESUMABLE, run_to_end
from cidflow.steering.course import driver_for, with_outcome
from cidflow.steering.goal import Goal
from cidflow.store.places import StorePath, store_root
from cidflow.sweep.sweep import SweepLike, as_sweep

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


@stoppable(RESUMABLE)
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
    driver = driver_for(admit(sweep, root, replace, accept_change), root, slice_seconds, goal)
    results = run_to_end(driver, start_pool, progress)
    return with_outcome(results, root) if goal else results
