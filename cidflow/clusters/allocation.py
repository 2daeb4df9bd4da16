"""Workers on the SLURM allocation that the driver is running in: one for each of its tasks."""

import os
import subprocess
from contextlib import ExitStack
from pathlib import Path

from cidflow.clusters import folders, worker
from cidflow.clusters.config import ClusterConfig
from cidflow.clusters.pool import Pool, log_tail, start_scheduler
from cidflow.clusters.worker_checks import WorkersUnavailableError
from cidflow.core.errors import InputError


def srun_command(
    config: ClusterConfig, address: str, folder: Path, *, general: bool = False
) -> list[str]:
    interface = [f"--interface={config.interface}"] if config.interface else []
    launcher = ["srun", "--kill-on-bad-exit=0", "--no-kill", *config.extra_directives]
    return [
        *launcher,
        config.python,
        "-m",
        worker.MODULE,
        address,
        *worker.options(folder, general=general),
        f"--death-timeout={config.start_seconds:g}",
        *interface,
        *config.worker_arguments,
    ]


class AllocationPool(Pool):
    def __init__(self, config: ClusterConfig, *, general: bool = False) -> None:
        if "SLURM_JOB_ID" not in os.environ:
            raise InputError('scheduler = "srun" works only inside a job from sbatch or salloc')
        self._config, self._general, self._proven = config, general, False
        self._step: subprocess.Popen[bytes] | None = None
        address = config.scheduler_address()
        with ExitStack() as stack:
            self.folder = folders.open_folder(stack)
            super().__init__(start_scheduler(stack, self.folder, general=general, **address))
            stack.callback(self._stop_step)
            if int(os.environ.get("SLURM_NTASKS", 1)) > self.most_workers:
                raise InputError(f"this job has too many tasks: {self.cap_notice}")
            self._stack = stack.pop_all()

    def _supply(self, threads: dict[str, int], runs: int) -> None:
        self._proven |= bool(threads)
        if self._workers_are_overdue(self._config.start_seconds) and self._proven:
            self._stop_step()  # Its tasks live on, but no longer work.
        if self._step is not None and self._step.poll() is None:
            return
        log = self.folder / "srun.log"
        if self._step is not None and not self._proven:
            self._step = None
            raise WorkersUnavailableError(f"srun ended before a worker connected. {log_tail(log)}")
        with log.open("ab") as output:
            self._proven = False
            self._step = subprocess.Popen(
                srun_command(self._config, self.address, self.folder, general=self._general),
                stdin=subprocess.DEVNULL,
                stdout=output,
                stderr=output,
                env={**os.environ, **worker.ENVIRONMENT},
                start_new_session=True,
            )

    def _stop_step(self) -> None:
        if self._step is not None:
            self._step.terminate()  # srun answers this by killing its tasks.
            try:
                self._step.wait(10)
            except subprocess.TimeoutExpired:
                self._step.kill()
                self._step.wait()
