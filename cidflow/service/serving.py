"""The service: one cluster, and a driver for every sweep that has a ticket.

All communication goes through files, so there is no port to guard. Tickets hand sweeps to the
service, and each store records how its sweep stands. Errors of a file system are retried.
"""

import contextlib
import logging
import math
import pickle
import time
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

from cidflow.clusters.pool import Pool
from cidflow.core.errors import CidflowError, InputError, StoreUnreachableError
from cidflow.core.filesystem import path_exists, private_folder
from cidflow.core.lease import InUseError, Lease, live_lease
from cidflow.engine.dispatcher import Dispatcher
from cidflow.engine.driver import Driver
from cidflow.engine.errors import RETRYABLE_ERRORS
from cidflow.engine.preflight import validate_against_store
from cidflow.service.tickets import (
    Ticket,
    delete_ticket,
    read_ticket,
    record_service_code,
    ticket_path,
    ticket_paths,
)
from cidflow.steering.options import Goal, create_driver
from cidflow.store import status_files
from cidflow.sweep.sweep import Sweep

logger = logging.getLogger(__name__)

# How often the folder of tickets is listed.
_SCAN_INTERVAL_SECONDS = 0.5
# The limits on the delay before a sweep whose store is unreachable is tried again.
_MIN_RETRY_DELAY_SECONDS = 1
_MAX_RETRY_DELAY_SECONDS = 60.0
# How long the service's own lease may be missing before the service stops.
_MISSING_LEASE_SECONDS = 60.0
# How long a store may be missing before it is taken to be deleted, and its ticket is dropped.
_MISSING_STORE_SECONDS = 600.0


def serve(start_pool: Callable[[], Pool], report: Callable[[str], None]) -> None:
    """Drive the submitted sweeps until interrupted.

    Unfinished sweeps keep their tickets, so the next service resumes them. `start_pool` is called
    once, and `report` is called with each line of the service's output.
    """
    with ExitStack() as stack:
        folder = private_folder("service")
        lease = Lease(folder, f"a service is already running for {folder.parent}")
        stack.callback(lease.release)
        record_service_code(lease.path)
        pool = start_pool()
        stack.callback(pool.close)
        dispatcher = Dispatcher[Driver](pool)
        stack.callback(dispatcher.close)
        report(f"Ready for sweeps. Dashboard: {pool.client.dashboard_link}")

        watcher = _TicketWatcher(lease, dispatcher, report)
        next_scan = 0.0
        while True:
            if time.monotonic() >= next_scan:
                watcher.scan()
                next_scan = time.monotonic() + _SCAN_INTERVAL_SECONDS
            for driver, error in dispatcher.turn():
                watcher.on_driver_ended(driver, error)


@dataclass
class _Postponement:
    """The retry state of a ticket whose store is unreachable. Times are `time.monotonic` values."""

    since: float = field(default_factory=time.monotonic)
    retry_at: float = 0.0
    reported_reason: str = ""


