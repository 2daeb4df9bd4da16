"""The driver's access to a store: creating or extending it, and holding its lease.

`plan_extension` and `preview_results` show what a sweep would do to a store without changing it.
`StoreWriter` then does it.
"""

import contextlib
import dataclasses
import functools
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
from cidflow.store.format.layout import driver_folder, source_folder
from cidflow.store.format.manifest import Manifest, NotAStoreError
from cidflow.store.format.model_entry import REMOVED_MODEL, SnapshotSchema, StoredModel
from cidflow.store.format.points import blocks_to_mask, mask_to_blocks, table_index
from cidflow.store.format.zarr_metadata import updating_metadata
from cidflow.store.locking import take_lease
from cidflow.store.maintenance.copy_repair import repair_copy
from cidflow.store.results import ResultsTable, read_variable
from cidflow.store.retention import Retention
from cidflow.store.segments import has_segments_beyond_the_first
from cidflow.store.snapshots import snapshot_files_at

_MAX_COPY_SECONDS = 3600.0
"""The longest that copying a store is assumed to take.

A replacement stays on record for this long, so that a copy which spans it can be recognised.
"""


class LeaseLostError(CidflowError):
    """The driver's lease is no longer in its store."""

    def __init__(self, root: Path) -> None:
        super().__init__(f"{root} was deleted or moved, or taken over by another driver")


