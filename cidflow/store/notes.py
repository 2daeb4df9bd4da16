"""What a driver leaves for others to read: the runs that failed, and how it is getting on."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cidflow.store.files import read_note, write_note
from cidflow.store.layout import driver_folder
from cidflow.store.lease import live_lease


@dataclass(frozen=True)
class Failure:
    """A run that was given up, and the traceback of its last attempt."""

    model: str
    value: float
    seed: int
    traceback: str


def read_failures(root: Path) -> list[Failure]:
    return [Failure(**entry) for entry in read_note(driver_folder(root) / "failures.json") or []]


def write_failures(root: Path, failures: list[Failure]) -> None:
    path = driver_folder(root) / "failures.json"
    if failures:
        write_note(path, list(map(asdict, failures)))
    else:
        path.unlink(missing_ok=True)


def read_live(root: Path) -> dict[str, Any] | None:
    """The latest report of the driver that is running now; None if there is no such driver."""
    lease = live_lease(driver_folder(root))
    if lease is None:
        return None
    note = read_note(driver_folder(root) / "live.json") or {}
    return note["report"] if note.get("lease") == lease.name else {}


def write_live(root: Path, lease: Path, report: dict[str, Any]) -> None:
    write_note(driver_folder(root) / "live.json", {"lease": lease.name, "report": report})


def clear_live(root: Path) -> None:
    (driver_folder(root) / "live.json").unlink(missing_ok=True)
