"""Batch jobs of workers, as dask-jobqueue writes, submits and cancels them."""

import importlib
import shlex
from pathlib import Path
from typing import Any
from unittest import mock

from cidflow.clusters import worker
from cidflow.clusters.config import ClusterConfig
from cidflow.core.errors import InputError


def make_job(config: ClusterConfig, address: str, folder: Path, name: str) -> Any:
    """A job to submit. It will log to `folder`, and leave a mark there when it ends."""
    environment = " ".join(f"{key}={value}" for key, value in worker.ENVIRONMENT.items())
    prologue = [
        f"exec >>{shlex.quote(str(log_path(folder, name)))} 2>&1",
        f"trap {shlex.quote(shlex.join(['touch', str(end_mark(folder, name))]))} EXIT",
        f"export {environment}",
        *config.prologue,
    ]
    directives = config.extra_directives
    if config.scheduler == "slurm":
        own = ["--nodes=1", "--output=/dev/null", "--no-requeue"]
        directives = [
            d for d in own if not any(s in d for s in config.skip_directives)
        ] + directives
    optional = {"queue": config.queue, "account": config.account, "interface": config.interface}
    if config.scheduler != "htcondor":
        optional["walltime"] = config.walltime
    arguments = {
        "cores": config.cores,
        "processes": config.cores,  # A crash then costs one slice, and the GIL is never shared.
        "memory": config.memory or f"{config.cores}GiB",
        "job_name": folder.name,
        # dask-jobqueue joins its arguments with spaces, and quotes nothing.
        "python": shlex.quote(config.python),
        "worker_extra_args": list(map(shlex.quote, worker.options(folder))),
        "death_timeout": worker.CONNECT_SECONDS,
        "job_script_prologue": prologue,
        "job_extra_directives": directives or None,
        "job_directives_skip": config.skip_directives,
        **{key: value for key, value in optional.items() if value is not None},
        **config.options,
    }
    try:
        return _job_class(config.scheduler)(address, name=name, **arguments)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"dask-jobqueue refuses these settings for {config.scheduler}: {error}"
        ) from None


def log_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.log"


def end_mark(folder: Path, name: str) -> Path:
    return folder / f"{name}.ended"


def _job_class(scheduler: str) -> Any:
    # On import, dask-jobqueue makes Ctrl-C exit with status 0, or fails off the main thread.
    with mock.patch("signal.signal"):
        module = importlib.import_module(f"dask_jobqueue.{scheduler}")
    return {name.lower(): value for name, value in vars(module).items()}[f"{scheduler}job"]
