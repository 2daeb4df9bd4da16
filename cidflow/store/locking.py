"""Taking a store's lease, and noticing from an earlier lease that the store is a copy.

A store that was copied while its driver ran contains that driver's lease. Taking the lease removes
this evidence, so the fact is saved in `status_files.COPY_REPAIR` until `repair_copy` has acted.
"""

from pathlib import Path

from cidflow.core import lease
from cidflow.core.errors import StoreUnreachableError
from cidflow.store import status_files
from cidflow.store.format.layout import driver_folder
from cidflow.store.status_files import CopyRepairState


def take_lease(root: Path) -> lease.Lease:
    """Take the lease of a store, and mark the store for repair if it is a copy of a running one."""
    folder = driver_folder(root)
    try:
        is_copy = lease.has_copied_lease(folder)
        store_lease = lease.Lease(folder, f"{root} is in use: another driver is running")
    except (PermissionError, NotADirectoryError, FileNotFoundError) as error:
        raise StoreUnreachableError(f"cannot write to {root}: {error.strerror}") from None
    try:
        if is_copy:
            _mark_as_copy(root)
    except BaseException:
        store_lease.release()
        raise
    return store_lease


def _mark_as_copy(root: Path) -> None:
    """Record that every model needs repair, and what the original had recently replaced."""
    earlier = status_files.COPY_REPAIR.read(root) or CopyRepairState()
    replaced = status_files.REPLACED.read(root)
    state = CopyRepairState(
        repaired_labels=[],
        replaced_labels=earlier.replaced_labels + replaced.labels,
        replaced_variables=earlier.replaced_variables + replaced.variables,
    )
    status_files.COPY_REPAIR.write(root, state)


def possibly_mixed_names(root: Path) -> set[str]:
    """Return the labels and variables of which a copy may hold values from before a replacement."""
    state = status_files.COPY_REPAIR.read(root) or CopyRepairState()
    names = {*state.replaced_labels, *state.replaced_variables} - set(state.repaired_labels)
    if lease.has_copied_lease(driver_folder(root)):
        replaced = status_files.REPLACED.read(root)
        names.update(replaced.labels, replaced.variables)
    return names
