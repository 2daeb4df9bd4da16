"""The file index, which records what a store has read, and the discovery of what has changed.

The index has a `FileRecord` for each file of a label. When a sweep starts, `FileDiscovery` has the
workers read only the files that are new or whose metadata has changed. From their records it works
out which points exist, and which stored results no longer hold.
"""

import dataclasses
import functools
import hashlib
import json
import math
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.axes import TimesByRun, blocks_to_runs, parse_axis
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.filesystem import file_digest, read_json, write_if_changed
from cidflow.core.validation import error_context
from cidflow.readers.frames import Frame, Particles
from cidflow.readers.series import Series
from cidflow.sources.base import Discovery, DiscoveryResult, Probe, Source
from cidflow.sources.frames import schema_of
from cidflow.sources.patterns import format_paths
from cidflow.store.format.layout import file_index_path
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel

FileKey = tuple[float, int, float | None]
"""The values in a file's name: the control, the seed, and the time or else None."""

RunKey = tuple[float, int]
"""The value of the control and the seed of a run."""

_FAMILY_OPTIONS = ("threshold", "limits", "as_is")
"""The reading options that a new label inherits from the stored labels of the same pattern."""


def run_of(key: FileKey) -> RunKey:
    """Return the run to which a file belongs."""
    value, seed, _ = key
    return value, seed


@dataclass(frozen=True)
class FileRecord:
    """What the index knows of one file. The names of these fields are keys in the stored index."""

    stamp: list[int]
    """The file's size, mtime and ctime. The file is not read again while these stay the same."""
    digest: str
    times: list[float]
    """The time of each frame, in the file's order."""
    name: str = ""
    """The file's path, relative to the sweep's folder."""

    def describes_start_of(self, path: Path) -> bool:
        """Return whether the file at `path` is as recorded, or has only been appended to."""
        recorded_size = self.stamp[0]
        return _stamp(path) == self.stamp or _digest(path, recorded_size) == self.digest


class _FileScan(NamedTuple):
    """The answer of the probe that reads one file."""

    record: FileRecord
    extends_old: bool
    """Whether the file starts with everything that its old record describes."""


