"""Whole files that appear at once or not at all."""

import contextlib
import errno
import hashlib
import json
import math
import os
import re
import secrets
import shutil
import time
from collections.abc import Callable, Container, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, Protocol, TypeVar

from cidflow.core.errors import InputError

PARTIAL = ".partial"
_LEFTOVER_SECONDS = 3600
_BLOCK_BYTES = 2**20

MACHINE_ERRORS = (
    *(errno.EIO, errno.ESTALE, errno.EROFS, errno.EAGAIN),
    *(errno.ENOTCONN, errno.ETIMEDOUT, errno.EHOSTDOWN),
)
"""What a shared file system raises while it, or this machine's link to it, is in trouble."""

_Result = TypeVar("_Result")


class Readable(Protocol):
    def read_bytes(self) -> bytes: ...


def patiently(
    step: Callable[[], _Result],
    seconds: float = 1.0,
    errors: Container[int | None] = MACHINE_ERRORS,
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
    return patiently(path.read_bytes)


def is_there(path: Path) -> bool:
    """Raises, where the file system cannot tell."""
    try:
        patiently(path.stat)
    except (FileNotFoundError, NotADirectoryError):
        return False
    return True


def write_whole(path: Path, data: bytes, *, durable: bool = False) -> None:
    """Replace `path`. Writers may race. If `durable`, the data also survive a power loss."""
    with _replacing(path, durable) as file:
        file.write(data)


def copy_whole(source: Path, path: Path, *, durable: bool = True) -> str:
    """Copy a file of any size, and its mode. Returns the digest of what was copied."""
    digest = hashlib.sha256()
    with source.open("rb") as original, _replacing(path, durable) as copy:
        while block := original.read(_BLOCK_BYTES):
            digest.update(block)
            copy.write(block)
        shutil.copymode(source, copy.name)
    return digest.hexdigest()


def digest_of(path: Path, size: int | None = None) -> str:
    """Of a file, or of its first `size` bytes."""
    digest, left = hashlib.sha256(), math.inf if size is None else size
    with path.open("rb") as file:
        while block := file.read(int(min(_BLOCK_BYTES, left))):
            digest.update(block)
            left -= len(block)
    return digest.hexdigest()


@contextlib.contextmanager
def _replacing(path: Path, durable: bool) -> Iterator[IO[bytes]]:
    partial = path.with_name(f".{secrets.token_hex(8)}{PARTIAL}")
    try:
        with partial.open("wb") as file:
            yield file
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except BaseException:
        with contextlib.suppress(OSError):
            partial.unlink()
        raise


def write_if_changed(path: Path, data: bytes, *, durable: bool = False) -> None:
    try:
        if read_bytes(path) == data:
            return
    except FileNotFoundError:
        path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, data, durable=durable)


def refuse_url(path: object) -> None:
    """As a `Path`, a URL has lost a slash, and would become a folder named after its scheme."""
    if re.match(r"[a-z][a-z0-9+]+:/", str(path)):
        raise InputError(f"{path} is a URL, which can only be read; write to a file system")


def remove_leftovers(folder: Path, names: Iterable[str]) -> None:
    """Delete those of `names` that killed writers left unfinished long ago."""
    for path in (folder / name for name in names if name.endswith(PARTIAL)):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _LEFTOVER_SECONDS:
                path.unlink()


def read_note(path: Readable) -> Any:
    """The JSON in a file that may well be absent, or cut short by a crash; None if so."""
    try:
        return json.loads(read_bytes(path))
    except (FileNotFoundError, ValueError):
        return None


def write_note(path: Path, note: Any) -> None:
    write_whole(path, json.dumps(note, indent=1).encode())


def names_in(folder: Path) -> list[str]:
    try:
        return patiently(lambda: os.listdir(folder))  # noqa: PTH208 (10^5 Paths are slow)
    except FileNotFoundError:
        return []
