"""The shared folder of a cluster that spans machines, which holds its keys and its jobs' logs."""

import contextlib
import logging
import secrets
import shutil
import time
from contextlib import ExitStack
from pathlib import Path

from cidflow.clusters.batch import NoAnswerError
from cidflow.clusters.security import remove_keys
from cidflow.clusters.slurm import Slurm, may_have_jobs
from cidflow.core.filesystem import home_folder, private_folder
from cidflow.core.lease import Lease, live_lease

logger = logging.getLogger(__name__)

# How long the logs of a closed cluster are kept: a week.
_LOG_RETENTION_SECONDS = 7 * 86400
# A folder younger than this may belong to a cluster that has not taken its lease yet.
_NEW_FOLDER_SECONDS = 2


def new_folder_path() -> Path:
    """Return a random path for a cluster's folder. Its name also prefixes the names of the jobs."""
    return home_folder("clusters", f"cidflow-{secrets.token_hex(4)}")


def create_cluster_folder(stack: ExitStack) -> Path:
    """Create a cluster's folder, after cleaning up those of clusters that are gone.

    When `stack` closes, the keys are deleted. The logs stay for a week.
    """
    _clean_up_abandoned_folders()
    folder = private_folder("clusters", new_folder_path().name)
    stack.callback(Lease(folder, "in use").release)
    stack.callback(remove_keys, folder)
    return folder


def _clean_up_abandoned_folders() -> None:
    """Cancel the jobs and delete the keys that killed drivers left, and delete old folders."""
    for folder in private_folder("clusters").glob("cidflow-*"):
        try:
            age_seconds = time.time() - folder.stat().st_mtime
        except FileNotFoundError:
            continue
        if live_lease(folder):
            continue
        if age_seconds < _NEW_FOLDER_SECONDS and not may_have_jobs(folder):
            continue
        with contextlib.suppress(NoAnswerError):
            slurm = Slurm(folder)
            job_ids = slurm.remaining_jobs()
            for job_id in job_ids:
                logger.info("Cancelling job ID %s: its cluster %s is gone", job_id.number, folder)
            slurm.cancel(job_ids)
        remove_keys(folder)
        if age_seconds > _LOG_RETENTION_SECONDS:
            shutil.rmtree(folder, ignore_errors=True)
