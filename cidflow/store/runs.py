"""One run's files, as a task on a worker sees them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.jit import Array
from cidflow.models.base import Field, State
from cidflow.store.checkpoints import Checkpoint, Written, load_checkpoints, save_checkpoint
from cidflow.store.chunks import Chunks
from cidflow.store.layout import checkpoint_folder, snapshot_chunks
from cidflow.store.manifest import StoredModel

Encoded = dict[str, bytes]
"""A snapshot as it lies on disk: the chunk of each field."""


@dataclass(frozen=True)
class RunFiles:
    """It is small, and needs no metadata from the store, so it travels with every task."""

    root: Path
    label: str
    fields: dict[str, Field]
    identity: str
    value: float
    seed: int
    value_index: int
    seed_index: int

    @classmethod
    def of(cls, root: Path, label: str, model: StoredModel, value: float, seed: int) -> "RunFiles":
        identity = json.dumps([model.kind, model.parameters, value, seed], sort_keys=True)
        indices = model.axes.controls.index(value), model.axes.seeds.index(seed)
        return cls(root, label, model.fields, identity, value, seed, *indices)

    def encode(self, arrays: Mapping[str, Array]) -> Encoded:
        return {name: self._chunks(name).encode(arrays[name]) for name in self.fields}

    def decode(self, snapshot: Encoded, name: str) -> Array:
        return self._chunks(name).decode(snapshot[name])[0, 0, 0]

    def write_snapshot(self, time_index: int, snapshot: Encoded) -> None:
        for name, data in snapshot.items():
            self._chunks(name).write((self.value_index, time_index, self.seed_index), data)

    def read_snapshot(self, time_index: int) -> Encoded:
        """Raises DamagedChunk unless every field is intact."""
        index = (self.value_index, time_index, self.seed_index)
        return {name: self._chunks(name).read(index) for name in self.fields}

    def load_checkpoints(self) -> list[Checkpoint]:
        return load_checkpoints(self._checkpoints, self.identity)

    def save_checkpoint(self, state: State, written: Written, *, durable: bool) -> Path:
        return save_checkpoint(self._checkpoints, self.identity, state, written, durable=durable)

    @property
    def _checkpoints(self) -> Path:
        return checkpoint_folder(self.root, self.label, self.value, self.seed)

    def _chunks(self, name: str) -> Chunks:
        return snapshot_chunks(self.root, self.label, name, self.fields[name])
