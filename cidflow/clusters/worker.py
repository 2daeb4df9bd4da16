"""How a worker that cidflow starts is launched, and what it does before and after its work."""

import contextlib
import os
import re
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

from cidflow.clusters import interrupts
from cidflow.clusters.security import worker_key_options

LOCAL_FOLDER = "CIDFLOW_LOCAL_FOLDER"
OWN_PATH = "CIDFLOW_PYTHONPATH"
MODULE = "distributed.cli.dask_worker"
START_SECONDS = 300  # Imports alone can take minutes from a busy file server.
MEMORY_KILLS = "memory_kills"

# Dask's monitors of itself would take several per cent of a core in each process.
QUIET = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    **{f"DASK_{k.upper().replace('.', '__').replace('-', '_')}": str(v) for k, v in QUIET.items()},
    "PYTHONSAFEPATH": "1",  # A file in the working folder must not shadow a module.
}


def options(keys: Path, *, general: bool = False) -> list[str]:
    """The arguments of ``dask worker`` that every kind of cluster gives."""
    values = {
        "--nthreads": 1,
        # In a sweep, Dask would pause a worker for good, having no data to spill.
        **({} if general else {"--memory-limit": 0}),
        "--dashboard-address": "127.0.0.1:0",
        "--preload": __name__,
        **worker_key_options(keys),
    }
    return ["--no-dashboard", *(f"{option}={value}" for option, value in values.items())]


def dask_setup(worker: Any) -> None:
    """Dask calls this in each worker that preloads this module."""
    # These were for the worker's own start. A program that it calls must not inherit them.
    os.environ.pop("PYTHONSAFEPATH", None)
    if OWN_PATH in os.environ:
        os.environ["PYTHONPATH"] = os.environ.pop(OWN_PATH)
    worker.startup_information[MEMORY_KILLS] = lambda _: memory_kills()
    if LOCAL_FOLDER in os.environ:
        threading.Thread(target=_die_with_driver, daemon=True).start()


def dask_teardown(worker: Any) -> None:
    """A worker that is being shut down, as at its job's walltime, may have time to save."""
    interrupts.interrupt()


def memory_kills(root: Path = Path("/")) -> int:
    """How many processes the kernel has killed for the memory limit of this one's cgroup."""
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            file = {"": "{}/memory.events", "memory": "memory/{}/memory.oom_control"}.get(
                controllers
            )
            path = root / "sys/fs/cgroup" / (file or "").format(group.strip("/") or ".")
            if path.is_file() and (found := re.search(r"(?m)^oom_kill (\d+)", path.read_text())):
                return int(found[1])
    return 0


def _die_with_driver() -> None:
    """Standard input is a pipe from the driver, which closes however the driver ends."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(os.environ[LOCAL_FOLDER], ignore_errors=True)
    os._exit(0)
