"""Deleting what a manifest does not, or no longer, vouch for. Each step may be done again."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.filesystem import TEMPORARY_FILE, list_folder
from cidflow.store.format.chunks import DamagedChunkError, fill_value, index_of
from cidflow.store.format.inventory import Inventory, links_among
from cidflow.store.format.layout import RESULT_CHUNK, model_folders, result_chunks
from cidflow.store.format.manifest import Manifest
from cidflow.store.results import ResultsTable
from cidflow.store.snapshots import is_within, snapshot_files


def drop(root: Path, manifest: Manifest, labels: Iterable[str], variables: Iterable[str]) -> None:
    """All the values and files of these models, and all the values of these variables."""
    labels, variables = list(labels), list(variables)
    if not (labels or variables):
        return
    table = ResultsTable(root, manifest)
    for label in labels:
        table.clear_model(label)
    for name in variables:
        table.clear_variable(name)
    table.flush()
    for label in labels:
        Inventory().add_model(root, label).delete()


def make_room(root: Path, before: Manifest, after: Manifest) -> None:
    """Empty the places that `after` adds, before it gives them a meaning.

    A copy can hold files that are newer than its manifest, and they may be of other points.
    """
    for name in ("done", *after.variables):
        known = name == "done" or name in before.variables
        if after.shape != before.shape or not known:
            _clear_results(root, name, before.shape if known else (0,) * len(RESULT_CHUNK))
    for label, model in after.models.items():
        if label not in before.models:
            _clear_new_label(root, label)
        elif (shape := before.models[label].axes.shape) != model.axes.shape:
            for path, index in snapshot_files(root, label):
                if not is_within(index, shape):
                    path.unlink(missing_ok=True)


def _clear_results(root: Path, name: str, shape: tuple[int, ...]) -> None:
    chunks = result_chunks(root, name)
    for file in list_folder(root / "results" / name):
        if len(index := index_of(file)) != len(shape):  # It may be a former coordinate.
            continue
        inside = np.clip(np.subtract(shape, np.multiply(index, RESULT_CHUNK)), 0, RESULT_CHUNK)
        if not inside.all():
            (root / "results" / name / file).unlink()
        elif (inside < RESULT_CHUNK).any():
            try:
                old = chunks.decode(chunks.read(index))
            except DamagedChunkError:  # It is written afresh in any case.
                continue
            new, part = np.full_like(old, fill_value(chunks.dtype)), tuple(map(slice, inside))
            new[part] = old[part]
            if new.tobytes() != old.tobytes():
                chunks.write(index, chunks.encode(new), durable=True)


def _clear_new_label(root: Path, label: str) -> None:
    """Delete what a copy holds under a label that its manifest does not have yet."""
    leftovers = Inventory().add_model(root, label)
    for path in leftovers.files:
        is_metadata = path.name in ("zarr.json", "c.0") or TEMPORARY_FILE.fullmatch(path.name)
        if not is_metadata and not path.parent.resolve().is_relative_to(root.resolve()):
            raise InputError(
                f'{root} has no model "{label}" yet, but a link leads to {path.resolve()}, which '
                "may belong to another store. Move those files away, or use another label"
            )
    leftovers.delete()


def check_links(root: Path, labels: Iterable[str]) -> None:
    """Refuse to work through a link whose target is gone, as when a disk is not mounted."""
    folders = [folder for label in labels for folder in model_folders(root, label)]
    inner = [folder / name for folder in folders if folder.is_dir() for name in list_folder(folder)]
    outer = [root / name for name in list_folder(root)]
    for link in links_among([*outer, *folders, *inner]):
        if not link.exists():
            raise InputError(
                f"{link} is a link to {link.readlink()}, which does not exist. Restore that "
                "folder, or delete the link if its contents are lost"
            )
