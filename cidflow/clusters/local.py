"""A cluster on this machine: a scheduler in this process, and workers under Dask's nannies."""

import contextlib
import logging
import os
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from dask.system import CPU_COUNT

from cidflow.clusters import local_nannies, worker
from cidflow.clusters.logs import WorkerLog
from cidflow.clusters.pool import Pool
from cidflow.clusters.scheduler import start_scheduler
from cidflow.clusters.scratch import using_scratch_space
from cidflow.clusters.worker_checks import WorkersUnavailableError
from cidflow.core.errors import ScratchSpaceError

logger = logging.getLogger(__name__)


class LocalPool(Pool):
    """A pool of up to `workers` single-threaded processes; by default, one for each usable core.

    Workers are started as runs need them, and stay until the pool closes. Their nannies live in a
    child process, the *supervisor*, which runs `local_nannies`.
    """

    def __init__(self, workers: int | None = None) -> None:
        self._worker_limit = workers or CPU_COUNT
        self._supervisor: subprocess.Popen[bytes] | None = None
        self._requested_workers = 0
        with ExitStack() as stack, using_scratch_space():
            self.folder = Path(tempfile.mkdtemp(prefix="cidflow-"))
            self._log_path = self.folder / "workers.log"
            stack.callback(shutil.rmtree, self.folder, ignore_errors=True)
            super().__init__(start_scheduler(stack, self.folder, host="127.0.0.1"))
            stack.callback(self._stop_supervisor)
            self._stack = stack.pop_all()

    def _scale(self, threads: dict[str, int], runs: int) -> None:
        needed_workers = min(self._worker_limit, runs)
        self.notice = self.file_limit_notice if needed_workers > self.max_workers else ""
        try:
            self._check_supervisor()
            self._request_workers(min(needed_workers, self.max_workers))
        except ScratchSpaceError as error:
            raise WorkersUnavailableError(f"no worker can start: {error}") from None

    def _check_supervisor(self) -> None:
        """Clean up after a supervisor that has ended, and raise if workers cannot start."""
        status = self._supervisor.poll() if self._supervisor else None
        if status is not None:
            logger.info("The supervisor of the local workers ended with status %d", status)
            self._stop_supervisor()
            if status == local_nannies.NO_SPACE_STATUS:
                raise ScratchSpaceError(self.folder.parent)
            was_killed_externally = -status in (signal.SIGKILL, signal.SIGTERM)
            if not was_killed_externally:
                excerpt = WorkerLog(self._log_path).excerpt()
                raise WorkersUnavailableError(
                    f"the workers' supervisor ended with status {status}. {excerpt}"
                )
        if self._workers_are_overdue(worker.START_TIMEOUT_SECONDS):
            self._stop_supervisor()
            excerpt = WorkerLog(self._log_path).excerpt()
            raise WorkersUnavailableError(
                f"no worker connected in {worker.START_TIMEOUT_SECONDS} seconds. {excerpt}"
            )

    def _request_workers(self, total: int) -> None:
        """Ask the supervisor to keep at least `total` workers, starting it if necessary."""
        additional = total - self._requested_workers
        if additional <= 0:
            return
        if self._supervisor is None:
            self._supervisor = self._start_supervisor()
        assert self._supervisor.stdin is not None
        logger.debug("Raising the number of local workers to %d", total)
        with contextlib.suppress(BrokenPipeError):  # The next check finds that it has ended.
            self._supervisor.stdin.write(bytes(additional))  # Each byte requests one worker.
        self._requested_workers = total

    def _start_supervisor(self) -> subprocess.Popen[bytes]:
        environment = {
            **os.environ,
            **worker.ENVIRONMENT,
            worker.ORIGINAL_PYTHONPATH_VARIABLE: os.environ.get("PYTHONPATH", ""),
            # The workers must be able to import whatever this process can.
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        }
        command = [sys.executable, "-m", local_nannies.__name__, self.address, str(self.folder)]
        logger.debug("Running %s", shlex.join(command))
        with using_scratch_space(), self._log_path.open("wb") as output:
            return subprocess.Popen(
                command,
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,  # Ctrl-C goes to the driver alone.
            )

    def _stop_supervisor(self) -> None:
        if self._supervisor is not None:
            local_nannies.terminate_group(self._supervisor.pid)
            self._supervisor.kill()
            self._supervisor.communicate()
        self._supervisor = None
        self._requested_workers = 0
