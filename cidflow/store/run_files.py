"""Access to the snapshots, checkpoints and segments of one run, for a task on a worker."""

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
    """The files of one run. The object is small and reads no metadata, so each task carries one."""

    snapshots: Snapshots
    schema: SnapshotSchema | None
    """The schema of a program or of files, if the store already has one."""
    identity: str
    """The kind, parameters, control value and seed as JSON, which checkpoints must match."""
    value: float
    """The value of the control."""
    seed: int
    value_index: int
    """The position of `value` on the model's own axis."""
    seed_index: int
    """The position of `seed` on the model's own axis."""

    @classmethod
    def of(
        cls, root: StoreLocation, label: str, model: StoredModel, value: float, seed: int
    ) -> "RunFiles":
        """Return the files of the run of a model with this control value and seed."""
        return cls(
            snapshots=Snapshots.of(root, label, model),
            schema=model.schema,
            identity=json.dumps([model.kind, model.parameters, value, seed], sort_keys=True),
            value=value,
            seed=seed,
            value_index=model.axes.controls.index(value),
            seed_index=model.axes.seeds.index(seed),
        )

    @property
    def root(self) -> Path:
        """The store's folder."""
        return writable(self.snapshots.root)

    @property
    def checkpoint_folder(self) -> Path:
        """The folder of this run's checkpoints."""
        return checkpoint_folder(self.root, self.snapshots.label, self.value, self.seed)

    @property
    def source_folder(self) -> Path:
        """The folder under ``sources/`` that all the runs of the model share."""
        return source_folder(self.root, self.snapshots.label)

    @property
    def segments(self) -> RunSegments:
        """The segments of this run, if it is the run of a program."""
        return RunSegments(self.source_folder / run_name(self.value, self.seed), self.root)

    def index(self, time_index: int) -> Index:
        """Return the index of this run's snapshot at a position on the model's time axis."""
        return self.value_index, time_index, self.seed_index

    def load_checkpoints(self) -> list[Checkpoint]:
        """Return this run's intact checkpoints, with the most advanced one last."""
        return load_checkpoints(self.checkpoint_folder, self.identity)

    def save_checkpoint(self, state: State, written: RecordedValues, *, durable: bool) -> Path:
        """Write a checkpoint of this run, and return its path."""
        return save_checkpoint(
            self.checkpoint_folder, self.identity, state, written, durable=durable
        )
