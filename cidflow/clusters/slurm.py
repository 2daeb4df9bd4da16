"""`Slurm`: a `BatchSystem` that asks SLURM about its jobs, which dask-jobqueue never does.

Each job's name begins with the name of its cluster's folder. So a job can be found in the queue
even if its submission went unanswered, or its driver was killed.
"""

import contextlib
import itertools
import os
import re
import shlex
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cidflow.clusters import batch
from cidflow.clusters.batch import JobId, JobState, NoAnswerError, RefusedError, run_command
from cidflow.clusters.scripts import DISCARD_OUTPUT, log_path
from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import read_json, write_json

# This file in a cluster's folder means that SLURM may hold jobs of the cluster. It lists the SLURM
# clusters that were named for them.
_JOBS_MARKER = "has-jobs"

# The output of sbatch, with or without --parsable. The groups are the job's number and its cluster.
_SBATCH_ACCEPTED = re.compile(
    r"(?m)^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)(\S+))?\s*$"
)
# The errors of scancel that mean that the job has ended already.
_SCANCEL_ALREADY_ENDED = re.compile("Invalid job id|already complet")
_OUTPUT_DIRECTIVE = re.compile(r"(?m)^#SBATCH\s+((?:-o|--output).*)")
_CLUSTERS_DIRECTIVE = re.compile(
    r"(?m)^#SBATCH(?:\s.*)?\s(?:-M\s*|--clusters?[=\s]+)[\"']?([\w.,-]+)"
)


class _QueueEntry(NamedTuple):
    job_name: str
    state: JobState


