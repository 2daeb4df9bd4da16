"""The table of results: held in memory, and written in batches by the one driver."""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, TimesByRun, runs_to_blocks
from cidflow.core.filesystem import list_folder, remove_stale_temporary_files
from cidflow.core.jit import Array
from cidflow.store.format.chunks import (
    Chunks,
    DamagedChunkError,
    Index,
    MissingChunkError,
    fill_value,
)
from cidflow.store.format.layout import RESULT_CHUNK, result_chunks, snapshot_chunks
from cidflow.store.format.location import StoreLocation, writable
from cidflow.store.format.manifest import CID_VARIABLES, Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import (
    axis_indices,
    blocks_to_mask,
    requested_points,
    table_index,
)
from cidflow.store.retention import Retention

Point = tuple[int, int, int, int]
"""Indices of a model, a control value, a time and a seed in the results."""

_BLANK = np.float64(np.nan).view(np.uint64)
_UNDEFINED = np.uint64(0x7FF8000000000001)
"""The bits of a NaN that a measurement gave, as against one that stands for no measurement."""


def regions(shape: tuple[int, ...]) -> Iterator[tuple[Index, tuple[slice, ...]]]:
    """Each chunk of a table, and the part of the table that it holds."""
    counts = (range(-(-n // step)) for n, step in zip(shape, RESULT_CHUNK, strict=True))
    for index in itertools.product(*counts):
        yield index, _region(index)


def _region(index: Index) -> tuple[slice, ...]:
    return tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, RESULT_CHUNK, strict=True))


def read_variable(
    root: StoreLocation, name: str, shape: tuple[int, ...], needed: Array | None = None
) -> tuple[Array, dict[Index, DamagedChunkError]]:
    """A variable in stored order, and those of its chunks that could not be read.

    Only the chunks that hold a `needed` point are read; without it, those that exist.
    """
    chunks = result_chunks(root, name)
    values, damaged = np.full(shape, fill_value(chunks.dtype), chunks.dtype), {}
    listed = set(list_folder(chunks.folder)) if isinstance(chunks.folder, Path) else None
    for index, region in regions(shape):
        may_exist = listed is None or chunks.name(index) in listed
        if may_exist if needed is None else needed[region].any():
            try:
                chunk = chunks.decode(chunks.read(index))
            except DamagedChunkError as error:
                if needed is not None or not isinstance(error, MissingChunkError):
                    damaged[index] = error
            else:
                values[region] = chunk[tuple(map(slice, values[region].shape))]
    return values, damaged


def is_blank(values: Array) -> Array:
    """Where nothing was recorded, not even a NaN."""
    return np.isnan(values) & (values.view(np.uint64) != _UNDEFINED)


def vouched(manifest: Manifest, name: str, done: Array) -> Array | None:
    """The points at which `done` promises a value of this variable; None if it promises none."""
    if manifest.is_optional(name):
        return None
    flags = [
        name in CID_VARIABLES or name in model.observables for model in manifest.models.values()
    ]
    return done & np.array(flags, bool).reshape(-1, 1, 1, 1)


def never_blank(manifest: Manifest, name: str) -> Array:
    """For each model: whether a point that is done, and blank in this variable, has lost a value.

    That happens where ``done`` was copied later than the values. In format 1, though, an
    observable that gave NaN looks the same.
    """
    flags = [
        name in CID_VARIABLES or (name in model.observables and not model.is_format_1)
        for model in manifest.models.values()
    ]
    return np.array(flags, bool).reshape(-1, 1, 1, 1)


class ResultsTable:
    """The results of a store. A point whose values cannot all be read counts as not done."""

    def __init__(self, root: StoreLocation, manifest: Manifest) -> None:
        self._root, self._manifest = root, manifest
        self._dirty: dict[Index, set[str]] = {}
        self._withdrawn: dict[Index, Array] = {}
        """Chunks of ``done`` as they were when they had lost points, and gained none."""
        self.done, broken = read_variable(root, "done", manifest.shape)
        self.damaged = list(broken.values())
        self.values: dict[str, Array] = {}
        for index in broken:
            self._dirty[index] = set()
        recorded = self.done.copy()
        for label in (label for label, model in manifest.models.items() if not model.fields):
            self.done[list(manifest.models).index(label)] = False  # The manifest is the older.
        for name in manifest.variables:
            needed = vouched(manifest, name, recorded)
            self.values[name], broken = read_variable(root, name, manifest.shape, needed)
            self.damaged += broken.values()
            for index in broken:
                self._dirty.setdefault(index, set()).add(name)
                if needed is not None:
                    self.done[_region(index)] = False
            lost = self.done & never_blank(manifest, name) & is_blank(self.values[name])
            self.done &= ~lost
            for index in self._chunks_with(lost, ...):
                chunks = result_chunks(root, name)
                path = chunks.folder / chunks.name(index)
                self.damaged.append(
                    DamagedChunkError(path, "older than the record of what is done")
                )
        for index in self._chunks_with(recorded & ~self.done, ...):
            self._dirty.setdefault(index, set())
            self._withdrawn[index] = self.done[_region(index)].copy()

    def grown(self, manifest: Manifest) -> "ResultsTable":
        """A copy with the room that an extension adds. Flush first, if it is to be written."""
        table = copy.copy(self)
        more = [(0, new - old) for new, old in zip(manifest.shape, self.done.shape, strict=True)]
        table._manifest, table.done = manifest, np.pad(self.done, more)
        table.values = {
            name: np.pad(self.values[name], more, constant_values=np.nan)
            if name in self.values
            else np.full(manifest.shape, np.nan)
            for name in manifest.variables
        }
        return table

    def chunks_for(self, manifest: Manifest) -> Iterator[tuple[str, bytes]]:
        """The files of a store that has only the models and the axes of this `manifest`."""
        rows = [list(self._manifest.models).index(label) for label in manifest.models]
        part = np.ix_(rows, *axis_indices(self._manifest.axes, manifest.axes))
        done = self.done[part]
        for name in (*manifest.variables, "done"):
            values = done if name == "done" else np.where(done, self.values[name][part], np.nan)
            chunks = result_chunks(Path(), name)
            for index, region in regions(done.shape):
                if done[region].any():
                    yield str(chunks.folder / chunks.name(index)), _encoded(chunks, values[region])

    def is_complete(self) -> bool:
        return not (requested_points(self._manifest) & ~self.done).any()

    def lacking(self, index: Any, optional: Iterable[str]) -> Array:
        """Which of the points at `index` are not done, or lack one of the `optional` variables."""
        lacking = ~self.done[index]
        for name in optional:
            lacking |= is_blank(self.values[name][index])
        return lacking

    def record(self, point: Point, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.values[name][point] = _UNDEFINED.view(np.float64) if math.isnan(value) else value
        self._touch(point).update(values)
        self.done[point] = True  # last, as Ctrl-C may come between any two lines

    def forget(self, point: Point) -> None:
        """Mark a point as not done, so that the next run of its sweep computes it."""
        self.done[point] = False
        self._touch(point)

    def clear_points(self, label: str, runs: TimesByRun) -> None:
        """Drop all that is known of those of these points that there are."""
        axes, chosen = self._manifest.axes, np.zeros_like(self.done)
        for wanted in runs_to_blocks(runs):
            own = zip(vars(wanted).values(), vars(axes).values(), strict=True)
            present = Axes(*(tuple(set(some).intersection(every)) for some, every in own))
            chosen[table_index(self._manifest, label, present)] = True
        if chosen.any():
            self._clear(chosen)

    def clear_where(self, label: str, points: Array) -> None:
        """The same for a mask over the model's own axes."""
        chosen = np.zeros_like(self.done)
        chosen[table_index(self._manifest, label)] = points
        self._clear(chosen)

    def clear_model(self, label: str) -> None:
        self._clear(list(self._manifest.models).index(label))

    def clear_variable(self, name: str) -> None:
        self._clear_values(name, ...)

    def forget_incomplete(self, label: str, model: StoredModel, blocks: Iterable[Axes]) -> None:
        """Forget those of these points that have lost a snapshot or an observable.

        This reads no chunk. The half-written files that the listing turns up are cleared away.
        """
        index, asked = table_index(self._manifest, label), blocks_to_mask(model.axes, blocks)
        done = self.done[index] & asked
        lost = done & self.lacking(index, model.observables)
        retention = Retention(model, done)
        for name, field in model.fields.items():
            chunks = snapshot_chunks(self._root, label, name, field)
            lost |= _lost_in_field(retention, chunks)
        controls, times, seeds = axis_indices(self._manifest.axes, model.axes)
        for c, t, s in np.argwhere(lost).tolist():
            self.forget((index[0], controls[c], times[t], seeds[s]))

    def flush(self) -> None:
        """Write what has changed: a chunk of ``done`` only after the values that it vouches for."""
        for index, before in self._withdrawn.items():  # first, or it could vouch for lost values
            self._write_chunk("done", before, index)
        self._withdrawn.clear()
        for index, names in list(self._dirty.items()):
            for name in sorted(names):
                self._write_chunk(name, self.values[name][_region(index)], index)
            self._write_chunk("done", self.done[_region(index)], index)
            del self._dirty[index]

    def _touch(self, point: Point) -> set[str]:
        index = tuple(i // n for i, n in zip(point, RESULT_CHUNK, strict=True))
        return self._dirty.setdefault(index, set())

    def _clear(self, where: Any) -> None:
        self.flush()
        for index in self._chunks_with(self.done, where):
            self._dirty[index] = set()
        self.done[where] = False
        self._withdrawn = {index: self.done[_region(index)].copy() for index in self._dirty}
        for name in self.values:
            self._clear_values(name, where)

    def _clear_values(self, name: str, where: Any) -> None:
        for index in self._chunks_with(self.values[name].view(np.uint64) != _BLANK, where):
            self._dirty.setdefault(index, set()).add(name)
        self.values[name][where] = np.nan

    def _chunks_with(self, flags: Array, where: Any) -> list[Index]:
        if not flags.any():
            return []
        chosen = np.zeros_like(flags)
        chosen[where] = flags[where]
        return [index for index, region in regions(flags.shape) if chosen[region].any()]

    def _write_chunk(self, name: str, part: Array, index: Index) -> None:
        chunks = result_chunks(self._root, name)
        chunks.write(index, _encoded(chunks, part), durable=True)


def _lost_in_field(retention: Retention, chunks: Chunks) -> Array:
    folder = writable(chunks.folder)
    names = set(list_folder(folder))
    remove_stale_temporary_files(folder, names)
    return retention.lost(lambda index: chunks.name(index) in names)


def _encoded(chunks: Chunks, part: Array) -> bytes:
    chunk = np.full(RESULT_CHUNK, fill_value(chunks.dtype), chunks.dtype)
    chunk[tuple(map(slice, part.shape))] = part
    return chunks.encode(chunk)
