"""The table of results, which the driver holds in memory and writes in batches.

Each variable is an array over model, control value, time and seed. The boolean variable ``done``
marks the points whose values are complete, and is always written after those values.

A value is *blank* if nothing has been recorded for it. A measurement that gave NaN is not blank:
it is stored as a NaN with other bits, so that it is not computed again.
"""

import copy
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cidflow.core.axes import Axes, TimesByRun, runs_to_blocks
from cidflow.core.filesystem import list_folder, remove_stale_temporary_files
from cidflow.core.typing import Array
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
from cidflow.store.format.points import axis_indices, blocks_to_mask, requested_points, table_index
from cidflow.store.retention import Retention

Point = tuple[int, int, int, int]
"""The indices of a model, a control value, a time and a seed in the results."""

_BLANK_BITS = np.float64(np.nan).view(np.uint64)
"""The bits of the ordinary NaN, which fills the points that have no value."""
_MEASURED_NAN_BITS = np.uint64(0x7FF8000000000001)
"""The bits of a NaN that a measurement gave."""


class VariableData(NamedTuple):
    """One variable of the results as it was read from a store."""

    values: Array
    """The values in stored order. Chunks that were not read hold the fill value."""
    damaged: dict[Index, DamagedChunkError]
    """The error of each chunk that could not be read."""


def read_variable(
    root: StoreLocation, name: str, shape: tuple[int, ...], needed: Array | None = None
) -> VariableData:
    """Read one variable of the results.

    If the mask `needed` is given, only the chunks that hold one of its points are read, and a
    missing one counts as damaged. Otherwise all the chunks that exist are read.
    """
    chunks = result_chunks(root, name)
    values = np.full(shape, fill_value(chunks.dtype), chunks.dtype)
    damaged = {}
    # A pack or a URL cannot be listed, so each of its chunks has to be tried.
    file_names = set(list_folder(chunks.folder)) if isinstance(chunks.folder, Path) else None
    for index, region in _chunk_regions(shape):
        if needed is not None:
            should_read = bool(needed[region].any())
        else:
            should_read = file_names is None or chunks.name(index) in file_names
        if not should_read:
            continue
        try:
            chunk = chunks.decode(chunks.read(index))
        except DamagedChunkError as error:
            if needed is not None or not isinstance(error, MissingChunkError):
                damaged[index] = error
        else:
            values[region] = chunk[tuple(map(slice, values[region].shape))]
    return VariableData(values, damaged)


def is_blank(values: Array) -> Array:
    """Return the mask of the values for which nothing was recorded, not even a measured NaN."""
    return np.isnan(values) & (values.view(np.uint64) != _MEASURED_NAN_BITS)


def guaranteed_points(manifest: Manifest, name: str, done: Array) -> Array | None:
    """Return the points at which `done` guarantees a value of a variable.

    The result is None for an optional variable, which has no such guarantee at any point.
    """
    if manifest.is_optional(name):
        return None
    has_variable = [
        name in CID_VARIABLES or name in model.observables for model in manifest.models.values()
    ]
    return done & _along_models(has_variable)


def blank_means_lost(manifest: Manifest, name: str) -> Array:
    """Return, for each model, whether a done point that is blank in a variable has lost its value.

    Values are lost in this way if ``done`` was copied later than they were. For an observable of
    format 1 the loss cannot be detected, because a measured NaN looks blank too. The result
    broadcasts against the table.
    """
    flags = [
        name in CID_VARIABLES or (name in model.observables and not model.is_format_1)
        for model in manifest.models.values()
    ]
    return _along_models(flags)


