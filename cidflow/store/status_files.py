"""Notes between a driver and those who watch it: failures, progress, and requests to stop."""

import contextlib
import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from cidflow.core.filesystem import atomic_write, list_folder, read_json, write_json
from cidflow.core.lease import live_lease
from cidflow.store.format.layout import driver_folder
from cidflow.store.format.location import StoreLocation


@dataclass(frozen=True)
class Failure:
    """A run that was given up, and the traceback of its last attempt."""

    model: str
    value: float
    seed: int
    traceback: str
    earlier: bool = False
    """Whether it was given up by a driver before the last."""


@dataclass(frozen=True)
class Stop:
    """Why the last driver did not finish."""

    state: str
    message: str


INTERRUPTED = Stop("incomplete", "its driver stopped early; run the sweep again to resume")
CANCELLED = Stop("cancelled", "the sweep was cancelled; run it again to resume")


def read_stop(root: StoreLocation) -> Stop | None:
    note = read_json(driver_folder(root) / "stop.json")
    return note and Stop(**note)


def write_stop(root: Path, stop: Stop | None) -> None:
    _set(driver_folder(root) / "stop.json", stop and asdict(stop))


def read_failures(root: StoreLocation) -> list[Failure]:
    return [Failure(**entry) for entry in read_json(driver_folder(root) / "failures.json") or []]


def write_failures(root: Path, failures: list[Failure]) -> None:
    _set(driver_folder(root) / "failures.json", list(map(asdict, failures)))


def read_remarks(root: StoreLocation) -> list[str]:
    """What the last driver to do any work had to say, short of a failure."""
    return read_json(driver_folder(root) / "remarks.json") or []


def write_remarks(root: Path, remarks: list[str]) -> None:
    _set(driver_folder(root) / "remarks.json", remarks)


def read_outcomes(root: StoreLocation) -> list[dict[str, Any]]:
    """How the last driver's search for a precision ended, for each model."""
    return read_json(driver_folder(root) / "outcomes.json") or []


def write_outcomes(root: Path, outcomes: list[dict[str, Any]]) -> None:
    _set(driver_folder(root) / "outcomes.json", outcomes)


def read_spent(root: StoreLocation) -> list[list[Any]]:
    """Rows of a label, a value of the control, core-seconds, and the time that those bought."""
    return read_json(driver_folder(root) / "spent.json") or []


def write_spent(root: Path, rows: list[list[Any]]) -> None:
    _set(driver_folder(root) / "spent.json", rows)


def lasting(root: Path) -> list[Path]:
    """The notes that still mean something when no driver runs."""
    return [
        driver_folder(root) / f"{name}.json"
        for name in ("stop", "failures", "remarks", "spent", "outcomes")
    ]


def read_replaced(root: Path) -> tuple[list[str], list[str]]:
    """The labels and the variables that the last driver has lately begun afresh."""
    labels, variables = read_json(driver_folder(root) / "replaced.json") or ([], [])
    return labels, variables


def write_replaced(root: Path, labels: Sequence[str], variables: Sequence[str]) -> None:
    """The note is emptied and never deleted, so that it is emptied in a backup too."""
    if read_replaced(root) != (list(labels), list(variables)):
        write_json(driver_folder(root) / "replaced.json", [labels, variables])


def read_live(root: StoreLocation) -> dict[str, Any] | None:
    """The latest report of the driver that is running now; None if there is no such driver."""
    lease = live_lease(driver_folder(root)) if isinstance(root, Path) else None
    if lease is None:
        return None
    note = read_json(driver_folder(root) / "live.json") or {}
    return note["report"] if note.get("lease") == lease.name else {}


def write_live(root: Path, lease: Path, report: dict[str, Any]) -> None:
    write_json(driver_folder(root) / "live.json", {"lease": lease.name, "report": report})


def clear_live(lease: Path) -> None:
    for path in (
        lease.with_name("live.json"),
        *lease.parent.glob("cancel-lease-" + "[0-9a-f]" * 16),
    ):
        path.unlink(missing_ok=True)


def read_ticket_token(root: Path) -> str | None:
    """It tells the store that a sweep was submitted to from a later one at the same path."""
    return read_json(driver_folder(root) / "ticket.json")


def write_ticket_token(root: Path, token: str) -> None:
    atomic_write(driver_folder(root) / "ticket.json", json.dumps(token).encode(), durable=True)


def request_cancel(root: Path) -> bool:
    """Ask the running driver to stop. Returns whether there is one."""
    if lease := live_lease(driver_folder(root)):
        with contextlib.suppress(OSError):  # The caller asks again until the driver has gone.
            _cancel_flag(lease).touch()  # An empty file can be made on a full disk too.
    return lease is not None


def cancel_requested(lease: Path) -> bool:
    return _cancel_flag(lease).name in list_folder(lease.parent)  # NFS would cache a miss.


def _cancel_flag(lease: Path) -> Path:
    return lease.with_name(f"cancel-{lease.name}")


def _set(path: Path, note: Any) -> None:
    if note:
        write_json(path, note)
    elif path.exists():
        path.unlink(missing_ok=True)
