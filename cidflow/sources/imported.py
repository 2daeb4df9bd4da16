"""One run of frames that `import_files` has already read and measured, as a source of snapshots."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError
from cidflow.core.typing import Array
from cidflow.models.fields import Field
from cidflow.sources.base import SliceFunction, Source
from cidflow.sources.slice_context import SliceContext, SnapshotReport
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import axis_indices
from cidflow.store.results import ResultsTable
from cidflow.store.run_files import RunFiles
from cidflow.store.snapshots import Snapshots


@dataclass(frozen=True)
class SpooledFrame:
    """A frame whose grid waits in a temporary file, so that a long series needs little memory."""

    path: Path
    measured: dict[str, float]

    @classmethod
    def write(
        cls, path: Path, grid: Array, field: Field, measured: dict[str, float]
    ) -> "SpooledFrame":
        """Save the grid at `path`, compressed as in a store."""
        path.write_bytes(_codec(field).encode({"grid": grid})["grid", 0])
        return cls(path, measured)

    def read(self, field: Field) -> Array:
        """Return the grid."""
        return _codec(field).decode({("grid", 0): self.path.read_bytes()})["grid"]


@dataclass(frozen=True, kw_only=True)
class ImportedRun(Source):
    """Its frames lie in this process's temporary folder, so its tasks must run in this process."""

    frames: dict[float, SpooledFrame]
    """The frames by time."""
    grid: Field
    quantization: str
    time_unit: str

    @property
    def fields(self) -> dict[str, Field]:
        return {"grid": self.grid}

    def table(self) -> dict[str, Any]:
        return {"kind": "imported", "quantization": self.quantization}

    def entry(self, axes: Axes) -> StoredModel:
        stored = StoredModel(
            kind="imported",
            parameters={"quantization": self.quantization},
            fields=self.fields,
            observables={},
            time_unit=self.time_unit,
        )
        return stored.with_request(axes)

    def slice_function(self, value: float, seed: int) -> SliceFunction:
        return self._store_frames

    def refuse_other_data(
        self, root: Path, manifest: Manifest, results: ResultsTable, label: str, axes: Axes
    ) -> None:
        """Raise an InputError if the store has other data at one of the run's points.

        The `manifest` and the `results` must already have room for those points, the `axes`.
        """
        model, row = manifest.models[label], list(manifest.models).index(label)
        files = RunFiles.of(root, label, model, axes.controls[0], axes.seeds[0])
        (control,), result_indices, (seed,) = axis_indices(manifest.axes, axes)
        snapshot_indices = axis_indices(model.axes, axes)[1]
        for moment, in_model, in_results in zip(
            axes.times, snapshot_indices, result_indices, strict=True
        ):
            frame, point = self.frames[moment], (row, control, in_results, seed)
            try:
                stored = files.snapshots.decode(files.snapshots.read(files.index(in_model)))
                differs = not np.array_equal(stored["grid"], frame.read(self.grid))
            except DamagedChunkError:  # If the snapshot was discarded, its results still tell.
                differs = results.done[point] and any(
                    results.values[name][point] != frame.measured[name]
                    for name in ("factors", "cid")
                )
            if differs:
                raise InputError(
                    f'{root}: "{label}" already has other data at {manifest.control.name} '
                    f"{files.value:g}, seed {files.seed}, time {moment:g}; give another seed"
                )

    def _store_frames(self, context: SliceContext) -> None:
        for moment in context.times:
            frame = self.frames[moment]
            context.new_snapshot(moment, {"grid": frame.read(self.grid)}).write()
            context.output.snapshots[moment] = SnapshotReport({}, frame.measured)


def _codec(field: Field) -> Snapshots:
    """Return snapshots of no store, which serve only to encode and decode a grid."""
    return Snapshots(Path(), "", {"grid": field})
