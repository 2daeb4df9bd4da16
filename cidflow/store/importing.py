"""Snapshots that no model made, written into a store."""

import contextlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import InputError
from cidflow.store.extension import Request
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.points import axis_indices, discarded_points
from cidflow.store.results import Point, ResultsTable
from cidflow.store.run_files import RunFiles
from cidflow.store.writer import StoreWriter, plan_extension, preview_results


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

    def locate(table: ResultsTable, manifest: Manifest) -> tuple[RunFiles, list[tuple[int, Point]]]:
        stored, row = manifest.models[label], list(manifest.models).index(label)
        files = RunFiles.of(root, label, stored, axes.controls[0], axes.seeds[0])
        (control,), times, (seed,) = axis_indices(manifest.axes, axes)
        places = [
            (i, (row, control, t, seed))
            for i, t in zip(axis_indices(stored.axes, axes)[1], times, strict=True)
        ]
        chunks = files.snapshots.chunks("grid")
        for time, (index, point), snapshot in zip(axes.times, places, snapshots, strict=True):
            try:
                old, new = chunks.read(files.index(index)), snapshot.chunk.read_bytes()
                differs = (chunks.decode(old) != chunks.decode(new)).any()
            except DamagedChunkError:  # It may have been let go.
                known = (
                    table.values[name][point] == snapshot.values[name]
                    for name in ("factors", "cid")
                )
                differs = table.done[point] and not all(known)
            if differs:
                raise InputError(
                    f'{root}: "{label}" already has other data at {request.control.name} '
                    f"{files.value:g}, seed {files.seed}, time {time:g}; give another seed"
                )
        return files, places

    extension = plan_extension(root, request)
    locate(preview_results(root, extension), extension.after)  # Refuse before a byte has changed.
    with contextlib.closing(StoreWriter(root, request)) as store:
        files, places = locate(store.results, store.manifest)
        gone = discarded_points(store.manifest.models[label])
        for (index, point), snapshot in zip(places, snapshots, strict=True):
            if not gone[files.index(index)]:
                files.snapshots.write(
                    files.index(index), {("grid", 0): snapshot.chunk.read_bytes()}
                )
            store.results.record(point, snapshot.values)
