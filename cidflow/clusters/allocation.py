"""Workers inside the SLURM allocation that the driver runs in, one for each of its tasks."""

import logging
import os
import shlex
import subprocess
from contextlib import ExitStack
from pathlib import Path

from cidflow.clusters import folders, worker
from cidflow.clusters.config import ClusterConfig
from cidflow.clusters.logs import WorkerLog
from cidflow.clusters.pool import Pool
from cidflow.clusters.scheduler import start_scheduler
from cidflow.clusters.worker_checks import WorkersUnavailableError
from cidflow.core.errors import InputError

logger = logging.getLogger(__name__)

# How long srun gets to end its tasks before it is killed.
_STOP_TIMEOUT_SECONDS = 10


class AllocationPool(Pool):
    """A pool whose workers are the tasks of one ``srun`` job step.

    A step that has supplied workers is started again when it ends. One that never did is an error.
    `start_scheduler` describes `general_purpose`.
    """

    def __init__(self, config: ClusterConfig, *, general_purpose: bool = False) -> None:
        if "SLURM_JOB_ID" not in os.environ:
            raise InputError('scheduler = "srun" works only inside a job from sbatch or salloc')
        self._config = config
        self._general_purpose = general_purpose
        self._step: subprocess.Popen[bytes] | None = None
        self._step_had_workers = False
        listen_on = config.scheduler_address()
        with ExitStack() as stack:
            self.folder = folders.create_cluster_folder(stack)
            self._log_path = self.folder / "srun.log"
            super().__init__(
                start_scheduler(stack, self.folder, general_purpose=general_purpose, **listen_on)
            )
            stack.callback(self._stop_step)
            if int(os.environ.get("SLURM_NTASKS", 1)) > self.max_workers:
                raise InputError(f"this job has too many tasks: {self.file_limit_notice}")
            self._stack = stack.pop_all()

    def _scale(self, threads: dict[str, int], runs: int) -> None:
        self._step_had_workers |= bool(threads)
        if self._workers_are_overdue(self._config.start_seconds) and self._step_had_workers:
            logger.info("Replacing the srun step: its tasks are alive, but no worker is connected")
            self._stop_step()
        if self._step is not None:
            if self._step.poll() is None:
                return
            logger.info("The srun step ended with status %s", self._step.returncode)
            if not self._step_had_workers:
                self._step = None
                excerpt = WorkerLog(self._log_path).excerpt()
                raise WorkersUnavailableError(f"srun ended before a worker connected. {excerpt}")
        self._start_step()

    def _start_step(self) -> None:
        command = srun_command(
            self._config, self.address, self.folder, general_purpose=self._general_purpose
        )
        logger.debug("Running %s", shlex.join(command))
        with self._log_path.open("ab") as output:
            self._step_had_workers = False
            self._step = subprocess.Popen(
                command,
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, **worker.ENVIRONMENT},
                start_new_session=True,
            )
        logger.info("Started an srun step; its log is %s", self._log_path)

    def _stop_step(self) -> None:
        if self._step is None:
            return
        self._step.terminate()  # srun responds to this by killing its tasks.
        try:
            self._step.wait(_STOP_TIMEOUT_SECONDS)
        except subprocess.TimeoutExpired:
            self._step.kill()
            self._step.wait()


def srun_command(
    config: ClusterConfig, address: str, folder: Path, *, general_purpose: bool = False
) -> list[str]:
    """Return the command that starts workers for the scheduler at `address`.

    `folder` is the cluster's folder, which holds the keys.
    """
    command = ["srun", "--kill-on-bad-exit=0", "--no-kill", *config.extra_directives]
    command += [config.python, "-m", worker.DASK_WORKER_MODULE, address]
    command += worker.command_line_options(folder, general_purpose=general_purpose)
    command.append(f"--death-timeout={config.start_seconds:g}")
    if config.interface:
        command.append(f"--interface={config.interface}")
    return command + config.worker_arguments
