"""Deleting the values and files that a manifest does not account for, or is about to give up.

Every function here can be interrupted and called again.
"""

from collections.abc import Collection, Iterable
from pathlib import Path

import numpy as np

from cidflow.core.errors import InputError
from cidflow.core.filesystem import TEMPORARY_FILE, list_folder
from cidflow.store.format.chunks import DamagedChunkError, fill_value, parse_chunk_name
from cidflow.store.format.inventory import Inventory, links_among
from cidflow.store.format.layout import RESULT_CHUNK, model_folders, result_chunks
from cidflow.store.format.manifest import Manifest
from cidflow.store.results import ResultsTable
from cidflow.store.snapshots import is_within, snapshot_files


def delete_data(
    root: Path, manifest: Manifest, *, labels: Collection[str], variables: Collection[str] = ()
) -> None:
    """Delete all the results and files of some models, and all the values of some variables."""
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


def clear_added_space(root: Path, before: Manifest, after: Manifest) -> None:
    """Empty the points, variables and labels that `after` adds, before it gives them a meaning.

    A copy of a store can hold files that are newer than its manifest. They belong to an extension
    of the original, which may have put other points at the same indices.
    """
    for name in ("done", *after.variables):
        if name != "done" and name not in before.variables:
            _clear_results_outside(root, name, shape=(0,) * len(RESULT_CHUNK))
        elif after.shape != before.shape:
            _clear_results_outside(root, name, before.shape)
    for label, model in after.models.items():
        if label not in before.models:
            _clear_new_label(root, label)
            continue
        old_shape = before.models[label].axes.shape
        if model.axes.shape != old_shape:
            for path, index in snapshot_files(root, label):
                if not is_within(index, old_shape):
                    path.unlink(missing_ok=True)


def check_links(root: Path, labels: Iterable[str]) -> None:
    """Raise InputError if a link in the store has no target, as when a disk is not mounted."""
    folders = [folder for label in labels for folder in model_folders(root, label)]
    paths = [root / name for name in list_folder(root)] + folders
    for folder in folders:
        if folder.is_dir():
            paths += [folder / name for name in list_folder(folder)]
    for link in links_among(paths):
        if not link.exists():
            raise InputError(
                f"{link} is a link to {link.readlink()}, which does not exist. Restore that "
                "folder, or delete the link if its contents are lost"
            )


def _clear_results_outside(root: Path, name: str, shape: tuple[int, ...]) -> None:
    """Erase the stored values of a variable that lie outside a table of this shape."""
    chunks = result_chunks(root, name)
    folder = root / "results" / name
    for file_name in list_folder(folder):
        index = parse_chunk_name(file_name)
        if len(index) != len(shape):  # It is metadata, or the chunk of a former coordinate.
            continue
        chunk_start = np.multiply(index, RESULT_CHUNK)
        lengths_inside = np.clip(np.subtract(shape, chunk_start), 0, RESULT_CHUNK)
        if not lengths_inside.all():
            (folder / file_name).unlink()
        elif (lengths_inside < RESULT_CHUNK).any():
            try:
                old = chunks.decode(chunks.read(index))
            except DamagedChunkError:  # The results table will write this chunk afresh.
                continue
            inside = tuple(map(slice, lengths_inside))
            new = np.full_like(old, fill_value(chunks.dtype))
            new[inside] = old[inside]
            if new.tobytes() != old.tobytes():
                chunks.write(index, chunks.encode(new), durable=True)


def _clear_new_label(root: Path, label: str) -> None:
    """Delete what a copy holds under a label that its manifest does not have yet.

    Data that are reached through a link may belong to another store, and raise InputError instead.
    """
    leftovers = Inventory().add_model(root, label)
    for path in leftovers.files:
        holds_no_data = path.name in ("zarr.json", "c.0") or TEMPORARY_FILE.fullmatch(path.name)
        if not holds_no_data and not path.parent.resolve().is_relative_to(root.resolve()):
            raise InputError(
                f'{root} has no model "{label}" yet, but a link leads to {path.resolve()}, which '
                "may belong to another store. Move those files away, or use another label"
            )
    leftovers.delete()
