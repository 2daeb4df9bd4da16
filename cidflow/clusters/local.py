"""A cluster on this machine: a scheduler in this process, and workers under Dask's nannies."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from dask.system import CPU_COUNT

from cidflow.clusters import local_nannies, worker
from cidflow.clusters.pool import Pool, log_tail, start_scheduler
from cidflow.clusters.scratch import using_scratch_space
from cidflow.clusters.worker_checks import WorkersUnavailableError
from cidflow.core.errors import ScratchSpaceError


class LocalPool(Pool):
    """Up to `workers` processes of one thread each; by default one for each core we may use."""

    def __init__(self, workers: int | None = None) -> None:
        self._most = workers or CPU_COUNT
        self._nannies: subprocess.Popen[bytes] | None = None
        self._requested = 0
        """How many workers the nannies' process has been asked for."""
        with ExitStack() as stack, using_scratch_space():
            self.folder = Path(tempfile.mkdtemp(prefix="cidflow-"))
            self._log = self.folder / "workers.log"
            stack.callback(shutil.rmtree, self.folder, ignore_errors=True)
            super().__init__(start_scheduler(stack, self.folder, host="127.0.0.1"))
            stack.callback(self._stop_nannies)
            self._stack = stack.pop_all()

    def _supply(self, threads: dict[str, int], runs: int) -> None:
        wanted = min(self._most, runs)
        self.notice = self.cap_notice if wanted > self.most_workers else ""
        try:
            self._check_nannies()
            self._request_workers(min(wanted, self.most_workers))
        except ScratchSpaceError as error:
            raise WorkersUnavailableError(f"no worker can start: {error}") from None

    def _check_nannies(self) -> None:
        """Clear away a nannies' process that has ended, and raise if workers cannot start."""
        status = self._nannies.poll() if self._nannies else None
        if status is not None:
            self._stop_nannies()
            if status == local_nannies.NO_SPACE_STATUS:
                raise ScratchSpaceError(self.folder.parent)
            if -status not in (signal.SIGKILL, signal.SIGTERM):  # Those come from outside.
                raise WorkersUnavailableError(
                    f"the workers' supervisor ended with status {status}. {log_tail(self._log)}"
                )
        if self._workers_are_overdue(worker.START_SECONDS):
            self._stop_nannies()
            raise WorkersUnavailableError(
                f"no worker connected in {worker.START_SECONDS} seconds. {log_tail(self._log)}"
            )

    def _request_workers(self, wanted: int) -> None:
        if wanted <= self._requested:
            return
        self._nannies = self._nannies or self._start_nannies()
        assert self._nannies.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # The next check finds that it has ended.
            self._nannies.stdin.write(bytes(wanted - self._requested))
        self._requested = wanted

    def _start_nannies(self) -> subprocess.Popen[bytes]:
        environment = {
            **os.environ,
            **worker.ENVIRONMENT,
            worker.OWN_PATH: os.environ.get("PYTHONPATH", ""),
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        }
        with using_scratch_space(), self._log.open("wb") as output:
            return subprocess.Popen(
                [sys.executable, "-m", local_nannies.__name__, self.address, self.folder],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=output,
                stderr=output,
                env=environment,
                start_new_session=True,  # Ctrl-C goes to the driver alone.
            )

    def _stop_nannies(self) -> None:
        if self._nannies is not None:
            local_nannies.terminate_group(self._nannies.pid)
            self._nannies.kill()
            self._nannies.communicate()
        self._nannies, self._requested = None, 0