class _TicketWatcher:
    """The part of the service that keeps the dispatcher's drivers in line with the tickets."""

    def __init__(
        self, lease: Lease, dispatcher: Dispatcher[Driver], report: Callable[[str], None]
    ) -> None:
        self._lease = lease
        self._dispatcher = dispatcher
        self._report = report
        self._running: dict[Driver, Ticket] = {}
        self._postponed: dict[Ticket, _Postponement] = {}
        self._folder_unreadable_since = math.inf

    def scan(self) -> None:
        """Cancel the sweeps whose tickets were deleted, and start those that are waiting."""
        paths = self._list_tickets()
        if paths is None:
            return
        drivers_by_path = {ticket_path(driver.root): driver for driver in self._running}
        for path in drivers_by_path.keys() - paths:
            drivers_by_path[path].cancel()

        tickets = [self._read_ticket(path) for path in paths if path not in drivers_by_path]
        waiting = [ticket for ticket in tickets if ticket is not None]
        self._postponed = {
            ticket: postponement
            for ticket, postponement in self._postponed.items()
            if ticket in waiting
        }
        for ticket in waiting:
            postponement = self._postponed.get(ticket)
            if postponement is None or time.monotonic() >= postponement.retry_at:
                self._start_sweep(ticket)

    def on_driver_ended(self, driver: Driver, error: CidflowError | None) -> None:
        """Report the end of a sweep, or postpone the sweep if its `error` may be temporary."""
        ticket = self._running.pop(driver)
        if isinstance(error, RETRYABLE_ERRORS):
            self._postpone(ticket, str(error))
        else:
            outcome = error or driver.schedule.progress()
            logger.info("Ended the sweep in %s: %s", driver.root, outcome)
            self._report(f"{driver.root}: {outcome}")

    def _list_tickets(self) -> list[Path] | None:
        """Return the paths of the tickets, or None while the service's folder cannot be read.

        The sweeps that are under way do not need that folder. Raises InputError if the folder has
        been deleted, or another service has taken it over.
        """
        folder = self._lease.path.parent
        try:
            paths = ticket_paths()
            # The lease is checked after the listing, or a missing folder would pass for empty.
            if path_exists(self._lease.path):
                self._folder_unreadable_since = math.inf
                return paths
            is_deleted = time.monotonic() - self._folder_unreadable_since > _MISSING_LEASE_SECONDS
            if is_deleted or live_lease(folder) not in (None, self._lease.path):
                raise InputError(f"{folder} was deleted, or taken over by another service")
            reason = "its lease is gone"
        except OSError as error:
            reason = str(error.strerror)
        if self._folder_unreadable_since == math.inf:
            self._report(f"{folder}: {reason}; new sweeps must wait")
            self._folder_unreadable_since = time.monotonic()
        return None

    def _read_ticket(self, path: Path) -> Ticket | None:
        """Return a ticket, or None if it cannot be read now. A corrupt ticket is deleted."""
        try:
            return read_ticket(path)
        except OSError:
            return None
        except Exception as error:  # One bad ticket must not stop the other sweeps.
            self._report(f"{path}: {error}")
            with contextlib.suppress(OSError):
                path.unlink()
            return None

    def _start_sweep(self, ticket: Ticket) -> None:
        """Give the dispatcher a driver for a ticket, or else postpone or drop the ticket."""
        try:
            if self._store_was_deleted(ticket):
                logger.info("Dropped the sweep in %s: its store was deleted", ticket.root)
                self._report(f"{ticket.root}: the store has been deleted, so its sweep is dropped")
                delete_ticket(ticket)
                return
            driver = _create_driver_for(ticket)
        except InUseError:
            # The submitter or a driver of the user's own holds the store. The next scan retries.
            return
        except (OSError, *RETRYABLE_ERRORS) as error:
            self._postpone(ticket, str(error))
        except Exception as error:
            logger.info("Dropped the sweep in %s: %s", ticket.root, error)
            self._report(f"{ticket.root}: {error}")
            with contextlib.suppress(OSError):
                stop = status_files.Stop("failed", f"the service says: {error}")
                status_files.STOP.write(ticket.root, stop)
            delete_ticket(ticket)
        else:
            logger.info("Took up the sweep in %s", driver.root)
            self._report(f"{driver.root}: started, at {driver.schedule.progress()}")
            # The driver calls this before it releases its lease, so that a sweep which is submitted
            # right afterwards keeps its ticket.
            driver.on_end = partial(delete_ticket, ticket)
            self._running[driver] = ticket
            self._dispatcher.add(driver)

    def _store_was_deleted(self, ticket: Ticket) -> bool:
        """Return whether the ticket's store is gone for good, or was replaced by another.

        Raises OSError or StoreUnreachableError if the store is missing but may yet come back.
        """
        # If the parent is missing too, the file system may not be mounted yet, so let this raise.
        ticket.root.parent.stat()
        if path_exists(ticket.root / "zarr.json"):
            return not ticket.matches_store()
        postponement = self._postponed.get(ticket)
        if postponement is None or time.monotonic() - postponement.since < _MISSING_STORE_SECONDS:
            raise StoreUnreachableError(f"{ticket.root} was deleted or moved")
        return True

    def _postpone(self, ticket: Ticket, reason: str) -> None:
        """Retry a ticket later, with a delay that grows the longer its trouble lasts."""
        postponement = self._postponed.setdefault(ticket, _Postponement())
        now = time.monotonic()
        delay = _MIN_RETRY_DELAY_SECONDS + (now - postponement.since) / 2
        postponement.retry_at = now + min(delay, _MAX_RETRY_DELAY_SECONDS)
        if reason != postponement.reported_reason:
            logger.info("Postponed the sweep in %s: %s", ticket.root, reason)
            self._report(f"{reason}; it will be tried again")
            postponement.reported_reason = reason


def _create_driver_for(ticket: Ticket) -> Driver:
    """Rebuild the sweep in a ticket, and return a driver that holds its store."""
    # The submitter has already seen the warnings, and made the trial run.
    with warnings.catch_warnings(action="ignore"):
        sweep = Sweep(**pickle.loads(ticket.sweep))
        plan = validate_against_store(sweep, ticket.root, trial=False)
    goal = Goal.of(ticket.precision, ticket.budget)
    return create_driver(plan, ticket.root, ticket.slice_seconds, goal)
