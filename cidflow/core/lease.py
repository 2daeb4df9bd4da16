"""Leases, which admit one driver at a time on any file system.

The protocol needs neither ``flock`` nor exclusive creation. A contender writes a lease file of its
own and then looks for others. If two contenders do so at once, at least one sees the other and
backs off.

The holder touches its file regularly as a heartbeat. A lease is void once its holder is dead. On
the holder's machine, that is found by looking up the process. From other machines, it shows as a
heartbeat that has stopped. The heartbeat also stops for a lease that was copied or moved, or that
its holder could not remove.

The clocks of two machines may differ by any amount. So the age of a lease never voids it; the age
only decides for how long the heartbeat is watched.
"""

import contextlib
import enum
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
"""The start of the name of every lease file."""
HEARTBEAT_SECONDS = 1.0
"""The interval at which a holder touches its lease file."""
SILENCE_SECONDS = 20.0
"""How long a contender watches a silent lease from another machine before it takes over."""

_LEASE_NAME = re.compile(rf"{PREFIX}[0-9a-f]{{16}}")
# An observer that does not want the lease trusts a heartbeat this recent without watching it.
_FRESH_SECONDS = 140.0
# A heartbeat this old is older than a wrong time zone can explain, so it is watched only briefly.
_ANCIENT_SECONDS = 2 * 86400.0
# The length of a brief watch, in heartbeat intervals.
_BRIEF_BEATS = 3
# If a process's start time is this far from the recorded one, its id may have been reused.
_START_TIME_TOLERANCE_SECONDS = 2

_held_names: set[str] = set()
"""The file names of the leases that this process holds."""

_Holder = dict[str, Any]
"""The content of a lease file: who took the lease, and in which folder. Keys may be missing."""


class InUseError(InputError):
    """Another process holds the lease."""


class _ProcessState(enum.Enum):
    """What the operating system says about the process that holds a lease."""

    RUNNING = enum.auto()
    SUSPENDED = enum.auto()
    DEAD = enum.auto()
    UNKNOWN = enum.auto()


class Lease:
    """The exclusive right to a store, or to whatever else `folder` is part of.

    The constructor acquires the lease. The lease is lost if its file, `path`, disappears.

    Parameters
    ----------
    folder
        The folder for lease files. It is created if necessary.
    refusal
        The start of the error message for the case that another process holds the lease.

    Raises
    ------
    InUseError
        If another process holds the lease.
    """

    def __init__(self, folder: Path, refusal: str) -> None:
        self.path = folder / f"{PREFIX}{secrets.token_hex(8)}"
        holder = {
            "host": socket.gethostname(),
            "machine": _machine_identity(),
            "pid": os.getpid(),
            "started": psutil.Process().create_time(),
        }
        _held_names.add(self.path.name)
        self._released = threading.Event()
        try:
            self._acquire(holder, refusal)
        except BaseException:
            _held_names.discard(self.path.name)
            with contextlib.suppress(OSError):
                self.path.unlink()
            raise
        threading.Thread(target=self._send_heartbeats, name="cidflow-lease", daemon=True).start()

    @property
    def held(self) -> bool:
        """Whether the lease file still exists."""
        return os.access(self.path, os.F_OK)

    def release(self) -> None:
        """Give up the lease. A second call does nothing."""
        if self.path.name in _held_names:
            _held_names.discard(self.path.name)
            self._released.set()
            if not self._try_to_remove():
                threading.Thread(target=self._keep_trying_to_remove, daemon=True).start()

    def _acquire(self, holder: _Holder, refusal: str) -> None:
        """Remove void leases and write this one, until this one is alone in the folder."""
        folder = self.path.parent
        while True:
            for other in _lease_files(folder):
                if _is_alive(other, wait=True):
                    rival = _read_holder(other)
                    raise InUseError(
                        f"{refusal} (process {rival.get('pid')} on {rival.get('host')})"
                    )
                other.unlink(missing_ok=True)
            folder.parent.mkdir(parents=True, exist_ok=True)
            make_folder(folder)
            write_json(self.path, {**holder, **_folder_identity(folder)})
            if _lease_files(folder) == [self.path]:
                return
            # Another contender wrote at the same time. A random delay breaks the tie.
            self.path.unlink(missing_ok=True)
            time.sleep(random.SystemRandom().uniform(0.01, 0.2))

    def _send_heartbeats(self) -> None:
        while not self._released.wait(HEARTBEAT_SECONDS):
            with contextlib.suppress(OSError):
                os.utime(self.path)

    def _try_to_remove(self) -> bool:
        """Delete the lease file, and return whether it is certainly gone.

        A missing folder counts as a failure, because it may only have been moved for a while.
        """
        try:
            self.path.unlink(missing_ok=True)
            return self.path.name not in os.listdir(self.path.parent)  # noqa: PTH208
        except OSError:
            return False

    def _keep_trying_to_remove(self) -> None:
        """Retry the removal until others can tell from the lease's silence that it is void."""
        deadline = time.monotonic() + 2 * _FRESH_SECONDS
        while time.monotonic() < deadline and not self._try_to_remove():
            threading.Event().wait(HEARTBEAT_SECONDS / 2)


def live_lease(folder: Path) -> Path | None:
    """Return the lease file in `folder` that appears to be held now, if there is one.

    This never writes. It waits for a heartbeat only if a lease is in doubt, and only briefly.
    """
    return next((path for path in _lease_files(folder) if _is_alive(path, wait=False)), None)


