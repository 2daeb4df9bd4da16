"""The ways in which a sweep ends before its runs do."""

import errno
from pathlib import Path

from cidflow.clusters.vetting import StoreUnusable
from cidflow.core.errors import CidflowError, Unreachable
from cidflow.store import notes
from cidflow.store.writer import StoreGone


class Cancelled(CidflowError):
    def __init__(self) -> None:
        super().__init__(notes.CANCELLED.message)


class DiskFull(CidflowError):
    def __init__(self, root: Path) -> None:
        super().__init__(
            f"the disk that holds {root} is full, or its quota is used up. What was finished is "
            "safe: make room, and run the sweep again to resume"
        )


class WriteFailed(CidflowError):
    """The file system failed, perhaps only for a while."""


PASSING = (WriteFailed, Unreachable, StoreGone, StoreUnusable)
"""The errors that trying again later may mend."""


def is_disk_full(error: BaseException) -> bool:
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT)


def write_error(root: Path, error: OSError) -> CidflowError:
    return (
        DiskFull(root) if is_disk_full(error) else WriteFailed(f"cannot write to {root}: {error}")
    )
