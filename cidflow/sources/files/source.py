"""Runs that exist already as a source of snapshots."""

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pydantic

from cidflow.core.axes import Axes
from cidflow.core.errors import CidflowError, InputError
from cidflow.readers.series import Series
from cidflow.sources.base import Discovery, SliceFunction, Source
from cidflow.sources.files.index import FileDiscovery, FileKey, FileRecord
from cidflow.sources.frames import check_fit, read_options, snapshot_arrays
from cidflow.sources.slice_context import SliceContext
from cidflow.store.format.model_entry import StoredModel


class FilesTable(pydantic.BaseModel):
    """The keys of ``kind = "files"``; ``docs/own-data.md`` describes them."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid")

    pattern: str = pydantic.Field(min_length=1)
    read: Any = {}
    positions: bool = True
    folder: Path


@dataclass(frozen=True, repr=False)
class Files(Source):
    given: FilesTable
    parameters: dict[str, Any]
    chosen: dict[str, tuple[Any, ...]]
    """The values of the axes to keep to, where the table gives some."""
    paths: dict[FileKey, Path]
    family: tuple[Path, ...]
    """The files of all the models that the pattern makes."""
    records: dict[tuple[float, int], list[tuple[Path, FileRecord]]] = field(default_factory=dict)
    """What each run's files hold, once they are surveyed."""

    discovers_points = True

    def table(self) -> dict[str, Any]:
        given = self.given.model_dump(mode="json", exclude_defaults=True, exclude={"read"})
        table = {"kind": "files", **given, "read": read_options(self.given.read)}
        chosen = {name: list(values) for name, values in self.chosen.items()}
        return {**table, "parameters": self.parameters, **chosen}

    def entry(self, axes: Axes) -> StoredModel:
        """The survey requests the points, as only the files can tell their times."""
        settings = {"read": read_options(self.given.read), "positions": self.given.positions}
        return StoredModel("files", self.parameters, {}, {}, "", settings, axes=axes)

    def discovery(
        self, stored: StoredModel, folder: Path, family: Sequence[StoredModel]
    ) -> Discovery:
        def surveyed(records: dict[FileKey, FileRecord]) -> "Files":
            runs: dict[tuple[float, int], list[tuple[Path, FileRecord]]] = {}
            for place, record in records.items():
                runs.setdefault(place[:2], []).append((self.paths[place], record))
            return dataclasses.replace(self, records=runs)

        times = self.chosen.get("time")
        return FileDiscovery(
            self.paths, self.family, times, stored, family, folder, self.given.folder, surveyed
        )

    def slice_function(self, value: float, seed: int) -> SliceFunction:
        return functools.partial(
            _run_slice, self.records[value, seed], read_options(self.given.read)
        )

    def __repr__(self) -> str:
        return f"<Files {self.given.pattern}>"


def _run_slice(
    records: list[tuple[Path, FileRecord]], read: dict[str, Any], context: SliceContext
) -> None:
    """Read whole files until the slice ends. Finding a file's middle again costs as much."""
    for path, record in sorted(records, key=lambda pair: pair[1].times):
        if context.times.keys().isdisjoint(record.times):
            continue
        if context.output.snapshots and context.must_stop():
            return
        try:
            _read_file(path, record, read, context)
        except InputError as error:  # It names the file and the cause, and needs no traceback.
            raise CidflowError(str(error)) from None
        if not context.may_write():
            return


def _read_file(path: Path, record: FileRecord, read: dict[str, Any], context: SliceContext) -> None:
    """Store a file's wanted frames, and report them once the file is known to be unchanged."""
    schema, reports = context.files.form, {}
    assert schema is not None
    # Each frame goes to its own time, so their order in the file does not matter.
    series = Series(path, schema.options, warn=context.warn, check_order=False)
    for index, (moment, frame) in enumerate(zip(record.times, series.read(path), strict=False)):
        # Unwanted frames are quantized too, so that symbols never depend on the wanted times.
        quantized = series.quantize(path, index, frame)
        arrays = snapshot_arrays(quantized, schema)
        check_fit(quantized, read, context.warn)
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
