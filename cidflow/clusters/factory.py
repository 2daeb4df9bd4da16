"""Turning the user's options into a pool or a client, and previewing a cluster for a dry run."""

import json
import numbers
import shlex
from collections.abc import Callable
from pathlib import Path

from dask.utils import parse_bytes
from distributed import Client

from cidflow.clusters import folders
from cidflow.clusters.allocation import AllocationPool, srun_command
from cidflow.clusters.config import ClusterLike, load_config
from cidflow.clusters.directives import MEMORY_OPTIONS, slurm_options
from cidflow.clusters.jobs import JobPool
from cidflow.clusters.local import LocalPool
from cidflow.clusters.pool import Pool
from cidflow.clusters.scripts import make_job
from cidflow.core.errors import InputError

_CONNECT_TIMEOUT_SECONDS = 10
_PLACEHOLDER_ADDRESS = "tls://SCHEDULER:PORT"


def choose_pool(
    client: Client | None = None,
    workers: int | None = None,
    cluster: ClusterLike | None = None,
    *,
    general_purpose: bool = False,
) -> Callable[[], Pool]:
    """Validate the options now, and return a function that starts their pool later.

    At most one of the first three may be given. The default is a local worker for each core.

    Parameters
    ----------
    client
        A client of a cluster that the user manages.
    workers
        The largest number of workers to start on this machine.
    cluster
        A cluster file, or a dict of its keys.
    general_purpose
        Whether the `cluster` is for the user's own graphs, and not for sweeps.
    """
    if sum(option is not None for option in (client, workers, cluster)) > 1:
        raise InputError("give only one of a client, a number of workers and a cluster")
    if client is not None:
        if not isinstance(client, Client) or client.asynchronous:
            type_name = type(client).__name__
            raise InputError(f"client must be a blocking distributed.Client, got {type_name}")
        return lambda: Pool(client)
    if cluster is not None:
        config = load_config(cluster)
        # These two calls raise for an unknown interface, and for options that dask-jobqueue lacks.
        config.scheduler_address()
        job_script(cluster)
        pool_class = AllocationPool if config.scheduler == "srun" else JobPool
        return lambda: pool_class(config, general_purpose=general_purpose)
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise InputError(f"workers must be a whole number of at least 1, got {workers!r}")
    return lambda: LocalPool(workers)


def job_script(cluster: ClusterLike) -> str:
    """Return the job script or ``srun`` command, with placeholders for the address and folder."""
    config = load_config(cluster)
    folder = folders.new_folder_path()
    if config.scheduler == "srun":
        return shlex.join(srun_command(config, _PLACEHOLDER_ADDRESS, folder)) + "\n"
    return make_job(config, _PLACEHOLDER_ADDRESS, folder, "job1").job_script()


def worker_memory(cluster: ClusterLike) -> float | None:
    """Return the bytes that a job requests for each of its workers, or None if that is unknown."""
    config = load_config(cluster)
    if config.scheduler == "srun" or config.job_memory is None:
        return None
    skips_memory_directive = any(text in "--mem=" for text in config.skip_directives)
    adds_memory_directive = not slurm_options(config.directives).keys().isdisjoint(MEMORY_OPTIONS)
    if skips_memory_directive and not adds_memory_directive:
        return None
    return parse_bytes(config.job_memory) / config.cores


def connect(scheduler: str) -> Client:
    """Return a client of an existing cluster, given its address or its scheduler file."""
    path = Path(scheduler).expanduser()
    if ":" not in scheduler and not path.is_file():  # Dask would wait for the file for ever.
        raise InputError(f"{scheduler} is neither an address such as tcp://host:8786 nor a file")
    address = scheduler
    try:
        if path.is_file():
            address = json.loads(path.read_bytes())["address"]
        return Client(address, timeout=_CONNECT_TIMEOUT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot connect to the scheduler {address}: {error}") from None
