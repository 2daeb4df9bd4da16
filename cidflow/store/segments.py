"""The stored segments of a program's run. A segment is one call of the user's program.

A program may give other output each time it is called, and any task may run twice. Yet a run must
have a single trajectory. So a segment is written into a staging folder, which is then renamed to
the segment's number. On every file system, a folder cannot be renamed onto one that has anything
in it. Of all the tasks that ran a segment, however late, only the first to finish therefore
counts, and the others continue from its result.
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
    RECORD_FILE,
    RESTART_FOLDER,
    STAGED_SNAPSHOT_FOLDER,
    STAGING_FOLDER,
    Inventory,
)
from cidflow.store.format.layout import snapshot_folder

_LOST_RACE_ERRNOS = (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT)
"""The errors of a task that another has beaten. The winner deletes the others' staging folders."""

BROKEN_RUN_ADVICE = (
    "restore its files from a backup, or take it back to its last complete call with "
    "`cidflow remove STORE --broken-runs`, which lists the results that this would delete"
)


class DamagedRecordError(CidflowError):
    """The record of a segment is missing, or does not hold what cidflow writes."""

    def __init__(self, path: Path, problem: str) -> None:
        super().__init__(path, problem)
        self.path = path
        self.problem = problem

    def __str__(self) -> str:
        return f"{self.path} is {self.problem}, so this run cannot go on; {BROKEN_RUN_ADVICE}"


@dataclass(frozen=True)
class Segment:
    """The record of one call of a program."""

    number: int
    """The position of the segment in its run, counted from 0."""
    stop: float
    """The simulated time at which the call ended."""
    taken: list[float]
    """The times of all the run's snapshots so far."""
    restart: dict[str, str]
    """The digest of each restart file that the call left for the next one, by relative path."""
    seconds: float
    """The wall time for each unit of simulated time, or 0 if the call advanced no time."""
    frame_time: float | None
    """The time that the program's output stated, if it stated one."""
    measured: dict[str, float] = field(default_factory=dict)
    """The values that were measured of the segment's snapshot, if that snapshot is discarded."""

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
    """The committed segments of one run."""

    folder: Path
    """The run's folder, which has a subfolder for each segment."""
    root: Path
    """The store's folder."""

    def numbers(self) -> list[int]:
        """Return the numbers of the committed segments, in ascending order."""
        return sorted(int(name) for name in list_folder(self.folder) if name.isdecimal())

    def last(self) -> Segment | None:
        """Return the last segment, if there is one. Raise DamagedRecordError if it is damaged."""
        numbers = self.numbers()
        return self._read(numbers[-1]) if numbers else None

    def readable(self) -> list[Segment]:
        """Return the segments whose records are intact, in order.

        A copy of a running store may have a segment's folder without its record.
        """
        segments = []
        for number in self.numbers():
            with contextlib.suppress(DamagedRecordError):
                segments.append(self._read(number))
        return segments

    def segment_folder(self, number: int) -> Path:
        """Return the folder of the segment with this number."""
        return self.folder / str(number)

    def restart_file(self, segment: Segment, name: str) -> Path:
        """Return the path of the stored copy of one of a segment's restart files."""
        return self.segment_folder(segment.number) / RESTART_FOLDER / name

    def damaged_restart_files(self, segment: Segment) -> list[Path]:
        """Return those of a segment's restart files that are missing or have changed."""
        digests = {
            self.restart_file(segment, name): digest for name, digest in segment.restart.items()
        }
        return [path for path, digest in digests.items() if not _has_digest(path, digest)]

    def commit(
        self, segment: Segment, restart: Mapping[str, Path], chunks: Mapping[Path, bytes]
    ) -> None:
        """Store a segment, unless another task has already stored one with its number.

        `restart` gives the present path of each restart file, by name. Their digests replace
        those in `segment`. `chunks` gives the encoded snapshot by the final path of each chunk.
        The chunks stay in the segment's folder until `publish` moves them.
        """
        make_folder(self.folder)
        with _staging_folder_for(self.segment_folder(segment.number)) as staging:
            digests = {}
            for name, path in restart.items():
                staged = staging / RESTART_FOLDER / name
                _make_parent_folders(staged, below=staging)
                digests[name] = atomic_copy(path, staged)
            for path, data in chunks.items():
                staged = staging / STAGED_SNAPSHOT_FOLDER / path.relative_to(self.root)
                _make_parent_folders(staged, below=staging)
                atomic_write(staged, data, durable=True)
            record = {**segment.to_table(), "restart": digests}
            atomic_write(staging / RECORD_FILE, json.dumps(record).encode(), durable=True)

    def publish(self, segment: Segment) -> None:
        """Move a committed segment's snapshot into place, and delete what the segment supersedes.

        That is the previous segment's restart files, and the staging folders of other tasks. Any
        task may call this, and a task must do so before it runs the next segment.
        """
        self.place_snapshot(segment)
        obsolete = Inventory().add_restart(self.segment_folder(segment.number - 1) / RESTART_FOLDER)
        for name in list_folder(self.folder):
            match = STAGING_FOLDER.fullmatch(name)
            if match and match["target"].isdecimal() and int(match["target"]) <= segment.number:
                obsolete.add_staging(self.folder / name)
        with contextlib.suppress(OSError):  # Whatever is left only takes up space.
            obsolete.delete()

    def holds_snapshot(self, segment: Segment) -> bool:
        """Return whether a segment's snapshot has yet to be moved into place."""
        return (self.segment_folder(segment.number) / STAGED_SNAPSHOT_FOLDER).exists()

    def place_snapshot(self, segment: Segment) -> None:
        """Move the chunks that a segment holds into the arrays of its model, and of no other."""
        model_snapshots = snapshot_folder(self.root, label=self.folder.parent.name)
        staged = self.segment_folder(segment.number) / STAGED_SNAPSHOT_FOLDER
        inventory = Inventory().add_staged_snapshot(staged)
        for path in inventory.files:
            target = self.root / path.relative_to(staged)
            if target.parent.parent != model_snapshots:
                continue
            make_folder(model_snapshots)
            make_folder(target.parent)
            with contextlib.suppress(FileNotFoundError):  # A duplicate task has just moved it.
                _move(path, target)
        inventory.delete()

    def _read(self, number: int) -> Segment:
        """Read a record. The store may come from anyone, so all that enters a path is checked."""
        path = self.segment_folder(number) / RECORD_FILE
        try:
            segment = Segment.from_table(json.loads(read_bytes(path)))
            has_right_number = repr(segment.number) == str(number)
            has_safe_names = all(map(_is_relative_name, segment.restart.keys()))
        except FileNotFoundError:
            raise DamagedRecordError(path, "missing") from None
        except (KeyError, ValueError, TypeError, AttributeError):
            raise DamagedRecordError(path, "damaged") from None
        if not (has_right_number and has_safe_names):
            raise DamagedRecordError(path, "damaged")
        return segment


