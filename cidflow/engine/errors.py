"""The errors that end a whole sweep, as opposed to one of its runs."""

from pathlib import Path

from cidflow.clusters.worker_checks import StoreUnusableError
from cidflow.core.errors import CidflowError, StoreUnreachableError
from cidflow.core.filesystem import DISK_FULL_ERRNOS
from cidflow.store import status_files
from cidflow.store.writer import LeaseLostError


class SweepCancelledError(CidflowError):
    """The user has cancelled the sweep."""

    def __init__(self) -> None:
        super().__init__(status_files.CANCELLED.message)


class DiskFullError(CidflowError):
    """The store's disk or quota has no room left."""

    def __init__(self, root: Path) -> None:
        super().__init__(
            f"the disk that holds {root} is full, or its quota is used up. What was finished is "
            "safe: make room, and run the sweep again to resume"
        )


class WriteFailedError(CidflowError):
    """The file system failed, perhaps only for a while."""


RETRYABLE_ERRORS = (WriteFailedError, StoreUnreachableError, LeaseLostError, StoreUnusableError)
"""The errors after which the same sweep may succeed later, so that the service tries it again."""


def write_error(root: Path, error: OSError) -> CidflowError:
    """Translate a failure to write to the store at `root` into an error for the user."""
    if error.errno in DISK_FULL_ERRNOS:
        return DiskFullError(root)
    return WriteFailedError(f"cannot write to {root}: {error}")
