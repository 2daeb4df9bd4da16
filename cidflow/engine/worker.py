"""What a worker that cidflow starts is given, and what it does before it takes work."""

import os
import shutil
import sys
import threading
from typing import Any

import cidflow.engine.tasks  # noqa: F401 (the slow imports, before a task's clock runs)

LOCAL_FOLDER = "CIDFLOW_LOCAL_FOLDER"

ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
}


def dask_setup(worker: Any) -> None:
    """Dask calls this in each worker that preloads this module."""
    if LOCAL_FOLDER in os.environ:
        threading.Thread(target=_die_with_driver, daemon=True).start()


def _die_with_driver() -> None:
    """Standard input is a pipe from the driver, which closes however the driver ends."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(os.environ[LOCAL_FOLDER], ignore_errors=True)
    os._exit(0)
