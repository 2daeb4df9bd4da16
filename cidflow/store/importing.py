"""Snapshots that no model made, written into a store."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import InputError
from cidflow.store.chunks import DamagedChunk
from cidflow.store.manifest import Manifest, StoredModel
from cidflow.store.results import positions
from cidflow.store.runs import RunFiles
from cidflow.store.writer import StoreWriter, manifest_for
from cidflow.sweep.plan import Plan


@dataclass(frozen=True)
class Imported:
    chunk: Path
    """A file that holds the encoded grid."""
    values: Mapping[str, float]


def import_run(
    root: Path, plan: Plan, label: str, model: StoredModel, snapshots: Iterable[Imported]
) -> None:
    """Store the one run that `model` requests; `snapshots` are in the order of its times.

    Importing the same again changes nothing. Other data at a point that is done are refused.
    """
    axes, snapshots = model.axes, list(snapshots)

    def locate(manifest: Manifest) -> tuple[RunFiles, list[int]]:
        stored = manifest.models[label]
        files = RunFiles.of(root, label, stored, axes.controls[0], axes.seeds[0])
        indices = positions(stored.axes, axes)[1]
        for time, index, snapshot in zip(axes.times, indices, snapshots, strict=True):
            with contextlib.suppress(DamagedChunk):
                old, new = files.read_snapshot(index), {"grid": snapshot.chunk.read_bytes()}
                if (files.decode(old, "grid") != files.decode(new, "grid")).any():
                    raise InputError(
                        f'{root}: "{label}" already has other data at {plan.control} '
                        f"{files.value:g}, seed {files.seed}, time {time:g}; give another seed"
                    )
        return files, indices

    locate(manifest_for(root, plan, {label: model})[1])  # Refuse before a byte has changed.
    with contextlib.closing(StoreWriter(root, plan, {label: model})) as store:
        (files, indices), row = locate(store.manifest), list(store.manifest.models).index(label)
        (control,), times, (seed,) = positions(store.manifest.axes, axes)
        for index, time, snapshot in zip(indices, times, snapshots, strict=True):
            files.write_snapshot(index, {"grid": snapshot.chunk.read_bytes()})
            store.results.record((row, control, time, seed), snapshot.values)
