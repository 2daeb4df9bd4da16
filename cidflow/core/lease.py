"""One driver at a time, on any file system: there is no flock here, and no exclusive create.

A contender writes a lease file of its own and then looks for others; if two do so at once, at
least one sees the other and steps back. A lease is void once its holder is dead. On the same
machine that is looked up, and from elsewhere it shows as a heartbeat that has stopped.
"""

import contextlib
import os
import random
import secrets
import socket
import threading
import time
from pathlib import Path

import psutil

from cidflow.core.errors import InputError
from cidflow.core.files import names_in, read_note, write_note

PREFIX = "lease-"
HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0
_CLOCK_SKEW_SECONDS = 120.0  # allowed between this machine and the file server


class InUse(InputError):
    """Somebody else holds the lease."""


class Lease:
    """The right to a store, or to whatever `folder` is part of. It is lost if `path` goes."""

    def __init__(self, folder: Path, refusal: str) -> None:
        self.path = folder / f"{PREFIX}{secrets.token_hex(8)}"
        holder = {
            "host": socket.gethostname(),
            "machine": _machine(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        while True:
            for other in _leases(folder):
                if _is_alive(other, wait=True):
                    note = read_note(other) or {}
                    raise InUse(f"{refusal} (process {note.get('pid')} on {note.get('host')})")
                other.unlink(missing_ok=True)
            folder.mkdir(parents=True, exist_ok=True)
            write_note(self.path, holder)
            if _leases(folder) == [self.path]:
                break
            self.path.unlink(missing_ok=True)
            time.sleep(random.SystemRandom().uniform(0.01, 0.2))
        self._released = threading.Event()
        threading.Thread(target=self._beat, name="cidflow-lease", daemon=True).start()

    @property
    def held(self) -> bool:
        return os.access(self.path, os.F_OK)

    def release(self) -> None:
        self._released.set()
        with contextlib.suppress(OSError):  # If it stays, its heartbeat has stopped.
            self.path.unlink()

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self.path)


def live_lease(folder: Path) -> Path | None:
    """The lease that seems to be held now. This neither waits nor writes."""
    return next((path for path in _leases(folder) if _is_alive(path, wait=False)), None)


def _leases(folder: Path) -> list[Path]:
    return [folder / name for name in names_in(folder) if name.startswith(PREFIX)]


def _machine() -> str:
    """Equal for two processes only if they see the same process numbers."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _is_alive(lease: Path, *, wait: bool) -> bool:
    holder = read_note(lease) or {}
    if holder.get("machine") == _machine():
        try:
            process = psutil.Process(holder["pid"])
            if process.status() == psutil.STATUS_ZOMBIE:
                return False
            if abs(process.create_time() - holder["started"]) < 2:
                return True
        except psutil.Error:
            if _owner(lease) == os.getuid():  # Others' processes may be hidden.
                return False
    first = _last_beat(lease)
    if first is None or time.time() - first > SILENCE_SECONDS + _CLOCK_SKEW_SECONDS:
        return False
    if not wait:
        return True
    deadline = time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (latest := _last_beat(lease)) != first:
            return latest is not None
    return False


def _owner(lease: Path) -> int | None:
    try:
        return lease.stat().st_uid
    except FileNotFoundError:
        return None


def _last_beat(lease: Path) -> float | None:
    try:
        with lease.open("rb") as file:  # Opening makes NFS refresh its cached attributes.
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None
