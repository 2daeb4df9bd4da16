"""Finding damage by reading everything that a store records as complete.

This is the work of ``cidflow status --verify``. It may run beside a driver, so the checks allow
for files that change while they are read.
"""

import contextlib
from collections.abc import Container, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.filesystem import read_bytes
from cidflow.core.lease import live_lease
from cidflow.store.checkpoints import checkpoint_paths, is_intact
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.layout import driver_folder
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import axis_indices
from cidflow.store.format.zarr_metadata import damaged_metadata
from cidflow.store.locking import take_lease
from cidflow.store.results import Point, ResultsTable
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import DamagedRecordError
from cidflow.store.status_files import COPY_REPAIR, CopyRepairState

_READER_THREADS = 8
"""The number of runs that are read at once, so that the waits for their files overlap."""


@dataclass(frozen=True)
class Damage:
    """One damaged file or folder."""

    path: StoreLocation
    problem: str
    """Words that complete the sentence "The file is ...", such as "missing"."""
    point: Point | None = None
    """The point to mark as not done. It is None if that is unnecessary, or would not help."""
    final: bool = False
    """Whether the file came from a program, and so cannot be made again."""


class Verification(NamedTuple):
    """The result of verifying a store."""

    damage: list[Damage]
    marked: bool
    """Whether all that needs rebuilding is marked. A driver or a read-only store prevents that."""


@dataclass(frozen=True)
class _Run:
    """A run that has results, and what there is to check of it."""

    files: RunFiles
    model: StoredModel
    kept_points: dict[int, Point]
    """The points that should have snapshots, by their index on the model's own time axis."""
    last_point: Point
    """The latest point that is done."""


def verify(root: StoreLocation) -> Verification:
    """Find the damage in a store, and mark its points as not done, so that a sweep rebuilds them.

    Of a pack or a URL, only the results and the snapshots are read, and nothing is marked.
    """
    table = ResultsTable(root, Manifest.read(root))
    # A running driver commits the count of particles before it marks their snapshots as done, so
    # the manifest to check against must be read after the results.
    manifest = Manifest.read(root)
    if manifest.shape != table.done.shape:  # The store has just been extended.
        return verify(root)
    damage = [Damage(error.path, error.problem) for error in table.damaged]
    damage += damage_in_runs(root, manifest, table, manifest.models)
    if not isinstance(root, Path):
        return Verification(damage, marked=not damage)

    points = [item.point for item in damage if item.point is not None]
    labels_to_rewind = []
    for label in manifest.models:
        if gaps := _gaps_in_program_runs(root, manifest, table, label):
            damage += gaps
            labels_to_rewind.append(label)
    metadata_damage = [Damage(path, problem) for path, problem in damaged_metadata(root, manifest)]
    marked = True
    if points or labels_to_rewind:
        marked = _mark_for_rebuilding(root, points, labels_to_rewind)
    return Verification(metadata_damage + damage, marked)


def damage_in_runs(
    root: StoreLocation, manifest: Manifest, table: ResultsTable, labels: Container[str]
) -> list[Damage]:
    """Return the damage in the snapshots, checkpoints and restart files of some models."""
    runs = [
        run
        for label in manifest.models
        if label in labels
        for run in _runs_with_results(root, manifest, table, label)
    ]
    with ThreadPoolExecutor(_READER_THREADS) as threads:
        return [item for damage in threads.map(_check_run, runs) for item in damage]


def _runs_with_results(
    root: StoreLocation, manifest: Manifest, table: ResultsTable, label: str
) -> Iterator[_Run]:
    """Yield each run of a model that has at least one point done."""
    retention = Retention.of(manifest, label, table.done)
    model, done, kept = retention.model, retention.done, retention.kept
    axes = model.axes
    row = manifest.row_of(label)
    in_table = axis_indices(manifest.axes, axes)
    for control, seed in np.argwhere(done.any(axis=1)).tolist():
        done_times = np.flatnonzero(done[control, :, seed]).tolist()
        done_times.sort(key=axes.times.__getitem__)
        points = {
            time: (row, in_table.controls[control], in_table.times[time], in_table.seeds[seed])
            for time in done_times
        }
        yield _Run(
            files=RunFiles.of(root, label, model, axes.controls[control], axes.seeds[seed]),
            model=model,
            kept_points={time: points[time] for time in done_times if kept[control, time, seed]},
            last_point=points[done_times[-1]],
        )


