"""The legs of a run that may give other bits each time, kept so that it has one trajectory.

A leg is written into a folder of its own, which is then renamed to the leg's number. A folder
cannot be renamed onto one that has anything in it, on any file system. So of all the tasks that
ran a leg, however late, the first to finish counts, and the others go on from its result.
"""

import contextlib
import errno
import json
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from cidflow.core.files import PARTIAL, copy_whole, digest_of, names_in, read_bytes, write_whole

_RECORD = "record.json"
_RESTART, _SNAPSHOT = "restart", "snapshot"


@dataclass(frozen=True)
class Leg:
    number: int
    stop: float
    taken: list[float]
    """The times of all the run's snapshots so far."""
    restart: dict[str, str]
    """The digest of each file that it leaves for the next."""
    seconds: float
    """For each unit of time, or 0 if it had no length."""
    frame_time: float | None
    """The time that its output gave."""
    measured: dict[str, float] = field(default_factory=dict)
    """What was measured of its snapshot, if that was not to be kept."""


@dataclass(frozen=True)
class Legs:
    folder: Path
    root: Path

    def numbers(self) -> list[int]:
        return sorted(int(name) for name in names_in(self.folder) if name.isdecimal())

    def last(self) -> Leg | None:
        return self._read(numbers[-1]) if (numbers := self.numbers()) else None

    def readable(self) -> list[Leg]:
        """In their order. A copy of a store may have a leg's folder without its record."""
        legs = []
        for number in self.numbers():
            with contextlib.suppress(FileNotFoundError):
                legs.append(self._read(number))
        return legs

    def damaged_restart(self, leg: Leg) -> list[Path]:
        files = {self.restart_file(leg, name): digest for name, digest in leg.restart.items()}
        return [path for path, digest in files.items() if not _has_digest(path, digest)]

    def restart_file(self, leg: Leg, name: str) -> Path:
        return self.folder / str(leg.number) / _RESTART / name

    def commit(self, leg: Leg, restart: Mapping[str, Path], chunks: Mapping[Path, bytes]) -> None:
        """Make this the leg of its number, unless another is. `chunks` are its snapshot's."""
        self.folder.mkdir(exist_ok=True)
        with first_wins(self.folder / str(leg.number)) as staging:
            digests = {}
            for name, path in restart.items():
                (staging / _RESTART / name).parent.mkdir(parents=True, exist_ok=True)
                digests[name] = copy_whole(path, staging / _RESTART / name)
            for path, data in chunks.items():
                staged = staging / _SNAPSHOT / path.relative_to(self.root)
                staged.parent.mkdir(parents=True, exist_ok=True)
                write_whole(staged, data, durable=True)
            record = {k: v for k, v in asdict(leg).items() if v or k != "measured"}
            data = json.dumps({**record, "restart": digests}).encode()
            write_whole(staging / _RECORD, data, durable=True)

    def publish(self, leg: Leg) -> None:
        """Move the leg's snapshot into its place, and clear away what the leg makes useless.

        Any task may do so, and must before it runs the next leg.
        """
        self.place_snapshot(leg)
        shutil.rmtree(self.folder / str(leg.number - 1) / _RESTART, ignore_errors=True)
        for name in names_in(self.folder):
            if name.endswith(PARTIAL) and int(name[1:].partition("-")[0]) <= leg.number:
                shutil.rmtree(self.folder / name, ignore_errors=True)

    def holds_snapshot(self, leg: Leg) -> bool:
        """Whether its snapshot has yet to be moved into its place."""
        return (self.folder / str(leg.number) / _SNAPSHOT).exists()

    def place_snapshot(self, leg: Leg) -> None:
        staged = self.folder / str(leg.number) / _SNAPSHOT
        for folder, _, names in os.walk(staged):
            for path in (Path(folder, name) for name in names):
                target = self.root / path.relative_to(staged)
                target.parent.parent.mkdir(exist_ok=True)
                target.parent.mkdir(exist_ok=True)
                with contextlib.suppress(FileNotFoundError):  # A duplicate has just moved it.
                    path.replace(target)
        shutil.rmtree(staged, ignore_errors=True)

    def _read(self, number: int) -> Leg:
        return Leg(**json.loads(read_bytes(self.folder / str(number) / _RECORD)))


def _has_digest(path: Path, digest: str) -> bool:
    try:
        return digest_of(path) == digest
    except FileNotFoundError:
        return False


def has_legs_beyond_the_first(folder: Path) -> bool:
    """Of any run in a model's folder."""
    return any(folder.glob(f"*/1/{_RECORD}"))


def agreed(folder: Path, proposal: Any) -> Any:
    """The first value that any task proposed for this `folder`, in the form that JSON gives it."""
    with first_wins(folder) as staging:
        write_whole(staging / _RECORD, json.dumps(proposal).encode(), durable=True)
    return proposed(folder)


def proposed(folder: Path) -> Any:
    """What `agreed` would give; None before any proposal."""
    if folder.name not in names_in(folder.parent):  # NFS would cache a miss.
        return None
    return json.loads(read_bytes(folder / _RECORD))


@contextlib.contextmanager
def first_wins(folder: Path) -> Iterator[Path]:
    """A folder to fill, which then becomes `folder` unless that is taken."""
    staging = folder.with_name(f".{folder.name}-{secrets.token_hex(8)}{PARTIAL}")
    staging.mkdir()
    try:
        yield staging
        staging.rename(folder)
    except OSError as error:
        lost = (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT)  # The winner clears others away.
        if error.errno not in lost or folder.name not in names_in(folder.parent):
            raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
