"""The folder of a cluster that spans machines: its keys, its logs and the ids of its jobs."""

import secrets
import shutil
import time
from contextlib import ExitStack
from pathlib import Path

from cidflow.engine.clusters import slurm
from cidflow.engine.clusters.security import remove_keys
from cidflow.engine.home import home_folder, private_folder
from cidflow.store.files import read_note, write_note
from cidflow.store.lease import Lease, live_lease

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


def record_jobs(folder: Path, ids: list[str]) -> None:
    write_note(folder / "jobs.json", ids)


def _clear_abandoned() -> None:
    """Cancel the jobs that a killed driver left in the queue."""
    for folder in private_folder("clusters").glob("cidflow-*"):
        try:
            age = time.time() - folder.stat().st_mtime
        except FileNotFoundError:
            continue
        ids = read_note(folder / "jobs.json")
        if live_lease(folder) or (age < _SETTLE_SECONDS and not ids):
            continue
        if ids and (states := slurm.job_states()) is not None:
            # Ids are reused, so the name must match too.
            slurm.cancel([i for i in ids if i in states and states[i].name == folder.name])
            (folder / "jobs.json").unlink(missing_ok=True)
        remove_keys(folder)
        if age > _KEEP_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
