"""Reading everything that a store vouches for, to find what is damaged."""

import contextlib
from collections.abc import Container, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.filesystem import read_bytes
from cidflow.core.lease import live_lease
from cidflow.store.checkpoints import checkpoint_paths, is_intact
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.layout import damaged_metadata, driver_folder
from cidflow.store.format.location import StoreLocation
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import axis_indices, table_index
from cidflow.store.locking import take_lease
from cidflow.store.results import Point, ResultsTable
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import DamagedRecordError
from cidflow.store.status_files import COPY_REPAIR, CopyRepairState

_THREADS = 8


@dataclass(frozen=True)
class Damage:
    path: StoreLocation
    problem: str
    point: Point | None = None
    """The point to compute again. Without one, any driver notices the damage by itself."""
    final: bool = False
    """Whether the file came from a program, and so cannot be made again."""


@dataclass(frozen=True)
class _Run:
    files: RunFiles
    model: StoredModel
    kept: dict[int, Point]
    """Its points that should have snapshots, by the index of those."""
    last: Point


def verify(root: StoreLocation) -> tuple[list[Damage], bool]:
    """Find the damage, and mark its points as not done, so that the next run rebuilds them.

    Also returns whether they could be marked, which a running driver or a read-only store prevents.
    Of a pack or a URL, only the results and the snapshots are read.
    """
    table = ResultsTable(root, Manifest.read(root))
    manifest = Manifest.read(root)  # A running driver counts particles before it marks them done.
    if manifest.shape != table.done.shape:
        return verify(root)
    damage = [Damage(error.path, error.problem) for error in table.damaged]
    damage += damaged_runs(root, manifest, table, manifest.models)
    if not isinstance(root, Path):
        return damage, not damage
    points = [item.point for item in damage if item.point is not None]
    torn = {label: _torn(root, manifest, table, label) for label in manifest.models}
    damage += [item for some in torn.values() for item in some]
    labels = [label for label, some in torn.items() if some]
    metadata = [Damage(*found) for found in damaged_metadata(root, manifest)]
    return metadata + damage, not (points or labels) or _forget(root, points, labels)


def damaged_runs(
    root: StoreLocation, manifest: Manifest, table: ResultsTable, labels: Container[str]
) -> list[Damage]:
    with ThreadPoolExecutor(_THREADS) as threads:
        found = threads.map(_check_run, _runs(root, manifest, table, labels))
        return [damage for some in found for damage in some]


def _runs(
    root: StoreLocation, manifest: Manifest, table: ResultsTable, labels: Container[str]
) -> Iterator[_Run]:
    """Each run that has results."""
    for row, (label, model) in enumerate(manifest.models.items()):
        done, axes, gone = (
            table.done[table_index(manifest, label)],
            model.axes,
            Retention(model).discarded,
        )
        controls, times, seeds = axis_indices(manifest.axes, axes)
        for c, s in np.argwhere(done.any(axis=1)).tolist() if label in labels else ():
            indices = sorted(np.flatnonzero(done[c, :, s]).tolist(), key=axes.times.__getitem__)
            points = {t: (row, controls[c], times[t], seeds[s]) for t in indices}
            files = RunFiles.of(root, label, model, axes.controls[c], axes.seeds[s])
            kept = {t: point for t, point in points.items() if not gone[c, t, s]}
            yield _Run(files, model, kept, points[indices[-1]])


def _check_run(run: _Run) -> list[Damage]:
    snapshots, most, damage = run.files.snapshots, run.model.particles, []
    for index, point in run.kept.items():
        try:
            snapshot = snapshots.read(run.files.index(index))
        except (
            DamagedChunkError
        ) as error:  # A program's results are sound, and are all that is left.
            final = not run.model.rebuildable
            damage.append(Damage(error.path, error.problem, None if final else point, final))
            continue
        counted = not run.model.is_format_1 and "positions" in snapshots.fields
        if counted and len(snapshots.decode(snapshot)["positions"]) > most:
            damage.append(Damage(snapshots.root / "zarr.json", "older than the snapshots", point))
    if not isinstance(snapshots.root, Path):
        return damage
    return damage + (_check_checkpoints(run) if run.model.rebuildable else _check_legs(run.files))


def _check_checkpoints(run: _Run) -> list[Damage]:
    """A checkpoint is rebuilt by running to the last snapshot again."""
    folder, damage = run.files.checkpoint_folder, []
    paths = checkpoint_paths(folder)
    for path in paths:
        with contextlib.suppress(FileNotFoundError):  # A running task has replaced it.
            data = read_bytes(path)
            if not is_intact(path, data):
                damage.append(Damage(path, "truncated or corrupt" if data else "empty", run.last))
    if not paths and folder.exists():  # A whole folder is deleted on purpose, to save room.
        damage.append(Damage(folder, "missing", run.last))
    return damage


def _check_legs(files: RunFiles) -> list[Damage]:
    try:
        last = files.legs.last()
    except DamagedRecordError as error:
        return [Damage(error.path, error.problem, final=True)]
    paths = files.legs.damaged_restart(last) if last else []
    if files.legs.last() != last:  # A running task has just gone on from it.
        return []
    return [Damage(path, "corrupt" if path.exists() else "missing", final=True) for path in paths]


def _torn(root: Path, manifest: Manifest, table: ResultsTable, label: str) -> list[Damage]:
    """The snapshots that a program has gone past, and of which nothing is left, as in a copy."""
    model, damage = manifest.models[label], []
    if model.rebuildable or not model.fields or live_lease(driver_folder(root)):
        return []
    axes, unmeasured = (
        model.axes,
        ~table.done[table_index(manifest, label)] & ~Retention(model).discarded,
    )
    for c, s in np.argwhere(unmeasured.any(axis=1)).tolist():
        files = RunFiles.of(root, label, model, axes.controls[c], axes.seeds[s])
        for leg in files.legs.readable():
            t = axes.times.index(leg.stop) if leg.stop in set(leg.taken) & set(axes.times) else None
            if (
                t is not None
                and unmeasured[c, t, s]
                and not (leg.measured or files.legs.holds_snapshot(leg))
            ):
                path = files.snapshots.path(files.index(t), "grid")
                damage += [Damage(path, "missing, so its run must go back")] * (not path.exists())
    return damage


def _forget(root: Path, points: list[Point], torn: list[str]) -> bool:
    if live_lease(driver_folder(root)):
        return False
    try:
        lease = take_lease(root)
    except (InputError, OSError):
        return False
    try:
        table = ResultsTable(root, manifest := Manifest.read(root))
        for point in points:
            table.forget(point)
        table.flush()
        if torn:
            copy = COPY_REPAIR.read(root) or CopyRepairState(list(manifest.models))
            copy.repaired_labels = [label for label in copy.repaired_labels if label not in torn]
            COPY_REPAIR.write(root, copy)
    finally:
        lease.release()
    return True
