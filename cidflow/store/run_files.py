"""One run's files, as a task on a worker sees them."""

import json
from dataclasses import dataclass
from pathlib import Path

from cidflow.models.base import State
from cidflow.store.checkpoints import Checkpoint, RecordedValues, load_checkpoints, save_checkpoint
from cidflow.store.format.chunks import Index
from cidflow.store.format.layout import checkpoint_folder, run_name, source_folder
from cidflow.store.format.location import StoreLocation, writable
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel
from cidflow.store.segments import RunSegments
from cidflow.store.snapshots import Snapshots


@dataclass(frozen=True)
class RunFiles:
    """It is small, and needs no metadata from the store, so it travels with every task."""

    snapshots: Snapshots
    form: SnapshotSchema | None
    identity: str
    value: float
    seed: int
    value_index: int
    seed_index: int

    @classmethod
    def of(
        cls, root: StoreLocation, label: str, model: StoredModel, value: float, seed: int
    ) -> "RunFiles":
        identity = json.dumps([model.kind, model.parameters, value, seed], sort_keys=True)
        indices = model.axes.controls.index(value), model.axes.seeds.index(seed)
        return cls(Snapshots.of(root, label, model), model.form, identity, value, seed, *indices)

    def index(self, time_index: int) -> Index:
        return self.value_index, time_index, self.seed_index

    def load_checkpoints(self) -> list[Checkpoint]:
        return load_checkpoints(self.checkpoint_folder, self.identity)

    def save_checkpoint(self, state: State, written: RecordedValues, *, durable: bool) -> Path:
        return save_checkpoint(
            self.checkpoint_folder, self.identity, state, written, durable=durable
        )

    @property
    def root(self) -> Path:
        return writable(self.snapshots.root)

    @property
    def checkpoint_folder(self) -> Path:
        return checkpoint_folder(self.root, self.snapshots.label, self.value, self.seed)

    @property
    def source_folder(self) -> Path:
        return source_folder(self.root, self.snapshots.label)

    @property
    def legs(self) -> RunSegments:
        return RunSegments(self.source_folder / run_name(self.value, self.seed), self.root)
