"""The small JSON files in a store's ``driver/`` folder, and requests to cancel a driver.

Status files tell observers, such as ``cidflow status``, and later drivers how a sweep is going or
how it ended. Each is a `StatusFile` constant of this module, which knows its name and the type of
its content::

    failures = FAILURES.read(root)
    STOP.write(root, CANCELLED)
"""

import contextlib
import json
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar

from cidflow.core.filesystem import atomic_write, list_folder, read_json
from cidflow.core.lease import live_lease
from cidflow.store.format.layout import driver_folder
from cidflow.store.format.location import StoreLocation

_Content = TypeVar("_Content")


@dataclass(frozen=True)
class StatusFile(Generic[_Content]):
    """One JSON file in the ``driver/`` folder of any store."""

    name: str
    default: Callable[[], _Content]
    """Returns the content of a file that is absent, empty or cut short."""
    from_json: Callable[[Any], _Content] = lambda data: data
    to_json: Callable[[Any], Any] = lambda content: content
    indent: int | None = 1
    durable: bool = False
    """Whether the file must survive a power loss."""

    def path(self, root: Path) -> Path:
        """Return the path of this file in a store."""
        return driver_folder(root) / self.name

    def read(self, root: StoreLocation) -> _Content:
        """Return the content of this file in a store, or the default if there is none."""
        data = read_json(driver_folder(root) / self.name)
        return self.from_json(data) if data else self.default()

    def write(self, root: Path, content: _Content) -> None:
        """Replace the file atomically, or delete it if `content` is None or an empty list."""
        path = self.path(root)
        if content:
            text = json.dumps(self.to_json(content), indent=self.indent)
            atomic_write(path, text.encode(), durable=self.durable)
        elif path.exists():
            path.unlink(missing_ok=True)


@dataclass(frozen=True)
class Failure:
    """A run that was given up. The names of the attributes are the keys on disk."""

    model: str
    value: float
    """The value of the control."""
    seed: int
    traceback: str
    """The traceback of the last attempt."""
    earlier: bool = False
    """Whether the run was given up by an earlier driver than the most recent one."""


@dataclass(frozen=True)
class Stop:
    """The reason why a driver did not finish. The names of the attributes are the keys on disk."""

    state: str
    message: str


INTERRUPTED = Stop("incomplete", "its driver stopped early; run the sweep again to resume")
CANCELLED = Stop("cancelled", "the sweep was cancelled; run it again to resume")


class Replaced(NamedTuple):
    """The models and the variables whose stored values a driver has dropped and begun afresh."""

    labels: list[str]
    variables: list[str]


@dataclass
class CopyRepairState:
    """The repairs still to be made in a store that was copied while its driver was running."""

    repaired_labels: list[str] = field(default_factory=list)
    """The models that need no further repair."""
    replaced_labels: list[str] = field(default_factory=list)
    """The models of which the copy may hold values from before a replacement."""
    replaced_variables: list[str] = field(default_factory=list)
    """The variables of which the copy may hold values from before a replacement."""

    def to_table(self) -> dict[str, list[str]]:
        """Return the JSON table that is stored."""
        return {
            "mended": self.repaired_labels,
            "replaced_models": self.replaced_labels,
            "replaced_variables": self.replaced_variables,
        }

    @classmethod
    def from_table(cls, table: dict[str, list[str]]) -> "CopyRepairState":
        """Read a table that `to_table` wrote."""
        return cls(
            repaired_labels=table.get("mended", []),
            replaced_labels=table.get("replaced_models", []),
            replaced_variables=table.get("replaced_variables", []),
        )


STOP: StatusFile[Stop | None] = StatusFile(
    "stop.json", default=lambda: None, from_json=lambda table: Stop(**table), to_json=asdict
)
"""Why the most recent driver did not finish, or None if it did."""

