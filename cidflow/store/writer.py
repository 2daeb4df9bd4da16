"""A store as its one driver holds it: created or extended for a sweep, and leased."""

from collections.abc import Mapping
from pathlib import Path

from cidflow.core import lease
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.files import PARTIAL, names_in
from cidflow.store.layout import driver_folder, laying_out
from cidflow.store.manifest import Manifest, StoredModel
from cidflow.store.results import ResultsTable
from cidflow.sweep.plan import Plan


def read_or_blank(root: Path, plan: Plan) -> Manifest:
    """The store's manifest, or a blank one where a store may be created. Nothing is written."""
    if _is_vacant(root):
        return Manifest(plan.control)
    try:
        return Manifest.read(root)
    except InputError as error:
        if "not a cidflow store" in str(error):
            raise InputError(f"{error}; give a new path or an empty folder") from None
        raise


def manifest_for(
    root: Path, plan: Plan, imported: Mapping[str, StoredModel] | None = None
) -> tuple[Manifest, Manifest]:
    """The manifest before and after `plan` is added, if it can be. Nothing is written."""
    before = read_or_blank(root, plan)
    try:
        return before, before.extended(plan, imported or {})
    except InputError as error:
        raise InputError(f"{root}: {error}") from None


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

    def __init__(
        self, root: Path, plan: Plan, imported: Mapping[str, StoredModel] | None = None
    ) -> None:
        manifest_for(root, plan, imported)  # Refuse now, while not a byte has changed.
        self.root = root
        self.lease = take_lease(root)
        try:
            before, self.manifest = manifest_for(root, plan, imported)
            if not before.models:
                before.write(root)  # From here on, the folder is known as a store.
            with laying_out(root, self.manifest):
                if self.manifest != before:
                    self.manifest.write(root)
            self.results = ResultsTable(root, self.manifest)
            for part in plan.parts:  # Only these could be made again.
                self.results.forget_missing_snapshots(part.label, part.axes)
            self.flush()
        except BaseException:
            self.lease.release()
            raise

    def flush(self) -> None:
        if not self.lease.path.exists():  # An error of the file system is raised as such.
            raise CidflowError(f"{self.root} was deleted, or taken over by another driver")
        self.results.flush()

    def close(self) -> None:
        try:
            if self.lease.held:
                self.results.flush()
        finally:
            self.lease.release()
