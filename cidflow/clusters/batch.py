"""Submitting, querying and cancelling the jobs of any batch system that dask-jobqueue supports.

Every call blocks, and any may go unanswered. `slurm` refines `BatchSystem` for SLURM, and
`batch_client` makes the calls in the background.
"""

import asyncio
import logging
import os
import re
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.clusters.scripts import end_marker_path, log_path
from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import list_folder

logger = logging.getLogger(__name__)

# How long to wait for the submit command, and for any other command of the batch system.
SUBMIT_TIMEOUT_SECONDS = 60.0
_COMMAND_TIMEOUT_SECONDS = 30.0

_EXTERNALLY_ENDED_STATES = {"CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "REVOKED"}
_ENDED_STATES = {
    "COMPLETED",
    "FAILED",
    "TIMEOUT",
    "OUT_OF_MEMORY",
    "DEADLINE",
    *_EXTERNALLY_ENDED_STATES,
}

# What the commands of batch systems print when they cannot reach their server.
_NO_ANSWER_OUTPUT = re.compile(
    r"timed? ?out|unable to contact|cannot connect|connection (refused|reset|failure)|zero bytes"
    r"|temporarily un|try again|not responding|communication.* (error|failure)|standby mode",
    re.IGNORECASE,
)


class RefusedError(CidflowError):
    """The batch system rejected a request."""


class NoAnswerError(CidflowError):
    """The batch system did not answer a request, but may have carried it out."""


@dataclass(frozen=True)
class JobId:
    """The batch system's identifier of a job."""

    number: str
    cluster: str = ""
    """The name of the SLURM cluster, where a site has several."""


@dataclass(frozen=True)
class JobState:
    """The state of a job and the reason for it, in SLURM's terms whatever the batch system."""

    state: str
    reason: str = ""
    id: JobId | None = None
    """Set only if the batch system lists the job. Otherwise the state is inferred."""

    @property
    def has_ended(self) -> bool:
        return self.state in _ENDED_STATES

    @property
    def was_ended_externally(self) -> bool:
        """Whether the job ended through no fault of its own, as by preemption."""
        return self.state in _EXTERNALLY_ENDED_STATES

    @property
    def is_suspended(self) -> bool:
        return self.state in ("SUSPENDED", "STOPPED")


class BatchSystem:
    """A batch system whose queue we cannot list.

    The state of a job is inferred from the files that it writes to `folder`, the cluster's folder.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._cancel_command = ""

    def submit(self, job: Any) -> JobId:
        """Submit a dask-jobqueue job and return its ID, or raise RefusedError or NoAnswerError."""
        self._cancel_command = job.cancel_command
        logger.debug("Running %s for %s", job.submit_command, job.name)
        try:
            asyncio.run(asyncio.wait_for(job.start(), SUBMIT_TIMEOUT_SECONDS))
        except TimeoutError:
            raise unanswered_submission(job.submit_command, "it timed out") from None
        except (OSError, RuntimeError, ValueError) as error:
            # dask-jobqueue's error ends with the command's standard error, if the command ran.
            output = str(error).partition("stderr:\n")[2].strip() or str(error)
            raise failed_submission(job.submit_command, output) from None
        return JobId(job.job_id)

    def query(self, jobs: Mapping[str, JobId | None]) -> dict[str, JobState]:
        """Return the states of this cluster's jobs by name, or raise NoAnswerError or OSError.

        `jobs` maps each name to its ID, or to None if the submission went unanswered. Jobs that do
        not exist are left out of the result. A subclass may add others of this cluster.
        """
        files = list_folder(self._folder)  # NFS would cache a failed look-up of a single file.
        states = {}
        for name, job_id in jobs.items():
            if end_marker_path(self._folder, name).name in files:
                states[name] = JobState("COMPLETED")
            elif log_path(self._folder, name).name in files:
                states[name] = JobState("RUNNING")
            elif job_id is not None:
                states[name] = JobState("PENDING")
        return states

    def cancel(self, job_ids: list[JobId]) -> list[JobId]:
        """Cancel jobs, and return those whose cancellation is not confirmed."""
        unconfirmed = []
        for job_id in job_ids:
            try:
                run_command(*shlex.split(self._cancel_command), job_id.number)
            except NoAnswerError:
                unconfirmed.append(job_id)
            except RefusedError:  # The job has ended already.
                pass
        return unconfirmed

    def remaining_jobs(self) -> list[JobId]:
        """Return this cluster's jobs that have not ended, where the batch system can list them."""
        return []


def unanswered_submission(command: str, detail: str) -> NoAnswerError:
    """Return the error for a submit `command` that got no answer."""
    return NoAnswerError(f"{command} got no answer: {detail}")


def failed_submission(command: str, output: str) -> CidflowError:
    """Return the error for a failed submit `command`. Its `output` tells which kind it is."""
    if _NO_ANSWER_OUTPUT.search(output):
        return unanswered_submission(command, output)
    return RefusedError(f"{command} refused the job: {output}")


def run_command(*command: str, timeout: float = _COMMAND_TIMEOUT_SECONDS) -> str:
    """Run a command of the batch system, and return its standard output.

    Raises NoAnswerError if it takes over `timeout` seconds or cannot reach its server, and
    RefusedError if it fails otherwise. The error's message is what the command printed.
    """
    # The user's defaults for squeue and scancel would hide jobs.
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("SQUEUE_", "SCANCEL_"))
    }
    logger.debug("Running %s", shlex.join(map(str, command)))
    try:
        process = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=timeout,
            env=environment,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise NoAnswerError(f"it timed out after {timeout:g} s") from None
    except OSError as error:
        raise RefusedError(str(error)) from None
    output = process.stderr.strip() or process.stdout.strip()
    if process.returncode or process.stderr.strip():
        logger.debug("%s exited with status %d: %s", command[0], process.returncode, output)
    # scancel reports a job that it could not reach, and exits with 0 all the same.
    may_have_failed = process.returncode != 0 or not process.stdout.strip()
    if may_have_failed and _NO_ANSWER_OUTPUT.search(output):
        raise NoAnswerError(output)
    if process.returncode != 0:
        raise RefusedError(output)
    return process.stdout
