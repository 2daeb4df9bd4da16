"""Dropping a store's models, or thinning their snapshots.

The manifest changes first, and the files go afterwards. So a kill leaves a store that reads as
it did before or as it will after, and the same command, or any driver, deletes the rest.
"""

import contextlib
import dataclasses
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.errors import CidflowError, InputError, unknown_name_message
from cidflow.core.filesystem import DISK_FULL_ERRNOS
from cidflow.store import status_files
from cidflow.store.cleanup import check_links
from cidflow.store.extension import Request
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.manifest import CID_VARIABLES, Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL
from cidflow.store.format.points import table_index
from cidflow.store.maintenance.rewind import Rewind
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Keep, Retention
from cidflow.store.snapshots import snapshot_files_at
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
    """A planned deletion: of whole models, of snapshots, or of the ends of broken runs."""

    root: Path
    keep: str | None
    """If it is given, the models stay, and so do these of their snapshots."""
    broken_runs: bool
    """Whether to delete only what keeps the runs of programs from going on."""
    before: Manifest
    after: Manifest
    losses: list[Loss]
    files: list[Path]
    rewinds: list[Rewind]

    @classmethod
    def plan(
        cls, root: Path, labels: Sequence[str], keep: str | None, *, broken_runs: bool = False
    ) -> "Removal":
        """Plan the removal from these models, or from all if none is named. Nothing is changed."""
        before = Manifest.read(root)
        table, models, losses, rewinds = ResultsTable(root, before), {}, [], []
        all_files: list[Path] = []
        for label in dict.fromkeys(labels or before.in_use().models):
            if label not in before.models:
                raise InputError(
                    f"{root}: {unknown_name_message('model', label, before.in_use().models)}"
                )
            model, done = before.models[label], table.done[table_index(before, label)]
            retention = Retention(model, done)
            stored = retention.kept
            if broken_runs:
                if model.rebuildable:
                    continue
                check_links(root, [label])
                rewinds.append(rewind := Rewind.plan(root, label, model, done, drop_results=True))
                models[label], files = model, rewind.files
                results, snapshots = done & rewind.points, stored & rewind.points
            elif keep is None:
                models[label], files = REMOVED_MODEL, Inventory().add_model(root, label).files
                results, snapshots = done, stored
            else:
                thinned = retention.after_removal(Keep(keep))
                models[label] = thinned.model
                files = snapshot_files_at(root, label, thinned.results_only)
                results, snapshots = np.zeros_like(done), stored & thinned.discarded
            if files or results.any() or models[label] != model:
                all_files += files
                losses.append(
                    Loss(
                        label,
                        results=int(results.sum()),
                        snapshots=int(snapshots.sum()),
                        files=len(files),
                        disk_bytes=_disk_bytes(files),
                        final=not model.rebuildable or model.kind == "imported",
                    )
                )
        after = _without_idle_variables(before.with_models(models))
        return cls(root, keep, broken_runs, before, after, losses, all_files, rewinds)

    def carry_out(self) -> None:
        """Delete what was planned, even if the disk is too full to record that first.

        In that case some of the planned files are deleted ahead of the manifest. If the process is
        killed just then, they look lost until the same removal is carried out again.
        """
        device = self.root.stat().st_dev
        spare_files = (path for path in self.files if _is_on_device(path, device))
        for attempt in itertools.count():
            try:
                self._commit()
                return
            except OSError as error:
                if error.errno not in DISK_FULL_ERRNOS:
                    raise
                if not (batch := list(itertools.islice(spare_files, 4**attempt))):
                    raise CidflowError(
                        f"the disk that holds {self.root} is too full even to record the removal; "
                        "free a little space elsewhere on it, and give the same command again"
                    ) from None
                Inventory(batch).delete()

    def _commit(self) -> None:
        if not (labels := [loss.label for loss in self.losses]):
            return
        with contextlib.closing(StoreWriter(self.root, Request(self.before.control))) as store:
            now = Removal.plan(self.root, labels, self.keep, broken_runs=self.broken_runs)
            agreed = {loss.label: loss for loss in self.losses}
            for loss in now.losses:
                old = agreed[loss.label]
                if loss.results > old.results or loss.snapshots > old.snapshots:
                    raise InputError(f"{self.root} has grown meanwhile; nothing was deleted")
            for rewind in now.rewinds:
                rewind.carry_out(store.results)
            store.shrink(now.after)
            for name in self.before.variables.keys() - now.after.variables.keys():
                Inventory().add_array(self.root / "results" / name).delete()
            if self.keep is None and not self.broken_runs:
                self._forget_status(labels)
                if store.results.is_complete():  # What was unfinished has gone.
                    status_files.STOP.write(self.root, None)

    def _forget_status(self, labels: list[str]) -> None:
        failures = status_files.FAILURES.read(self.root)
        status_files.FAILURES.write(self.root, [f for f in failures if f.model not in labels])
        outcomes, spent = status_files.OUTCOMES.read(self.root), status_files.SPENT.read(self.root)
        status_files.OUTCOMES.write(self.root, [o for o in outcomes if o["model"] not in labels])
        status_files.SPENT.write(self.root, [row for row in spent if row[0] not in labels])


def _without_idle_variables(manifest: Manifest) -> Manifest:
    used = {*CID_VARIABLES}.union(*(model.observables for model in manifest.models.values()))
    variables = {
        name: attrs
        for name, attrs in manifest.variables.items()
        if name in used or manifest.is_optional(name)
    }
    return dataclasses.replace(manifest, variables=variables)


def _is_on_device(path: Path, device: int) -> bool:
    try:
        return path.lstat().st_dev == device
    except FileNotFoundError:
        return False


def _disk_bytes(files: Iterable[Path]) -> int:
    total = 0
    for path in files:
        with contextlib.suppress(FileNotFoundError):
            total += 512 * path.lstat().st_blocks
    return total
