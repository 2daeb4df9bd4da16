"""A preload module that closes the nannies of batch jobs and ``srun`` when the scheduler is gone.

Dask leaves it to the worker to notice a lost scheduler. A worker that holds the GIL cannot, and
would occupy its node until the walltime. A nanny that closes kills such a worker.
"""

import asyncio
import contextlib
from typing import Any

from distributed.comm.core import Comm, connect
from distributed.core import Status

_watchers: set[asyncio.Task[None]] = set()  # The event loop keeps only weak references to tasks.


async def dask_setup(nanny: Any) -> None:
    """Start watching the scheduler. Dask calls this in each nanny that preloads this module."""
    connection = await connect(
        nanny.scheduler_addr, timeout=nanny.death_timeout, **nanny.connection_args
    )
    _watchers.add(asyncio.create_task(_close_with_scheduler(nanny, connection)))


async def _close_with_scheduler(nanny: Any, connection: Comm) -> None:
    """Close the nanny once its idle `connection` to the scheduler breaks."""
    try:
        with contextlib.suppress(OSError):
            await connection.read()  # Nothing is ever sent, so this waits until it breaks.
    finally:
        connection.abort()
    if nanny.status == Status.running:
        await nanny.close(reason="scheduler-gone")
