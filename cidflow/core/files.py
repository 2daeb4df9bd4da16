"""Whole files that appear at once or not at all."""

import contextlib
import hashlib
import json
import math
import os
import secrets
import shutil
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import IO, Any

PARTIAL = ".partial"
_LEFTOVER_SECONDS = 3600
_BLOCK_BYTES = 2**20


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
        partial.unlink(missing_ok=True)
        raise


def write_if_changed(path: Path, data: bytes, *, durable: bool = False) -> None:
    try:
        if path.read_bytes() == data:
            return
    except FileNotFoundError:
        path.parent.mkdir(parents=True, exist_ok=True)
    write_whole(path, data, durable=durable)


def remove_leftovers(folder: Path, names: Iterable[str]) -> None:
    """Delete those of `names` that killed writers left unfinished long ago."""
    for path in (folder / name for name in names if name.endswith(PARTIAL)):
        with contextlib.suppress(FileNotFoundError):
            if time.time() - path.stat().st_mtime > _LEFTOVER_SECONDS:
                path.unlink()


def read_note(path: Path) -> Any:
    """The JSON in a file that may well be absent, or cut short by a crash; None if so."""
    try:
        return json.loads(path.read_bytes())
    except (FileNotFoundError, ValueError):
        return None


def write_note(path: Path, note: Any) -> None:
    write_whole(path, json.dumps(note, indent=1).encode())


def names_in(folder: Path) -> list[str]:
    try:
        return os.listdir(folder)  # noqa: PTH208 (a Path for each of 10^5 chunks is slow)
    except FileNotFoundError:
        return []
