"""File operations that are safe on a shared file system.

Reads are retried after transient errors. Writes are atomic: a file appears complete or not at all.
New files and folders stay accessible to a group that shares their parent folder. The module also
locates the user's private folder, which holds keys, job logs and the service's queue.
"""

import contextlib
import errno
import hashlib
import json
import math
import os
import re
import secrets
import stat
import time
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

from cidflow.core.errors import InputError

PARTIAL_SUFFIX = ".partial"
TEMPORARY_FILE = re.compile(rf"\.[0-9a-f]{{16}}{re.escape(PARTIAL_SUFFIX)}")
"""The name of a file that is being written, before it is renamed."""

TRANSIENT_ERRNOS = (
    errno.EIO,
    errno.ESTALE,
    errno.EROFS,
    errno.EAGAIN,
    errno.ENOTCONN,
    errno.ETIMEDOUT,
    errno.EHOSTDOWN,
)
"""The errors of a shared file system while it, or this machine's link to it, is in trouble."""

DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT)

_STALE_AFTER_SECONDS = 3600  # The writer of a temporary file that is this old has been killed.
_BLOCK_BYTES = 2**20  # Files are copied and hashed in blocks, which bounds the memory used.
_FIRST_RETRY_DELAY_SECONDS = 0.01
_MAX_RETRY_DELAY_SECONDS = 1.0

_Result = TypeVar("_Result")


class Readable(Protocol):
    """A path-like object whose content can be read."""

    def read_bytes(self) -> bytes: ...


# Reading


def retry(
    step: Callable[[], _Result],
    seconds: float = 1.0,
    errors: Container[int | None] = TRANSIENT_ERRNOS,
) -> _Result:
    """Call `step` and return its result, retrying with exponential backoff for up to `seconds`.

    Only an OSError whose errno is in `errors` is retried. The last one is raised when time is up.
    """
    deadline = time.monotonic() + seconds
    delay = _FIRST_RETRY_DELAY_SECONDS
    while True:
        try:
            return step()
        except OSError as error:
            if error.errno not in errors or time.monotonic() + delay > deadline:
                raise
        time.sleep(delay)
        delay = min(2 * delay, _MAX_RETRY_DELAY_SECONDS)


def read_bytes(path: Readable) -> bytes:
    """Read a file, and retry after transient errors.

    For example, NFS raises ESTALE for a file that another machine is replacing at that moment.
    """
    return retry(path.read_bytes)


def read_json(path: Readable) -> Any:
    """Parse a JSON file. Return None if it is missing or invalid, as it may be after a crash."""
    try:
        return json.loads(read_bytes(path))
    except (FileNotFoundError, ValueError):
        return None


def path_exists(path: Path) -> bool:
    """Return whether `path` exists. Raise OSError if the file system cannot tell."""
    try:
        retry(path.stat)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def list_folder(folder: Path) -> list[str]:
    """Return the names in `folder`, or an empty list if the folder does not exist."""
    try:
        return retry(lambda: os.listdir(folder))  # noqa: PTH208 (10^5 Paths are slow)
    except FileNotFoundError:
        return []


def file_digest(path: Path, size: int | None = None) -> str:
    """Return the hexadecimal SHA-256 digest of a file, or of its first `size` bytes."""
    digest = hashlib.sha256()
    remaining = math.inf if size is None else size
    with path.open("rb") as file:
        while block := file.read(int(min(_BLOCK_BYTES, remaining))):
            digest.update(block)
            remaining -= len(block)
    return digest.hexdigest()


# Writing


def atomic_write(path: Path, data: bytes, *, durable: bool = False, shared: bool = True) -> None:
    """Create or replace a file atomically. Several writers may do so at the same time.

    Parameters
    ----------
    path, data
        The file and its new content.
    durable
        Whether to flush the data to disk, so that they survive a power loss.
    shared
        Whether a group that can write to the folder gets access to the file, whatever the umask.
    """
    with _atomic_open(path, durable=durable, shared=shared) as file:
        file.write(data)


def write_json(path: Path, value: Any) -> None:
    """Write `value` to a JSON file atomically."""
    atomic_write(path, json.dumps(value, indent=1).encode())


def write_if_changed(path: Path, data: bytes, *, durable: bool = False) -> None:
    """Write a file atomically unless it already holds `data`. Missing folders are created."""
    try:
        if read_bytes(path) == data:
            return
    except FileNotFoundError:
        make_folder(path.parent, parents=True)
    atomic_write(path, data, durable=durable)


