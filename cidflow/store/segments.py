"""The legs of a run that may give other bits each time, kept so that it has one trajectory.

A leg is written into a folder of its own, which is then renamed to the leg's number. A folder
cannot be renamed onto one that has anything in it, on any file system. So of all the tasks that
ran a leg, however late, the first to finish counts, and the others go on from its result.
"""

import contextlib
import errno
import json
import secrets
import shutil
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from typing import Any

from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import (
    PARTIAL_SUFFIX,
    atomic_copy,
    atomic_write,
    file_digest,
    list_folder,
    make_folder,
    read_bytes,
    sync_folder,
)
from cidflow.store.format.inventory import (
    RECORD,
    RESTART,
    STAGED_SNAPSHOT,
    STAGING_FOLDER,
    Inventory,
)

BROKEN_RUN_ADVICE = (
    "restore its files from a backup, or take it back to its last complete call with "
    "`cidflow remove STORE --broken-runs`, which lists the results that this would delete"
)


class DamagedRecordError(CidflowError):
    """The record of a leg is missing, or does not hold what cidflow writes."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        return f"{self.path} is {self.problem}, so this run cannot go on; {BROKEN_RUN_ADVICE}"


@dataclass(frozen=True)
class Segment:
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

    def to_table(self) -> dict[str, Any]:
        """Return the JSON table that is stored as the segment's record."""
        table = {
            "number": self.number,
            "stop": self.stop,
            "taken": self.taken,
            "restart": self.restart,
            "seconds": self.seconds,
            "frame_time": self.frame_time,
        }
        if self.measured:
            table["measured"] = self.measured
        return table

    @classmethod
    def from_table(cls, table: dict[str, Any]) -> "Segment":
        """Read a table that `to_table` wrote. Raise KeyError if a key is missing or unknown."""
        segment = cls(
            number=table["number"],
            stop=table["stop"],
            taken=table["taken"],
            restart=table["restart"],
            seconds=table["seconds"],
            frame_time=table["frame_time"],
            measured=table.get("measured", {}),
        )
        if unknown := table.keys() - {*segment.to_table(), "measured"}:
            raise KeyError(min(unknown))
        return segment