class FileDiscovery(Discovery):
    """The search for the points that one label's files hold.

    Parameters
    ----------
    paths
        The label's files.
    wanted_times
        The times to use, or None to use all.
    stored
        The label's entry in the store.
    family_paths, family_entries
        The files and the entries of all the labels that come from the same pattern.
    source_folder
        The label's own folder in the store, which holds the index.
    sweep_folder
        The folder to which the recorded names are relative.
    make_source
        A function that returns the source to run, given the records of the usable files.
    """

    def __init__(
        self,
        *,
        paths: dict[FileKey, Path],
        wanted_times: Sequence[float] | None,
        stored: StoredModel,
        family_paths: Sequence[Path],
        family_entries: Sequence[StoredModel],
        source_folder: Path,
        sweep_folder: Path,
        make_source: Callable[[dict[FileKey, FileRecord]], Source],
    ) -> None:
        self._paths = paths
        self._wanted_times = wanted_times
        self._stored = stored
        self._sweep_folder = sweep_folder
        self._make_source = make_source
        self._index_path = file_index_path(source_folder)
        self._records: dict[FileKey, FileRecord] = {
            tuple(key): FileRecord(**record) for key, record in read_json(self._index_path) or []
        }
        self._failed: set[FileKey] = set()
        self._keys_to_scan = [key for key in paths if not self._has_recorded_stamp(key)]

        # There is a probe for each file to scan, and a last one for the schema if that is unknown.
        probes = [self._scan_probe(key) for key in self._keys_to_scan]
        if stored.schema is None:
            probes.append(self._schema_probe(family_paths, family_entries))
        self.probes = probes

    def conclude(self, answers: Sequence[Any]) -> DiscoveryResult:
        stored_times = blocks_to_runs(self._stored.requests)
        withdrawn: TimesByRun = {}
        failures: dict[RunKey, str] = {}
        changed_paths = []
        for key, answer in zip(self._keys_to_scan, answers, strict=False):
            run, old = run_of(key), self._records.get(key)
            failure = self._failure_reason(key, answer)
            if failure is not None:
                self._failed.add(key)
                failures[run] = failure
                continue
            self._records[key] = dataclasses.replace(answer.record, name=self._name(key))
            if old is not None and old.digest == answer.record.digest:
                continue
            if old is not None and answer.extends_old:
                # The frame that was last before may have been caught half written.
                outdated_times = set(old.times[-1:])
            else:
                _, _, named_time = key
                outdated_times = (
                    stored_times.get(run, set()) if named_time is None else {named_time}
                )
                if old is not None:
                    changed_paths.append(self._paths[key])
            withdrawn.setdefault(run, set()).update(outdated_times)

        schema = self._stored.schema or answers[-1]
        if isinstance(schema, CidflowError):  # No file can be used without a schema.
            self._failed = set(self._paths)
            failures = {run_of(key): str(schema) for key in self._paths} | failures
            schema = None
        runs = self._available_points()
        return DiscoveryResult(
            runs=runs,
            withdrawn=withdrawn,
            schema=schema,
            failures=failures,
            warnings=self._warnings(runs, changed_paths),
        )

    def commit(self) -> Source:
        entries = [[key, dataclasses.asdict(record)] for key, record in self._records.items()]
        write_if_changed(self._index_path, json.dumps(entries).encode(), durable=True)
        return self._make_source(self._usable_records())

    def _has_recorded_stamp(self, key: FileKey) -> bool:
        """Return whether a file is in the index, and its metadata is unchanged."""
        try:
            return key in self._records and self._records[key].stamp == _stamp(self._paths[key])
        except OSError:
            return False

    def _scan_probe(self, key: FileKey) -> Probe:
        _, _, named_time = key
        return functools.partial(
            _scan_file,
            self._paths[key],
            options=self._stored.settings["read"],
            named_time=named_time,
            old=self._records.get(key),
        )

    def _schema_probe(
        self, family_paths: Sequence[Path], family_entries: Sequence[StoredModel]
    ) -> Probe:
        """Return the probe that chooses a schema, with the quantization of the label's family."""
        settings = self._stored.settings
        options = dict(settings["read"])
        for entry in family_entries:
            if entry.schema is not None and entry.settings == settings:
                inherited = entry.schema.options
                options |= {name: inherited[name] for name in _FAMILY_OPTIONS if name in inherited}
                break
        return functools.partial(
            _choose_schema,
            list(self._paths.values()),
            family_paths=family_paths,
            options=options,
            positions=settings["positions"],
        )

    def _name(self, key: FileKey) -> str:
        """Return a file's name as the index records it."""
        return os.path.relpath(self._paths[key], self._sweep_folder)

    def _failure_reason(self, key: FileKey, answer: _FileScan | CidflowError) -> str | None:
        """Return why a scanned file cannot be used, or None if it can."""
        if isinstance(answer, CidflowError):
            return str(answer)
        old, name = self._records.get(key), self._name(key)
        if old is not None and old.name != name and not answer.extends_old:
            return (
                f"{name} claims a point that the store has from {old.name}; give the "
                "model a new label, or --replace it"
            )
        return None

    def _usable_records(self) -> dict[FileKey, FileRecord]:
        return {key: self._records[key] for key in self._paths if key not in self._failed}

    def _available_points(self) -> TimesByRun:
        """Return the wanted times that the usable files of each run hold."""
        wanted = self._wanted_times
        runs: TimesByRun = {}
        for key, record in self._usable_records().items():
            times = {time for time in record.times if wanted is None or time in wanted}
            runs.setdefault(run_of(key), set()).update(times)
        return runs

    def _warnings(self, runs: TimesByRun, changed_paths: list[Path]) -> list[str]:
        """Return the warnings about changed files, and about wanted times that no file has."""
        messages = []
        if changed_paths:
            names = format_paths(changed_paths)
            messages.append(f"these files have changed, so their results are replaced: {names}")
        if runs and self._wanted_times:
            missing_times = set(self._wanted_times).difference(*runs.values())
            if missing_times:
                messages.append(f"no file has a frame at time {min(missing_times):g}")
        return messages


