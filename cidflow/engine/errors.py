"""The ways in which a sweep ends before its runs do."""

import errno
from pathlib import Path

from cidflow.clusters.worker_checks import StoreUnusableError
from cidflow.core.errors import CidflowError, StoreUnreachableError
from cidflow.store import status_files
from cidflow.store.writer import LeaseLostError


class SweepCancelledError(CidflowError):
    def __init__(self) -> None:
        super().__init__(status_files.CANCELLED.message)


class DiskFullError(CidflowError):
    def __init__(self, root: Path) -> None:
        super().__init__(
            f"the disk that holds {root} is full, or its quota is used up. What was finished is "
            "safe: make room, and run the sweep again to resume"
        )


class WriteFailedError(CidflowError):
    """The file system failed, perhaps only for a while."""


RETRYABLE_ERRORS = (WriteFailedError, StoreUnreachableError, LeaseLostError, StoreUnusableError)
"""The errors that trying again later may mend."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def write_error(root: Path, error: OSError) -> CidflowError:
    return (
        DiskFullError(root)
        if is_disk_full(error)
        else WriteFailedError(f"cannot write to {root}: {error}")
    )
