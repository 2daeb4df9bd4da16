"""Packing a store into one zip file.

A pack can be read as it is, by cidflow or as a zipped Zarr store. Once unpacked, it is a store
that can be resumed and extended. Removed models are left out, so the manifest, the metadata and
the chunks of results are generated afresh.
"""

import contextlib
import os
import stat
import zipfile
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.errors import CidflowError, InputError, StoreUnreachableError
from cidflow.core.filesystem import PARTIAL_SUFFIX, list_folder, read_bytes, refuse_url
from cidflow.core.lease import InUseError, live_lease
from cidflow.core.typing import Array
from cidflow.store import status_files
from cidflow.store.checkpoints import checkpoint_paths
from cidflow.store.cleanup import check_links
from cidflow.store.format.inventory import Inventory, links_among
from cidflow.store.format.layout import checkpoint_folder, driver_folder, source_folder
from cidflow.store.format.location import locate_store
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import DiscardReason, StoredModel
from cidflow.store.format.points import requested_points_of_model
from cidflow.store.format.zarr_metadata import metadata_files
from cidflow.store.locking import take_lease
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Retention
from cidflow.store.snapshots import Snapshots, is_within, snapshot_files

_Member = tuple[str, bytes | Path]
"""The name of a member of the zip file, and either its content or the file to copy."""

_TOP_FOLDERS = ("checkpoints", "driver", "results", "snapshots", "sources")


@dataclass(frozen=True)
class PackSummary:
    """What went into a pack, and what did not."""

    files: int
    """The number of files in the pack."""
    followed: list[Path]
    """The links to folders whose contents were packed."""
    left_out: list[Path]
    """Links to files, and whatever else lies among a model's files but is not cidflow's."""


def pack(root: Path, target: Path, *, snapshots: bool = True) -> PackSummary:
    """Write the files that cidflow wrote into one zip file. A damaged snapshot is an error.

    Without `snapshots`, those of the finished points are left out and recorded as discarded, and
    the checkpoints of finished runs are left out too.

    A file that is a link may lead to anything. So it is left out, unless it is a finished snapshot
    of a model, whose checksum is verified.
    """
    labels = list(Manifest.read(root).without_removed_models().models)
    check_links(root, labels)
    _check_target(root, target)
    if live_lease(driver_folder(root)):
        raise InUseError(f"{root} is in use: wait for its sweep to end, or cancel it")
    with contextlib.ExitStack() as stack:
        # A store that this user cannot write to is packed without a lease. None of the user's
        # drivers could change it either.
        with contextlib.suppress(StoreUnreachableError, OSError):
            stack.callback(take_lease(root).release)
        packed_names = _write_zip(target, _members(root, include_snapshots=snapshots))
    return _summarize(root, labels, packed_names)


def _check_target(root: Path, target: Path) -> None:
    """Raise InputError unless `target` is a new zip file outside the store, or an earlier pack."""
    refuse_url(target)
    if target.suffix.lower() != ".zip":
        raise InputError(f"{target}: the name must end in .zip")
    if target.resolve().is_relative_to(root):
        raise InputError(f"{target} would lie inside the store; put it elsewhere")
    if target.exists() and not _is_pack(target):
        raise InputError(f"{target} would be overwritten, and is no pack")


def _is_pack(path: Path) -> bool:
    if path.is_dir():
        return False
    try:
        Manifest.read(locate_store(path))
    except CidflowError:
        return False
    return True


def _write_zip(target: Path, members: Iterable[_Member]) -> set[str]:
    """Write a zip file atomically, and return the names of its members."""
    # The name is fixed, so that a second attempt overwrites what a killed one has left.
    partial = target.with_name(f".{target.name}{PARTIAL_SUFFIX}")
    target.parent.mkdir(parents=True, exist_ok=True)
    try:
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
                for name, content in members:
                    if isinstance(content, Path):
                        archive.write(content, name)
                    else:
                        archive.writestr(_member_header(name), content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)
    return set(archive.namelist())


