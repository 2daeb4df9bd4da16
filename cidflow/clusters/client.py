"""`cluster`: a plain Dask client whose workers are described by a cluster file."""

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

_MAINTENANCE_INTERVAL_SECONDS = 0.25
# A pool sizes itself to the number of unfinished runs. This many make it keep all that it may.
_UNLIMITED_RUNS = 2**30


@interruptible("Stopped. The jobs are cancelled.")
def cluster(file: ClusterLike) -> Client:
    """Start a cluster for your own Dask work, such as the lazy analysis of a large store.

    The cluster keeps ``max_jobs`` batch jobs, and replaces those that end. This call returns once
    a worker has connected. Closing the client cancels the jobs and deletes the cluster's TLS keys,
    so use it in a ``with`` block. The end of the process does the same.

    Parameters
    ----------
    file : str, os.PathLike or dict
        The path of a cluster file, or a dict of its keys. The manual's page "On a cluster" lists
        the keys.

    Returns
    -------
    distributed.Client
        A client of the cluster, which is Dask's default client until it is closed.

    Raises
    ------
    InputError
        If the cluster file cannot be read, or a setting is invalid.
    CidflowError
        If the batch system refuses the jobs, or they end before a worker connects.

    See Also
    --------
    run : Run a sweep. Its ``cluster`` argument takes the same settings.

    Examples
    --------
    On a machine that can submit SLURM jobs:

    >>> import cidflow
    >>> settings = {"queue": "normal", "cores": 4, "max_jobs": 2}
    >>> with cidflow.cluster(settings) as client:  # doctest: +SKIP
    ...     stack = cidflow.open_snapshots("out.zarr", "manna")
    ...     spectrum = cidflow.analysis.structure_factor(stack).mean("seed").compute()
    """
    if file is None:
        raise InputError("give a cluster file, or a dict of its keys")
    start_pool = choose_pool(cluster=file, general_purpose=True)
    with ExitStack() as stack:
        pool = stack.enter_context(contextlib.closing(start_pool()))
        _wait_for_a_worker(pool)
        client = Client(pool.address, security=load_keys(pool.folder))
        stack.callback(client.close)
        stack.enter_context(exit_on_fatal_signals())
        maintainer = _PoolMaintainer(pool, client, cleanup=stack.pop_all())
    maintainer.start()
    client.close = maintainer.close  # type: ignore[method-assign]
    return client


class _PoolMaintainer:
    """A background thread that maintains a pool for as long as the user's client is open.

    Its `close` takes the place of the client's, and closes `cleanup`: the client, then the pool.
    """

    def __init__(self, pool: Pool, client: Client, cleanup: ExitStack) -> None:
        self._pool = pool
        self._client = client
        self._close_client_only = client.close
        self._cleanup = cleanup
        self._stop_requested = threading.Event()
        self._close_once = threading.Lock()
        self._thread = threading.Thread(target=self._run, name="cidflow-cluster", daemon=True)

    def start(self) -> None:
        self._thread.start()
        atexit.register(self.close)

    def close(self, *args: Any, **kwargs: Any) -> None:
        """Stop the thread, the client and the pool. The arguments of `Client.close` are ignored."""
        # Dask calls `Client.close` again, also from its own thread.
        if not self._close_once.acquire(blocking=False):
            return
        self._stop_requested.set()
        self._thread.join()
        atexit.unregister(self.close)
        self._cleanup.close()

    def _run(self) -> None:
        try:
            while not self._stop_requested.wait(_MAINTENANCE_INTERVAL_SECONDS):
                self._pool.maintain(leases=[], runs=_UNLIMITED_RUNS)
                for kill in self._pool.pop_memory_kills():
                    warnings.warn(kill.message, stacklevel=1)
        except RuntimeError:  # Python is shutting down, and `close` comes next.
            pass
        except CidflowError as error:
            # Close the client, or whatever is waiting for a worker would wait for ever.
            try:
                if self._client.status == "running":
                    warnings.warn(f"the cluster has been closed: {error}", stacklevel=1)
            finally:
                self._close_client_only()
                self._pool.close()


def _wait_for_a_worker(pool: Pool) -> None:
    """Block until a worker is usable, and print each new reason for the delay."""
    last_notice = ""
    while not pool.maintain(leases=[], runs=_UNLIMITED_RUNS):
        if pool.notice and pool.notice != last_notice:
            last_notice = pool.notice
            print(f"Waiting for a worker ({last_notice})", file=sys.stderr, flush=True)
        time.sleep(_MAINTENANCE_INTERVAL_SECONDS)
