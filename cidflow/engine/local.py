"""A cluster on this machine.

The workers are plain subprocesses. Dask's own would be started through multiprocessing, which runs
the user's script again in each, and so needs a ``__main__`` guard.
"""

import logging
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from dask.system import CPU_COUNT
from distributed import Client, LocalCluster

from cidflow._errors import CidflowError
from cidflow.engine import worker
from cidflow.engine.pools import Pool
from cidflow.engine.security import make_keys, worker_key_options

_STILLBIRTHS = 8


class LocalPool(Pool):
    """Up to `workers` processes of one thread each; by default one for each core we may use."""

    def __init__(self, workers: int | None = None) -> None:
        self._most = workers or CPU_COUNT
        self._processes: dict[str, subprocess.Popen[bytes]] = {}
        self._started = self._stillborn = 0
        with ExitStack() as stack:
            self._folder = Path(tempfile.mkdtemp(prefix="cidflow-"))
            stack.callback(shutil.rmtree, self._folder, ignore_errors=True)
            security = make_keys(self._folder)
            self._cluster = stack.enter_context(
                LocalCluster(
                    n_workers=0,
                    host="127.0.0.1",
                    protocol="tls://",
                    security=security,
                    dashboard_address="127.0.0.1:0",
                    silence_logs=logging.CRITICAL,
                    # The driver hears of every death, and decides what is tried again.
                    scheduler_kwargs={"allowed_failures": 0},
                )
            )
            stack.callback(self._stop_workers)
            client = Client(self._cluster, security=security, set_as_default=False)
            stack.callback(client.close)
            super().__init__(client)
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def _supply(self, threads: int, runs: int) -> None:
        for name, process in list(self._processes.items()):
            if process.poll() is not None:
                self._bury(name)
        while len(self._processes) < min(self._most, runs):
            self._start_worker()

    def _start_worker(self) -> None:
        self._started += 1
        name = f"worker-{self._started}"
        options = {
            "--name": name,
            "--nthreads": "1",
            "--memory-limit": "0",
            "--host": "127.0.0.1",
            "--dashboard-address": "127.0.0.1:0",
            "--local-directory": str(self._folder),
            "--preload": worker.__name__,
            **worker_key_options(self._folder),
        }
        command = [sys.executable, "-P", "-m", "distributed.cli.dask_worker"]
        command += [self._cluster.scheduler_address, "--no-nanny", "--no-dashboard"]
        command += [f"{option}={value}" for option, value in options.items()]
        environment = {
            **os.environ,
            **worker.ENVIRONMENT,
            worker.LOCAL_FOLDER: str(self._folder),
            "PYTHONPATH": os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path),
        }
        with (self._folder / f"{name}.log").open("wb") as log:
            self._processes[name] = subprocess.Popen(
                command,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=environment,
                start_new_session=True,  # Ctrl-C goes to the driver alone.
            )

    def _bury(self, name: str) -> None:
        process = self._processes.pop(name)
        process.communicate()
        path = self._folder / f"{name}.log"
        log = path.read_text(errors="replace")
        path.unlink()
        if "Registered to" in log:
            self._stillborn = 0
        elif process.returncode >= 0:  # not a signal from outside
            self._stillborn += 1
        if self._stillborn >= _STILLBIRTHS:
            tail = "\n".join(log.splitlines()[-20:])
            raise CidflowError(f"workers keep dying before they connect. The last said:\n{tail}")

    def _stop_workers(self) -> None:
        for process in self._processes.values():
            process.kill()
            process.communicate()
