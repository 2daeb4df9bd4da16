"""Recognizing the errors that a full disk or a full temporary folder causes.

A host's temporary folder is called its *scratch space*. When that is full, the fault lies with
the host, and not with the store or the run.
"""

import contextlib
import errno
import os
import re
import tempfile
from collections.abc import Iterator
from pathlib import Path

from cidflow.core.errors import ScratchSpaceError

NO_SPACE_ERRNOS = (errno.ENOSPC, errno.EDQUOT)

# The size of the file that tests for free space: one block of most file systems.
_TEST_FILE_BYTES = 2**12
# NumPy reports a full disk with an OSError that has no error number, so only its text can tell.
_NUMPY_NO_SPACE = re.compile(r"\d+ requested and \d+ written|Not enough free space")


def find_space_error(error: BaseException) -> OSError | ScratchSpaceError | None:
    """Return `error`, or the first of its causes, that reports a lack of space or of quota."""
    visited: set[int] = set()  # A chain of causes can contain a cycle.
    cause: BaseException | None = error
    while cause is not None and id(cause) not in visited:
        if isinstance(cause, ScratchSpaceError):
            return cause
        if isinstance(cause, OSError) and (
            cause.errno in NO_SPACE_ERRNOS or _NUMPY_NO_SPACE.match(str(cause))
        ):
            return cause
        visited.add(id(cause))
        cause = cause.__cause__ or cause.__context__
    return None


def temporary_folder() -> str:
    """Return this process's temporary folder, or the intended one if none is usable."""
    try:
        return tempfile.gettempdir()
    except FileNotFoundError:
        return os.environ.get("TMPDIR") or "/tmp"


def temporary_folder_is_full() -> bool:
    """Return whether writing a small temporary file fails for lack of space or of quota."""
    try:
        with tempfile.TemporaryFile(dir=temporary_folder()) as file:
            file.write(bytes(_TEST_FILE_BYTES))
    except OSError as error:
        return error.errno in NO_SPACE_ERRNOS
    return False


def scratch_error(error: OSError | ScratchSpaceError) -> ScratchSpaceError:
    """Convert a lack of space outside the store to an error that names the full folder.

    That is the temporary folder, unless `error` names a file somewhere else.
    """
    if isinstance(error, ScratchSpaceError):
        return error
    folder = temporary_folder()
    if isinstance(error.filename, str | os.PathLike):
        path = Path(error.filename).absolute()
        if not path.is_relative_to(folder):
            return ScratchSpaceError(path.parent)
    return ScratchSpaceError(folder)


@contextlib.contextmanager
def using_scratch_space() -> Iterator[None]:
    """Raise `ScratchSpaceError` if the block fails for lack of temporary space."""
    try:
        yield
    except Exception as error:
        cause = find_space_error(error)
        if cause is not None:
            raise scratch_error(cause) from None
        if isinstance(error, OSError) and temporary_folder_is_full():
            raise ScratchSpaceError(temporary_folder()) from None
        raise
