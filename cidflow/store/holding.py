"""Taking a store's lease, and what the lease that was there before says of the store's past."""

from pathlib import Path

from cidflow.core import lease
from cidflow.core.errors import Unreachable
from cidflow.core.files import write_whole
from cidflow.store.layout import driver_folder


def take_lease(root: Path) -> lease.Lease:
    folder = driver_folder(root)
    try:
        copied = lease.has_copied_lease(folder)
        held = lease.Lease(folder, f"{root} is in use: another driver is running")
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        raise Unreachable(f"cannot write to {root}: {error.strerror}") from None
    try:
        if copied:
            write_whole(copy_mark(root), b"", durable=True)
    except BaseException:
        held.release()
        raise
    return held


def copy_mark(root: Path) -> Path:
    """It is there from when a store is known to be a copy of a running one, until it is mended."""
    return driver_folder(root) / "copied"
