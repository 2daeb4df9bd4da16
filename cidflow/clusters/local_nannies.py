"""The supervisor process of a `LocalPool`, which hosts one Dask nanny for each worker.

A nanny starts its worker through multiprocessing, which imports the main module again. With the
nannies in this process, that module is this one, so the user's script needs no ``__main__`` guard.

The driver writes one byte to standard input for each worker that it wants. That pipe closes
however the driver ends, and this process then ends with all its workers.
"""

import asyncio
import contextlib
import errno
import logging
import os
import shutil
import signal
import sys
import threading
from collections.abc import Callable
from pathlib import Path

import dask
from distributed import Nanny

from cidflow.clusters import worker
from cidflow.clusters.scratch import find_space_error
from cidflow.clusters.security import load_keys

NO_SPACE_STATUS = errno.ENOSPC
"""The exit status that reports a full temporary folder, where the log cannot be written."""

# A worker may be killed from outside while it starts, so only this many failures in a row count.
_MAX_FAILED_STARTS = 8


def terminate_group(leader: int) -> None:
    """End the supervisor whose process ID is `leader`, and its workers even if they hold the GIL.

    Multiprocessing's resource tracker ignores SIGTERM, and so lives to delete their semaphores.
    """
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGTERM)


async def _keep_one_worker(address: str, folder: Path) -> None:
    """Keep one worker connected to the scheduler at `address`, or exit if none can start.

    A nanny restarts a worker that dies or hangs. It closes along with a worker that shuts itself
    down, however, so this loop then starts another nanny.
    """
    failed_starts = 0
    while True:
        try:
            async with Nanny(
                address,
                nthreads=1,
                memory_limit=0,  # Dask would pause a worker for good, having no data to spill.
                host="127.0.0.1",
                dashboard=False,
                dashboard_address="127.0.0.1:0",
                security=load_keys(folder),
                local_directory=str(folder),
                death_timeout=worker.START_TIMEOUT_SECONDS,
                preload=[worker.__name__],
            ) as nanny:
                failed_starts = 0
                await nanny.finished()
        except Exception as error:
            logging.exception("A worker could not be started")
            failed_starts += 1
            if find_space_error(error):
                os._exit(NO_SPACE_STATUS)
            if failed_starts == _MAX_FAILED_STARTS:
                os._exit(1)


def _read_requests(folder: Path, add_worker: Callable[[], None]) -> None:
    """Add a worker for each byte on standard input. At its end, delete `folder` and terminate."""
    while os.read(sys.stdin.fileno(), 1):
        add_worker()
    shutil.rmtree(folder, ignore_errors=True)
    terminate_group(os.getpid())


async def _main(address: str, folder: Path) -> None:
    """Start workers on request, for the scheduler at `address` whose keys are in `folder`."""
    loop = asyncio.get_running_loop()
    requests = asyncio.Semaphore(0)

    def add_worker() -> None:
        loop.call_soon_threadsafe(requests.release)

    threading.Thread(target=_read_requests, args=(folder, add_worker), daemon=True).start()
    async with asyncio.TaskGroup() as tasks:
        while await requests.acquire():
            tasks.create_task(_keep_one_worker(address, folder))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # The driver may have been ignoring it.
    # By default, nannies make malloc return freed memory at once, which slows array code.
    with dask.config.set({"distributed.nanny.pre-spawn-environ": {}}):
        asyncio.run(_main(address=sys.argv[1], folder=Path(sys.argv[2])))
