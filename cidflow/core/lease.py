"""One driver at a time, on any file system: there is no flock here, and no exclusive create.

A contender writes a lease file of its own and then looks for others; if two do so at once, at
least one sees the other and steps back. A lease is void once its holder is dead. On the same
machine that is looked up, and from elsewhere it shows as a heartbeat that has stopped. So does a
lease that was copied or moved, or that its holder could not remove.

The clocks of two machines may differ by any amount. So the age of a lease never voids it: it only
decides for how long the heartbeat is watched.
"""

import contextlib
import os
import random
import re
import secrets
import socket
import threading
import time
from pathlib import Path
from typing import Any

import psutil

from cidflow.core.errors import InputError
from cidflow.core.filesystem import list_folder, make_folder, read_json, retry, write_json

PREFIX = "lease-"
_NAME = re.compile(rf"{PREFIX}[0-9a-f]{{16}}")
HEARTBEAT_SECONDS = 1.0
SILENCE_SECONDS = 20.0
_FRESH_SECONDS = 140.0  # Those who do not want the lease believe a younger one without watching.
_ANCIENT_SECONDS = 2 * 86400.0  # more than a wrong time zone can explain
_BRIEF_BEATS = 3  # how long a lease that is in doubt is watched

_held: set[str] = set()
"""The names of this process's leases."""


class InUseError(InputError):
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
        _held.add(self.path.name)
        self._released = threading.Event()
        try:
            self._contend(holder, refusal)
        except BaseException:
            _held.discard(self.path.name)
            with contextlib.suppress(OSError):
                self.path.unlink()
            raise
        threading.Thread(target=self._beat, name="cidflow-lease", daemon=True).start()

    @property
    def held(self) -> bool:
        return os.access(self.path, os.F_OK)

    def release(self) -> None:
        if self.path.name in _held:
            _held.discard(self.path.name)
            self._released.set()
            if not self._remove():
                threading.Thread(target=self._remove_later, daemon=True).start()

    def _contend(self, holder: dict[str, Any], refusal: str) -> None:
        folder = self.path.parent
        while True:
            for other in _leases(folder):
                if _is_alive(other, wait=True):
                    note = read_json(other) or {}
                    raise InUseError(f"{refusal} (process {note.get('pid')} on {note.get('host')})")
                other.unlink(missing_ok=True)
            folder.parent.mkdir(parents=True, exist_ok=True)
            make_folder(folder)
            write_json(self.path, {**holder, **_home(folder)})
            if _leases(folder) == [self.path]:
                return
            self.path.unlink(missing_ok=True)
            time.sleep(random.SystemRandom().uniform(0.01, 0.2))

    def _remove(self) -> bool:
        """A folder that is gone may only have been moved for a while."""
        try:
            self.path.unlink(missing_ok=True)
            return self.path.name not in os.listdir(self.path.parent)  # noqa: PTH208
        except OSError:
            return False

    def _remove_later(self) -> None:
        """Until others can tell from its silence that it is void."""
        deadline = time.monotonic() + 2 * _FRESH_SECONDS
        while time.monotonic() < deadline and not self._remove():
            threading.Event().wait(HEARTBEAT_SECONDS / 2)

    def _beat(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self.path)


def live_lease(folder: Path) -> Path | None:
    """The lease that seems to be held now. This never writes, and waits only in doubt."""
    return next((path for path in _leases(folder) if _is_alive(path, wait=False)), None)


def has_copied_lease(folder: Path) -> bool:
    """Whether a lease here was taken in another folder, of which this is a copy."""
    found = (_differences(read_json(path) or {}, folder) for path in _leases(folder))
    return any("inode" in keys or {"folder", "device"} <= keys for keys in found)


def _home(folder: Path) -> dict[str, Any]:
    status = retry(folder.stat)
    return {"folder": str(folder), "device": status.st_dev, "inode": status.st_ino}


def _differences(holder: dict[str, Any], folder: Path) -> set[str]:
    return {key for key, value in _home(folder).items() if holder.get(key, value) != value}


def _leases(folder: Path) -> list[Path]:
    return [folder / name for name in list_folder(folder) if _NAME.fullmatch(name)]


def _machine() -> str:
    """Equal for two processes only if they see the same process numbers."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _is_alive(lease: Path, *, wait: bool) -> bool:
    holder, beat = read_json(lease) or {}, _last_beat(lease)
    if beat is None:
        return False
    age = abs(time.time() - beat)
    is_fresh = age < _FRESH_SECONDS
    elsewhere, brief = _differences(holder, lease.parent), _BRIEF_BEATS * HEARTBEAT_SECONDS
    state = _state_of(holder, lease) if holder.get("machine") == _machine() else None
    if state == "dead" or (state and _is_copy(lease, holder)):
        return False
    if state and not elsewhere:
        return state == "stopped" or is_fresh or _beats(lease, beat, brief)
    if state or ("inode" in elsewhere and not wait):  # Machines may mount it at different paths.
        return _beats(lease, beat, brief)
    if wait:
        return _beats(lease, beat, SILENCE_SECONDS if age < _ANCIENT_SECONDS else brief)
    return is_fresh or _beats(lease, beat, brief)


def _state_of(holder: dict[str, Any], lease: Path) -> str | None:
    """Of a holder on this machine: running, stopped or dead; None if that cannot be told."""
    try:
        process = psutil.Process(holder["pid"])
        status, started = process.status(), process.create_time()
    except psutil.Error:
        return "dead" if _owner(lease) == os.getuid() else None  # Others' processes may be hidden.
    if status == psutil.STATUS_ZOMBIE or (process.pid == os.getpid() and lease.name not in _held):
        return "dead"
    if abs(started - holder["started"]) >= 2:
        return None
    return "stopped" if status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP) else "running"


def _is_copy(lease: Path, holder: dict[str, Any]) -> bool:
    """On another device, it may be the same file seen through a second mount."""
    try:
        original, own = Path(holder["folder"]).stat(), lease.parent.stat()
    except (OSError, KeyError):
        return False
    return original.st_dev == own.st_dev and original.st_ino != own.st_ino


def _beats(lease: Path, last: float, seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if (latest := _last_beat(lease)) != last:
            return latest is not None
    return False


def _owner(lease: Path) -> int | None:
    try:
        return lease.stat().st_uid
    except FileNotFoundError:
        return None


def _last_beat(lease: Path) -> float | None:
    try:
        # Opening makes NFS refresh its cached attributes.
        with retry(lambda: lease.open("rb")) as file:
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None
