"""Talking to a batch system. Each call blocks, and any may go unanswered."""

import asyncio
import os
import re
import shlex
import subprocess
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.clusters.scripts import end_mark, log_path
from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import list_folder

SUBMIT_SECONDS = 60.0
_CALL_SECONDS = 30.0

_ENDED_FROM_OUTSIDE = {"CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "REVOKED"}
_ENDED = {"COMPLETED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE"} | _ENDED_FROM_OUTSIDE
_NO_ANSWER = re.compile(
    r"timed? ?out|unable to contact|cannot connect|connection (refused|reset|failure)|zero bytes"
    r"|temporarily un|try again|not responding|communication.* (error|failure)|standby mode",
    re.IGNORECASE,
)


class Refused(CidflowError):
    """The batch system said no."""


class Unanswered(CidflowError):
    """It said neither yes nor no, and may have done what it was asked."""


@dataclass(frozen=True)
class JobId:
    number: str
    cluster: str = ""


@dataclass(frozen=True)
class JobState:
    """In SLURM's words."""

    state: str
    reason: str = ""
    id: JobId | None = None
    """Only if the batch system lists the job; otherwise the state is a guess."""

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def blameless(self) -> bool:
        return self.state in _ENDED_FROM_OUTSIDE

    @property
    def suspended(self) -> bool:
        return self.state in ("SUSPENDED", "STOPPED")


class BatchSystem:
    """Any that dask-jobqueue knows. Its jobs are followed by the files that they leave."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._cancel_command = folder, ""

    def submit(self, job: Any) -> JobId:
        """`job` is dask-jobqueue's."""
        self._cancel_command = job.cancel_command
        try:
            asyncio.run(asyncio.wait_for(job.start(), SUBMIT_SECONDS))
        except TimeoutError:
            raise no_job(job.submit_command, "it timed out") from None
        except (OSError, RuntimeError, ValueError) as error:
            said = str(error).partition("stderr:\n")[2].strip() or str(error)
            raise no_job(job.submit_command, said) from None
        return JobId(job.job_id)

    def look(self, jobs: Mapping[str, JobId | None]) -> dict[str, JobState]:
        """The states by name, of those that exist, and of any others of this cluster.

        A job has no id if its submission went unanswered. Raises Unanswered or OSError.
        """
        files, states = list_folder(self._folder), {}  # NFS would cache a miss.
        for name, known in jobs.items():
            if end_mark(self._folder, name).name in files:
                states[name] = JobState("COMPLETED")
            elif log_path(self._folder, name).name in files:
                states[name] = JobState("RUNNING")
            elif known:
                states[name] = JobState("PENDING")
        return states

    def cancel(self, ids: list[JobId]) -> list[JobId]:
        """Returns those that may still be there."""
        left = []
        for job in ids:
            try:
                call(*shlex.split(self._cancel_command), job.number)
            except Unanswered:
                left.append(job)
            except Refused:  # It has ended already.
                pass
        return left

    def leftovers(self) -> list[JobId]:
        """This cluster's jobs that have not ended, where the batch system can list them."""
        return []


def no_job(command: str, said: str) -> CidflowError:
    if _NO_ANSWER.search(said):
        return Unanswered(f"{command} got no answer: {said}")
    return Refused(f"{command} refused the job: {said}")


def call(*command: str, seconds: float = _CALL_SECONDS) -> str:
    """Its output. An error holds what it said."""
    # The user's defaults for squeue and scancel would hide jobs.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=seconds,
            env=environment,
            start_new_session=True,
        )
    except subprocess.TimeoutExpired:
        raise Unanswered(f"it timed out after {seconds:g} s") from None
    except OSError as error:
        raise Refused(str(error)) from None
    said = done.stderr.strip() or done.stdout.strip()
    # scancel reports a job that it could not reach, and exits with 0 all the same.
    if _NO_ANSWER.search(said) and (done.returncode or not done.stdout.strip()):
        raise Unanswered(said)
    if done.returncode:
        raise Refused(said)
    return done.stdout