def _scan_file(
    path: Path, *, options: dict[str, Any], named_time: float | None, old: FileRecord | None
) -> _FileScan:
    """Make a file's record, on a worker. Its frames are read only if its content has changed."""
    try:
        stamp = _stamp(path)
        digest = _digest(path, size=stamp[0])
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if old is not None and old.digest == digest:
        return _FileScan(dataclasses.replace(old, stamp=stamp), extends_old=True)

    stated_times, frame_digests = [], []
    # The reader's warnings are given later, when a slice reads the file.
    for frame in Series(path, options, warn=lambda message: None).read(path):
        stated_times.append(frame.time)
        frame_digests.append(_frame_digest(frame))
    with error_context(path):
        times = _assign_times(stated_times, named_time)
        _check_repeated_times(times, frame_digests)
    extends_old = old is not None and old.describes_start_of(path)
    return _FileScan(FileRecord(stamp, digest, times), extends_old)


def _frame_digest(frame: Frame) -> bytes:
    """Return a digest of a frame's content that does not depend on the order of its particles."""
    values = np.sort(frame.positions, axis=0) if isinstance(frame, Particles) else frame.values
    return hashlib.sha256(values.tobytes()).digest()


def _assign_times(stated_times: list[float], named_time: float | None) -> list[float]:
    """Return each frame's time: that in the file's name, else its own, else the frame's number."""
    times: Sequence[float]
    if named_time is not None:
        if len(stated_times) > 1:
            raise InputError(f"its name gives one time, and it holds {len(stated_times)} frames")
        times = [named_time]
    elif all(math.isfinite(time) for time in stated_times):
        times = stated_times
    else:
        times = range(len(stated_times))
    return [parse_axis("time", [time])[0] for time in times]


def _check_repeated_times(times: list[float], frame_digests: list[bytes]) -> None:
    """Raise an InputError if two frames of the same time differ.

    Equal frames are allowed, because a program that is restarted writes a frame again.
    """
    first_index_by_time: dict[float, int] = {}
    for index, time in enumerate(times):
        first_index = first_index_by_time.setdefault(time, index)
        if frame_digests[first_index] != frame_digests[index]:
            raise InputError(
                f"frames {first_index} and {index} differ, and both are of time {time:g}; "
                "delete one, or make them two runs"
            )


def _choose_schema(
    paths: list[Path], *, family_paths: Sequence[Path], options: dict[str, Any], positions: bool
) -> SnapshotSchema:
    """Return the schema of the first readable file. Unreadable ones fail in their own runs."""
    series = Series(paths, options, warn=lambda message: None, among=family_paths, lenient=True)
    errors = []
    for path in series.paths:
        try:
            first_frame = series.quantize(path, 0, next(series.read(path)))
            return schema_of(first_frame, options, positions=positions)
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _member_files(path: Path) -> list[Path]:
    """Return the files in a Zarr folder, which the index treats as one file, or else the file."""
    if path.is_dir():
        return sorted(member for member in path.rglob("*") if member.is_file())
    return [path]


def _stamp(path: Path) -> list[int]:
    """Return a file's size in bytes, and its mtime and ctime in nanoseconds.

    The ctime is included because copying a file can carry an older mtime along.
    """
    statuses = [member.stat() for member in _member_files(path)]
    return [
        sum(status.st_size for status in statuses),
        max(status.st_mtime_ns for status in statuses),
        max(status.st_ctime_ns for status in statuses),
    ]


def _digest(path: Path, size: int) -> str:
    """Return the digest of a file's first `size` bytes, or of the whole of a Zarr folder."""
    if not path.is_dir():
        return file_digest(path, size)
    listing = [(str(file.relative_to(path)), file_digest(file)) for file in _member_files(path)]
    return hashlib.sha256(json.dumps(listing).encode()).hexdigest()