class Slurm(batch.BatchSystem):
    """SLURM, through ``sbatch``, ``squeue`` and ``scancel``."""

    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        # The SLURM clusters that jobs were sent to by name. Without any, the local one is meant.
        self._slurm_clusters: set[str] = set(read_json(folder / _JOBS_MARKER) or ())
        self._marker_is_written = False
        self._had_unanswered_submission = False
        self._ever_listed: set[JobId] = set()

    def submit(self, job: Any) -> JobId:
        script = job.job_script()
        cluster_lists = [
            *_CLUSTERS_DIRECTIVE.findall(script),
            os.environ.get("SBATCH_CLUSTERS", ""),
        ]
        self._write_jobs_marker(",".join(cluster_lists).split(","))

        command = shlex.split(job.submit_command)
        log = str(log_path(self._folder, job.name))
        # Only in the job's output file does SLURM say why it killed a job. The file is given on
        # the command line, because a directive could not quote every path.
        if _OUTPUT_DIRECTIVE.findall(script) == [DISCARD_OUTPUT] and "\\" not in log:
            command += [f"--output={log.replace('%', '%%')}", "--open-mode=append"]
        try:
            with job.job_file() as script_path:
                output = run_command(*command, script_path, timeout=batch.SUBMIT_TIMEOUT_SECONDS)
        except NoAnswerError as error:
            self._had_unanswered_submission = True
            raise batch.unanswered_submission(job.submit_command, str(error)) from None
        except RefusedError as error:
            raise batch.failed_submission(job.submit_command, str(error)) from None

        job_id = _parse_job_id(output)
        if job_id is None:
            self._had_unanswered_submission = True
            raise NoAnswerError(f"{job.submit_command} gave no job id: {output.strip()}")
        self._write_jobs_marker([job_id.cluster])
        return job_id

    def query(self, jobs: Mapping[str, JobId | None]) -> dict[str, JobState]:
        entries = self._list_queue()
        prefix = self._folder.name
        states = {}
        for entry in entries:
            if entry.job_name.startswith(prefix):
                # An earlier release gave all its jobs the folder's name alone.
                name = entry.job_name.removeprefix(prefix).lstrip("-") or str(entry.state.id)
                states[name] = entry.state

        states_by_id = {entry.state.id: entry.state for entry in entries}
        unlisted: dict[str, JobId | None] = {}
        for name, job_id in jobs.items():
            if job_id in states_by_id:  # The user may have given the job another name.
                states[name] = states_by_id[job_id]
            if name in states:
                if job_id is not None:
                    self._ever_listed.add(job_id)
            elif job_id is not None and (job_id in self._ever_listed or self._is_purged(job_id)):
                states[name] = JobState("COMPLETED")
            else:
                unlisted[name] = job_id

        if unlisted:
            for name, inferred in super().query(unlisted).items():
                states[name] = JobState(inferred.state, reason="squeue does not list it")
        return states

    def cancel(self, job_ids: list[JobId]) -> list[JobId]:
        unconfirmed = []
        for cluster, group in itertools.groupby(job_ids, lambda job_id: job_id.cluster):
            cluster_jobs = list(group)
            options = _clusters_option([cluster] if cluster else self._slurm_clusters)
            try:
                run_command("scancel", *options, *(job_id.number for job_id in cluster_jobs))
            except CidflowError as error:
                if not _reports_only_ended_jobs(str(error)):
                    unconfirmed += cluster_jobs
        return unconfirmed

    def remaining_jobs(self) -> list[JobId]:
        """Return this cluster's jobs that have not ended.

        Once there are none and none may yet appear, the marker file is deleted, so that later
        drivers need not look for them again.
        """
        if not may_have_jobs(self._folder):
            return []
        remaining = [
            state.id
            for state in self.query({}).values()
            if state.id is not None and not state.has_ended and state.state != "COMPLETING"
        ]
        if not remaining and not self._had_unanswered_submission:
            (self._folder / _JOBS_MARKER).unlink(missing_ok=True)
        return remaining

    def _write_jobs_marker(self, slurm_clusters: Iterable[str]) -> None:
        """Record where jobs may be, so that the next driver can cancel them if this is killed."""
        new_clusters = set(slurm_clusters) - self._slurm_clusters - {""}
        if new_clusters or not self._marker_is_written:
            # The set is replaced and not updated, because other threads may be reading it.
            self._slurm_clusters = self._slurm_clusters | new_clusters
            with contextlib.suppress(OSError):
                write_json(self._folder / _JOBS_MARKER, sorted(self._slurm_clusters))
                self._marker_is_written = True

    def _list_queue(self) -> list[_QueueEntry]:
        """Return this user's jobs, including those in hidden partitions or recently ended."""
        options = ["--noheader", "--all", "--states=all", f"--user={os.getuid()}", "-o%i|%T|%r|%j"]
        try:
            output = run_command("squeue", *options, *_clusters_option(self._slurm_clusters))
        except RefusedError as error:
            raise NoAnswerError(str(error)) from None
        # A heading names the cluster of the lines below it, but may be left out if there is one.
        cluster = min(self._slurm_clusters) if len(self._slurm_clusters) == 1 else ""
        entries = []
        for line in output.splitlines():
            columns = line.strip().split("|", 3)
            if line.startswith("CLUSTER: "):
                cluster = line.split()[1]
            elif len(columns) == 4:
                number, state, reason, name = columns
                entries.append(_QueueEntry(name, JobState(state, reason, JobId(number, cluster))))
        return entries

    def _is_purged(self, job_id: JobId) -> bool:
        """Return whether SLURM denies knowing the job when asked about it by number.

        Absence from the queue does not prove that a job has ended, if it was never listed.
        """
        options = _clusters_option([job_id.cluster] if job_id.cluster else [])
        try:
            run_command("squeue", f"--jobs={job_id.number}", *options)
        except RefusedError as error:
            return "Invalid job id" in str(error)
        return False


def may_have_jobs(folder: Path) -> bool:
    """Return whether SLURM may still hold jobs of the cluster that had this folder."""
    return (folder / _JOBS_MARKER).exists()


def _parse_job_id(sbatch_output: str) -> JobId | None:
    """Return the ID of the job that sbatch accepted, or None if its output has none.

    >>> _parse_job_id("Submitted batch job 12 on cluster far")
    JobId(number='12', cluster='far')
    """
    matches = _SBATCH_ACCEPTED.findall(sbatch_output)
    if matches:
        number, cluster = matches[-1]
        return JobId(number, cluster)
    first_number = re.search(r"\d+", sbatch_output)  # A site's wrapper may use other words.
    return JobId(first_number[0]) if first_number else None


def _reports_only_ended_jobs(scancel_output: str) -> bool:
    """Return whether every error that scancel printed is about a job that has ended already."""
    errors = [line for line in scancel_output.splitlines() if "error" in line] or [scancel_output]
    return all(_SCANCEL_ALREADY_ENDED.search(error) for error in errors)


def _clusters_option(slurm_clusters: Collection[str]) -> list[str]:
    """Return the arguments that direct a SLURM command to these clusters, if there are any."""
    return [f"--clusters={','.join(sorted(slurm_clusters))}"] if slurm_clusters else []
