"""A store as one zip file, which is a Zarr store as it stands and a cidflow store once unpacked."""

import contextlib
import os
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.errors import CidflowError, InputError, StoreUnreachableError
from cidflow.core.filesystem import PARTIAL_SUFFIX, list_folder, read_bytes, refuse_url
from cidflow.core.jit import Array
from cidflow.core.lease import InUseError, live_lease
from cidflow.store import status_files
from cidflow.store.checkpoints import checkpoint_paths
from cidflow.store.cleanup import check_links
from cidflow.store.format.inventory import Inventory, links_among
from cidflow.store.format.layout import checkpoint_folder, driver_folder, skeleton, source_folder
from cidflow.store.format.location import locate_store
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import DiscardReason
from cidflow.store.format.points import requested_points_of_model, table_index
from cidflow.store.locking import take_lease
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Retention
from cidflow.store.snapshots import Snapshots, is_within, snapshot_files

Member = tuple[str, bytes | Path]


@dataclass(frozen=True)
class PackSummary:
    """What went into a pack, and what did not."""

    files: int
    followed: list[Path]
    """The links to folders whose contents were packed."""
    left_out: list[Path]
    """Links to files, and whatever else lies among a model's files but is not cidflow's."""


def pack(root: Path, target: Path, *, snapshots: bool = True) -> PackSummary:
    """Write the files that cidflow wrote into one zip file. A damaged snapshot is an error.

    A file that is a link may lead to anything. So it is left out, unless it is a finished snapshot
    of a model, whose checksum is verified.
    """
    labels = Manifest.read(root).in_use().models
    check_links(root, labels)
    _check_target(root, target)
    partial = target.with_name(
        f".{target.name}{PARTIAL_SUFFIX}"
    )  # A second try reuses a killed one's.
    with contextlib.ExitStack() as stack:
        if live_lease(driver_folder(root)):
            raise InUseError(f"{root} is in use: wait for its sweep to end, or cancel it")
        with contextlib.suppress(
            StoreUnreachableError, OSError
        ):  # Nor can our drivers write to it, then.
            stack.callback(take_lease(root).release)
        target.parent.mkdir(parents=True, exist_ok=True)
        stack.callback(partial.unlink, missing_ok=True)
        with partial.open("wb") as file:
            with zipfile.ZipFile(file, "w", strict_timestamps=False) as archive:
                for name, content in _members(root, snapshots):
                    if isinstance(content, Path):
                        archive.write(content, name)
                    else:  # Chunks are compressed already.
                        archive.writestr(_header(name), content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(target)
    inventory = Inventory(status_files.persistent_paths(root))
    for name in list_folder(root / "results"):
        inventory.add_array(root / "results" / name)
    for label in labels:
        inventory.add_model(root, label)
    tops = [root / name for name in ("checkpoints", "driver", "results", "snapshots", "sources")]
    packed = set(archive.namelist())
    links = [p for p in links_among(inventory.files) if str(p.relative_to(root)) not in packed]
    followed = sorted(links_among([*tops, *inventory.folders]))
    return PackSummary(len(packed), followed, sorted([*links, *inventory.unrelated]))


def _check_target(root: Path, target: Path) -> None:
    refuse_url(target)
    if target.suffix.lower() != ".zip":
        raise InputError(f"{target}: the name must end in .zip")
    if target.resolve().is_relative_to(root):
        raise InputError(f"{target} would lie inside the store; put it elsewhere")
    if target.exists():
        try:
            if target.is_dir():
                raise CidflowError
            Manifest.read(locate_store(target))
        except CidflowError:
            raise InputError(f"{target} would be overwritten, and is no pack") from None


def _header(name: str) -> zipfile.ZipInfo:
    header = zipfile.ZipInfo(name)
    header.external_attr = 0o100644 << 16  # zipfile's default would be for the owner alone.
    if name.endswith(".json"):
        header.compress_type = zipfile.ZIP_DEFLATED
    return header


def _members(root: Path, snapshots: bool) -> Iterator[Member]:
    stored = Manifest.read(root)
    table, manifest = ResultsTable(root, stored), stored.in_use()
    if not manifest.models:
        raise InputError(f"{root} holds no sweep yet")
    done = {label: table.done[table_index(stored, label)] for label in manifest.models}
    if not snapshots:
        thinned = {
            k: Retention(model).discard(done[k], DiscardReason.PACK).model
            for k, model in manifest.models.items()
        }
        manifest = manifest.with_models(thinned)
    yield "zarr.json", manifest.to_bytes()
    yield from skeleton(root, manifest).items()
    yield from table.chunks_for(manifest)
    files = [path for path in status_files.persistent_paths(root) if path.exists()]
    for label, model in manifest.models.items():
        yield from _snapshots(root, label, manifest, done[label])
        unfinished = (requested_points_of_model(model, model.axes) & ~done[label]).any(axis=1)
        for c, s in np.argwhere(unfinished | snapshots).tolist():
            folder = checkpoint_folder(root, label, model.axes.controls[c], model.axes.seeds[s])
            files += checkpoint_paths(folder)
        files += sorted(Inventory().add_source(source_folder(root, label)).files)
    for path in files:
        is_unfinished = any(part.endswith(PARTIAL_SUFFIX) for part in path.relative_to(root).parts)
        if not (is_unfinished or path.is_symlink()):
            yield str(path.relative_to(root)), path


def _snapshots(root: Path, label: str, manifest: Manifest, done: Array) -> Iterator[Member]:
    model = manifest.models[label]
    snapshots, kept = Snapshots.of(root, label, model), ~Retention(model).discarded
    checked = done & kept & model.rebuildable  # Of a program's, whatever is left is worth having.
    for index in map(tuple, np.argwhere(checked).tolist()):
        for key, data in snapshots.read(index).items():
            yield str(snapshots.path(index, *key).relative_to(root)), data
    rest = ~done | (kept & ~checked)
    for path, index in snapshot_files(root, label):
        if is_within(index, done.shape) and rest[index] and not path.is_symlink():
            yield str(path.relative_to(root)), read_bytes(path)