@dataclass(frozen=True)
class RunSegments:
    folder: Path
    root: Path

    def numbers(self) -> list[int]:
        return sorted(int(name) for name in list_folder(self.folder) if name.isdecimal())

    def last(self) -> Segment | None:
        return self._read(numbers[-1]) if (numbers := self.numbers()) else None

    def readable(self) -> list[Segment]:
        """In their order. A copy of a store may have a leg's folder without its record."""
        legs = []
        for number in self.numbers():
            with contextlib.suppress(DamagedRecordError):
                legs.append(self._read(number))
        return legs

    def damaged_restart(self, leg: Segment) -> list[Path]:
        files = {self.restart_file(leg, name): digest for name, digest in leg.restart.items()}
        return [path for path, digest in files.items() if not _has_digest(path, digest)]

    def restart_file(self, leg: Segment, name: str) -> Path:
        return self.folder / str(leg.number) / RESTART / name

    def commit(
        self, leg: Segment, restart: Mapping[str, Path], chunks: Mapping[Path, bytes]
    ) -> None:
        """Make this the leg of its number, unless another is. `chunks` are its snapshot's."""
        make_folder(self.folder)
        with first_wins(self.folder / str(leg.number)) as staging:
            digests = {}
            for name, path in restart.items():
                _make_folders_inside(staging, staging / RESTART / name)
                digests[name] = atomic_copy(path, staging / RESTART / name)
            for path, data in chunks.items():
                staged = staging / STAGED_SNAPSHOT / path.relative_to(self.root)
                _make_folders_inside(staging, staged)
                atomic_write(staged, data, durable=True)
            data = json.dumps({**leg.to_table(), "restart": digests}).encode()
            atomic_write(staging / RECORD, data, durable=True)

    def publish(self, leg: Segment) -> None:
        """Move the leg's snapshot into its place, and clear away what the leg makes useless.

        Any task may do so, and must before it runs the next leg.
        """
        self.place_snapshot(leg)
        obsolete = Inventory().add_restart(self.folder / str(leg.number - 1) / RESTART)
        for name in list_folder(self.folder):
            match = STAGING_FOLDER.fullmatch(name)
            if match and match["target"].isdecimal() and int(match["target"]) <= leg.number:
                obsolete.add_staging(self.folder / name)
        with contextlib.suppress(OSError):  # Whatever is left only takes up space.
            obsolete.delete()

    def holds_snapshot(self, leg: Segment) -> bool:
        """Whether its snapshot has yet to be moved into its place."""
        return (self.folder / str(leg.number) / STAGED_SNAPSHOT).exists()

    def place_snapshot(self, leg: Segment) -> None:
        """Move the chunks that the leg holds into the arrays of its own model."""
        staged = self.folder / str(leg.number) / STAGED_SNAPSHOT
        inventory = Inventory().add_staged_snapshot(staged)
        for path in inventory.files:
            target = self.root / path.relative_to(staged)
            if target.parents[1] != self.root / "snapshots" / self.folder.parent.name:
                continue
            make_folder(target.parent.parent)
            make_folder(target.parent)
            with contextlib.suppress(FileNotFoundError):  # A duplicate has just moved it.
                _move(path, target)
        inventory.delete()

    def _read(self, number: int) -> Segment:
        """The store may come from anyone, so whatever becomes part of a path is checked."""
        path = self.folder / str(number) / RECORD
        try:
            leg = Segment.from_table(json.loads(read_bytes(path)))
            is_valid = repr(leg.number) == str(number) and all(
                map(_is_relative_name, leg.restart.keys())
            )
        except FileNotFoundError:
            raise DamagedRecordError(path, "missing") from None
        except (KeyError, ValueError, TypeError, AttributeError):
            is_valid = False
        if not is_valid:
            raise DamagedRecordError(path, "damaged")
        return leg


def _is_relative_name(name: str) -> bool:
    """Whether the name, joined to any folder, gives a path inside that folder."""
    path = PurePosixPath(name)
    return bool(path.parts) and not (path.is_absolute() or ".." in path.parts or "\0" in name)


def _make_folders_inside(staging: Path, file: Path) -> None:
    """Create the folders of a file, but never `staging` itself, which a rival may have deleted."""
    for folder in reversed(file.relative_to(staging).parents[:-1]):
        make_folder(staging / folder)


def _move(path: Path, target: Path) -> None:
    try:
        path.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        atomic_copy(path, target)  # One of the two folders is linked to another file system.


def _has_digest(path: Path, digest: str) -> bool:
    try:
        return file_digest(path) == digest
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return False


def has_legs_beyond_the_first(folder: Path) -> bool:
    """Of any run in a model's folder."""
    return any(folder.glob(f"*/1/{RECORD}"))


def propose_once(folder: Path, proposal: Any) -> Any:
    """The first value that any task proposed for this `folder`, in the form that JSON gives it."""
    with first_wins(folder) as staging:
        atomic_write(staging / RECORD, json.dumps(proposal).encode(), durable=True)
    return read_proposal(folder)


def read_proposal(folder: Path) -> Any:
    """What `agreed` would give; None before any proposal."""
    if folder.name not in list_folder(folder.parent):  # NFS would cache a miss.
        return None
    return json.loads(read_bytes(folder / RECORD))


@contextlib.contextmanager
def first_wins(folder: Path) -> Iterator[Path]:
    """A folder to fill, which then becomes `folder` unless that is taken."""
    staging = folder.with_name(f".{folder.name}-{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    make_folder(staging)
    try:
        yield staging
        staging.rename(folder)
        sync_folder(folder.parent)
    except OSError as error:
        lost = (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT)  # The winner clears others away.
        if error.errno not in lost or folder.name not in list_folder(folder.parent):
            raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)
