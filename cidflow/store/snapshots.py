"""Reading, writing and listing the snapshots of one model.

A grid is one chunk. Particles fill as many chunks as they need and end with a row of NaN, so a
reader notices a lost chunk without knowing how many there were.
"""

import itertools
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.typing import Array
from cidflow.models.fields import Field, is_per_particle
from cidflow.store.format.chunks import Chunks, Index, parse_chunk_name
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.layout import snapshot_chunks, snapshot_folder
from cidflow.store.format.location import StoreLocation, writable
from cidflow.store.format.model_entry import StoredModel

EncodedSnapshot = dict[tuple[str, int], bytes]
"""A snapshot as it is stored: each chunk's bytes, by the name of its field and its number."""


@dataclass(frozen=True)
class Snapshots:
    """The snapshots of one model.

    An `index` gives the positions of a control value, a time and a seed on the model's own axes.
    """

    root: StoreLocation
    label: str
    fields: dict[str, Field]
    is_format_1: bool = False
    """Whether particles always take one chunk, which need not end with a row of NaN."""

    @classmethod
    def of(cls, root: StoreLocation, label: str, model: StoredModel) -> "Snapshots":
        """Return the snapshots of the model that has this entry in the manifest."""
        return cls(root, label, model.fields, model.is_format_1)

    def chunks(self, name: str) -> Chunks:
        """Return the chunks of one field."""
        return snapshot_chunks(self.root, self.label, name, self.fields[name])

    def path(self, index: Index, name: str, number: int = 0) -> Path:
        """Return the file of one chunk of a snapshot's field. Only particles have several."""
        chunks = self.chunks(name)
        return writable(chunks.folder) / chunks.name((*index, number))

    def encode(self, arrays: Mapping[str, Array]) -> EncodedSnapshot:
        """Compress the array of each field. Arrays that are not among the `fields` are ignored."""
        encoded = {}
        for name, field in self.fields.items():
            if is_per_particle(field):
                pieces = self._split_particles(arrays[name], field)
            else:
                pieces = [arrays[name]]
            for number, piece in enumerate(pieces):
                encoded[name, number] = self.chunks(name).encode(piece)
        return encoded

    def decode(self, snapshot: EncodedSnapshot) -> dict[str, Array]:
        """Return the array of each field of an encoded snapshot, without the rows of padding."""
        pieces_by_name: dict[str, list[Array]] = {}
        for (name, _), data in snapshot.items():
            pieces_by_name.setdefault(name, []).append(self.chunks(name).decode(data)[0, 0, 0])
        arrays = {
            name: np.concatenate(pieces) if len(pieces) > 1 else pieces[0]
            for name, pieces in pieces_by_name.items()
        }
        if "positions" in arrays:
            count = np.count_nonzero(~np.isnan(arrays["positions"][:, 0]))
            for name in arrays:
                if is_per_particle(self.fields[name]):
                    arrays[name] = arrays[name][:count]
        return arrays

    def write(self, index: Index, snapshot: EncodedSnapshot) -> None:
        """Write the chunks of a snapshot. Each file appears atomically."""
        for (name, number), data in snapshot.items():
            self.chunks(name).write((*index, number), data)

    def read(self, index: Index, names: Collection[str] | None = None) -> EncodedSnapshot:
        """Read the named fields of a snapshot, or all. Raise DamagedChunkError for any damage.

        The positions are read along with any per-particle field, because they show where it ends.
        """
        if names is None:
            names = self.fields
        snapshot = {}
        particle_names = []
        for name in names:
            if is_per_particle(self.fields[name]):
                particle_names.append(name)
            else:
                snapshot[name, 0] = self.chunks(name).read(index)
        if not particle_names:
            return snapshot
        for number in itertools.count():
            for name in dict.fromkeys(["positions", *particle_names]):
                snapshot[name, number] = self.chunks(name).read((*index, number))
            if self._is_last_chunk(snapshot["positions", number]):
                break
        return snapshot

    def _split_particles(self, values: Array, field: Field) -> list[Array]:
        """Pad a per-particle array with NaN, and cut it into pieces of the shape of a chunk."""
        rows_per_chunk = field.shape[0]
        chunk_count = 1 if self.is_format_1 else len(values) // rows_per_chunk + 1
        padded = np.full((chunk_count * rows_per_chunk, *field.shape[1:]), np.nan)
        padded[: len(values)] = values
        return np.split(padded, chunk_count)

    def _is_last_chunk(self, positions: bytes) -> bool:
        """Return whether this encoded chunk of positions is the last of its snapshot."""
        if self.is_format_1:
            return True
        return bool(np.isnan(self.chunks("positions").decode(positions).flat[-1]))


def snapshot_files(root: Path, label: str) -> Iterator[tuple[Path, Index]]:
    """Yield the path of each chunk of a model's snapshots, with the index of its point."""
    for path in Inventory().add_snapshots(snapshot_folder(root, label)).files:
        index = parse_chunk_name(path.name)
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
