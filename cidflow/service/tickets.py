"""The service's queue: a file for each sweep that was handed to it and has not ended.

A ticket can hold a user's class, so it is a pickle, and lies where only its owner can write.
"""

import contextlib
import hashlib
import pickle
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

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

_SUFFIX = ".ticket"
_CODE_NOTE = "code.json"
_CODE_NOTE_SECONDS = 5.0  # A service writes the note just after it has taken its lease.


@dataclass(frozen=True)
class Ticket:
    root: Path
    sweep: bytes
    """The pickled arguments of `Sweep`: plain tables, so that it outlasts an upgrade."""
    slice_seconds: float
    token: str | None = None
    """Its store has the same, and so can be told from a later one at that path."""
    precision: float | None = None
    budget: float | str | None = None

    def fits_store(self) -> bool:
        return self.token is None or self.token == status_files.TICKET_TOKEN.read(self.root)


def service_is_running() -> bool:
    return live_lease(home_folder("service")) is not None


def record_service_code(lease: Path) -> None:
    """Tell submitters which code the service that holds this `lease` runs."""
    write_json(lease.with_name(_CODE_NOTE), {lease.name: code_identifier()})


def check_service_code() -> None:
    """Refuse a service with other code, which might read a sweep or its store differently."""
    deadline = time.monotonic() + _CODE_NOTE_SECONDS
    while lease := live_lease(home_folder("service")):
        code = (read_json(lease.with_name(_CODE_NOTE)) or {}).get(lease.name)
        if code == code_identifier():
            return
        if code or time.monotonic() > deadline:
            raise InputError(
                f"the service runs cidflow {code or 'of an earlier release'}, and this is cidflow "
                f"{code_identifier()}; restart whichever was started before cidflow was last "
                "changed. A restarted `cidflow serve` resumes its sweeps"
            )
        time.sleep(0.05)


def ticket_path(root: Path) -> Path:
    name = hashlib.sha256(bytes(root)).hexdigest()[:24]
    return home_folder("service", name + _SUFFIX)


def ticket_paths() -> list[Path]:
    folder = home_folder("service")
    return [folder / name for name in sorted(list_folder(folder)) if name.endswith(_SUFFIX)]


def is_queued(root: Path) -> bool:
    """Whether the service has, or will have, a sweep for the store that is at this path now."""
    try:
        return path_exists(root) and read_ticket(ticket_path(root)).fits_store()
    except (FileNotFoundError, NotADirectoryError, EOFError, pickle.UnpicklingError):
        return False


def write_ticket(ticket: Ticket) -> None:
    private_folder("service")
    if ticket.token is not None:
        status_files.TICKET_TOKEN.write(ticket.root, ticket.token)
    fields: dict[str, Any] = {**vars(ticket), "root": str(ticket.root)}
    fields = {key: value for key, value in fields.items() if value is not None}
    atomic_write(ticket_path(ticket.root), pickle.dumps(fields), durable=True)


def read_ticket(path: Path) -> Ticket:
    fields = pickle.loads(read_bytes(path))
    return Ticket(**{**fields, "root": Path(fields["root"])})


def drop_ticket(ticket: Ticket) -> None:
    """Unless another has taken its place. If it cannot go now, it is only taken up once more."""
    with contextlib.suppress(OSError):
        if read_ticket(path := ticket_path(ticket.root)) == ticket:
            path.unlink()
