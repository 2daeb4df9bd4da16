"""A store as its one driver holds it: created or extended for a sweep, and leased."""

import contextlib
import dataclasses
import functools
import itertools
import math
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from cidflow.core import lease
from cidflow.core.axes import Axes, Control, TimesByRun
from cidflow.core.errors import CidflowError, InputError, StoreUnreachableError
from cidflow.core.filesystem import PARTIAL_SUFFIX, list_folder, path_exists
from cidflow.store import cleanup, status_files
from cidflow.store.extension import Extension, Request, extend
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.layout import driver_folder, laying_out, source_folder
from cidflow.store.format.manifest import Manifest, NotAStoreError
from cidflow.store.format.model_entry import REMOVED_MODEL, SnapshotSchema, StoredModel
from cidflow.store.format.points import (
    blocks_to_mask,
    mask_to_blocks,
    table_index,
)
from cidflow.store.locking import take_lease
from cidflow.store.maintenance.copy_repair import repair_copy
from cidflow.store.results import ResultsTable, read_variable
from cidflow.store.retention import Retention
from cidflow.store.segments import has_legs_beyond_the_first
from cidflow.store.snapshots import snapshot_files_at

_COPY_SECONDS = 3600.0  # A copy that was under way when something was replaced is over by then.


class LeaseLostError(CidflowError):
    """The driver's lease is no longer in its store."""

    def __init__(self, root: Path) -> None:
        super().__init__(f"{root} was deleted or moved, or taken over by another driver")


def read_manifest_or_empty(root: Path, control: Control) -> Manifest:
    """The store's manifest, or a blank one where a store may be created. Nothing is written."""
    if _is_vacant(root):
        return Manifest(control)
    try:
        return Manifest.read(root)
    except NotAStoreError as error:
        raise InputError(f"{error}; give a new path or an empty folder") from None


def plan_extension(root: Path, request: Request) -> Extension:
    """What granting the request would do, if it can be granted. Nothing is written."""
    before = read_manifest_or_empty(root, request.control)
    cleanup.check_links(root, request.models)
    try:
        extension = extend(before, request, functools.partial(_is_blank, root, before))
        if not request.models:
            _check_measurable(root, before, extension.dropped_variables)
    except InputError as error:
        raise InputError(f"{root}: {error}") from None
    return extension


def _check_measurable(root: Path, manifest: Manifest, names: tuple[str, ...]) -> None:
    """With no model to run, values that are dropped can come back only from snapshots."""
    for name, (label, model) in itertools.product(names, manifest.models.items()):
        retention = Retention(model)
        if retention.has_discarded:
            values = read_variable(root, name, manifest.shape)[0][table_index(manifest, label)]
            if np.isfinite(values[retention.discarded]).any():
                raise InputError(
                    f'"{name}" has values of snapshots of "{label}" that were let go, and they '
                    "could not be measured again; give the measurement a new name"
                )


def preview_results(root: Path, extension: Extension) -> ResultsTable:
    """The results as they would stand once the extension is made, to look at."""
    table = ResultsTable(root, extension.before).grown(extension.after)
    for label in extension.dropped_models:
        table.done[list(extension.after.models).index(label)] = False
    for name in extension.dropped_variables:
        table.values[name][...] = math.nan
    return table


def _is_blank(root: Path, manifest: Manifest, what: str, label: str) -> bool:
    """Whether a model or a variable has got nowhere, as when all its runs failed at their start."""
    if what == "variable":
        return not any(root.glob(f"results/{label}/c.*"))
    done, damaged = read_variable(root, "done", manifest.shape)
    return not (
        damaged
        or done[list(manifest.models).index(label)].any()
        or any(root.glob(f"snapshots/{label}/grid/c.*"))
        or Inventory().add_checkpoints(root / "checkpoints" / label).files
        or has_legs_beyond_the_first(source_folder(root, label))
    )


def _is_vacant(root: Path) -> bool:
    """Absent, empty, or left so by a driver that was killed before it wrote the manifest."""
    try:
        names = [name for name in list_folder(root) if not name.endswith(PARTIAL_SUFFIX)]
        if names == [driver_folder(root).name]:
            inside = list_folder(driver_folder(root))
            return all(
                name.startswith(lease.PREFIX) or name.endswith(PARTIAL_SUFFIX) for name in inside
            )
    except NotADirectoryError:
        return False
    except PermissionError as error:
        raise StoreUnreachableError(f"{root}: {error.strerror}") from None
    return not names


def _outline(manifest: Manifest) -> Manifest:
    """Without what the manifest alone records, and no other file shows."""
    models = {label: model.without_point_lists() for label, model in manifest.models.items()}
    return dataclasses.replace(manifest, models=models)


