"""Running one driver to its end, on a pool of workers or in this process."""

import contextlib
import time
from collections.abc import Callable
from typing import TYPE_CHECKING

from cidflow.clusters.pool import Pool
from cidflow.core.errors import CidflowError
from cidflow.core.signals import PROGRESS_IS_SAVED
from cidflow.engine.dispatcher import Dispatcher
from cidflow.engine.driver import Driver
from cidflow.engine.errors import WriteFailedError
from cidflow.progress.displays import Display, make_display
from cidflow.progress.status import failure_error
from cidflow.store.reader import open_results

if TYPE_CHECKING:
    import xarray as xr

RESUME_ADVICE = f"{PROGRESS_IS_SAVED} To resume, make the same call again."

_RETRY_POLL_SECONDS = 0.05


def run_to_end(driver: Driver, start_pool: Callable[[], Pool], progress: bool) -> "xr.Dataset":
    """Run a driver on a pool, and return the store's results. Raises if any run failed."""
    drive(driver, start_pool, make_display(progress))
    return _load_results(driver)


def run_in_process(driver: Driver) -> "xr.Dataset":
    """Run a driver's tasks one by one without Dask, and return the store's results."""
    with contextlib.closing(driver):
        while not driver.schedule.finished:
            if (task := driver.schedule.next_task()) is None:
                time.sleep(_RETRY_POLL_SECONDS)
                continue
            result = task.function(task.spec)
            if result.unfit:  # There is no other worker to try.
                raise WriteFailedError(f"cannot write to {driver.root}: {result.unfit}")
            driver.schedule.on_result(task, result)
    return _load_results(driver)


def drive(driver: Driver, start_pool: Callable[[], Pool], display: Display) -> None:
    """Run a driver's tasks on a pool until the driver ends, and close both whatever happens.

    No pool is started if there is nothing to do.
    """
    with contextlib.ExitStack() as stack:
        stack.callback(driver.close)
        if driver.schedule.finished:
            return
        try:
            pool = start_pool()
        except CidflowError as failure:
            driver.end(failure)
            raise
        stack.callback(pool.close)
        dispatcher = Dispatcher[Driver](pool)
        stack.callback(lambda: display.close(driver.schedule.progress().tally()))
        stack.callback(dispatcher.close)
        dispatcher.add(driver)
        try:
            while not (ended := dispatcher.turn()):
                display.refresh(lambda: dispatcher.progress(driver).tally())
        except CidflowError as failure:  # The cluster itself has failed.
            driver.end(failure)
            raise
        _, error = ended[0]
        if error is not None:
            raise error


def _load_results(driver: Driver) -> "xr.Dataset":
    if driver.schedule.failures:
        raise failure_error(driver.schedule.failures, driver.schedule.plan.control.name)
    return open_results(driver.root).load(scheduler="synchronous")
