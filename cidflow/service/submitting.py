"""`submit`: start a sweep, in the service or in a background thread, and return at once."""

import atexit
import contextlib
import logging
import secrets
import threading
from collections.abc import Callable

from distributed import Client, default_client

from cidflow.clusters.factory import choose_pool
from cidflow.clusters.pool import Pool
from cidflow.core.errors import CidflowError, InputError
from cidflow.engine.driver import SLICE_SECONDS, Driver
from cidflow.engine.preflight import Names, validate_against_store
from cidflow.engine.runner import drive
from cidflow.progress.displays import Display
from cidflow.service.job import Job
from cidflow.service.tickets import (
    Ticket,
    check_service_code,
    is_queued,
    service_is_running,
    write_ticket,
)
from cidflow.steering.options import Goal, create_driver
from cidflow.store.format.location import StorePath, store_root
from cidflow.sweep.sweep import SweepLike, as_sweep, pickle_sweep

logger = logging.getLogger(__name__)

# How long the exit of this process waits for a background driver to save and stop.
_EXIT_TIMEOUT_SECONDS = 5


def submit(
    sweep: SweepLike,
    store: StorePath,
    client: Client | None = None,
    *,
    slice_seconds: float = SLICE_SECONDS,
    replace: Names = (),
    accept_change: Names = (),
    precision: float | None = None,
    budget: float | str | None = None,
) -> Job:
    """Start a sweep in the background, and return a `Job` as soon as the sweep is checked.

    The work is the same as that of `run`, and a sweep that `run` would refuse is refused before
    this function returns.

    If no `client` is given and the service (``cidflow serve``) is running, the sweep is handed to
    the service, and goes on after this process has ended. Otherwise a thread of this process
    drives it, and it stops when the process ends. The thread uses `client`, or Dask's default
    client, or else this machine's cores.

    Parameters
    ----------
    sweep : Sweep, str or os.PathLike
        A `Sweep`, the path of a sweep file, or the name of a preset.
    store : str or os.PathLike
        The folder of the Zarr store, which every worker must see at the same path. An existing
        store is resumed or extended.
    client : distributed.Client, optional
        A Dask client to run on, instead of the service.
    slice_seconds : float, default 60
        The longest wall time, in seconds, that a run goes between checkpoints. It changes no
        result.
    replace : str or iterable of str, default ()
        The labels of models, or names of measurements, whose stored results are to be dropped and
        computed again if their code or parameters differ from those in the store.
    accept_change : str or iterable of str, default ()
        The labels or names whose code has changed in a way that affects no result, so that their
        stored results are kept.
    precision : float, optional
        The error, in units of the control, to which each transition should be located. Values of
        the control, seeds or time are added until it is reached. The attribute ``outcome`` of the
        results says how that search ended.
    budget : float or str, optional
        The most to spend on reaching `precision`, the sweep itself included: a number of
        core-hours, or a text such as ``"30 min"``.

    Returns
    -------
    Job
        A handle to follow the sweep, wait for its results or cancel it.

    Raises
    ------
    InputError
        If the sweep is invalid or contradicts the store, if the store is in use, or if the service
        runs a different version of cidflow.

    See Also
    --------
    run : Run a sweep, and wait for its results.

    Examples
    --------
    >>> import cidflow
    >>> sweep = cidflow.Sweep(cidflow.models.Bernoulli(size=16), density=[0.5], time=[0])
    >>> job = cidflow.submit(sweep, "out.zarr")
    >>> results = job.result(progress=False)
    >>> bool(results.done.all()), job.status().state
    (True, 'done')
    """
    sweep = as_sweep(sweep)
    root = store_root(store)
    goal = Goal.of(precision, budget)
    if is_queued(root):
        raise InputError(f"{root} is in use: the service has a sweep for it; cancel that first")
    plan = validate_against_store(sweep, root, replace, accept_change)

    if client is None and service_is_running():
        check_service_code()
        ticket = Ticket(
            root=root,
            sweep=pickle_sweep(sweep),
            slice_seconds=slice_seconds,
            token=secrets.token_hex(8),
            precision=precision,
            budget=budget,
        )
        # A short-lived driver checks the sweep and lays out the store, which can then be opened.
        # It also applies `replace` and `accept_change`, which the ticket does not carry.
        with contextlib.closing(create_driver(plan, root, slice_seconds, goal)) as driver:
            if not driver.schedule.finished:
                write_ticket(ticket)
                logger.info("Handed the sweep in %s to the service", root)
        return Job(root)

    if client is None:
        with contextlib.suppress(ValueError):  # Dask raises this if there is no default client.
            client = default_client()
    start_pool = choose_pool(client)
    _drive_in_background(create_driver(plan, root, slice_seconds, goal), start_pool)
    return Job(root)


def _drive_in_background(driver: Driver, start_pool: Callable[[], Pool]) -> None:
    """Run a driver in a daemon thread, and cancel it if the process exits first."""

    def drive_to_end() -> None:
        with contextlib.suppress(CidflowError):  # The store records what stopped the sweep.
            drive(driver, start_pool, Display())
        atexit.unregister(cancel_at_exit)

    def cancel_at_exit() -> None:
        driver.cancel()
        thread.join(_EXIT_TIMEOUT_SECONDS)

    logger.info("Driving the sweep in %s in a background thread", driver.root)
    thread = threading.Thread(target=drive_to_end, name="cidflow-driver", daemon=True)
    atexit.register(cancel_at_exit)
    thread.start()