def _member_header(name: str) -> zipfile.ZipInfo:
    """Return the header of a member. Only JSON is compressed, since chunks already are."""
    header = zipfile.ZipInfo(name)
    header.external_attr = (stat.S_IFREG | 0o644) << 16  # By default only the owner could read it.
    if name.endswith(".json"):
        header.compress_type = zipfile.ZIP_DEFLATED
    return header


def _members(root: Path, *, include_snapshots: bool) -> Iterator[_Member]:
    """Yield all the members of a store's pack."""
    stored = Manifest.read(root)
    table = ResultsTable(root, stored)
    packed = stored.without_removed_models()
    if not packed.models:
        raise InputError(f"{root} holds no sweep yet")
    retentions = {}
    for label in packed.models:
        retention = Retention.of(stored, label, table.done)
        if not include_snapshots:
            retention = retention.discard(retention.done, DiscardReason.PACK)
        retentions[label] = retention
    if not include_snapshots:
        packed = packed.with_models({label: retentions[label].model for label in retentions})

    yield "zarr.json", packed.to_bytes()
    yield from metadata_files(root, packed).items()
    yield from table.chunk_files_for(packed)
    plain_files = [path for path in status_files.persistent_paths(root) if path.exists()]
    for label, retention in retentions.items():
        yield from _snapshot_members(root, label, retention)
        plain_files += _checkpoint_files(
            root, label, retention.model, retention.done, include_finished=include_snapshots
        )
        plain_files += sorted(Inventory().add_source(source_folder(root, label)).files)
    for path in plain_files:
        relative_path = path.relative_to(root)
        is_temporary = any(part.endswith(PARTIAL_SUFFIX) for part in relative_path.parts)
        if not (is_temporary or path.is_symlink()):
            yield str(relative_path), path


def _snapshot_members(root: Path, label: str, retention: Retention) -> Iterator[_Member]:
    """Yield the chunks of a model's snapshots, except for the discarded ones that are measured.

    The kept snapshots of a rebuildable model must be intact. The others are packed as they are:
    unfinished points may lack files, and whatever is left of a program's output is worth having.
    """
    snapshots = Snapshots.of(root, label, retention.model)
    verified = retention.kept if retention.model.rebuildable else np.zeros_like(retention.done)
    for index in map(tuple, np.argwhere(verified).tolist()):
        for (name, number), data in snapshots.read(index).items():
            yield str(snapshots.path(index, name, number).relative_to(root)), data
    unverified = ~verified & ~retention.results_only
    for path, index in snapshot_files(root, label):
        if is_within(index, unverified.shape) and unverified[index] and not path.is_symlink():
            yield str(path.relative_to(root)), read_bytes(path)


def _checkpoint_files(
    root: Path, label: str, model: StoredModel, done: Array, *, include_finished: bool
) -> list[Path]:
    """Return the checkpoints of a model's unfinished runs, and optionally of its finished ones."""
    axes = model.axes
    is_unfinished = (requested_points_of_model(model, axes) & ~done).any(axis=1)
    paths = []
    for control, seed in np.argwhere(is_unfinished | include_finished).tolist():
        folder = checkpoint_folder(root, label, axes.controls[control], axes.seeds[seed])
        paths += checkpoint_paths(folder)
    return paths


def _summarize(root: Path, labels: Iterable[str], packed_names: set[str]) -> PackSummary:
    """Find the links that a pack has followed, and the files that it has left out."""
    inventory = Inventory(files=status_files.persistent_paths(root))
    for name in list_folder(root / "results"):
        inventory.add_array(root / "results" / name)
    for label in labels:
        inventory.add_model(root, label)
    folders = [root / name for name in _TOP_FOLDERS] + inventory.folders
    unpacked_links = [
        link
        for link in links_among(inventory.files)
        if str(link.relative_to(root)) not in packed_names
    ]
    return PackSummary(
        files=len(packed_names),
        followed=sorted(links_among(folders)),
        left_out=sorted([*unpacked_links, *inventory.unrelated]),
    )
