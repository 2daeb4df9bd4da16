"""The service's queue: a file for each sweep that was handed to it and has not ended.

A ticket can hold a user's class, so it is a pickle, and lies where only its owner can write.
"""

import hashlib
import pickle
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.files import write_whole
from cidflow.core.home import home_folder, private_folder
from cidflow.core.lease import live_lease

_SUFFIX = ".ticket"


@dataclass(frozen=True)
class Ticket:
    root: Path
    sweep: bytes
    """The pickled arguments of `Sweep`: plain tables, so that it outlasts an upgrade."""
    slice_seconds: float


def service_is_running() -> bool:
    return live_lease(home_folder("service")) is not None


def ticket_path(root: Path) -> Path:
    name = hashlib.sha256(bytes(root)).hexdigest()[:24]
    return home_folder("service", name + _SUFFIX)


def ticket_paths() -> list[Path]:
    return sorted(private_folder("service").glob(f"*{_SUFFIX}"))


def write_ticket(ticket: Ticket) -> None:
    private_folder("service")
    fields: dict[str, Any] = {**vars(ticket), "root": str(ticket.root)}
    write_whole(ticket_path(ticket.root), pickle.dumps(fields), durable=True)


def read_ticket(path: Path) -> Ticket:
    fields = pickle.loads(path.read_bytes())
    return Ticket(**{**fields, "root": Path(fields["root"])})