class StoreWriter:
    """A store that is open for writing. It holds the lease from construction until `close`.

    Construction creates or extends the store for the `request`, deletes what the request
    replaces, repairs the store if it is a copy, and finishes any interrupted removal.

    Attributes
    ----------
    root
        The store's folder.
    manifest
        The current manifest. It may be ahead of the one on disk until the next `flush`.
    results
        The table of results, which `flush` writes too.
    lease
        The lease that keeps other drivers out.
    warnings
        Warnings for the user from the repair of a copy.
    """

    def __init__(self, root: Path, request: Request) -> None:
        plan_extension(root, request)  # Raise for a conflict now, before any byte has changed.
        self.root = root
        self._metadata_manifest: Manifest | None = None
        """The manifest, without its lists of points, for which the Zarr metadata was written."""
        self._replaced_at: float | None = None
        """The time of a replacement that is still on record, by `time.monotonic`."""
        self.lease = take_lease(root)
        try:
            extension = plan_extension(root, request)  # The store may have changed in between.
            self._committed = extension.before
            self.manifest = extension.after
            if not self._committed.models:
                self._committed.write(root)  # From here on, the folder is recognised as a store.
            self.warnings = repair_copy(root, self._committed, request)
            self._delete_removed_models()
            # Before the manifest changes, so that no kill leaves old values under new code.
            self._delete_replaced(extension)
            self._commit_manifest()
            self.results = ResultsTable(root, self.manifest)
            self.flush()
        except BaseException:
            self.lease.release()
            raise

    def retention(self, label: str) -> Retention:
        """Return the present state of a model's snapshots."""
        return Retention.of(self.manifest, label, self.results.done)

    def update(self, label: str, model: StoredModel) -> None:
        """Replace a model's entry by one with the same axes. The next `flush` commits it."""
        if model is not self.manifest.models[label]:
            self.manifest = self.manifest.with_models({label: model})

    def learn(self, label: str, schema: SnapshotSchema | None = None, particles: int = 0) -> None:
        """Record the schema and the number of particles that a task has seen in a snapshot.

        The first schema and the largest number are kept. The next `flush` commits them.
        """
        model = self.manifest.models[label]
        if schema and not model.schema:
            model = model.with_schema(schema)
        if not model.is_format_1 and particles > model.particles:
            model = dataclasses.replace(model, particles=particles)
        self.update(label, model)

    def revise(
        self, changes: dict[str, tuple[SnapshotSchema | None, TimesByRun, TimesByRun]]
    ) -> None:
        """Commit the points that discovery has found for models that are read from files.

        For each label, `changes` holds a schema, the points to add, and the points to withdraw.
        The schema is used only if the model has none. Withdrawn points lose their results.
        """
        models = {}
        for label, (schema, added, withdrawn) in changes.items():
            self.results.clear_points(label, withdrawn)
            model = self.manifest.models[label].with_runs(added, withdrawn)
            if schema and not model.schema:
                model = model.with_schema(schema)
            models[label] = model
        self._grow(models)

    def request(self, label: str, due: Sequence[Axes], skipped: Sequence[Axes], own: Axes) -> None:
        """Register the points of one round of a steered sweep, growing the store if necessary.

        The blocks `due` are to be computed, and `skipped` are not, because their runs have
        stopped. `own` is the block that the sweep itself specifies. The skipped flag is cleared
        on `due` and `own`, and then set on `skipped`.
        """
        old = self.manifest.models[label]
        model = old
        for block in (*due, *skipped):
            model = model.with_request(block)
        if model.skipped or skipped:
            points = blocks_to_mask(model.axes, model.skipped)
            points &= ~blocks_to_mask(model.axes, (*due, own))
            points |= blocks_to_mask(model.axes, skipped)
            model = dataclasses.replace(model, skipped=mask_to_blocks(model.axes, points))
        if model.axes != old.axes:
            self._grow({label: model})
        elif model != old:
            self.update(label, model)

    def shrink(self, manifest: Manifest) -> None:
        """Commit a manifest that removes models or discards snapshots, then delete their files."""
        self.manifest = manifest
        self.flush()
        self._delete_removed_models()
        self.results = ResultsTable(self.root, manifest)
        self.delete_discarded_snapshots()

    def delete_discarded_snapshots(self) -> None:
        """Flush, and then delete the files of the discarded snapshots that have been measured."""
        self.flush()
        for label, model in self.manifest.models.items():
            if Retention(model).has_discarded:
                for path in snapshot_files_at(self.root, label, self.retention(label).results_only):
                    path.unlink(missing_ok=True)

    def flush(self) -> None:
        """Write the manifest and then the results. Raise LeaseLostError if the lease has gone."""
        if not path_exists(self.lease.path):
            raise LeaseLostError(self.root)
        if self.manifest is not self._committed:
            self._commit_manifest()
        self.results.flush()
        replaced_at = self._replaced_at
        if replaced_at is not None and time.monotonic() - replaced_at > _MAX_COPY_SECONDS:
            self._forget_replacement()

    def close(self) -> None:
        """Flush if the lease is still held, and release it in any case."""
        try:
            if self.lease.held:
                self.flush()
        finally:
            self.release()

    def release(self) -> None:
        """Release the lease without flushing."""
        with contextlib.suppress(OSError):
            if self._replaced_at is not None and self.lease.held:
                self._forget_replacement()
        self.lease.release()

    def _grow(self, models: dict[str, StoredModel]) -> None:
        """Commit entries whose axes may have grown, and enlarge the table of results to fit."""
        self.flush()
        manifest = self.manifest.with_models(models)
        if manifest != self.manifest:
            # One statement, so that Ctrl-C during the copy cannot leave the two out of step.
            self.manifest, self.results = manifest, self.results.grown(manifest)
            self._commit_manifest()

    def _commit_manifest(self) -> None:
        """Write the current manifest, after emptying what it adds and updating the metadata."""
        manifest = self.manifest
        cleanup.clear_added_space(self.root, self._committed, manifest)
        metadata_manifest = _without_point_lists(manifest)
        with contextlib.ExitStack() as stack:
            if metadata_manifest != self._metadata_manifest:
                stack.enter_context(updating_metadata(self.root, manifest, self._committed))
            if manifest != self._committed:
                manifest.write(self.root)
        self._committed = manifest
        self._metadata_manifest = metadata_manifest

    def _delete_removed_models(self) -> None:
        """Delete whatever is left of the models that the committed manifest lists as removed."""
        manifest = self._committed
        labels = [label for label, model in manifest.models.items() if model == REMOVED_MODEL]
        cleanup.delete_data(self.root, manifest, labels=labels)

    def _delete_replaced(self, extension: Extension) -> None:
        """Delete the data that an extension drops, after recording that for any copy under way."""
        labels, variables = extension.dropped_models, extension.dropped_variables
        status_files.record_replaced(self.root, labels, variables)
        if labels or variables:
            self._replaced_at = time.monotonic()
            cleanup.delete_data(self.root, extension.before, labels=labels, variables=variables)

    def _forget_replacement(self) -> None:
        status_files.record_replaced(self.root, labels=(), variables=())
        self._replaced_at = None


