"""The table of results: held in memory, and written in batches by the one driver."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes, Runs, blocks_of
from cidflow.core.files import names_in, remove_leftovers
from cidflow.core.jit import Array
from cidflow.store.chunks import DamagedChunk, Index, fill_value
from cidflow.store.layout import RESULT_CHUNK, result_chunks, snapshot_chunks
from cidflow.store.manifest import MEASURED, Manifest

Point = tuple[int, int, int, int]
"""Indices of a model, a control value, a time and a seed in the results."""

_BLANK = np.float64(np.nan).view(np.uint64)
_UNDEFINED = np.uint64(0x7FF8000000000001)
"""The bits of a NaN that a measurement gave, as against one that stands for no measurement."""


def positions(stored: Axes, wanted: Axes) -> tuple[list[int], ...]:
    """Where each value of `wanted` lies on the `stored` axes."""
    pairs: Any = zip(vars(stored).values(), vars(wanted).values(), strict=True)
    return tuple(
        list(map({value: i for i, value in enumerate(axis)}.__getitem__, values))
        for axis, values in pairs
    )


def block(manifest: Manifest, label: str, axes: Axes) -> Any:
    """The index that selects one model's block of points from a table of results."""
    return (list(manifest.models).index(label), *np.ix_(*positions(manifest.axes, axes)))


def requested(manifest: Manifest) -> Array:
    """The points that any sweep has asked of the store."""
    wanted = np.zeros(manifest.shape, bool)
    for label, model in manifest.models.items():
        for request in model.requests:
            wanted[block(manifest, label, request)] = True
    return wanted


def regions(shape: tuple[int, ...]) -> Iterator[tuple[Index, tuple[slice, ...]]]:
    """Each chunk of a table, and the part of the table that it holds."""
    counts = (range(-(-n // step)) for n, step in zip(shape, RESULT_CHUNK, strict=True))
    for index in itertools.product(*counts):
        yield index, _region(index)


def _region(index: Index) -> tuple[slice, ...]:
    return tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, RESULT_CHUNK, strict=True))


def read_variable(
    root: Path, name: str, shape: tuple[int, ...], needed: Array | None = None
) -> tuple[Array, dict[Index, DamagedChunk]]:
    """A variable in stored order, and those of its chunks that could not be read.

    Only the chunks that hold a `needed` point are read; without it, those that exist.
    """
    chunks = result_chunks(root, name)
    values, damaged = np.full(shape, fill_value(chunks.dtype), chunks.dtype), {}
    present = set(names_in(chunks.folder))
    for index, region in regions(shape):
        if needed[region].any() if needed is not None else chunks.name(index) in present:
            try:
                chunk = chunks.decode(chunks.read(index))
            except DamagedChunk as error:
                damaged[index] = error
            else:
                values[region] = chunk[tuple(map(slice, values[region].shape))]
    return values, damaged


def vouched(manifest: Manifest, name: str, done: Array) -> Array | None:
    """The points at which `done` promises a value of this variable; None if it promises none."""
    if manifest.is_optional(name):
        return None
    flags = [name in MEASURED or name in model.observables for model in manifest.models.values()]
    return done & np.array(flags, bool).reshape(-1, 1, 1, 1)


class ResultsTable:
    """The results of a store. A point whose values cannot all be read counts as not done."""

    def __init__(self, root: Path, manifest: Manifest) -> None:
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
        for name in manifest.variables:
            needed = vouched(manifest, name, recorded)
            self.values[name], broken = read_variable(root, name, manifest.shape, needed)
            self.damaged += broken.values()
            for index in broken:
                self._dirty.setdefault(index, set()).add(name)
                if needed is not None:
                    self.done[_region(index)] = False
                    self._withdrawn[index] = self.done[_region(index)].copy()

    def lacking(self, index: Any, optional: Iterable[str]) -> Array:
        """Which of the points at `index` are not done, or lack one of the `optional` variables."""
        lacking = ~self.done[index]
        for name in optional:
            values = self.values[name][index]
            lacking |= np.isnan(values) & (values.view(np.uint64) != _UNDEFINED)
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

    def clear_points(self, label: str, runs: Runs) -> None:
        """Drop all that is known of those of these points that there are."""
        axes, chosen = self._manifest.axes, np.zeros_like(self.done)
        for wanted in blocks_of(runs):
            own = zip(vars(wanted).values(), vars(axes).values(), strict=True)
            present = Axes(*(tuple(set(some).intersection(every)) for some, every in own))
            chosen[block(self._manifest, label, present)] = True
        if chosen.any():
            self._clear(chosen)

    def clear_model(self, label: str) -> None:
        self._clear(list(self._manifest.models).index(label))

    def clear_variable(self, name: str) -> None:
        self._clear_values(name, ...)

    def forget_missing_snapshots(self, label: str, blocks: Iterable[Axes]) -> None:
        """Forget those of these points whose snapshots are gone. This reads no chunk.

        The half-written files that the listing turns up are cleared away.
        """
        model, row = self._manifest.models[label], list(self._manifest.models).index(label)
        listings = []
        for name, field in model.fields.items():
            chunks = snapshot_chunks(self._root, label, name, field)
            listings.append((chunks, set(names_in(chunks.folder))))
            remove_leftovers(chunks.folder, listings[-1][1])
        for axes in blocks:
            here, there = positions(self._manifest.axes, axes), positions(model.axes, axes)
            for c, t, s in np.argwhere(self.done[block(self._manifest, label, axes)]).tolist():
                index = there[0][c], there[1][t], there[2][s]
                if any(chunks.name(index) not in present for chunks, present in listings):
                    self.forget((row, here[0][c], here[1][t], here[2][s]))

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
        chosen = np.zeros_like(flags)
        chosen[where] = flags[where]
        return [index for index, region in regions(flags.shape) if chosen[region].any()]

    def _write_chunk(self, name: str, part: Array, index: Index) -> None:
        chunks = result_chunks(self._root, name)
        chunk = np.full(RESULT_CHUNK, fill_value(chunks.dtype), chunks.dtype)
        chunk[tuple(map(slice, part.shape))] = part
        chunks.write(index, chunks.encode(chunk), durable=True)
