"""A cluster on this machine.

The workers are plain subprocesses. Dask's own would be started through multiprocessing, which runs
the user's script again in each, and so needs a ``__main__`` guard.
"""

import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from dask.system import CPU_COUNT

from cidflow.clusters import worker
from cidflow.clusters.pool import Pool, log_tail, start_scheduler
from cidflow.clusters.vetting import WorkersUnavailable

_STILLBIRTHS = 4


class LocalPool(Pool):
    """Up to `workers` processes of one thread each; by default one for each core we may use."""

    files_a_worker = 4  # with the pipe to it

    def __init__(self, workers: int | None = None) -> None:
        self._most = workers or CPU_COUNT
        self._processes: dict[Path, subprocess.Popen[bytes]] = {}  # by their logs
        self._started, self._stillborn = 0, 0.0
        with ExitStack() as stack:
            self.folder = Path(tempfile.mkdtemp(prefix="cidflow-"))
            stack.callback(shutil.rmtree, self.folder, ignore_errors=True)
            super().__init__(start_scheduler(stack, self.folder, host="127.0.0.1"))
            stack.callback(self._stop_workers)
            self._stack = stack.pop_all()

    def _supply(self, threads: dict[str, int], runs: int) -> None:
        for log, process in list(self._processes.items()):
            if process.poll() is not None:
                self._bury(log)
        wanted = min(self._most, runs)
        self.notice = self.cap_notice if wanted > self.most_workers else ""
        while len(self._processes) < min(wanted, self.most_workers):
            self._start_worker()

    def _start_worker(self) -> None:
        self._started += 1
        command = [sys.executable, "-m", worker.MODULE, self.address]
        command += ["--no-nanny", "--host=127.0.0.1", f"--local-directory={self.folder}"]
        command += [f"--death-timeout={worker.START_SECONDS}"]
        environment = {
            **os.environ,
            **worker.ENVIRONMENT,
            worker.LOCAL_FOLDER: str(self.folder),
            worker.OWN_PATH: os.environ.get("PYTHONPATH", ""),
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        }
        log = self.folder / f"worker-{self._started}.log"
        with log.open("wb") as output:
            self._processes[log] = subprocess.Popen(
                [*command, *worker.options(self.folder)],
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,  # Ctrl-C goes to the driver alone.
            )

    def _bury(self, log: Path) -> None:
        process = self._processes.pop(log)
        process.communicate()
        if b"Registered to" in log.read_bytes():
            self._stillborn = 0
        else:  # A kill from outside says little about the next worker.
            self._stillborn += (
                0.05 if -process.returncode in (signal.SIGKILL, signal.SIGTERM) else 1
            )
        if self._stillborn >= _STILLBIRTHS:
            self._stillborn = 0
            raise WorkersUnavailable(
                f"a worker ended with status {process.returncode} before it connected. "
                f"{log_tail(log)}"
            )
        log.unlink()

    def _stop_workers(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.communicate()
