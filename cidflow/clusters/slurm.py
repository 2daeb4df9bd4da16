"""Asking SLURM about our jobs, which dask-jobqueue never does."""

import os
import subprocess
from collections.abc import Collection
from dataclasses import dataclass

_ENDED_FROM_OUTSIDE = {"CANCELLED", "PREEMPTED", "NODE_FAIL", "BOOT_FAIL", "REVOKED"}
_ENDED = {"COMPLETED", "FAILED", "TIMEOUT", "OUT_OF_MEMORY", "DEADLINE"} | _ENDED_FROM_OUTSIDE


@dataclass(frozen=True)
class JobState:
    state: str
    reason: str = ""
    name: str = ""

    @property
    def ended(self) -> bool:
        return self.state in _ENDED

    @property
    def blameless(self) -> bool:
        return self.state in _ENDED_FROM_OUTSIDE


def job_states() -> dict[str, JobState] | None:
    """This user's jobs by id, those that ended in the last minutes too; None if SLURM is mute."""
    output = _call("squeue", "--noheader", "--states=all", f"--user={os.getuid()}", "-o%i|%T|%r|%j")
    if output is None:
        return None
    rows = (line.strip().split("|", 3) for line in output.splitlines())
    return {row[0]: JobState(*row[1:]) for row in rows if len(row) == 4}


def cancel(ids: Collection[str]) -> bool:
    """Returns whether SLURM took the request."""
    return not ids or _call("scancel", *ids) is not None


def _call(*command: str) -> str | None:
    # The user's defaults for squeue and scancel would hide jobs.
    environment = {k: v for k, v in os.environ.items() if not k.startswith(("SQUEUE_", "SCANCEL_"))}
    try:
        return subprocess.run(
            command,
            capture_output=True,
            text=True,
            errors="replace",
            check=True,
            timeout=30,
            env=environment,
            start_new_session=True,
        ).stdout
    except (OSError, subprocess.SubprocessError):
        return None
