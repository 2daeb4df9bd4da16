"""`run`: drive one sweep to its end."""

import numbers
from contextlib import ExitStack
from typing import TYPE_CHECKING

from cidflow._errors import CidflowError, InputError
from cidflow.engine.driver import SLICE_SECONDS, Driver
from cidflow.engine.progress import count, make_display
from cidflow.store.layout import StorePath, store_root
from cidflow.store.reader import open_results
from cidflow.sweep.sweep import SweepLike, as_sweep

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client


def run(
    sweep: SweepLike,
    store: StorePath,
    client: "Client | None" = None,
    *,
    workers: int | None = None,
    slice_seconds: float = SLICE_SECONDS,
    progress: bool = True,
) -> "xr.Dataset":
    """Compute what `store` lacks of `sweep`, and return the store's results.

    Running again resumes a sweep that was stopped. A sweep with more models, densities, times or
    seeds extends the store.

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
    slice_seconds
        The longest that a run goes between checkpoints. It changes no result.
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
    _check_options(client, workers, slice_seconds)
    driver = Driver(sweep, root, slice_seconds)
    with ExitStack() as stack:
        stack.callback(driver.close)
        if not driver.finished:
            _drive(driver, client, workers, progress)
    if driver.failures:
        first = driver.failures[0]
        raise CidflowError(
            f"{count(len(driver.failures), 'run')} failed, and the rest are done. Running the "
            f"sweep again will retry. The first was {first.model} at {sweep._control} "
            f"{first.value:g}, seed {first.seed}:\n{first.traceback}"
        )
    return open_results(root).load(scheduler="synchronous")


def _drive(driver: Driver, client: "Client | None", workers: int | None, progress: bool) -> None:
    from cidflow.engine.dispatcher import Dispatcher
    from cidflow.engine.local import LocalPool
    from cidflow.engine.pools import Pool

    with ExitStack() as stack:
        pool = LocalPool(workers) if client is None else Pool(client)
        stack.callback(pool.close)
        dispatcher, display = Dispatcher(pool), make_display(progress)
        stack.callback(lambda: display.close(dispatcher.progress(driver)))
        stack.callback(dispatcher.close)
        dispatcher.add(driver)
        while not (ended := dispatcher.turn()):
            display.offer(lambda: dispatcher.progress(driver))
        if error := ended[0][1]:
            raise error


def _check_options(client: "Client | None", workers: int | None, slice_seconds: float) -> None:
    if client is not None:
        from distributed import Client

        if not isinstance(client, Client) or client.asynchronous:
            raise InputError(
                f"client must be a blocking distributed.Client, got {type(client).__name__}"
            )
        if workers is not None:
            raise InputError("give a client or a number of workers, not both")
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise InputError(f"workers must be a whole number of at least 1, got {workers!r}")
    if not (isinstance(slice_seconds, numbers.Real) and slice_seconds > 0):
        raise InputError(f"slice_seconds must be above 0, got {slice_seconds!r}")