FAILURES: StatusFile[list[Failure]] = StatusFile(
    "failures.json",
    default=list,
    from_json=lambda tables: [Failure(**table) for table in tables],
    to_json=lambda failures: [asdict(failure) for failure in failures],
)
"""The runs that were given up."""

WARNINGS: StatusFile[list[str]] = StatusFile("remarks.json", default=list)
"""The warnings of the most recent driver that did any work."""

OUTCOMES: StatusFile[list[dict[str, Any]]] = StatusFile("outcomes.json", default=list)
"""How the most recent search for a precision ended: one table for each model."""

SPENT: StatusFile[list[list[Any]]] = StatusFile("spent.json", default=list)
"""The cost of searches for a precision.

Each row holds a label, a value of the control, core-seconds, and the simulated time they bought.
"""

REPLACED: StatusFile[Replaced] = StatusFile(
    "replaced.json", default=lambda: Replaced([], []), from_json=Replaced._make
)
"""What the most recent driver has replaced within the last hour. Write it by `record_replaced`."""

COPY_REPAIR: StatusFile[CopyRepairState | None] = StatusFile(
    "copied.json",
    default=lambda: None,
    from_json=CopyRepairState.from_table,
    to_json=CopyRepairState.to_table,
    indent=None,
    durable=True,
)
"""It exists from when a store is recognised as a copy of a running one until it is repaired."""

TICKET_TOKEN: StatusFile[str | None] = StatusFile("ticket.json", default=lambda: None, durable=True)
"""A token that tells the store to which a sweep was submitted from a later one at the same path."""

_LIVE: StatusFile[dict[str, Any]] = StatusFile("live.json", default=dict)
"""A driver's latest progress report, with the name of its lease."""


def persistent_paths(root: Path) -> list[Path]:
    """Return the paths of the status files that still have a meaning when no driver is running."""
    return [file.path(root) for file in (STOP, FAILURES, WARNINGS, SPENT, OUTCOMES, COPY_REPAIR)]


def record_replaced(root: Path, labels: Sequence[str], variables: Sequence[str]) -> None:
    """Update `REPLACED`. The file is emptied but never deleted, so a backup's is emptied too."""
    replaced = Replaced(list(labels), list(variables))
    if REPLACED.read(root) != replaced:
        REPLACED.write(root, replaced)


def read_live(root: StoreLocation) -> dict[str, Any] | None:
    """Return the latest progress report of the driver that is running now.

    The result is None if no driver is running, and empty if the driver has not reported yet.
    """
    lease = live_lease(driver_folder(root)) if isinstance(root, Path) else None
    if lease is None:
        return None
    content = _LIVE.read(root)
    return content["report"] if content.get("lease") == lease.name else {}


def write_live(root: Path, lease: Path, report: dict[str, Any]) -> None:
    """Publish a progress report of the driver that holds this `lease`."""
    _LIVE.write(root, {"lease": lease.name, "report": report})


def clear_live(lease: Path) -> None:
    """Delete the progress report and all requests to cancel, as the holder of `lease` ends."""
    lease.with_name(_LIVE.name).unlink(missing_ok=True)
    for flag in list(lease.parent.glob("cancel-lease-" + "[0-9a-f]" * 16)):
        flag.unlink(missing_ok=True)


def request_cancel(root: Path) -> bool:
    """Ask the running driver to stop, and return whether there is one."""
    lease = live_lease(driver_folder(root))
    if lease is None:
        return False
    with contextlib.suppress(OSError):  # The caller asks again until the driver has gone.
        _cancel_flag(lease).touch()  # An empty file can be created even on a full disk.
    return True


def cancel_requested(lease: Path) -> bool:
    """Return whether the driver that holds this `lease` has been asked to stop."""
    # List the folder, because NFS would cache a failed look-up of the file.
    return _cancel_flag(lease).name in list_folder(lease.parent)


def _cancel_flag(lease: Path) -> Path:
    return lease.with_name(f"cancel-{lease.name}")