class ResultsTable:
    """All the results of a store, read into memory. Changes reach the disk on `flush`.

    A point whose values cannot all be read counts as not done, and the next `flush` records that.

    Attributes
    ----------
    done
        The mask of the points that are complete.
    values
        The array of each variable, by name.
    damaged
        An error for each chunk that was found to be damaged on reading.
    """

    def __init__(self, root: StoreLocation, manifest: Manifest) -> None:
        self._root = root
        self._manifest = manifest
        self._dirty: dict[Index, set[str]] = {}
        """The chunks to write: that of ``done`` at each index, and those of the named variables."""
        self._withdrawals: dict[Index, Array] = {}
        """Chunks of ``done`` that have lost points, as they were before they gained any."""

        self.done, damaged_done = read_variable(root, "done", manifest.shape)
        self.values: dict[str, Array] = {}
        self.damaged = list(damaged_done.values())
        for index in damaged_done:
            self._mark_dirty(index)

        stored_done = self.done.copy()
        for row, model in enumerate(manifest.models.values()):
            if not model.fields:  # Any results are newer than the manifest, as in a copy.
                self.done[row] = False
        for name in manifest.variables:
            self._load_variable(name, stored_done)
        for index in _chunks_containing(stored_done & ~self.done):
            self._mark_dirty(index)
            self._withdrawals[index] = self.done[_chunk_region(index)].copy()

    def _load_variable(self, name: str, stored_done: Array) -> None:
        """Read one variable, and mark the points that have lost its value as not done."""
        manifest = self._manifest
        needed = guaranteed_points(manifest, name, stored_done)
        self.values[name], damaged = read_variable(self._root, name, manifest.shape, needed)
        self.damaged += damaged.values()
        for index in damaged:
            self._mark_dirty(index, [name])
            if needed is not None:
                self.done[_chunk_region(index)] = False

        lost = self.done & blank_means_lost(manifest, name) & is_blank(self.values[name])
        self.done &= ~lost
        chunks = result_chunks(self._root, name)
        for index in _chunks_containing(lost):
            path = chunks.folder / chunks.name(index)
            self.damaged.append(DamagedChunkError(path, "older than the record of what is done"))

    def grown(self, manifest: Manifest) -> "ResultsTable":
        """Return a copy that is padded to the shape and the variables of an extended manifest.

        If the copy is to be written, flush this table first.
        """
        padding = [(0, new - old) for new, old in zip(manifest.shape, self.done.shape, strict=True)]
        table = copy.copy(self)
        table._manifest = manifest
        table.done = np.pad(self.done, padding)
        table.values = {}
        for name in manifest.variables:
            if name in self.values:
                table.values[name] = np.pad(self.values[name], padding, constant_values=np.nan)
            else:
                table.values[name] = np.full(manifest.shape, np.nan)
        return table

    def chunk_files_for(self, manifest: Manifest) -> Iterator[tuple[str, bytes]]:
        """Yield the relative path and the content of each chunk of results for a smaller store.

        That store has only the models and the axis values of `manifest`.
        """
        rows = [self._manifest.row_of(label) for label in manifest.models]
        selection = np.ix_(rows, *axis_indices(self._manifest.axes, manifest.axes))
        done = self.done[selection]
        for name in (*manifest.variables, "done"):
            if name == "done":
                values = done
            else:
                values = np.where(done, self.values[name][selection], np.nan)
            chunks = result_chunks(Path(), name)
            for index, region in _chunk_regions(done.shape):
                if done[region].any():
                    path = chunks.folder / chunks.name(index)
                    yield str(path), _encode_padded(chunks, values[region])

    def is_complete(self) -> bool:
        """Return whether every requested point is done."""
        return not (requested_points(self._manifest) & ~self.done).any()

    def lacking(self, index: Any, optional: Iterable[str]) -> Array:
        """Return which points at a NumPy `index` are not done, or lack an `optional` variable."""
        lacking = ~self.done[index]
        for name in optional:
            lacking |= is_blank(self.values[name][index])
        return lacking

    def record(self, point: Point, values: Mapping[str, float]) -> None:
        """Set the values of a point, and mark it as done."""
        for name, value in values.items():
            stored = _MEASURED_NAN_BITS.view(np.float64) if math.isnan(value) else value
            self.values[name][point] = stored
        self._mark_dirty(_chunk_of(point), values)
        self.done[point] = True  # This comes last, because Ctrl-C may strike between any two lines.

    def forget(self, point: Point) -> None:
        """Mark a point as not done, so that its sweep computes it again. Its values stay."""
        self.done[point] = False
        self._mark_dirty(_chunk_of(point))

    def forget_incomplete(self, label: str, model: StoredModel, blocks: Iterable[Axes]) -> None:
        """Forget the points in `blocks` that have lost their snapshot or one of their observables.

        This only lists folders, and reads no chunk. It also deletes the old temporary files that
        the listing turns up.
        """
        index = table_index(self._manifest, label)
        done = self.done[index] & blocks_to_mask(model.axes, blocks)
        retention = Retention(model, done)
        incomplete = done & self.lacking(index, model.observables)
        for name, field in model.fields.items():
            incomplete |= _lost_in_field(retention, snapshot_chunks(self._root, label, name, field))
        row = self._manifest.row_of(label)
        controls, times, seeds = axis_indices(self._manifest.axes, model.axes)
        for control, time, seed in np.argwhere(incomplete).tolist():
            self.forget((row, controls[control], times[time], seeds[seed]))

    def clear_points(self, label: str, runs: TimesByRun) -> None:
        """Erase the results of some points of a model. Points outside the axes are ignored."""
        axes = self._manifest.axes
        selected = np.zeros_like(self.done)
        for block in runs_to_blocks(runs):
            existing = Axes(
                controls=tuple(set(block.controls).intersection(axes.controls)),
                times=tuple(set(block.times).intersection(axes.times)),
                seeds=tuple(set(block.seeds).intersection(axes.seeds)),
            )
            selected[table_index(self._manifest, label, existing)] = True
        if selected.any():
            self._clear(selected)

    def clear_where(self, label: str, points: Array) -> None:
        """Erase the results of the `points`, a mask over the model's own axes."""
        selected = np.zeros_like(self.done)
        selected[table_index(self._manifest, label)] = points
        self._clear(selected)

    def clear_model(self, label: str) -> None:
        """Erase all the results of a model."""
        self._clear(self._manifest.row_of(label))

    def clear_variable(self, name: str) -> None:
        """Erase all the values of a variable. The points stay done."""
        self._clear_values(name, where=...)

    def flush(self) -> None:
        """Write all changes, in an order in which ``done`` never guarantees an absent value."""
        # Points are withdrawn before their values change, and added after their values are written.
        for index, done in self._withdrawals.items():
            self._write_chunk("done", index, done)
        self._withdrawals.clear()
        for index, names in list(self._dirty.items()):
            region = _chunk_region(index)
            for name in sorted(names):
                self._write_chunk(name, index, self.values[name][region])
            self._write_chunk("done", index, self.done[region])
            del self._dirty[index]

    def _mark_dirty(self, index: Index, names: Iterable[str] = ()) -> None:
        """Have the next flush write this chunk of ``done``, and of the named variables."""
        self._dirty.setdefault(index, set()).update(names)

    def _clear(self, where: Any) -> None:
        """Mark the points at a NumPy index as not done, and erase all their values."""
        self.flush()
        for index in _chunks_containing(self.done, where):
            self._mark_dirty(index)
        self.done[where] = False
        self._withdrawals = {index: self.done[_chunk_region(index)].copy() for index in self._dirty}
        for name in self.values:
            self._clear_values(name, where)

    def _clear_values(self, name: str, where: Any) -> None:
        """Erase the values of one variable at a NumPy index."""
        has_value = self.values[name].view(np.uint64) != _BLANK_BITS
        for index in _chunks_containing(has_value, where):
            self._mark_dirty(index, [name])
        self.values[name][where] = np.nan

    def _write_chunk(self, name: str, index: Index, values: Array) -> None:
        chunks = result_chunks(self._root, name)
        chunks.write(index, _encode_padded(chunks, values), durable=True)


