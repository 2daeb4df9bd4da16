"""The folder of a cluster that spans machines: its keys and its logs."""

import contextlib
import secrets
import shutil
import time
from contextlib import ExitStack
from pathlib import Path

from cidflow.clusters.batch import Unanswered
from cidflow.clusters.security import remove_keys
from cidflow.clusters.slurm import Slurm, has_jobs
from cidflow.core.filesystem import home_folder, private_folder
from cidflow.core.lease import Lease, live_lease

_KEEP_SECONDS = 7 * 86400
_SETTLE_SECONDS = 2


def new_name() -> Path:
    """A folder that does not exist yet. Its name is also that of the cluster's jobs."""
    return home_folder("clusters", f"cidflow-{secrets.token_hex(4)}")


def open_folder(stack: ExitStack) -> Path:
    """Create a cluster's folder. When `stack` closes, the keys go, and the logs stay for a week."""
    _clear_abandoned()
    folder = private_folder("clusters", new_name().name)
    stack.callback(Lease(folder, "in use").release)
    stack.callback(remove_keys, folder)
    return folder


def _clear_abandoned() -> None:
    """Cancel the jobs that a killed driver left in the queue."""
    for folder in private_folder("clusters").glob("cidflow-*"):
        try:
            age = time.time() - folder.stat().st_mtime
        except FileNotFoundError:
            continue
        if live_lease(folder) or (age < _SETTLE_SECONDS and not has_jobs(folder)):
            continue
        with contextlib.suppress(Unanswered):
            system = Slurm(folder)
            system.cancel(system.leftovers())
        remove_keys(folder)
        if age > _KEEP_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