def has_segments_beyond_the_first(source: Path) -> bool:
    """Return whether any run in a model's folder under ``sources/`` has a second segment."""
    return any(source.glob(f"*/1/{RECORD_FILE}"))


def propose_once(folder: Path, proposal: Any) -> Any:
    """Store a JSON value in `folder` unless another task has, and return the value that is there.

    This lets concurrent tasks agree on one value, such as the schema of a program's output.
    """
    with _staging_folder_for(folder) as staging:
        atomic_write(staging / RECORD_FILE, json.dumps(proposal).encode(), durable=True)
    return read_proposal(folder)


def read_proposal(folder: Path) -> Any:
    """Return the value that `propose_once` has stored in `folder`, or None if it has not."""
    if folder.name not in list_folder(folder.parent):  # NFS would cache a failed look-up.
        return None
    return json.loads(read_bytes(folder / RECORD_FILE))


@contextlib.contextmanager
def _staging_folder_for(folder: Path) -> Iterator[Path]:
    """Yield an empty folder to fill, and then rename it to `folder` unless that already exists."""
    staging = folder.with_name(f".{folder.name}-{secrets.token_hex(8)}{PARTIAL_SUFFIX}")
    make_folder(staging)
    try:
        yield staging
        staging.rename(folder)
        sync_folder(folder.parent)
    except OSError as error:
        lost_race = error.errno in _LOST_RACE_ERRNOS and folder.name in list_folder(folder.parent)
        if not lost_race:
            raise
    finally:
        shutil.rmtree(staging, ignore_errors=True)


def _is_relative_name(name: str) -> bool:
    """Return whether the name, joined to any folder, gives a path inside that folder."""
    path = PurePosixPath(name)
    return bool(path.parts) and not (path.is_absolute() or ".." in path.parts or "\0" in name)


def _make_parent_folders(file: Path, *, below: Path) -> None:
    """Create the folders of a file, but never `below` itself, which another task may delete."""
    for folder in reversed(file.relative_to(below).parents[:-1]):
        make_folder(below / folder)


def _move(path: Path, target: Path) -> None:
    """Rename a file, or copy it if one of the two folders is linked to another file system."""
    try:
        path.replace(target)
    except OSError as error:
        if error.errno != errno.EXDEV:
            raise
        atomic_copy(path, target)


def _has_digest(path: Path, digest: str) -> bool:
    try:
        return file_digest(path) == digest
    except (FileNotFoundError, IsADirectoryError, NotADirectoryError):
        return False