def _lost_in_field(retention: Retention, chunks: Chunks) -> Array:
    """Return the kept points that have no file among `chunks`, and delete old temporary files."""
    folder = writable(chunks.folder)
    file_names = set(list_folder(folder))
    remove_stale_temporary_files(folder, file_names)
    return retention.lost(lambda index: chunks.name(index) in file_names)


def _along_models(flags: list[bool]) -> Array:
    """Return one flag for each model as an array that broadcasts against the table."""
    return np.array(flags, bool).reshape(-1, 1, 1, 1)


def _chunk_of(point: Point) -> Index:
    """Return the index of the chunk that holds a point."""
    return tuple(position // size for position, size in zip(point, RESULT_CHUNK, strict=True))


def _chunk_region(index: Index) -> tuple[slice, ...]:
    """Return the part of the table that a chunk holds."""
    return tuple(
        slice(position * size, (position + 1) * size)
        for position, size in zip(index, RESULT_CHUNK, strict=True)
    )


def _chunk_regions(shape: tuple[int, ...]) -> Iterator[tuple[Index, tuple[slice, ...]]]:
    """Yield the index of each chunk of a table, and the part of the table that it holds."""
    counts = [math.ceil(length / size) for length, size in zip(shape, RESULT_CHUNK, strict=True)]
    for index in itertools.product(*map(range, counts)):
        yield index, _chunk_region(index)


def _chunks_containing(mask: Array, where: Any = ...) -> list[Index]:
    """Return the chunks that hold a true point of `mask`, looking only at a NumPy index."""
    if not mask.any():
        return []
    selected = np.zeros_like(mask)
    selected[where] = mask[where]
    return [index for index, region in _chunk_regions(mask.shape) if selected[region].any()]


def _encode_padded(chunks: Chunks, values: Array) -> bytes:
    """Encode a region of the table. One at the table's edge is padded with the fill value."""
    chunk = np.full(RESULT_CHUNK, fill_value(chunks.dtype), chunks.dtype)
    chunk[tuple(map(slice, values.shape))] = values
    return chunks.encode(chunk)
