"""Asking SLURM about our jobs, which dask-jobqueue never does.

Each job is named after its cluster's folder, so one can be found whose id we were never told.
"""

import contextlib
import itertools
import os
import re
import shlex
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from cidflow.clusters import batch
from cidflow.clusters.batch import JobId, JobState, Refused, Unanswered, call
from cidflow.clusters.scripts import NO_OUTPUT, log_path
from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import read_json, write_json

_HAS_JOBS = "has-jobs"
_ACCEPTED = re.compile(r"(?m)^(?:Submitted batch job )?(\d+)(?:(?: on cluster |;)(\S+))?\s*$")
_GONE = re.compile("Invalid job id|already complet")
_OUTPUTS = re.compile(r"(?m)^#SBATCH\s+((?:-o|--output).*)")
_CLUSTERS = re.compile(r"(?m)^#SBATCH(?:\s.*)?\s(?:-M\s*|--clusters?[=\s]+)[\"']?([\w.,-]+)")


class Slurm(batch.BatchSystem):
    def __init__(self, folder: Path) -> None:
        super().__init__(folder)
        self._clusters: set[str] = set(read_json(folder / _HAS_JOBS) or ())
        self._noted = self._doubtful = False
        self._listed: set[JobId] = set()

    def submit(self, job: Any) -> JobId:
        script = job.job_script()
        named = [*_CLUSTERS.findall(script), os.environ.get("SBATCH_CLUSTERS", "")]
        self._expect_jobs(",".join(named).split(","))
        command = shlex.split(job.submit_command)
        log = str(log_path(self._folder, job.name))
        # Only there does SLURM say why it killed a job. A directive could not quote every path.
        if _OUTPUTS.findall(script) == [NO_OUTPUT] and "\\" not in log:
            command += [f"--output={log.replace('%', '%%')}", "--open-mode=append"]
        try:
            with job.job_file() as file:
                output = call(*command, file, seconds=batch.SUBMIT_SECONDS)
        except CidflowError as error:
            self._doubtful |= isinstance(error, Unanswered)
            raise batch.no_job(job.submit_command, str(error)) from None
        if not (found := _ACCEPTED.findall(output)):  # A site's wrapper may word it otherwise.
            found = [(number, "") for number in re.findall(r"\d+", output)[:1]]
        if not found:
            self._doubtful = True
            raise Unanswered(f"{job.submit_command} gave no job id: {output.strip()}")
        self._expect_jobs([found[-1][1]])
        return JobId(*found[-1])

    def look(self, jobs: Mapping[str, JobId | None]) -> dict[str, JobState]:
        rows, own = self._queue(), self._folder.name
        states = {  # An earlier release gave all its jobs the folder's name alone.
            name.removeprefix(own).lstrip("-") or str(state.id): state
            for name, state in rows
            if name.startswith(own)
        }
        by_id = {state.id: state for _, state in rows}
        unlisted: dict[str, JobId | None] = {}
        for name, known in jobs.items():
            if known in by_id:  # The user may have given it another name.
                states[name] = by_id[known]
            if known and name in states:
                self._listed.add(known)
            elif known and (known in self._listed or self._is_forgotten(known)):
                states[name] = JobState("COMPLETED")
            elif name not in states:
                unlisted[name] = known
        for name, guess in super().look(unlisted).items() if unlisted else ():
            states[name] = JobState(guess.state, "squeue does not list it")
        return states

    def cancel(self, ids: list[JobId]) -> list[JobId]:
        left = []
        for cluster, some in itertools.groupby(ids, lambda job: job.cluster):
            jobs, clusters = list(some), [cluster] if cluster else self._clusters
            try:
                call("scancel", *_on(clusters), *(job.number for job in jobs))
            except CidflowError as error:
                said = [line for line in str(error).splitlines() if "error" in line] or [str(error)]
                left += [] if all(map(_GONE.search, said)) else jobs
        return left

    def leftovers(self) -> list[JobId]:
        """Once there are none, and none may yet appear, nobody need look for them again."""
        if not has_jobs(self._folder):
            return []
        states = self.look({}).values()
        left = [s.id for s in states if s.id and not s.ended and s.state != "COMPLETING"]
        if not (left or self._doubtful):
            (self._folder / _HAS_JOBS).unlink(missing_ok=True)
        return left

    def _expect_jobs(self, clusters: Iterable[str]) -> None:
        """Leave word for the next driver, in case this one is killed."""
        if (new := set(clusters) - self._clusters - {""}) or not self._noted:
            self._clusters = self._clusters | new
            with contextlib.suppress(OSError):
                write_json(self._folder / _HAS_JOBS, sorted(self._clusters))
                self._noted = True

    def _queue(self) -> list[tuple[str, JobState]]:
        """This user's jobs with their names: in hidden partitions too, and lately ended."""
        options = "--noheader", "--all", "--states=all", f"--user={os.getuid()}", "-o%i|%T|%r|%j"
        try:
            output = call("squeue", *options, *_on(self._clusters))
        except Refused as error:
            raise Unanswered(str(error)) from None
        rows, cluster = [], min(self._clusters) if len(self._clusters) == 1 else ""
        for line in output.splitlines():
            if line.startswith("CLUSTER: "):
                cluster = line.split()[1]
            elif len(row := line.strip().split("|", 3)) == 4:
                rows.append((row[3], JobState(row[1], row[2], JobId(row[0], cluster))))
        return rows

    def _is_forgotten(self, job: JobId) -> bool:
        """That it is not in the list is no proof, if it never was."""
        try:
            call("squeue", f"--jobs={job.number}", *_on([job.cluster] if job.cluster else ()))
        except Refused as error:
            return "Invalid job id" in str(error)
        return False


def has_jobs(folder: Path) -> bool:
    """Whether SLURM may still hold jobs of the cluster that had this folder."""
    return (folder / _HAS_JOBS).exists()


def _on(clusters: Iterable[str]) -> list[str]:
    return [f"--clusters={','.join(sorted(clusters))}"] if clusters else []
