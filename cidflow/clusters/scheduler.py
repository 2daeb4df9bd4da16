"""Starting a Dask scheduler in this process, for the pools whose workers cidflow starts."""

import contextlib
import logging
import resource
import socket
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import dask
import psutil
from distributed import Client, LocalCluster

from cidflow.clusters.scratch import using_scratch_space
from cidflow.clusters.security import make_keys
from cidflow.clusters.worker import LOW_OVERHEAD_CONFIG

logger = logging.getLogger(__name__)

# The highest limit on open files that we ask for. It also stands in for "unlimited".
_MAX_OPEN_FILES = 2**18
# Open files that are set aside for everything other than connections to workers.
_RESERVED_FILES = 64
# The connections that one worker and its nanny make to this process.
_FILES_PER_WORKER = 4


def start_scheduler(
    stack: ExitStack, key_folder: Path, *, general_purpose: bool = False, **listen_on: Any
) -> Client:
    """Start a scheduler that requires new TLS keys, and return a client of it.

    Parameters
    ----------
    stack
        Closing this stack stops the client and the scheduler.
    key_folder
        The private folder to write the keys to.
    general_purpose
        Whether the cluster is for the user's own graphs, so that Dask retries the tasks of a
        worker that dies. In a sweep, the driver hears of every death and decides what to retry.
    **listen_on
        The ``host`` or ``interface`` argument of `distributed.LocalCluster`.
    """
    security = make_keys(key_folder)
    _raise_open_file_limit()
    _silence_closed_connections()
    with dask.config.set(LOW_OVERHEAD_CONFIG), warnings.catch_warnings(), using_scratch_space():
        # `contact_address` deals with the situation that this warning reports.
        warnings.filterwarnings("ignore", "Couldn't detect a suitable IP")
        cluster = LocalCluster(
            n_workers=0,
            protocol="tls://",
            security=security,
            dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
            scheduler_kwargs={} if general_purpose else {"allowed_failures": 0},
            **listen_on,
        )
        stack.enter_context(cluster)
        client = Client(cluster, security=security, set_as_default=False)
    stack.callback(client.close)
    logger.debug("Started a Dask scheduler at %s", cluster.scheduler_address)
    return client


def contact_address(client: Client) -> str:
    """Return the address at which workers can reach the scheduler of `client`.

    On a host with no default route, Dask derives the address from the host's name, which may
    resolve to loopback. If the scheduler listens on all interfaces, another one is used instead.
    """
    connection: Any = client.scheduler
    address: str = connection.address
    scheduler = getattr(client.cluster, "scheduler", None)
    listens_on_all_interfaces = "//0.0.0.0:" in getattr(scheduler, "listen_address", "")
    if listens_on_all_interfaces and "://127." in address:
        external_ips = _external_ips()
        if external_ips:
            port = address.rpartition(":")[2]
            return f"tls://{external_ips[0]}:{port}"
    return address


def max_connected_workers() -> int:
    """Return how many workers can connect within this process's limit on open files."""
    limit, _ = resource.getrlimit(resource.RLIMIT_NOFILE)
    if limit <= 0:  # unlimited
        limit = _MAX_OPEN_FILES
    return max(1, (limit - _RESERVED_FILES) // _FILES_PER_WORKER)


def _silence_closed_connections() -> None:
    """Keep Dask from printing a traceback for a connection that closes during an orderly stop.

    Dask logs that as information, and may do so after the cluster's `silence_logs` has ended.
    """
    batched_logger = logging.getLogger("distributed.batched")
    if batched_logger.level == logging.NOTSET:
        batched_logger.setLevel(logging.WARNING)


def _raise_open_file_limit() -> None:
    """Raise the soft limit on open files as far as the hard limit allows."""
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    target = min(hard, _MAX_OPEN_FILES) if hard > 0 else _MAX_OPEN_FILES
    if 0 < soft < target:
        with contextlib.suppress(OSError, ValueError):
            resource.setrlimit(resource.RLIMIT_NOFILE, (target, hard))


def _external_ips() -> list[str]:
    """Return this host's IPv4 addresses, other than loopback."""
    return [
        entry.address
        for entries in psutil.net_if_addrs().values()
        for entry in entries
        if entry.family == socket.AF_INET and not entry.address.startswith("127.")
    ]
