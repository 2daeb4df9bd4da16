"""Dropping a store's models, or thinning their snapshots.

The manifest changes first, and the files go afterwards. So a kill leaves a store that reads as
it did before or as it will after, and the same command, or any driver, deletes the rest.
"""

import contextlib
import dataclasses
import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from cidflow.core.errors import InputError, unknown
from cidflow.store import notes
from cidflow.store.entries import REMOVED
from cidflow.store.extension import Request
from cidflow.store.keeping import files_at, letting_go, staying
from cidflow.store.layout import model_folders
from cidflow.store.manifest import MEASURED, Manifest
from cidflow.store.points import block, let_go
from cidflow.store.results import ResultsTable
from cidflow.store.writer import StoreWriter


@dataclass(frozen=True)
class Loss:
    """What a removal takes from one model."""

    label: str
    results: int
    snapshots: int
    files: int
    disk_bytes: int
    final: bool
    """Whether no sweep could make the same again."""


@dataclass(frozen=True)
class Removal:
    """With `keep`, the models stay and so do those of their snapshots."""

    root: Path
    keep: str | None
    before: Manifest
    after: Manifest
    losses: list[Loss]

    @classmethod
    def plan(cls, root: Path, labels: Sequence[str], keep: str | None) -> "Removal":
        """No labels stand for all. Nothing is changed."""
        before = Manifest.read(root)
        table, models, losses = ResultsTable(root, before), {}, []
        for label in dict.fromkeys(labels or before.in_use().models):
            if label not in before.models:
                raise InputError(f"{root}: {unknown('model', label, before.in_use().models)}")
            model, done = before.models[label], table.done[block(before, label)]
            going = (
                done if keep is None else done & ~staying(done & ~let_go(model), model.axes, keep)
            )
            if keep is None:
                models[label], files = REMOVED, list(_files_in(model_folders(root, label)))
            else:
                models[label] = letting_go(model, going, "cidflow remove")
                files = files_at(root, label, done & let_go(models[label]))
            if files or models[label] != model:
                counts = int(done.sum()) * (keep is None), int((going & ~let_go(model)).sum())
                final = not model.rebuildable or model.kind == "imported"
                losses.append(Loss(label, *counts, len(files), _disk_bytes(files), final))
        return cls(root, keep, before, _without_idle_variables(before.with_models(models)), losses)

    def carry_out(self) -> None:
        labels = [loss.label for loss in self.losses]
        with contextlib.closing(StoreWriter(self.root, Request(self.before.control))) as store:
            now = Removal.plan(self.root, labels, self.keep)
            agreed = {loss.label: loss for loss in self.losses}
            for loss in now.losses:
                old = agreed[loss.label]
                if loss.results > old.results or loss.snapshots > old.snapshots:
                    raise InputError(f"{self.root} has grown meanwhile; nothing was deleted")
            store.shrink(now.after)
            for name in now.before.variables.keys() - now.after.variables.keys():
                shutil.rmtree(self.root / "results" / name, ignore_errors=True)
            if self.keep is None:
                failures = notes.read_failures(self.root)
                notes.write_failures(self.root, [f for f in failures if f.model not in labels])
                outcomes, spent = notes.read_outcomes(self.root), notes.read_spent(self.root)
                notes.write_outcomes(self.root, [o for o in outcomes if o["model"] not in labels])
                notes.write_spent(self.root, [row for row in spent if row[0] not in labels])
                if store.results.is_complete():  # What was unfinished has gone.
                    notes.write_stop(self.root, None)


def _without_idle_variables(manifest: Manifest) -> Manifest:
    used = {*MEASURED}.union(*(model.observables for model in manifest.models.values()))
    variables = {
        name: attrs
        for name, attrs in manifest.variables.items()
        if name in used or manifest.is_optional(name)
    }
    return dataclasses.replace(manifest, variables=variables)


def _files_in(folders: Iterable[Path]) -> Iterator[Path]:
    for top in folders:
        for folder, _, names in os.walk(top):
            yield from (Path(folder, name) for name in names)


def _disk_bytes(files: Iterable[Path]) -> int:
    total = 0
    for path in files:
        with contextlib.suppress(FileNotFoundError):
            total += 512 * path.lstat().st_blocks
    return total
