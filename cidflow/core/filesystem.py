"""Whole files that appear at once or not at all.

The user's private folder: keys, job logs and the service's queue.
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

_LEFTOVER_SECONDS = 3600
_BLOCK_BYTES = 2**20

TRANSIENT_ERRNOS = (
    *(errno.EIO, errno.ESTALE, errno.EROFS, errno.EAGAIN),
    *(errno.ENOTCONN, errno.ETIMEDOUT, errno.EHOSTDOWN),
)
"""What a shared file system raises while it, or this machine's link to it, is in trouble."""

DISK_FULL_ERRNOS = (errno.ENOSPC, errno.EDQUOT)

_Result = TypeVar("_Result")


class Readable(Protocol):
    def read_bytes(self) -> bytes: ...


def retry(
    step: Callable[[], _Result],
    seconds: float = 1.0,
    errors: Container[int | None] = TRANSIENT_ERRNOS,
) -> _Result:
    """Take a step again and again while it raises one of the `errors`, for at most this long."""
    deadline, pause = time.monotonic() + seconds, 0.01
    while True:
        try:
            return step()
        except OSError as error:
            if error.errno not in errors or time.monotonic() + pause > deadline:
                raise
        time.sleep(pause)
        pause = min(2 * pause, 1.0)


def read_bytes(path: Readable) -> bytes:
    """NFS raises ESTALE for a file that another machine replaces at that moment."""
    return retry(path.read_bytes)


def path_exists(path: Path) -> bool:
    """Raises, where the file system cannot tell."""
    try:
        retry(path.stat)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def atomic_write(path: Path, data: bytes, *, durable: bool = False, shared: bool = True) -> None:
    """Replace `path`. Writers may race. If `durable`, the data also survive a power loss.

    If `shared`, a group that can write to the folder gets access to the file, whatever the umask.
    """
    with _replacing(path, durable, shared) as file:
        file.write(data)


def atomic_copy(source: Path, path: Path, *, durable: bool = True) -> str:
    """Copy a file of any size, and its permissions. Returns the digest of what was copied."""
    digest = hashlib.sha256()
    with source.open("rb") as original, _replacing(path, durable) as copy:
        while block := original.read(_BLOCK_BYTES):
            digest.update(block)
            copy.write(block)
        with contextlib.suppress(PermissionError):  # Some file systems have no permissions.
            os.fchmod(copy.fileno(), os.fstat(original.fileno()).st_mode & 0o777)
    return digest.hexdigest()


def file_digest(path: Path, size: int | None = None) -> str:
    """Of a file, or of its first `size` bytes."""
    digest, left = hashlib.sha256(), math.inf if size is None else size
    with path.open("rb") as file:
        while block := file.read(int(min(_BLOCK_BYTES, left))):
            digest.update(block)
            left -= len(block)
    return digest.hexdigest()


@contextlib.contextmanager
def _replacing(path: Path, durable: bool, shared: bool = True) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    try:
        with partial.open("wb") as file:
            yield file
            if shared:
                _share_like_parent(partial)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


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


def _share_like_parent(path: Path) -> None:
    """In a folder that a group can write to, give a new entry that folder's group and access.

    Otherwise one user's strict umask would lock the others out of a store that they share. A
    sticky folder, such as /tmp, is shared by users who do not share their files.
    """
    parent = path.parent.stat()
    if not parent.st_mode & stat.S_IWGRP or parent.st_mode & stat.S_ISVTX:
        return
    own = path.stat()
    shared = parent.st_mode & (0o077 if own.st_mode & stat.S_IXUSR else 0o066)
    with contextlib.suppress(PermissionError):
        if own.st_gid != parent.st_gid:
            os.chown(path, -1, parent.st_gid)
    with contextlib.suppress(PermissionError):
        if shared & ~own.st_mode:
            path.chmod(stat.S_IMODE(own.st_mode) | shared)


def write_if_changed(path: Path, data: bytes, *, durable: bool = False) -> None:
    try:
        if read_bytes(path) == data:
            return
    except FileNotFoundError:
        make_folder(path.parent, parents=True)
    atomic_write(path, data, durable=durable)


def refuse_url(path: object) -> None:
    """As a `Path`, a URL has lost a slash, and would become a folder named after its scheme."""
    if re.match(r"[a-z][a-z0-9+]+:/", str(path)):
        raise InputError(f"{path} is a URL, which can only be read; write to a file system")


def remove_stale_temporary_files(folder: Path, names: Iterable[str]) -> None:
    """Delete those of `names` that killed writers left unfinished long ago."""
    for path in (folder / name for name in names if TEMPORARY_FILE.fullmatch(name)):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _LEFTOVER_SECONDS:
                path.unlink()


def read_json(path: Readable) -> Any:
    """The JSON in a file that may well be absent, or cut short by a crash; None if so."""
    try:
        return json.loads(read_bytes(path))
    except (FileNotFoundError, ValueError):
        return None


def write_json(path: Path, note: Any) -> None:
    atomic_write(path, json.dumps(note, indent=1).encode())


def list_folder(folder: Path) -> list[str]:
    try:
        return retry(lambda: os.listdir(folder))  # noqa: PTH208 (10^5 Paths are slow)
    except FileNotFoundError:
        return []


def home_folder(*parts: str) -> Path:
    """A place in ``$CIDFLOW_HOME`` or ``~/.cidflow``, which may not exist."""
    return Path(os.environ.get("CIDFLOW_HOME") or "~/.cidflow", *parts).expanduser().absolute()


def private_folder(*parts: str) -> Path:
    """Such a place, created. Whoever could write in it could run code as its owner."""
    for depth in range(len(parts) + 1):
        folder = home_folder(*parts[:depth])
        try:
            folder.mkdir(0o700, parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(
                f"cannot create {folder}: {error.strerror}; set CIDFLOW_HOME to another folder"
            ) from None
        status = folder.stat()
        if status.st_uid != os.getuid() or status.st_mode & (0o077 if depth else 0o022):
            raise InputError(
                f"{folder} is open to other users; run `chmod 700` on it, or set CIDFLOW_HOME"
            )
    return folder