def atomic_copy(source: Path, path: Path, *, durable: bool = True) -> str:
    """Copy a file of any size and its permissions, and return the SHA-256 digest of the copy."""
    digest = hashlib.sha256()
    with source.open("rb") as original, _atomic_open(path, durable=durable, shared=True) as copy:
        while block := original.read(_BLOCK_BYTES):
            digest.update(block)
            copy.write(block)
        with contextlib.suppress(PermissionError):  # Some file systems have no permissions.
            os.fchmod(copy.fileno(), os.fstat(original.fileno()).st_mode & 0o777)
    return digest.hexdigest()


def make_folder(path: Path, *, parents: bool = False) -> None:
    """Create a folder unless it exists. It is shared with everyone who shares its parent."""
    if parents and not path.parent.is_dir():
        make_folder(path.parent, parents=True)
    try:
        path.mkdir()
    except FileExistsError:
        if not path.is_dir():
            raise
    else:
        _share_like_parent(path)


def sync_folder(folder: Path) -> None:
    """Make the renames in a folder survive a power loss, where the file system supports that."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def remove_stale_temporary_files(folder: Path, names: Iterable[str]) -> None:
    """Delete the temporary files among `names` that killed writers left in `folder` long ago."""
    for name in names:
        if not TEMPORARY_FILE.fullmatch(name):
            continue
        path = folder / name
        with contextlib.suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _STALE_AFTER_SECONDS:
                path.unlink()


def refuse_url(path: object) -> None:
    """Raise InputError if a path that is to be written is a URL.

    Converting a URL to a `Path` drops one of its two slashes, so a single slash counts too. Writing
    there would create a local folder that is named after the scheme.
    """
    if re.match(r"[a-z][a-z0-9+]+:/", str(path)):
        raise InputError(f"{path} is a URL, which can only be read; write to a file system")


@contextlib.contextmanager
def _atomic_open(path: Path, *, durable: bool, shared: bool) -> Iterator[IO[bytes]]:
    """Open a temporary file that is renamed to `path` on success, and deleted on failure."""
    temporary = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    try:
        with temporary.open("wb") as file:
            yield file
            if shared:
                _share_like_parent(temporary)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            temporary.unlink()
        raise


def _share_like_parent(path: Path) -> None:
    """Give a new entry the group and the permissions of its folder, if a group can write to that.

    Otherwise one user's strict umask would lock the others out of a store that they share. A sticky
    folder, such as /tmp, is exempt: its users share the folder but not their files.
    """
    parent = path.parent.stat()
    if not parent.st_mode & stat.S_IWGRP or parent.st_mode & stat.S_ISVTX:
        return
    entry = path.stat()
    # The execute bits of the group and of others are inherited only if the owner has that bit.
    inherited_bits = parent.st_mode & (0o077 if entry.st_mode & stat.S_IXUSR else 0o066)
    with contextlib.suppress(PermissionError):
        if entry.st_gid != parent.st_gid:
            os.chown(path, -1, parent.st_gid)
    with contextlib.suppress(PermissionError):
        if inherited_bits & ~entry.st_mode:
            path.chmod(stat.S_IMODE(entry.st_mode) | inherited_bits)


# The user's private folder


def home_folder(*parts: str) -> Path:
    """Return a path under ``$CIDFLOW_HOME``, or else under ``~/.cidflow``. It may not exist."""
    return Path(os.environ.get("CIDFLOW_HOME") or "~/.cidflow", *parts).expanduser().absolute()


def private_folder(*parts: str) -> Path:
    """Create the folder ``home_folder(*parts)``, check that it is private, and return it.

    Anyone who could write to the folder could run code as its owner. So this user must own every
    level, and other users may at most read the top level. Otherwise this raises InputError.
    """
    for depth in range(len(parts) + 1):
        folder = home_folder(*parts[:depth])
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot create {folder}: {error.strerror}; set CIDFLOW_HOME to another folder"
            ) from None
        status = folder.stat()
        forbidden_bits = 0o022 if depth == 0 else 0o077
        if status.st_uid != os.getuid() or status.st_mode & forbidden_bits:
            raise InputError(
                f"{folder} is open to other users; run `chmod 700` on it, or set CIDFLOW_HOME"
            )
    return folder