def _check_run(run: _Run) -> list[Damage]:
    damage = _check_snapshots(run)
    if not isinstance(run.files.snapshots.root, Path):  # A pack or a URL cannot be listed.
        return damage
    if run.model.rebuildable:
        return damage + _check_checkpoints(run)
    return damage + _check_last_segment(run.files)


def _check_snapshots(run: _Run) -> list[Damage]:
    """Read each kept snapshot, and check that the manifest's count of particles covers it."""
    snapshots = run.files.snapshots
    counts_particles = not run.model.is_format_1 and "positions" in snapshots.fields
    damage = []
    for time_index, point in run.kept_points.items():
        try:
            snapshot = snapshots.read(run.files.index(time_index))
        except DamagedChunkError as error:
            if run.model.rebuildable:
                damage.append(Damage(error.path, error.problem, point))
            else:  # The point stays done. Its results are sound, and are all that is left of it.
                damage.append(Damage(error.path, error.problem, final=True))
            continue
        if counts_particles and len(snapshots.decode(snapshot)["positions"]) > run.model.particles:
            damage.append(Damage(snapshots.root / "zarr.json", "older than the snapshots", point))
    return damage


def _check_checkpoints(run: _Run) -> list[Damage]:
    """Check a run's checkpoints. A damaged one is rebuilt by computing the last point again."""
    folder = run.files.checkpoint_folder
    paths = checkpoint_paths(folder)
    damage = []
    for path in paths:
        with contextlib.suppress(FileNotFoundError):  # A running task has replaced the file.
            data = read_bytes(path)
            if not is_intact(path, data):
                problem = "truncated or corrupt" if data else "empty"
                damage.append(Damage(path, problem, run.last_point))
    # An absent folder is no damage, because users delete whole folders to save space.
    if not paths and folder.exists():
        damage.append(Damage(folder, "missing", run.last_point))
    return damage


def _check_last_segment(files: RunFiles) -> list[Damage]:
    """Check the record and the restart files from which a program's run would go on."""
    try:
        last = files.segments.last()
    except DamagedRecordError as error:
        return [Damage(error.path, error.problem, final=True)]
    paths = files.segments.damaged_restart_files(last) if last else []
    if files.segments.last() != last:  # A running task has just superseded the restart files.
        return []
    return [Damage(path, "corrupt" if path.exists() else "missing", final=True) for path in paths]


def _gaps_in_program_runs(
    root: Path, manifest: Manifest, table: ResultsTable, label: str
) -> list[Damage]:
    """Find the times that a program has passed, but of which neither result nor snapshot is left.

    A copy of a running store can have such gaps. They are not looked for while a driver runs.
    """
    model = manifest.models[label]
    if model.rebuildable or not model.fields or live_lease(driver_folder(root)):
        return []
    axes = model.axes
    retention = Retention.of(manifest, label, table.done)
    needs_snapshot = ~retention.done & ~retention.discarded
    damage = []
    for control, seed in np.argwhere(needs_snapshot.any(axis=1)).tolist():
        files = RunFiles.of(root, label, model, axes.controls[control], axes.seeds[seed])
        for segment in files.segments.readable():
            took_snapshot = segment.stop in segment.taken and segment.stop in axes.times
            if not took_snapshot:
                continue
            time_index = axes.times.index(segment.stop)
            if not needs_snapshot[control, time_index, seed]:
                continue
            path = files.snapshots.path(files.index(time_index), "grid")
            if not (segment.measured or files.segments.holds_snapshot(segment) or path.exists()):
                damage.append(Damage(path, "missing, so its run must go back"))
    return damage


def _mark_for_rebuilding(root: Path, points: list[Point], labels_to_rewind: list[str]) -> bool:
    """Mark points as not done, and have the next driver repair some programs as it would a copy.

    Return False if the store is in use or read-only, so that nothing could be marked.
    """
    if live_lease(driver_folder(root)):
        return False
    try:
        lease = take_lease(root)
    except (InputError, OSError):
        return False
    try:
        manifest = Manifest.read(root)
        table = ResultsTable(root, manifest)
        for point in points:
            table.forget(point)
        table.flush()
        if labels_to_rewind:
            state = COPY_REPAIR.read(root) or CopyRepairState(repaired_labels=list(manifest.models))
            state.repaired_labels = [
                label for label in state.repaired_labels if label not in labels_to_rewind
            ]
            COPY_REPAIR.write(root, state)
    finally:
        lease.release()
    return True
