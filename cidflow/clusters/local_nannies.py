"""The process that hosts the Dask nannies of a local cluster. Each nanny supervises one worker.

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

_START_ATTEMPTS = 8  # A worker may be killed from outside while it starts.


def terminate_group(leader: int) -> None:
    """End the nannies' process and its workers, even those that hold the GIL.

    Multiprocessing's resource tracker ignores SIGTERM, and so lives to delete their semaphores.
    """
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(leader, signal.SIGTERM)


async def _keep_one_worker(address: str, folder: Path) -> None:
    """A nanny restarts a worker that dies or hangs, but closes with one that shuts itself down."""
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
                death_timeout=worker.START_SECONDS,
                preload=[worker.__name__],
            ) as nanny:
                failed_starts = 0
                await nanny.finished()
        except Exception as error:
            logging.exception("A worker could not be started")
            failed_starts += 1
            if find_space_error(error):
                os._exit(NO_SPACE_STATUS)
            if failed_starts == _START_ATTEMPTS:
                os._exit(1)


def _follow_driver(folder: Path, add_worker: Callable[[], object]) -> None:
    while os.read(sys.stdin.fileno(), 1):
        add_worker()
    shutil.rmtree(folder, ignore_errors=True)
    terminate_group(os.getpid())


async def _main(address: str, folder: Path) -> None:
    loop, requests = asyncio.get_running_loop(), asyncio.Semaphore(0)
    arguments = folder, lambda: loop.call_soon_threadsafe(requests.release)
    threading.Thread(target=_follow_driver, args=arguments, daemon=True).start()
    async with asyncio.TaskGroup() as tasks:
        while await requests.acquire():
            tasks.create_task(_keep_one_worker(address, folder))


if __name__ == "__main__":
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # The driver may have been ignoring it.
    # By default, nannies make malloc return freed memory at once, which slows array code.
    with dask.config.set({"distributed.nanny.pre-spawn-environ": {}}):
        asyncio.run(_main(sys.argv[1], Path(sys.argv[2])))