def has_copied_lease(folder: Path) -> bool:
    """Return whether `folder` holds a lease that was taken in another folder and copied here."""
    for path in _lease_files(folder):
        mismatches = _folder_mismatches(_read_holder(path), folder)
        if "inode" in mismatches or {"folder", "device"} <= mismatches:
            return True
    return False


def _lease_files(folder: Path) -> list[Path]:
    return [folder / name for name in list_folder(folder) if _LEASE_NAME.fullmatch(name)]


def _read_holder(lease: Path) -> _Holder:
    """Return the content of a lease file, which is empty if the file is missing or damaged."""
    return read_json(lease) or {}


def _is_alive(lease: Path, *, wait: bool) -> bool:
    """Return whether a lease is still held.

    `wait` is true for a contender, which deletes a void lease and so watches the heartbeat for
    long enough to be sure. An observer passes False and gets a quicker answer.
    """
    holder = _read_holder(lease)
    heartbeat = _last_heartbeat(lease)
    if heartbeat is None:
        return False
    age = abs(time.time() - heartbeat)
    is_fresh = age < _FRESH_SECONDS
    brief = _BRIEF_BEATS * HEARTBEAT_SECONDS
    mismatches = _folder_mismatches(holder, lease.parent)

    state = _holder_state(holder, lease)
    if state is _ProcessState.DEAD:
        return False
    if state is not _ProcessState.UNKNOWN:  # The holder is alive on this machine.
        if _is_copy(lease, holder):
            return False
        if not mismatches and (state is _ProcessState.SUSPENDED or is_fresh):
            return True
        return _heartbeat_continues(lease, heartbeat, brief)

    # Only the heartbeat can tell now.
    if wait:
        seconds = SILENCE_SECONDS if age < _ANCIENT_SECONDS else brief
        return _heartbeat_continues(lease, heartbeat, seconds)
    # Machines may mount one folder at different paths, so only another inode suggests a copy.
    if is_fresh and "inode" not in mismatches:
        return True
    return _heartbeat_continues(lease, heartbeat, brief)


def _holder_state(holder: _Holder, lease: Path) -> _ProcessState:
    """Look up the holder's process. The state is unknown if it runs on another machine."""
    if holder.get("machine") != _machine_identity():
        return _ProcessState.UNKNOWN
    try:
        process = psutil.Process(holder["pid"])
        status = process.status()
        started = process.create_time()
    except psutil.Error:
        # The processes of other users may be hidden, so only this user's are certainly dead.
        return _ProcessState.DEAD if _file_owner(lease) == os.getuid() else _ProcessState.UNKNOWN
    released_by_this_process = process.pid == os.getpid() and lease.name not in _held_names
    if status == psutil.STATUS_ZOMBIE or released_by_this_process:
        return _ProcessState.DEAD
    if abs(started - holder["started"]) >= _START_TIME_TOLERANCE_SECONDS:
        return _ProcessState.UNKNOWN
    if status in (psutil.STATUS_STOPPED, psutil.STATUS_TRACING_STOP):
        return _ProcessState.SUSPENDED
    return _ProcessState.RUNNING


def _machine_identity() -> str:
    """Return text that is equal for two processes only if they see the same process ids."""
    parts = [socket.gethostname()]
    with contextlib.suppress(OSError):
        parts.append(Path("/proc/sys/kernel/random/boot_id").read_text().strip())
        parts.append(str(Path("/proc/self/ns/pid").readlink()))
    return " ".join(parts)


def _file_owner(lease: Path) -> int | None:
    """Return the id of the user who owns the lease file, or None if the file is gone."""
    try:
        return lease.stat().st_uid
    except FileNotFoundError:
        return None


def _folder_identity(folder: Path) -> dict[str, Any]:
    """Return the path, the device and the inode of `folder`, as a lease file records them."""
    status = retry(folder.stat)
    return {"folder": str(folder), "device": status.st_dev, "inode": status.st_ino}


def _folder_mismatches(holder: _Holder, folder: Path) -> set[str]:
    """Return the keys of `_folder_identity` for which the holder recorded another value."""
    identity = _folder_identity(folder)
    return {key for key, value in identity.items() if holder.get(key, value) != value}


def _is_copy(lease: Path, holder: _Holder) -> bool:
    """Return whether the lease was taken in a different folder on the same device.

    A folder on another device proves nothing, since it may be this one seen through a second mount.
    """
    try:
        original = Path(holder["folder"]).stat()
        current = lease.parent.stat()
    except (OSError, KeyError):
        return False
    return original.st_dev == current.st_dev and original.st_ino != current.st_ino


def _last_heartbeat(lease: Path) -> float | None:
    """Return the modification time of the lease file, or None if the file is gone."""
    try:
        # Opening the file makes NFS refresh its cached attributes.
        with retry(lambda: lease.open("rb")) as file:
            return os.fstat(file.fileno()).st_mtime
    except FileNotFoundError:
        return None


def _heartbeat_continues(lease: Path, previous: float, seconds: float) -> bool:
    """Watch a lease for up to `seconds`, and return whether a heartbeat follows `previous`."""
    deadline = time.monotonic() + seconds
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        latest = _last_heartbeat(lease)
        if latest != previous:
            return latest is not None
    return False
