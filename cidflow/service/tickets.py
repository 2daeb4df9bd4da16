"""The service's queue, which holds a ticket file for each submitted sweep that has not ended.

A ticket can contain a user's class, so it is a pickle, and lies where only its owner can write.
It must stay readable after an upgrade. So the file holds a plain dict of the fields of `Ticket`,
not the class itself, and those fields must keep their names.

This module also lets a submitter check that the service is running, and runs the same code.
"""

import contextlib
import hashlib
import pickle
import time
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import InputError
from cidflow.core.filesystem import (
    atomic_write,
    home_folder,
    list_folder,
    path_exists,
    private_folder,
    read_bytes,
    read_json,
    write_json,
)
from cidflow.core.lease import live_lease
from cidflow.core.version import code_identifier
from cidflow.store import status_files

_TICKET_SUFFIX = ".ticket"
# The file beside the service's lease that maps the lease's name to the identifier of its code.
_CODE_FILE = "code.json"
# How long to wait for that file, which a service writes just after it has taken its lease,
_CODE_FILE_TIMEOUT_SECONDS = 5.0
# and how often to look for it.
_CODE_FILE_POLL_SECONDS = 0.05


@dataclass(frozen=True)
class Ticket:
    """A request that the service drive a sweep. Most fields are the arguments of `submit`."""

    root: Path
    """The absolute path of the store."""
    sweep: bytes
    """The pickled arguments of `Sweep`, as plain tables so that they outlast an upgrade."""
    slice_seconds: float
    token: str | None = None
    """A random text that the store also holds, which tells it from a later one at the same path."""
    precision: float | None = None
    budget: float | str | None = None

    def matches_store(self) -> bool:
        """Return whether the store now at `root` is the one that the sweep was submitted to."""
        return self.token is None or self.token == status_files.TICKET_TOKEN.read(self.root)


def ticket_path(root: Path) -> Path:
    """Return the path of the ticket for the store at `root`. A store has at most one ticket."""
    name = hashlib.sha256(bytes(root)).hexdigest()[:24]
    return home_folder("service", name + _TICKET_SUFFIX)


def ticket_paths() -> list[Path]:
    """Return the paths of all tickets, sorted by name."""
    folder = home_folder("service")
    return [folder / name for name in sorted(list_folder(folder)) if name.endswith(_TICKET_SUFFIX)]


def is_queued(root: Path) -> bool:
    """Return whether the store now at `root` has a ticket, whether or not its sweep has started."""
    try:
        return path_exists(root) and read_ticket(ticket_path(root)).matches_store()
    except (FileNotFoundError, NotADirectoryError, EOFError, pickle.UnpicklingError):
        return False


def write_ticket(ticket: Ticket) -> None:
    """Write the ticket's token to its store, and then add the ticket to the queue."""
    private_folder("service")  # This creates the folder, and checks its permissions.
    if ticket.token is not None:
        status_files.TICKET_TOKEN.write(ticket.root, ticket.token)
    fields = {name: value for name, value in vars(ticket).items() if value is not None}
    fields["root"] = str(ticket.root)
    atomic_write(ticket_path(ticket.root), pickle.dumps(fields), durable=True)


def read_ticket(path: Path) -> Ticket:
    """Read a ticket file. Optional fields that the file lacks get their defaults."""
    fields = pickle.loads(read_bytes(path))
    return Ticket(**{**fields, "root": Path(fields["root"])})


def delete_ticket(ticket: Ticket) -> None:
    """Delete a ticket's file, unless another ticket has taken its place.

    A failure is ignored, since its only effect is that the service takes the sweep up once more.
    """
    path = ticket_path(ticket.root)
    with contextlib.suppress(OSError):
        if read_ticket(path) == ticket:
            path.unlink()


def service_is_running() -> bool:
    """Return whether a service holds the lease on this user's queue."""
    return live_lease(home_folder("service")) is not None


def record_service_code(lease: Path) -> None:
    """Record, for submitters, which code the service that holds this `lease` runs."""
    write_json(lease.with_name(_CODE_FILE), {lease.name: code_identifier()})


def check_service_code() -> None:
    """Raise InputError if the service runs other code, which might read a sweep differently."""
    deadline = time.monotonic() + _CODE_FILE_TIMEOUT_SECONDS
    while lease := live_lease(home_folder("service")):
        code_by_lease = read_json(lease.with_name(_CODE_FILE)) or {}
        service_code = code_by_lease.get(lease.name)
        if service_code == code_identifier():
            return
        if service_code or time.monotonic() > deadline:
            raise InputError(
                f"the service runs cidflow {service_code or 'of an earlier release'}, and this is "
                f"cidflow {code_identifier()}; restart whichever was started before cidflow was "
                "last changed. A restarted `cidflow serve` resumes its sweeps"
            )
        time.sleep(_CODE_FILE_POLL_SECONDS)
