"""`cluster`: a plain Dask client whose workers come from a cluster file."""

import atexit
import contextlib
import sys
import threading
import time
import warnings
from contextlib import ExitStack
from typing import Any

from distributed import Client

from cidflow.clusters.config import ClusterLike
from cidflow.clusters.factory import choose_pool
from cidflow.clusters.pool import Pool
from cidflow.clusters.security import load_keys
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.signals import exit_on_fatal_signals, interruptible

_TEND_SECONDS = 0.25
_AS_MANY_AS_ALLOWED = 2**30


@interruptible("Stopped. The jobs are cancelled.")
def cluster(file: ClusterLike) -> Client:
    """Start a cluster for your own Dask work, such as the lazy analysis of a large store.

    It keeps ``max_jobs`` jobs, and replaces those that end. This call returns once a worker has
    connected. Closing the client cancels the jobs and deletes the keys, as the end of the process
    does; so use it in a ``with`` block.

    Parameters
    ----------
    file
        A cluster file, or a dict of its keys.

    Returns
    -------
    A `distributed.Client`, which is Dask's default until it is closed.
    """
    if file is None:
        raise InputError("give a cluster file, or a dict of its keys")
    with ExitStack() as stack:
        pool = stack.enter_context(contextlib.closing(choose_pool(cluster=file, general=True)()))
        _wait_for_a_worker(pool)
        client = Client(pool.address, security=load_keys(pool.folder))
        stack.callback(close_client := client.close)
        stack.enter_context(exit_on_fatal_signals())
        ending, lock, cleanup = threading.Event(), threading.Lock(), stack.pop_all()

    def tend() -> None:
        try:
            while not ending.wait(_TEND_SECONDS):
                pool.tend([], _AS_MANY_AS_ALLOWED)
                for why, _ in pool.take_starved():
                    warnings.warn(why, stacklevel=1)
        except RuntimeError:  # Python is shutting down, and `close` comes next.
            pass
        except CidflowError as error:  # Whatever waits for a worker would wait for ever.
            try:
                if client.status == "running":
                    warnings.warn(f"the cluster has been closed: {error}", stacklevel=1)
            finally:
                close_client()
                pool.close()

    def close(*arguments: Any, **options: Any) -> None:
        if not lock.acquire(blocking=False):  # Dask calls it again, also from its own thread.
            return
        ending.set()
        thread.join()
        atexit.unregister(close)
        cleanup.close()

    thread = threading.Thread(target=tend, name="cidflow-cluster", daemon=True)
    thread.start()
    atexit.register(close)
    client.close = close  # type: ignore[method-assign]
    return client


def _wait_for_a_worker(pool: Pool) -> None:
    said = ""
    while not pool.tend([], _AS_MANY_AS_ALLOWED):
        if pool.notice and pool.notice != said:
            print(f"Waiting for a worker ({(said := pool.notice)})", file=sys.stderr, flush=True)
        time.sleep(_TEND_SECONDS)
