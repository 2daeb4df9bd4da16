"""How a worker that cidflow starts is launched, and what it does before and after its work."""

import contextlib
import ctypes
import multiprocessing
import os
import re
import signal
import sys
from pathlib import Path
from typing import Any

from cidflow.clusters import interrupts, nanny
from cidflow.clusters.security import worker_key_options

OWN_PATH = "CIDFLOW_PYTHONPATH"
MODULE = "distributed.cli.dask_worker"
START_SECONDS = 300  # Imports alone can take minutes from a busy file server.
MEMORY_KILLS = "memory_kills"
_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>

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
    "DASK_DISTRIBUTED__WORKER__DAEMON": "False",  # A model may start processes of its own.
    "PYTHONSAFEPATH": "1",  # A file in the working folder must not shadow a module.
}


def options(keys: Path, *, general: bool = False) -> list[str]:
    """The arguments of ``dask worker`` for batch jobs and for ``srun``."""
    values = {
        "--nthreads": 1,
        # In a sweep, Dask would pause a worker for good, having no data to spill.
        **({} if general else {"--memory-limit": 0}),
        "--dashboard-address": "127.0.0.1:0",
        "--preload": __name__,
        "--preload-nanny": nanny.__name__,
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
    if worker.nanny:
        # A model's own processes start in the platform's default way, and not in the nanny's.
        multiprocessing.set_start_method(None, force=True)
        _die_with_nanny()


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


def _die_with_nanny() -> None:
    """Have Linux kill this process when its parent dies. Dask's own watch needs the GIL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
