"""Removing models from a store, thinning their snapshots, or rewinding their broken runs.

The manifest changes first, and the files are deleted afterwards. So a kill leaves a store that
reads as it did before or as it will after, and the same command, or any driver, deletes the rest.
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
from cidflow.core.typing import Array
from cidflow.store import status_files
from cidflow.store.cleanup import check_links
from cidflow.store.extension import Request
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.manifest import CID_VARIABLES, Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL, StoredModel
from cidflow.store.maintenance.rewind import Rewind
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Keep, Retention
from cidflow.store.snapshots import snapshot_files_at
from cidflow.store.writer import StoreWriter

_STAT_BLOCK_BYTES = 512
"""The unit of ``st_blocks``."""

_BATCH_GROWTH = 4
"""On a full disk, each attempt deletes this many times as many files as the one before."""


@dataclass(frozen=True)
class Loss:
    """The amounts that a removal takes from one model."""

    label: str
    results: int
    """The number of points that lose their results."""
    snapshots: int
    files: int
    disk_bytes: int
    final: bool
    """Whether no sweep could make the same data again."""


@dataclass(frozen=True)
class _ModelRemoval:
    """The planned effect of a removal on one model. The masks are over the model's own axes."""

    entry: StoredModel
    """The model's entry in the manifest afterwards."""
    files: list[Path]
    deleted_results: Array
    deleted_snapshots: Array
    rewind: Rewind | None = None


@dataclass(frozen=True)
class Removal:
    """A planned deletion: of whole models, of snapshots, or of the ends of broken runs."""

    root: Path
    keep: Keep | None
    """If this is set, the models and their results stay, and only snapshots are deleted."""
    broken_runs: bool
    """Whether to delete only what keeps the runs of programs from going on."""
    before: Manifest
    after: Manifest
    losses: list[Loss]
    """One entry for each model that is affected."""
    files: list[Path]
    """All the files of snapshots, checkpoints and segments that are to be deleted."""
    rewinds: list[Rewind]

    @classmethod
    def plan(
        cls, root: Path, labels: Sequence[str], keep: str | None, *, broken_runs: bool = False
    ) -> "Removal":
        """Plan the removal from these models, or from all if none is named. Nothing is changed."""
        choice = Keep.parse(keep)
        before = Manifest.read(root)
        table = ResultsTable(root, before)
        entries = {}
        losses = []
        files = []
        rewinds = []
        for label in dict.fromkeys(labels or before.without_removed_models().models):
            if label not in before.models:
                message = unknown_name_message(
                    "model", label, before.without_removed_models().models
                )
                raise InputError(f"{root}: {message}")
            retention = Retention.of(before, label, table.done)
            model = retention.model
            if broken_runs:
                if model.rebuildable:
                    continue
                removal = _plan_rewinding(root, label, retention)
            elif choice is None:
                removal = _plan_dropping(root, label, retention)
            else:
                removal = _plan_thinning(root, label, retention, choice)
            entries[label] = removal.entry
            if removal.rewind is not None:
                rewinds.append(removal.rewind)
            if removal.files or removal.deleted_results.any() or removal.entry != model:
                files += removal.files
                losses.append(_count_loss(label, model, removal))
        return cls(
            root=root,
            keep=choice,
            broken_runs=broken_runs,
            before=before,
            after=_without_unused_observables(before.with_models(entries)),
            losses=losses,
            files=files,
            rewinds=rewinds,
        )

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
                batch = list(itertools.islice(spare_files, _BATCH_GROWTH**attempt))
                if not batch:
                    raise CidflowError(
                        f"the disk that holds {self.root} is too full even to record the removal; "
                        "free a little space elsewhere on it, and give the same command again"
                    ) from None
                Inventory(files=batch).delete()

    def _commit(self) -> None:
        """Take the lease, plan again, and delete, unless that would delete more than was agreed."""
        agreed_losses = {loss.label: loss for loss in self.losses}
        labels = list(agreed_losses)
        if not labels:
            return
        with contextlib.closing(StoreWriter(self.root, Request(self.before.control))) as store:
            current = Removal.plan(self.root, labels, self.keep, broken_runs=self.broken_runs)
            for loss in current.losses:
                agreed = agreed_losses[loss.label]
                if loss.results > agreed.results or loss.snapshots > agreed.snapshots:
                    raise InputError(f"{self.root} has grown meanwhile; nothing was deleted")
            for rewind in current.rewinds:
                rewind.carry_out(store.results)
            store.shrink(current.after)
            for name in self.before.variables.keys() - current.after.variables.keys():
                Inventory().add_array(self.root / "results" / name).delete()
            if self.keep is None and not self.broken_runs:
                _remove_from_status_files(self.root, labels)
                if store.results.is_complete():  # Only the removed models were unfinished.
                    status_files.STOP.write(self.root, None)


def _plan_dropping(root: Path, label: str, retention: Retention) -> _ModelRemoval:
    """Plan to delete a whole model."""
    return _ModelRemoval(
        entry=REMOVED_MODEL,
        files=Inventory().add_model(root, label).files,
        deleted_results=retention.done,
        deleted_snapshots=retention.kept,
    )


def _plan_thinning(root: Path, label: str, retention: Retention, keep: Keep) -> _ModelRemoval:
    """Plan to delete the snapshots that `keep` does not keep, and any left by an earlier try."""
    thinned = retention.after_removal(keep)
    return _ModelRemoval(
        entry=thinned.model,
        files=snapshot_files_at(root, label, thinned.results_only),
        deleted_results=np.zeros_like(retention.done),
        deleted_snapshots=retention.kept & thinned.discarded,
    )


def _plan_rewinding(root: Path, label: str, retention: Retention) -> _ModelRemoval:
    """Plan to take each broken run of a program back to its last complete segment."""
    check_links(root, [label])
    rewind = Rewind.plan(root, label, retention.model, retention.done, drop_results=True)
    return _ModelRemoval(
        entry=retention.model,
        files=rewind.files,
        deleted_results=retention.done & rewind.points,
        deleted_snapshots=retention.kept & rewind.points,
        rewind=rewind,
    )


def _count_loss(label: str, model: StoredModel, removal: _ModelRemoval) -> Loss:
    return Loss(
        label=label,
        results=int(removal.deleted_results.sum()),
        snapshots=int(removal.deleted_snapshots.sum()),
        files=len(removal.files),
        disk_bytes=_disk_bytes(removal.files),
        final=not model.rebuildable or model.kind == "imported",
    )


def _remove_from_status_files(root: Path, labels: list[str]) -> None:
    """Delete the failures, the outcomes and the spending of models that have been removed."""
    failures = status_files.FAILURES.read(root)
    status_files.FAILURES.write(root, [item for item in failures if item.model not in labels])
    outcomes = status_files.OUTCOMES.read(root)
    status_files.OUTCOMES.write(root, [item for item in outcomes if item["model"] not in labels])
    spent = status_files.SPENT.read(root)
    status_files.SPENT.write(root, [row for row in spent if row[0] not in labels])


def _without_unused_observables(manifest: Manifest) -> Manifest:
    """Return the manifest without the variables that were observables only of removed models."""
    used = set(CID_VARIABLES)
    for model in manifest.models.values():
        used.update(model.observables)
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
    """Return the space that the files take up on disk."""
    total = 0
    for path in files:
        with contextlib.suppress(FileNotFoundError):
            total += _STAT_BLOCK_BYTES * path.lstat().st_blocks
    return total