def read_manifest_or_empty(root: Path, control: Control) -> Manifest:
    """Return the store's manifest, or an empty one if a new store can be created at `root`."""
    if _is_vacant(root):
        return Manifest(control)
    try:
        return Manifest.read(root)
    except NotAStoreError as error:
        raise InputError(f"{error}; give a new path or an empty folder") from None


def plan_extension(root: Path, request: Request) -> Extension:
    """Return what a request would do to a store, or raise InputError. Nothing is written."""
    before = read_manifest_or_empty(root, request.control)
    cleanup.check_links(root, request.models)
    try:
        extension = extend(
            before,
            request,
            model_has_data=functools.partial(_model_has_data, root, before),
            variable_has_data=functools.partial(_variable_has_data, root),
        )
        if not request.models:
            for name in extension.dropped_variables:
                _check_can_be_remeasured(root, before, name)
    except InputError as error:
        raise InputError(f"{root}: {error}") from None
    return extension


def preview_results(root: Path, extension: Extension) -> ResultsTable:
    """Return the results as they would stand after an extension. The table must not be flushed."""
    table = ResultsTable(root, extension.before).grown(extension.after)
    for label in extension.dropped_models:
        table.done[extension.after.row_of(label)] = False
    for name in extension.dropped_variables:
        table.values[name][...] = math.nan
    return table


def _check_can_be_remeasured(root: Path, manifest: Manifest, name: str) -> None:
    """Refuse to drop a variable that has values of discarded snapshots.

    This applies to a request that runs no model, which can only measure stored snapshots.
    """
    for label, model in manifest.models.items():
        retention = Retention(model)
        if not retention.has_discarded:
            continue
        values = read_variable(root, name, manifest.shape).values[table_index(manifest, label)]
        if np.isfinite(values[retention.discarded]).any():
            raise InputError(
                f'"{name}" has values of snapshots of "{label}" that were let go, and they '
                "could not be measured again; give the measurement a new name"
            )


def _model_has_data(root: Path, manifest: Manifest, label: str) -> bool:
    """Return whether a model may have work to lose. It has none if all its runs failed at once."""
    done, damaged = read_variable(root, "done", manifest.shape)
    return bool(
        damaged
        or done[manifest.row_of(label)].any()
        or any(root.glob(f"snapshots/{label}/grid/c.*"))
        or Inventory().add_checkpoints(root / "checkpoints" / label).files
        or has_segments_beyond_the_first(source_folder(root, label))
    )


def _variable_has_data(root: Path, name: str) -> bool:
    return any(root.glob(f"results/{name}/c.*"))


def _is_vacant(root: Path) -> bool:
    """Return whether a folder is absent or empty.

    The lease of a driver that was killed before it wrote the first manifest does not count.
    """
    try:
        names = [name for name in list_folder(root) if not name.endswith(PARTIAL_SUFFIX)]
        if names != [driver_folder(root).name]:
            return not names
        return all(
            name.startswith(lease.PREFIX) or name.endswith(PARTIAL_SUFFIX)
            for name in list_folder(driver_folder(root))
        )
    except NotADirectoryError:
        return False
    except PermissionError as error:
        raise StoreUnreachableError(f"{root}: {error.strerror}") from None


def _without_point_lists(manifest: Manifest) -> Manifest:
    """Return the manifest without the lists of points, on which no Zarr metadata depends."""
    models = {label: model.without_point_lists() for label, model in manifest.models.items()}
    return dataclasses.replace(manifest, models=models)
