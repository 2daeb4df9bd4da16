"""Driving one sweep to its end."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import TYPE_CHECKING

from cidflow.clusters.pool import Pool
from cidflow.core.errors import CidflowError
from cidflow.core.signals import PROGRESS_IS_SAVED
from cidflow.engine.dispatcher import Dispatcher
from cidflow.engine.driver import Driver
from cidflow.progress.displays import Display, make_display
from cidflow.progress.status import failure_error
from cidflow.store.reader import open_results

if TYPE_CHECKING:
    import xarray as xr


RESUME_ADVICE = f"{PROGRESS_IS_SAVED} To resume, make the same call again."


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
                display.offer(lambda: dispatcher.progress(driver).tally())
        except CidflowError as lost:
            driver.end(lost)
            raise
        if error := ended[0][1]:
            raise error
