"""The service: one cluster, and a driver for every sweep that has a ticket.

It is spoken to through files alone, so there is no port to guard: tickets hand it sweeps, and each
store tells how its sweep stands. No error of a file system is taken as final.
"""

import contextlib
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
    drop_ticket,
    read_ticket,
    record_service_code,
    ticket_path,
    ticket_paths,
)
from cidflow.steering.options import Goal, create_driver
from cidflow.store import status_files
from cidflow.sweep.sweep import Sweep

_SCAN_SECONDS = 0.5
_LONGEST_REST_SECONDS = 60.0
_HOME_ABSENT_SECONDS = 60.0
_STORE_ABSENT_SECONDS = 600.0


def serve(start_pool: Callable[[], Pool], log: Callable[[str], None]) -> None:
    """Serve until interrupted. Unfinished sweeps keep their tickets, for the next service."""
    with ExitStack() as stack:
        folder = private_folder("service")
        lease = Lease(folder, f"a service is already running for {folder.parent}")
        stack.callback(lease.release)
        record_service_code(lease.path)
        pool = start_pool()
        stack.callback(pool.close)
        dispatcher = Dispatcher[Driver](pool)
        stack.callback(dispatcher.close)
        log(f"Ready for sweeps. Dashboard: {pool.client.dashboard_link}")
        desk, next_scan = _Desk(lease, dispatcher, log), 0.0
        while True:
            if time.monotonic() >= next_scan:
                desk.scan()
                next_scan = time.monotonic() + _SCAN_SECONDS
            for driver, error in dispatcher.turn():
                desk.ended(driver, error)


@dataclass
class _Rest:
    """Of a ticket whose store is out of reach. It is tried less often as that goes on."""

    since: float = field(default_factory=time.monotonic)
    until: float = 0.0
    said: str = ""


class _Desk:
    """Keeps the dispatcher's drivers in line with the tickets."""

    def __init__(
        self, lease: Lease, dispatcher: Dispatcher[Driver], log: Callable[[str], None]
    ) -> None:
        self._lease, self._dispatcher, self._log = lease, dispatcher, log
        self._driven: dict[Driver, Ticket] = {}
        self._resting: dict[Ticket, _Rest] = {}
        self._blind_since = math.inf

    def scan(self) -> None:
        if (paths := self._queue()) is None:
            return
        busy = {ticket_path(driver.root): driver for driver in self._driven}
        for path in busy.keys() - paths:
            busy[path].cancel()
        waiting = [t for path in paths if path not in busy and (t := self._read(path))]
        self._resting = {t: rest for t, rest in self._resting.items() if t in waiting}
        for ticket in waiting:
            if ticket not in self._resting or time.monotonic() >= self._resting[ticket].until:
                self._take_up(ticket)

    def ended(self, driver: Driver, error: CidflowError | None) -> None:
        ticket = self._driven.pop(driver)
        if isinstance(error, RETRYABLE_ERRORS):
            self._rest(ticket, str(error))
        else:
            self._log(f"{driver.root}: {error or driver.schedule.progress()}")

    def _queue(self) -> list[Path] | None:
        """None while it cannot be seen. The sweeps that are under way need none of it."""
        folder = self._lease.path.parent
        try:
            paths = ticket_paths()
            if path_exists(self._lease.path):  # Afterwards, or an absent folder would look empty.
                self._blind_since = math.inf
                return paths
            gone = time.monotonic() - self._blind_since > _HOME_ABSENT_SECONDS
            if gone or live_lease(folder) not in (None, self._lease.path):
                raise InputError(f"{folder} was deleted, or taken over by another service")
            why = "its lease is gone"
        except OSError as error:
            why = str(error.strerror)
        if self._blind_since == math.inf:
            self._log(f"{folder}: {why}; new sweeps must wait")
            self._blind_since = time.monotonic()
        return None

    def _read(self, path: Path) -> Ticket | None:
        try:
            return read_ticket(path)
        except OSError:
            return None
        except Exception as error:  # One bad ticket must not stop the other sweeps.
            self._log(f"{path}: {error}")
            with contextlib.suppress(OSError):
                path.unlink()
            return None

    def _take_up(self, ticket: Ticket) -> None:
        try:
            if not self._store_is_there(ticket):
                return
            with warnings.catch_warnings(action="ignore"):  # Its submitter had them, and the trial.
                plan = validate_against_store(
                    Sweep(**pickle.loads(ticket.sweep)), ticket.root, trial=False
                )
            goal = Goal.of(ticket.precision, ticket.budget)
            driver = create_driver(plan, ticket.root, ticket.slice_seconds, goal)
        except InUseError:  # by its submitter, or by a driver of the user's own: its turn will come
            return
        except (OSError, *RETRYABLE_ERRORS) as error:
            self._rest(ticket, str(error))
        except Exception as error:
            self._log(f"{ticket.root}: {error}")
            with contextlib.suppress(OSError):
                status_files.STOP.write(
                    ticket.root, status_files.Stop("failed", f"the service says: {error}")
                )
            drop_ticket(ticket)
        else:
            self._log(f"{driver.root}: started, at {driver.schedule.progress()}")
            # Before the lease goes, so that a sweep submitted right afterwards keeps its ticket.
            driver.on_end = partial(drop_ticket, ticket)
            self._driven[driver] = ticket
            self._dispatcher.add(driver)

    def _store_is_there(self, ticket: Ticket) -> bool:
        """If it is gone for good, so is the ticket."""
        ticket.root.parent.stat()  # If that is gone too, the file system may not be mounted yet.
        if (exists := path_exists(ticket.root / "zarr.json")) and ticket.fits_store():
            return True
        since = self._resting.get(ticket, _Rest()).since
        if not exists and time.monotonic() - since < _STORE_ABSENT_SECONDS:
            raise StoreUnreachableError(f"{ticket.root} was deleted or moved")
        self._log(f"{ticket.root}: the store has been deleted, so its sweep is dropped")
        drop_ticket(ticket)
        return False

    def _rest(self, ticket: Ticket, why: str) -> None:
        rest, now = self._resting.setdefault(ticket, _Rest()), time.monotonic()
        rest.until = now + min(1 + (now - rest.since) / 2, _LONGEST_REST_SECONDS)
        if why != rest.said:
            self._log(f"{why}; it will be tried again")
            rest.said = why
