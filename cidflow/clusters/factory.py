"""From the user's options to a pool."""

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

_CONNECT_SECONDS = 10
_ANY_ADDRESS = "tls://SCHEDULER:PORT"


def choose_pool(
    client: Client | None = None,
    workers: int | None = None,
    cluster: ClusterLike | None = None,
    *,
    general: bool = False,
) -> Callable[[], Pool]:
    """Check the options now, and return what starts their pool."""
    if sum(option is not None for option in (client, workers, cluster)) > 1:
        raise InputError("give only one of a client, a number of workers and a cluster")
    if client is not None:
        if not isinstance(client, Client) or client.asynchronous:
            found = type(client).__name__
            raise InputError(f"client must be a blocking distributed.Client, got {found}")
        return lambda: Pool(client)
    if cluster is not None:
        config = load_config(cluster)
        config.scheduler_address()
        job_script(cluster)
        kind = AllocationPool if config.scheduler == "srun" else JobPool
        return lambda: kind(config, general=general)
    if workers is not None and not (isinstance(workers, numbers.Integral) and workers >= 1):
        raise InputError(f"workers must be a whole number of at least 1, got {workers!r}")
    return lambda: LocalPool(workers)


def job_script(cluster: ClusterLike) -> str:
    """What would be submitted, with stand-ins for the scheduler's address and folder."""
    config, folder = load_config(cluster), folders.new_name()
    if config.scheduler == "srun":
        return shlex.join(srun_command(config, _ANY_ADDRESS, folder)) + "\n"
    return make_job(config, _ANY_ADDRESS, folder, "job1").job_script()


def worker_memory(cluster: ClusterLike) -> float | None:
    """The bytes that a job asks for each of its workers; None if that is not known."""
    config = load_config(cluster)
    if config.scheduler == "srun" or config.job_memory is None:
        return None
    is_skipped = any(text in "--mem=" for text in config.skip_directives)
    if is_skipped and slurm_options(config.directives).keys().isdisjoint(MEMORY_OPTIONS):
        return None
    return parse_bytes(config.job_memory) / config.cores


def connect(scheduler: str) -> Client:
    """A client of an existing cluster, from its address or its scheduler file."""
    path = Path(scheduler).expanduser()
    if ":" not in scheduler and not path.is_file():  # Dask would wait for the file for ever.
        raise InputError(f"{scheduler} is neither an address such as tcp://host:8786 nor a file")
    try:
        if path.is_file():
            scheduler = json.loads(path.read_bytes())["address"]
        return Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, KeyError, TypeError, RuntimeError) as error:
        raise InputError(f"cannot connect to the scheduler {scheduler}: {error}") from None
