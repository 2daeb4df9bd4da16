"""`run`: drive one sweep to its end."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from cidflow.clusters.choice import choose_pool
from cidflow.clusters.config import ClusterLike
from cidflow.clusters.pool import Pool
from cidflow.core.errors import CidflowError
from cidflow.core.signals import SAFE, stoppable
from cidflow.engine.admission import Names, admit
from cidflow.engine.dispatcher import Dispatcher
from cidflow.engine.driver import SLICE_SECONDS, Driver
from cidflow.progress.displays import Display, make_display
from cidflow.progress.status import failure_error
from cidflow.store.places import StorePath, store_root
from cidflow.store.reader import open_results
from cidflow.sweep.sweep import SweepLike, as_sweep

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


RESUMABLE = f"{SAFE} To resume, make the same call again."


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
    plan = admit(sweep, root, replace, accept_change)
    return run_to_end(Driver(plan, root, slice_seconds), start_pool, progress)


def run_to_end(driver: Driver, start_pool: Callable[[], Pool], progress: bool) -> "xr.Dataset":
    drive(driver, start_pool, make_display(progress))
    if driver.schedule.failures:
        raise failure_error(driver.schedule.failures, driver.schedule.plan.control.name)
    return open_results(driver.root).load(scheduler="synchronous")


def drive(driver: Driver, start_pool: Callable[[], Pool], display: Display) -> None:
    """Run a driver's tasks until it ends, and close it whatever happens."""
    with ExitStack() as stack:
        stack.callback(driver.close)
        if driver.schedule.finished:
            return
        pool = start_pool()
        stack.callback(pool.close)
        dispatcher = Dispatcher[Driver](pool)
        stack.callback(lambda: display.close(driver.schedule.progress().tally()))
        stack.callback(dispatcher.close)
        dispatcher.add(driver)
        try:
            while not (ended := dispatcher.turn()):
                display.offer(lambda: dispatcher.progress(driver).tally())
        except CidflowError as lost:
            driver.end(lost)
            raise
        if error := ended[0][1]:
            raise error
