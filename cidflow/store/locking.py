"""Taking a store's lease, and what the lease that was there before says of the store's past."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from cidflow.core import lease
from cidflow.core.errors import StoreUnreachableError
from cidflow.core.filesystem import atomic_write, read_json
from cidflow.store import status_files
from cidflow.store.format.layout import driver_folder


@dataclass
class Copy:
    """What is left to mend in a copy of a running store."""

    mended: list[str] = field(default_factory=list)
    """The labels that need nothing more."""
    replaced_models: list[str] = field(default_factory=list)
    replaced_variables: list[str] = field(default_factory=list)

    @classmethod
    def read(cls, root: Path) -> "Copy | None":
        return (note := read_json(copy_mark(root))) and cls(**note)

    def write(self, root: Path) -> None:
        atomic_write(copy_mark(root), json.dumps(asdict(self)).encode(), durable=True)


def take_lease(root: Path) -> lease.Lease:
    folder = driver_folder(root)
    try:
        copied = lease.has_copied_lease(folder)
        held = lease.Lease(folder, f"{root} is in use: another driver is running")
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        raise StoreUnreachableError(f"cannot write to {root}: {error.strerror}") from None
    try:
        if copied:
            earlier, (labels, names) = Copy.read(root) or Copy(), status_files.read_replaced(root)
            Copy([], earlier.replaced_models + labels, earlier.replaced_variables + names).write(
                root
            )
    except BaseException:
        held.release()
        raise
    return held


def possibly_mixed(root: Path) -> set[str]:
    """The labels and variables of which a copy may hold values from before a replacement."""
    copy = Copy.read(root) or Copy()
    names = {*copy.replaced_models, *copy.replaced_variables} - set(copy.mended)
    if lease.has_copied_lease(driver_folder(root)):
        names.update(*status_files.read_replaced(root))
    return names


def copy_mark(root: Path) -> Path:
    """It is there from when a store is known to be a copy of a running one, until it is mended."""
    return driver_folder(root) / "copied.json"
