"""One model's snapshots on disk.

A grid is one chunk. Particles fill as many chunks as they need, and end with a row of NaN, so a
lost chunk shows however many there were.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.jit import Array
from cidflow.models.fields import Field, is_per_particle
from cidflow.store.format.chunks import Chunks, Index, index_of
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.layout import snapshot_chunks, snapshot_folder
from cidflow.store.format.location import StoreLocation, writable
from cidflow.store.format.model_entry import StoredModel

EncodedSnapshot = dict[tuple[str, int], bytes]
"""A snapshot as it lies on disk: the chunks of each field, numbered."""


@dataclass(frozen=True)
class Snapshots:
    """An index is that of a control value, a time and a seed on the model's own axes."""

    root: StoreLocation
    label: str
    fields: dict[str, Field]
    single: bool = False
    """Whether particles have one chunk, which may be full, as in format 1."""

    @classmethod
    def of(cls, root: StoreLocation, label: str, model: StoredModel) -> "Snapshots":
        return cls(root, label, model.fields, model.is_format_1)

    def encode(self, arrays: Mapping[str, Array]) -> EncodedSnapshot:
        encoded = {}
        for name, form in self.fields.items():
            pieces = [arrays[name]]
            if is_per_particle(form):
                count = 1 if self.single else len(arrays[name]) // form.shape[0] + 1
                padded = np.full((count * form.shape[0], *form.shape[1:]), np.nan)
                padded[: len(arrays[name])] = arrays[name]
                pieces = np.split(padded, count)
            for number, piece in enumerate(pieces):
                encoded[name, number] = self.chunks(name).encode(piece)
        return encoded

    def decode(self, snapshot: EncodedSnapshot) -> dict[str, Array]:
        """The arrays, with no padding."""
        pieces: dict[str, list[Array]] = {}
        for (name, _), data in snapshot.items():
            pieces.setdefault(name, []).append(self.chunks(name).decode(data)[0, 0, 0])
        arrays = {name: np.concatenate(own) if own[1:] else own[0] for name, own in pieces.items()}
        if "positions" in arrays:
            count = np.count_nonzero(~np.isnan(arrays["positions"][:, 0]))
            arrays |= {n: a[:count] for n, a in arrays.items() if is_per_particle(self.fields[n])}
        return arrays

    def path(self, index: Index, name: str, number: int = 0) -> Path:
        chunks = self.chunks(name)
        return writable(chunks.folder) / chunks.name((*index, number))

    def write(self, index: Index, snapshot: EncodedSnapshot) -> None:
        for (name, number), data in snapshot.items():
            self.chunks(name).write((*index, number), data)

    def read(self, index: Index, names: Collection[str] | None = None) -> EncodedSnapshot:
        """Raises DamagedChunk unless each of the fields, by default all, is intact."""
        names = self.fields if names is None else names
        ragged = [name for name in names if is_per_particle(self.fields[name])]
        snapshot = {(n, 0): self.chunks(n).read(index) for n in names if n not in ragged}
        for number in itertools.count() if ragged else ():
            for name in dict.fromkeys(["positions", *ragged]):
                snapshot[name, number] = self.chunks(name).read((*index, number))
            if self.single or np.isnan(
                self.chunks("positions").decode(snapshot["positions", number]).flat[-1]
            ):
                break
        return snapshot

    def chunks(self, name: str) -> Chunks:
        return snapshot_chunks(self.root, self.label, name, self.fields[name])


def snapshot_files(root: Path, label: str) -> Iterator[tuple[Path, Index]]:
    """Yield the path of each chunk of a model's snapshots, with the index of its point."""
    for path in Inventory().add_snapshots(snapshot_folder(root, label)).files:
        index = index_of(path.name)
        if len(index) > 3:  # The chunk of a coordinate has a single index.
            yield path, index[:3]


def snapshot_files_at(root: Path, label: str, points: Array) -> list[Path]:
    """Return the chunk files of the snapshots at `points`, a mask over the model's own axes."""
    if not points.any():
        return []
    return [
        path
        for path, index in snapshot_files(root, label)
        if is_within(index, points.shape) and points[index]
    ]


def is_within(index: Index, shape: Sequence[int]) -> bool:
    """Return whether an array of this shape has an element with this index."""
    return all(position < length for position, length in zip(index, shape, strict=True))
