"""The service: one cluster, and a driver for every sweep that has a ticket.

It is spoken to through files alone, so there is no port to guard: tickets hand it sweeps, and each
store tells how its sweep stands.
"""

import contextlib
import pickle
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path

from cidflow.clusters.pool import Pool
from cidflow.core.errors import InputError
from cidflow.core.home import private_folder
from cidflow.core.lease import InUse, Lease
from cidflow.engine.admission import admit
from cidflow.engine.dispatcher import Dispatcher
from cidflow.engine.driver import Driver
from cidflow.engine.endings import WriteFailed
from cidflow.service.tickets import read_ticket, ticket_path, ticket_paths
from cidflow.store import notes
from cidflow.sweep.sweep import Sweep

_SCAN_SECONDS = 0.5
_REST_SECONDS = 60.0


def serve(start_pool: Callable[[], Pool], log: Callable[[str], None]) -> None:
    """Serve until interrupted. Unfinished sweeps keep their tickets, for the next service."""
    with ExitStack() as stack:
        folder = private_folder("service")
        lease = Lease(folder, f"a service is already running for {folder.parent}")
        stack.callback(lease.release)
        pool = start_pool()
        stack.callback(pool.close)
        dispatcher = Dispatcher[Driver](pool)
        stack.callback(dispatcher.close)
        log(f"Ready for sweeps. Dashboard: {pool.client.dashboard_link}")
        next_scan = 0.0
        resting: dict[Path, float] = {}  # when to try again a ticket whose file system failed
        while True:
            if time.monotonic() >= next_scan:
                if not lease.held:
                    raise InputError(f"{folder} was deleted, or taken over by another service")
                _follow_tickets(dispatcher, resting, log)
                next_scan = time.monotonic() + _SCAN_SECONDS
            for driver, error in dispatcher.turn():
                log(f"{driver.root}: {error or driver.schedule.progress()}")
                if isinstance(error, WriteFailed):
                    resting[ticket_path(driver.root)] = time.monotonic() + _REST_SECONDS


def _follow_tickets(
    dispatcher: Dispatcher[Driver], resting: dict[Path, float], log: Callable[[str], None]
) -> None:
    driven = {ticket_path(driver.root): driver for driver in dispatcher.drivers}
    waiting = ticket_paths()
    for path in driven.keys() - waiting:
        driven[path].cancel()
    for path in waiting:
        if path in driven or time.monotonic() < resting.get(path, 0):
            continue
        try:
            driver = _take_up(path, log)
        except (OSError, WriteFailed) as error:
            log(f"{error}; trying again in {_REST_SECONDS:g} s")
            resting[path] = time.monotonic() + _REST_SECONDS
            continue
        if driver is not None:
            log(f"{driver.root}: started, at {driver.schedule.progress()}")
            # Before the lease goes, so that a sweep submitted right afterwards keeps its ticket.
            driver.on_end = partial(path.unlink, missing_ok=True)
            dispatcher.add(driver)


def _take_up(path: Path, log: Callable[[str], None]) -> Driver | None:
    ticket = None
    try:
        ticket = read_ticket(path)
        ticket.root.parent.stat()  # If that is gone too, the file system may not be mounted yet.
        if not ticket.root.exists():
            raise InputError("the store has been deleted")
        with warnings.catch_warnings(action="ignore"):  # Its submitter had them, and the trial.
            plan = admit(Sweep(**pickle.loads(ticket.sweep)), ticket.root, trial=False)
        return Driver(plan, ticket.root, ticket.slice_seconds)
    except InUse:  # by its submitter, or by a driver of the user's own: its turn will come
        return None
    except (OSError, WriteFailed):
        raise
    except Exception as error:  # One bad ticket must not stop the other sweeps.
        log(f"{ticket.root if ticket else path}: {error}")
        if ticket:
            with contextlib.suppress(OSError):
                notes.write_stop(ticket.root, notes.Stop("failed", f"the service says: {error}"))
        path.unlink(missing_ok=True)
        return None
