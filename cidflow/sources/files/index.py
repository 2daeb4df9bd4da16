"""What a store has taken in of a tree of files, and the survey for what is new or changed."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import TimesByRun, blocks_to_runs, parse_axis
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.filesystem import file_digest, read_json, write_if_changed
from cidflow.core.validation import error_context
from cidflow.readers.frames import Frame, Particles
from cidflow.readers.series import Series
from cidflow.sources.base import Discovery, DiscoveryResult, Source
from cidflow.sources.frames import schema_of
from cidflow.sources.patterns import format_paths
from cidflow.store.format.layout import file_index_path
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel

FileKey = tuple[float, int, float | None]
"""What a file's name says: the control, the seed, and the time if it gives one."""

_SHARED_OPTIONS = ("threshold", "limits", "as_is")


@dataclass(frozen=True)
class FileRecord:
    stamp: list[int]
    """The size first. While this stays as it is, the file is not read."""
    digest: str
    times: list[float]
    """Of each frame, in the file's order."""
    name: str = ""
    """Its path from the sweep's folder."""

    def describes_start_of(self, path: Path) -> bool:
        """Whether the file is as it was, or has only grown."""
        return _stamp(path) == self.stamp or _digest(path, self.stamp[0]) == self.digest


class FileDiscovery(Discovery):
    def __init__(
        self,
        paths: dict[FileKey, Path],
        family: Sequence[Path],
        times: Sequence[float] | None,
        stored: StoredModel,
        kin: Sequence[StoredModel],
        folder: Path,
        home: Path,
        surveyed: Callable[[dict[FileKey, FileRecord]], Source],
    ) -> None:
        self._paths, self._times, self._stored, self._surveyed = paths, times, stored, surveyed
        self._home = home
        self._file, self._failed = file_index_path(folder), set[FileKey]()
        self._records: dict[FileKey, FileRecord] = {
            tuple(place): FileRecord(**record) for place, record in read_json(self._file) or ()
        }
        read = stored.settings["read"]
        self._unsure = [place for place in paths if not self._is_known(place)]
        self.probes = [
            functools.partial(_index, paths[place], read, place[2], self._records.get(place))
            for place in self._unsure
        ]
        if stored.form is None:
            shared = next(
                (m.form.options for m in kin if m.form and m.settings == stored.settings), {}
            )
            options = {**read, **{key: shared[key] for key in _SHARED_OPTIONS if key in shared}}
            own = list(paths.values())
            settle = functools.partial(_settle, own, family, options, stored.settings["positions"])
            self.probes = [*self.probes, settle]

    def conclude(self, answers: Sequence[Any]) -> DiscoveryResult:
        withdrawn: TimesByRun = {}
        failures, changed, stored = {}, [], blocks_to_runs(self._stored.requests)
        for place, answer in zip(self._unsure, answers, strict=False):
            if isinstance(answer, CidflowError):
                self._failed.add(place)
                failures[place[:2]] = str(answer)
                continue
            (record, has_grown), old = answer, self._records.get(place)
            record = dataclasses.replace(
                record, name=os.path.relpath(self._paths[place], self._home)
            )
            if old and old.name != record.name and not has_grown:
                self._failed.add(place)
                failures[place[:2]] = (
                    f"{record.name} claims a point that the store has from {old.name}; give the "
                    "model a new label, or --replace it"
                )
                continue
            self._records[place] = record
            if old and old.digest == record.digest:
                continue
            times = stored.get(place[:2], set()) if place[2] is None else {place[2]}
            if old and has_grown:  # Its last frame may have been caught half written.
                times = set(old.times[-1:])
            elif old:
                changed.append(self._paths[place])
            withdrawn.setdefault(place[:2], set()).update(times)
        form = self._stored.form or answers[-1]
        if isinstance(form, CidflowError):
            self._failed = set(self._paths)
            failures = {place[:2]: str(form) for place in self._paths} | failures
        runs: TimesByRun = {}
        for place, record in self._usable().items():
            times = {time for time in record.times if self._times is None or time in self._times}
            runs.setdefault(place[:2], set()).update(times)
        remarks = []
        if changed:
            remarks.append(
                f"these files have changed, so their results are replaced: {format_paths(changed)}"
            )
        if runs and self._times and (absent := set(self._times).difference(*runs.values())):
            remarks.append(f"no file has a frame at time {min(absent):g}")
        return DiscoveryResult(
            runs, withdrawn, form if isinstance(form, SnapshotSchema) else None, failures, remarks
        )

    def commit(self) -> Source:
        records = [[place, dataclasses.asdict(record)] for place, record in self._records.items()]
        write_if_changed(self._file, json.dumps(records).encode(), durable=True)
        return self._surveyed(self._usable())

    def _usable(self) -> dict[FileKey, FileRecord]:
        return {place: self._records[place] for place in self._paths if place not in self._failed}

    def _is_known(self, place: FileKey) -> bool:
        with contextlib.suppress(OSError, KeyError):
            return self._records[place].stamp == _stamp(self._paths[place])
        return False


def _index(
    path: Path, read: dict[str, Any], named: float | None, old: FileRecord | None
) -> tuple[FileRecord, bool]:
    """The file's record, and whether it starts with all that it held before."""
    try:
        stamp = _stamp(path)
        digest = _digest(path, stamp[0])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if old and old.digest == digest:
        return dataclasses.replace(old, stamp=stamp), True
    own, marks = [], []
    # Warnings come when it is run.
    for frame in Series(path, read, warn=lambda _: None).read(path):
        own.append(frame.time)
        marks.append(_mark(frame))
    with error_context(path):
        times = _times(own, marks, named)
    return FileRecord(stamp, digest, times), bool(old and old.describes_start_of(path))


def _mark(frame: Frame) -> bytes:
    """Equal for equal frames, in whatever order their particles come."""
    values = np.sort(frame.positions, axis=0) if isinstance(frame, Particles) else frame.values
    return hashlib.sha256(values.tobytes()).digest()


def _times(own: list[float], marks: list[bytes], named: float | None) -> list[float]:
    if named is not None and len(own) > 1:
        raise InputError(f"its name gives one time, and it holds {len(own)} frames")
    given = (
        [named] if named is not None else own if all(map(math.isfinite, own)) else range(len(own))
    )
    times = [parse_axis("time", [time])[0] for time in given]
    first: dict[float, int] = {}
    for index, time in enumerate(times):  # A program that is restarted writes a frame again.
        if marks[first.setdefault(time, index)] != marks[index]:
            raise InputError(
                f"frames {first[time]} and {index} differ, and both are of time {time:g}; "
                "delete one, or make them two runs"
            )
    return times


def _settle(
    paths: list[Path], family: Sequence[Path], read: dict[str, Any], positions: bool
) -> SnapshotSchema:
    """From the first file that can be read. The others that cannot will fail in their own runs."""
    series, errors = Series(paths, read, warn=lambda _: None, among=family, lenient=True), []
    for path in series.paths:
        try:
            return schema_of(series.quantize(path, 0, next(series.read(path))), read, positions)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _members(path: Path) -> list[Path]:
    """A Zarr folder counts as one file."""
    return sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]


def _stamp(path: Path) -> list[int]:
    """With the time of the inode's last change, as copying can carry an older mtime along."""
    states = [member.stat() for member in _members(path)]
    return [
        sum(s.st_size for s in states),
        max(s.st_mtime_ns for s in states),
        max(s.st_ctime_ns for s in states),
    ]


def _digest(path: Path, size: int) -> str:
    if not path.is_dir():
        return file_digest(path, size)
    listing = [(str(member.relative_to(path)), file_digest(member)) for member in _members(path)]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
