"""Existing files as a source of snapshots: their table in a sweep, and reading them in a slice."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pydantic

from cidflow.core.axes import Axes
from cidflow.core.errors import CidflowError, InputError
from cidflow.readers.series import Series
from cidflow.sources.base import Discovery, SliceFunction, Source
from cidflow.sources.files.index import FileDiscovery, FileKey, FileRecord, RunKey, run_of
from cidflow.sources.frames import read_options, snapshot_arrays, warn_if_bin_size_differs
from cidflow.sources.slice_context import SliceContext, SnapshotReport
from cidflow.store.format.model_entry import StoredModel


class FilesTable(pydantic.BaseModel):
    """The keys of a sweep's table with ``kind = "files"``; see ``docs/own-data.md``."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    pattern: str = pydantic.Field(min_length=1)
    read: Any = {}
    positions: bool = True
    folder: Path


class _IndexedFile(NamedTuple):
    """A file together with its record in the file index."""

    path: Path
    record: FileRecord


@dataclass(frozen=True, repr=False)
class Files(Source):
    """The files that match a pattern and share one value for each of its parameters."""

    definition: FilesTable
    """The table as the user gave it."""
    parameters: dict[str, Any]
    selected_values: dict[str, tuple[Any, ...]]
    """For each axis that the table restricts, the values to use."""
    paths: dict[FileKey, Path]
    family_paths: tuple[Path, ...]
    """The files of all the labels that the pattern produces, which are quantized alike."""
    files_by_run: dict[RunKey, list[_IndexedFile]] = field(default_factory=dict)
    """The files of each run. This is empty until the discovery has indexed them."""

    discovers_points = True

    def __repr__(self) -> str:
        return f"<Files {self.definition.pattern}>"

    def table(self) -> dict[str, Any]:
        return {
            "kind": "files",
            **self.definition.model_dump(mode="json", exclude_defaults=True, exclude={"read"}),
            "read": read_options(self.definition.read),
            "parameters": self.parameters,
            **{axis: list(values) for axis, values in self.selected_values.items()},
        }

    def entry(self, axes: Axes) -> StoredModel:
        """Return an entry that requests no points, since only the discovery can find the times."""
        return StoredModel(
            kind="files",
            parameters=self.parameters,
            fields={},
            observables={},
            time_unit="",
            settings={
                "read": read_options(self.definition.read),
                "positions": self.definition.positions,
            },
            axes=axes,
        )

    def discovery(
        self, stored: StoredModel, folder: Path, family: Sequence[StoredModel]
    ) -> Discovery:
        return FileDiscovery(
            paths=self.paths,
            wanted_times=self.selected_values.get("time"),
            stored=stored,
            family_paths=self.family_paths,
            family_entries=family,
            source_folder=folder,
            sweep_folder=self.definition.folder,
            make_source=self._with_records,
        )

    def slice_function(self, value: float, seed: int) -> SliceFunction:
        files = self.files_by_run[value, seed]
        return functools.partial(_run_slice, files, read_options(self.definition.read))

    def _with_records(self, records: dict[FileKey, FileRecord]) -> "Files":
        """Return a copy of this source that knows what its files hold, and so is ready to run."""
        files_by_run: dict[RunKey, list[_IndexedFile]] = {}
        for key, record in records.items():
            files_by_run.setdefault(run_of(key), []).append(_IndexedFile(self.paths[key], record))
        return dataclasses.replace(self, files_by_run=files_by_run)


def _run_slice(files: list[_IndexedFile], options: dict[str, Any], context: SliceContext) -> None:
    """Read a run's files in the order of time, until the slice ends.

    A slice ends only between files, because returning to the middle of a file would cost as much
    as reading it again.
    """
    for file in sorted(files, key=lambda file: file.record.times):
        if context.times.keys().isdisjoint(file.record.times):
            continue
        if context.output.snapshots and context.must_stop():
            return
        try:
            _store_frames(file, options, context)
        except InputError as error:  # It names the file and the cause, and needs no traceback.
            raise CidflowError(str(error)) from None
        if not context.may_write():
            return


def _store_frames(file: _IndexedFile, options: dict[str, Any], context: SliceContext) -> None:
    """Store a file's wanted frames, and report them once the file is known to be unchanged."""
    path, record = file
    schema = context.files.schema
    assert schema is not None
    reports: dict[float, SnapshotReport] = {}
    # Each frame goes to its own time, so their order in the file does not matter.
    series = Series(path, schema.options, warn=context.warn, check_order=False)
    for index, (moment, frame) in enumerate(zip(record.times, series.read(path), strict=False)):
        # Unwanted frames are quantized too, so that symbols never depend on the wanted times.
        quantized = series.quantize(path, index, frame)
        arrays = snapshot_arrays(quantized, schema)
        warn_if_bin_size_differs(quantized, options, context.warn)
        if not context.may_write():
            return
        if moment in context.times and moment not in reports:
            snapshot = context.new_snapshot(moment, arrays)
            snapshot.write()
            reports[moment] = snapshot.report
    series.conclude()
    if not record.describes_start_of(path):
        raise CidflowError(f"{path} changed while the sweep ran; run it again")
    context.output.snapshots |= reports
