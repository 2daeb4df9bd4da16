"""A store as its one driver holds it: created or extended for a sweep, and leased."""

import dataclasses
import functools
import shutil
from pathlib import Path

from cidflow.core import lease
from cidflow.core.axes import Control, Runs
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.files import PARTIAL, names_in
from cidflow.store.entries import Form, StoredModel
from cidflow.store.extension import Extension, Request, extend
from cidflow.store.layout import driver_folder, laying_out, model_folders, source_folder
from cidflow.store.legs import has_legs_beyond_the_first
from cidflow.store.manifest import Manifest
from cidflow.store.results import ResultsTable, read_variable


def read_or_blank(root: Path, control: Control) -> Manifest:
    """The store's manifest, or a blank one where a store may be created. Nothing is written."""
    if _is_vacant(root):
        return Manifest(control)
    try:
        return Manifest.read(root)
    except InputError as error:
        if "not a cidflow store" in str(error):
            raise InputError(f"{error}; give a new path or an empty folder") from None
        raise


def extension_for(root: Path, request: Request) -> Extension:
    """What granting the request would do, if it can be granted. Nothing is written."""
    before = read_or_blank(root, request.control)
    try:
        return extend(before, request, functools.partial(_is_blank, root, before))
    except InputError as error:
        raise InputError(f"{root}: {error}") from None


def _is_blank(root: Path, manifest: Manifest, what: str, label: str) -> bool:
    """Whether a model or a variable has got nowhere, as when all its runs failed at their start."""
    if what == "variable":
        return not any(root.glob(f"results/{label}/c.*"))
    done, damaged = read_variable(root, "done", manifest.shape)
    return not (
        damaged
        or done[list(manifest.models).index(label)].any()
        or any(root.glob(f"snapshots/{label}/grid/c.*"))
        or any(root.glob(f"checkpoints/{label}/*/*.npz"))
        or has_legs_beyond_the_first(source_folder(root, label))
    )


def _is_vacant(root: Path) -> bool:
    """Absent, empty, or left so by a driver that was killed before it wrote the manifest."""
    try:
        names = [name for name in names_in(root) if not name.endswith(PARTIAL)]
        if names == [driver_folder(root).name]:
            inside = names_in(driver_folder(root))
            return all(name.startswith(lease.PREFIX) or name.endswith(PARTIAL) for name in inside)
    except NotADirectoryError:
        return False
    except PermissionError as error:
        raise InputError(f"{root}: {error.strerror}") from None
    return not names


def take_lease(root: Path) -> lease.Lease:
    try:
        return lease.Lease(driver_folder(root), f"{root} is in use: another driver is running")
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        raise InputError(f"cannot write to {root}: {error.strerror}") from None


class StoreWriter:
    """Holds the lease from construction until `close`."""

    def __init__(self, root: Path, request: Request) -> None:
        extension_for(root, request)  # Refuse now, while not a byte has changed.
        self.root = root
        self.lease = take_lease(root)
        try:
            extension = extension_for(root, request)
            self._written, self.manifest = extension.before, extension.after
            if not self._written.models:
                self._written.write(root)  # From here on, the folder is known as a store.
            self._drop(extension)
            self._lay_out()
            self.results = ResultsTable(root, self.manifest)
            self.flush()
        except BaseException:
            self.lease.release()
            raise

    def revise(self, changes: dict[str, tuple[Form | None, Runs, Runs]]) -> None:
        """Give each label a form if it lacks one, and the points to add and to withdraw."""
        models = {}
        for label, (form, added, withdrawn) in changes.items():
            self.results.clear_points(label, withdrawn)
            model = self.manifest.models[label].with_runs(added, withdrawn)
            models[label] = model.with_form(form) if form and not model.form else model
        self.flush()
        revised = self.manifest.with_models(models)
        if revised != self.manifest:
            self.manifest = revised
            self._lay_out()
            self.results = ResultsTable(self.root, self.manifest)

    def learn(self, label: str, form: Form | None = None, particles: int = 0) -> None:
        """Note what a task found out about a model's snapshots. The next `flush` commits it."""
        model: StoredModel = self.manifest.models[label]
        if form and not model.form:
            model = model.with_form(form)
        if model.particles is not None and particles > model.particles:
            model = dataclasses.replace(model, particles=particles)
        if model is not self.manifest.models[label]:
            self.manifest = self.manifest.with_models({label: model})

    def flush(self) -> None:
        if not self.lease.path.exists():  # An error of the file system is raised as such.
            raise CidflowError(f"{self.root} was deleted, or taken over by another driver")
        if self.manifest is not self._written:
            self._lay_out()
        self.results.flush()

    def close(self) -> None:
        try:
            if self.lease.held:
                self.flush()
        finally:
            self.lease.release()

    def _lay_out(self) -> None:
        manifest = self.manifest
        with laying_out(self.root, manifest, self._written):
            if manifest != self._written:
                manifest.write(self.root)
        self._written = manifest

    def _drop(self, extension: Extension) -> None:
        """Before the manifest changes, so that no kill leaves old values under new rules."""
        if not (extension.dropped_models or extension.dropped_variables):
            return
        table = ResultsTable(self.root, extension.before)
        for label in extension.dropped_models:
            table.clear_model(label)
        for name in extension.dropped_variables:
            table.clear_variable(name)
        table.flush()
        for label in extension.dropped_models:
            for folder in model_folders(self.root, label):
                if folder.exists():
                    shutil.rmtree(folder)
