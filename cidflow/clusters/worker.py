"""The settings of the workers that cidflow starts, and the hooks that run inside them.

Each such worker preloads this module, so Dask calls `dask_setup` and `dask_teardown` in it.
"""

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

DASK_WORKER_MODULE = "distributed.cli.dask_worker"

ORIGINAL_PYTHONPATH_VARIABLE = "CIDFLOW_PYTHONPATH"
"""The environment variable that holds the user's PYTHONPATH while a local worker starts."""

START_TIMEOUT_SECONDS = 300
"""How long a worker may take to connect. Imports alone can take minutes from a busy file server."""

MEMORY_KILLS_KEY = "memory_kills"
"""The key under which a new worker reports `count_memory_kills` to the scheduler."""

LOW_OVERHEAD_CONFIG = {
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
"""Dask settings that reduce its self-monitoring, which takes several per cent of each core."""

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    **{
        "DASK_" + key.upper().replace(".", "__").replace("-", "_"): str(value)
        for key, value in LOW_OVERHEAD_CONFIG.items()
    },
    "DASK_DISTRIBUTED__WORKER__DAEMON": "False",  # A model may start processes of its own.
    "PYTHONSAFEPATH": "1",  # A file in the working folder must not shadow a module.
}
"""The environment variables that a worker is started with."""

_PR_SET_PDEATHSIG = 1  # from <linux/prctl.h>


def command_line_options(key_folder: Path, *, general_purpose: bool = False) -> list[str]:
    """Return the options of ``dask worker`` for batch jobs and for ``srun``.

    `general_purpose` says whether the worker is for the user's own graphs, and not for sweeps.
    """
    options = ["--no-dashboard", "--nthreads=1"]
    if not general_purpose:
        # In a sweep, Dask would pause a worker for good, having no data to spill.
        options.append("--memory-limit=0")
    options += [
        "--dashboard-address=127.0.0.1:0",
        f"--preload={__name__}",
        f"--preload-nanny={nanny.__name__}",
    ]
    return options + worker_key_options(key_folder)


def dask_setup(worker: Any) -> None:
    """Prepare a worker's process. Dask calls this when the worker starts."""
    # These variables were for the worker's own start. A program that it calls must not see them.
    os.environ.pop("PYTHONSAFEPATH", None)
    if ORIGINAL_PYTHONPATH_VARIABLE in os.environ:
        os.environ["PYTHONPATH"] = os.environ.pop(ORIGINAL_PYTHONPATH_VARIABLE)
    worker.startup_information[MEMORY_KILLS_KEY] = lambda _: count_memory_kills()
    if worker.nanny:
        # A model's own processes start in the platform's default way, and not in the nanny's.
        multiprocessing.set_start_method(None, force=True)
        _die_with_nanny()


def dask_teardown(worker: Any) -> None:
    """Ask running slices to save their state. Dask calls this when the worker shuts down.

    A worker that is being stopped, as at its job's walltime, may have enough time left for that.
    """
    interrupts.interrupt()


def count_memory_kills(root: Path = Path("/")) -> int:
    """Return how many processes the kernel has killed for the memory limit of our cgroup.

    The result is 0 where that is unknown. `root` is the folder that holds ``proc`` and ``sys``.
    """
    cgroups = root / "sys/fs/cgroup"
    with contextlib.suppress(OSError):
        for line in (root / "proc/self/cgroup").read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if controllers == "":  # cgroups version 2
                path = cgroups / group.strip("/") / "memory.events"
            elif controllers == "memory":  # version 1
                path = cgroups / "memory" / group.strip("/") / "memory.oom_control"
            else:
                continue
            if path.is_file() and (match := re.search(r"(?m)^oom_kill (\d+)", path.read_text())):
                return int(match[1])
    return 0


def _die_with_nanny() -> None:
    """Have Linux kill this process when its parent dies. Dask's own watchdog needs the GIL."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, ctypes.c_ulong(signal.SIGKILL))
