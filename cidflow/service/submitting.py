"""`submit`: start a sweep and return at once."""

import atexit
import contextlib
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

_EXIT_SECONDS = 5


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
    """Start what `run` would do, and return a `Job` at once.

    Without a `client`, the sweep is handed to the service (``cidflow serve``), and goes on when
    this process is gone. Otherwise it is driven in the background of this process, and stops when
    the process ends: on the `client`, on Dask's default client, or else on this machine's cores.

    A sweep that `run` would refuse is refused here, before this returns.
    """
    sweep, root, goal = as_sweep(sweep), store_root(store), Goal.of(precision, budget)
    if is_queued(root):
        raise InputError(f"{root} is in use: the service has a sweep for it; cancel that first")
    plan = validate_against_store(sweep, root, replace, accept_change)
    if client is None and service_is_running():
        check_service_code()
        ticket = Ticket(
            root, pickle_sweep(sweep), slice_seconds, secrets.token_hex(8), precision, budget
        )
        # A driver of our own checks the sweep and lays out the store, which can then be opened.
        with contextlib.closing(create_driver(plan, root, slice_seconds, goal)) as driver:
            if not driver.schedule.finished:
                write_ticket(ticket)
        return Job(root)
    with contextlib.suppress(ValueError):
        client = client or default_client()
    start_pool = choose_pool(client)
    _drive_in_background(create_driver(plan, root, slice_seconds, goal), start_pool)
    return Job(root)


def _drive_in_background(driver: Driver, start_pool: Callable[[], Pool]) -> None:
    def work() -> None:
        with contextlib.suppress(CidflowError):  # The store says what stopped it.
            drive(driver, start_pool, Display())
        atexit.unregister(stop)

    def stop() -> None:
        driver.cancel()
        thread.join(_EXIT_SECONDS)

    thread = threading.Thread(target=work, name="cidflow-driver", daemon=True)
    atexit.register(stop)
    thread.start()
