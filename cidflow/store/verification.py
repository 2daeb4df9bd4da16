"""Reading everything that a store vouches for, to find what is damaged."""

import contextlib
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.files import digest_of
from cidflow.core.lease import live_lease
from cidflow.store.checkpoints import checkpoint_paths, is_intact
from cidflow.store.chunks import DamagedChunk
from cidflow.store.layout import damaged_metadata, driver_folder
from cidflow.store.manifest import Manifest
from cidflow.store.results import Point, ResultsTable, block, positions
from cidflow.store.runs import RunFiles
from cidflow.store.writer import take_lease

_THREADS = 8

_Run = tuple[RunFiles, dict[int, Point], bool]


@dataclass(frozen=True)
class Damage:
    path: Path
    problem: str
    point: Point | None = None
    """The point to compute again. Without one, any driver notices the damage by itself."""
    final: bool = False
    """Whether the file came from a program, and so cannot be made again."""


def verify(root: Path) -> tuple[list[Damage], bool]:
    """Find the damage, and mark its points as not done, so that the next run rebuilds them.

    Also returns whether they could be marked, which a running driver or a read-only store prevents.
    """
    manifest = Manifest.read(root)
    table = ResultsTable(root, manifest)
    damage = [Damage(*found) for found in damaged_metadata(root, manifest)]
    damage += [Damage(error.path, error.problem) for error in table.damaged]
    with ThreadPoolExecutor(_THREADS) as threads:
        for found in threads.map(_check_run, _runs(root, manifest, table)):
            damage += found
    points = [item.point for item in damage if item.point is not None]
    return damage, not points or _forget(root, points)


def _runs(root: Path, manifest: Manifest, table: ResultsTable) -> Iterator[_Run]:
    """Each run that has results, and its points by the index of their snapshots, latest last."""
    for row, (label, model) in enumerate(manifest.models.items()):
        done, axes = table.done[block(manifest, label, model.axes)], model.axes
        controls, times, seeds = positions(manifest.axes, axes)
        for c, s in np.argwhere(done.any(axis=1)).tolist():
            indices = sorted(np.flatnonzero(done[c, :, s]).tolist(), key=axes.times.__getitem__)
            points = {t: (row, controls[c], times[t], seeds[s]) for t in indices}
            files = RunFiles.of(root, label, model, axes.controls[c], axes.seeds[s])
            yield files, points, model.rebuildable


def _check_run(run: _Run) -> list[Damage]:
    files, points, rebuildable = run
    damage = []
    for index, point in points.items():
        try:
            files.snapshots.read(files.index(index))
        except DamagedChunk as error:
            damage.append(Damage(error.path, error.problem, point))
    if not rebuildable:  # The results are sound, and are all that is left.
        return [Damage(item.path, item.problem, final=True) for item in damage] + _check_legs(files)
    # A checkpoint is rebuilt by running to the last snapshot again.
    folder, last = files.checkpoint_folder, point
    paths = checkpoint_paths(folder)
    for path in paths:
        with contextlib.suppress(FileNotFoundError):  # A running task has replaced it.
            data = path.read_bytes()
            if not is_intact(path, data):
                damage.append(Damage(path, "truncated or corrupt" if data else "empty", last))
    if not paths and folder.exists():  # A whole folder is deleted on purpose, to save room.
        damage.append(Damage(folder, "missing", last))
    return damage


def _check_legs(files: RunFiles) -> list[Damage]:
    legs, damage = files.legs, []
    last = legs.last()
    for name, digest in last.restart.items() if last else ():
        assert last is not None
        path = legs.restart_file(last, name)
        with contextlib.suppress(FileNotFoundError):
            if digest_of(path) == digest:
                continue
        if legs.last() == last:  # Otherwise a running task has just gone on from it.
            damage.append(Damage(path, "corrupt" if path.exists() else "missing", final=True))
    return damage


def _forget(root: Path, points: list[Point]) -> bool:
    if live_lease(driver_folder(root)):
        return False
    try:
        lease = take_lease(root)
    except (InputError, OSError):
        return False
    try:
        table = ResultsTable(root, Manifest.read(root))
        for point in points:
            table.forget(point)
        table.flush()
    finally:
        lease.release()
    return True