class StoreWriter:
    """Holds the lease from construction until `close`."""

    def __init__(self, root: Path, request: Request) -> None:
        plan_extension(root, request)  # Refuse now, while not a byte has changed.
        self.root = root
        self._laid_out: Manifest | None = None
        self.lease = take_lease(root)
        try:
            extension = plan_extension(root, request)
            self._written, self.manifest = extension.before, extension.after
            if not self._written.models:
                self._written.write(root)  # From here on, the folder is known as a store.
            self.remarks = repair_copy(root, self._written, request)
            self._finish_removals(self._written)
            # Before the manifest changes, so that no kill leaves old values under new rules.
            dropped = extension.dropped_models, extension.dropped_variables
            status_files.record_replaced(root, *dropped)
            self._replaced_at = time.monotonic() if any(dropped) else math.inf
            cleanup.drop(root, self._written, *dropped)
            self._lay_out()
            self.results = ResultsTable(root, self.manifest)
            self.flush()
        except BaseException:
            self.lease.release()
            raise

    def revise(
        self, changes: dict[str, tuple[SnapshotSchema | None, TimesByRun, TimesByRun]]
    ) -> None:
        """Give each label a form if it lacks one, and the points to add and to withdraw."""
        models = {}
        for label, (form, added, withdrawn) in changes.items():
            self.results.clear_points(label, withdrawn)
            model = self.manifest.models[label].with_runs(added, withdrawn)
            models[label] = model.with_form(form) if form and not model.form else model
        self._grow(models)

    def request(self, label: str, due: Sequence[Axes], skipped: Sequence[Axes], own: Axes) -> None:
        """Add a round's points. Of those that are `due` or its `own`, only `skipped` stay so."""
        model = functools.reduce(
            StoredModel.with_request, (*due, *skipped), self.manifest.models[label]
        )
        if model.skipped or skipped:
            axes = model.axes
            points = blocks_to_mask(axes, model.skipped) & ~blocks_to_mask(axes, (*due, own))
            model = dataclasses.replace(
                model, skipped=mask_to_blocks(axes, points | blocks_to_mask(axes, skipped))
            )
        if model.axes != self.manifest.models[label].axes:
            self._grow({label: model})
        elif model != self.manifest.models[label]:
            self.update(label, model)

    def _grow(self, models: dict[str, StoredModel]) -> None:
        self.flush()
        revised = self.manifest.with_models(models)
        if revised != self.manifest:
            self.manifest, self.results = revised, self.results.grown(revised)
            self._lay_out()

    def learn(self, label: str, form: SnapshotSchema | None = None, particles: int = 0) -> None:
        """Note what a task found out about a model's snapshots. The next `flush` commits it."""
        model: StoredModel = self.manifest.models[label]
        if form and not model.form:
            model = model.with_form(form)
        if not model.is_format_1 and particles > model.particles:
            model = dataclasses.replace(model, particles=particles)
        self.update(label, model)

    def update(self, label: str, model: StoredModel) -> None:
        """Give a model another entry with the same axes. The next `flush` commits it."""
        if model is not self.manifest.models[label]:
            self.manifest = self.manifest.with_models({label: model})

    def shrink(self, manifest: Manifest) -> None:
        """Commit a manifest that has removed models or let snapshots go, and delete their files."""
        self.manifest = manifest
        self.flush()
        self._finish_removals(manifest)
        self.results = ResultsTable(self.root, manifest)
        self.tidy()

    def retention(self, label: str) -> Retention:
        """Return the present state of a model's snapshots."""
        return Retention.of(self.manifest, label, self.results.done)

    def tidy(self) -> None:
        """Delete the snapshots that were let go."""
        self.flush()
        for label in self.manifest.models:
            for path in snapshot_files_at(self.root, label, self.retention(label).results_only):
                path.unlink(missing_ok=True)

    def flush(self) -> None:
        if not path_exists(self.lease.path):
            raise LeaseLostError(self.root)
        if self.manifest is not self._written:
            self._lay_out()
        self.results.flush()
        if time.monotonic() - self._replaced_at > _COPY_SECONDS:
            self._forget_replaced()

    def close(self) -> None:
        try:
            if self.lease.held:
                self.flush()
        finally:
            self.release()

    def release(self) -> None:
        with contextlib.suppress(OSError):
            if self._replaced_at < math.inf and self.lease.held:
                self._forget_replaced()
        self.lease.release()

    def _forget_replaced(self) -> None:
        status_files.record_replaced(self.root, (), ())
        self._replaced_at = math.inf

    def _lay_out(self) -> None:
        manifest = self.manifest
        cleanup.make_room(self.root, self._written, manifest)
        same = self._laid_out == (outline := _outline(manifest))
        with contextlib.nullcontext() if same else laying_out(self.root, manifest, self._written):
            if manifest != self._written:
                manifest.write(self.root)
        self._written, self._laid_out = manifest, outline

    def _finish_removals(self, manifest: Manifest) -> None:
        """Delete whatever an interrupted removal has left."""
        labels = [label for label, model in manifest.models.items() if model == REMOVED_MODEL]
        cleanup.drop(self.root, manifest, labels, ())
