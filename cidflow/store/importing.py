"""Snapshots that no model made, written into a store."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import InputError
from cidflow.store.chunks import DamagedChunk
from cidflow.store.extension import Request
from cidflow.store.manifest import Manifest
from cidflow.store.points import positions
from cidflow.store.runs import RunFiles
from cidflow.store.writer import StoreWriter, extension_for


@dataclass(frozen=True)
class Imported:
    chunk: Path
    """A file that holds the encoded grid."""
    values: Mapping[str, float]


def import_run(root: Path, request: Request, snapshots: Iterable[Imported]) -> None:
    """Store the one run of the request's one model; `snapshots` are in the order of its times.

    Importing the same again changes nothing. Other data at a point that is done are refused.
    """
    ((label, model),), snapshots = request.models.items(), list(snapshots)
    axes = model.axes

    def locate(manifest: Manifest) -> tuple[RunFiles, list[int]]:
        stored = manifest.models[label]
        files = RunFiles.of(root, label, stored, axes.controls[0], axes.seeds[0])
        indices, chunks = positions(stored.axes, axes)[1], files.snapshots.chunks("grid")
        for time, index, snapshot in zip(axes.times, indices, snapshots, strict=True):
            with contextlib.suppress(DamagedChunk):
                old, new = chunks.read(files.index(index)), snapshot.chunk.read_bytes()
                if (chunks.decode(old) != chunks.decode(new)).any():
                    raise InputError(
                        f'{root}: "{label}" already has other data at {request.control.name} '
                        f"{files.value:g}, seed {files.seed}, time {time:g}; give another seed"
                    )
        return files, indices

    locate(extension_for(root, request).after)  # Refuse before a byte has changed.
    with contextlib.closing(StoreWriter(root, request)) as store:
        (files, indices), row = locate(store.manifest), list(store.manifest.models).index(label)
        (control,), times, (seed,) = positions(store.manifest.axes, axes)
        for index, time, snapshot in zip(indices, times, snapshots, strict=True):
            files.snapshots.write(files.index(index), {("grid", 0): snapshot.chunk.read_bytes()})
            store.results.record((row, control, time, seed), snapshot.values)
