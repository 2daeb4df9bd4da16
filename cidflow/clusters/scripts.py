"""Batch jobs of workers, as dask-jobqueue writes, submits and cancels them."""

import importlib
import shlex
from pathlib import Path
from typing import Any
from unittest import mock

from cidflow.clusters import worker
from cidflow.clusters.config import ADDED_OPTIONS, ClusterConfig
from cidflow.clusters.directives import replaced_lines
from cidflow.core.errors import InputError
from cidflow.core.validation import as_list

NO_OUTPUT = "--output=/dev/null"


def make_job(
    config: ClusterConfig, address: str, folder: Path, name: str, *, general: bool = False
) -> Any:
    """A job to submit. It will log to `folder`, and leave a mark there when it ends."""
    added = {key: list(map(str, as_list(config.options.get(key, [])))) for key in ADDED_OPTIONS}
    environment = " ".join(f"{key}={value}" for key, value in worker.ENVIRONMENT.items())
    mark_end = shlex.join(["touch", str(end_mark(folder, name))])
    on_exit = f'echo "The job ended on $(hostname)."; {mark_end}'
    prologue = [
        f"exec >>{shlex.quote(str(log_path(folder, name)))} 2>&1",
        f"trap {shlex.quote(on_exit)} EXIT",
        f"export {environment}",
        *config.prologue,
        *added["job_script_prologue"],
    ]
    directives: Any = config.directives
    skipped = config.skip_directives + added["job_directives_skip"]
    skipped += replaced_lines(config.scheduler, config.directives)
    if isinstance(table := config.options.get("job_extra_directives"), dict):  # for HTCondor
        directives = table
    elif config.scheduler == "slurm":
        own = ["--nodes=1", NO_OUTPUT, "--no-requeue"]
        directives = [d for d in own if not any(s in f"#SBATCH {d}" for s in skipped)] + directives
    optional = {"queue": config.queue, "account": config.account, "interface": config.interface}
    if config.scheduler != "htcondor":
        optional["walltime"] = config.walltime
    words = worker.options(folder, general=general) + config.worker_arguments
    arguments = {
        "cores": config.cores,
        "processes": config.cores,  # A crash then costs one slice, and the GIL is never shared.
        "job_name": f"{folder.name}-{name}" if config.scheduler == "slurm" else folder.name,
        # dask-jobqueue joins its arguments with spaces, and quotes nothing.
        "python": shlex.quote(config.python),
        **{key: value for key, value in optional.items() if value is not None},
        **config.options,
        "memory": config.job_memory or config.stated_memory,
        "worker_extra_args": list(map(shlex.quote, words)),
        "death_timeout": f"{config.start_seconds:g}",
        "job_script_prologue": prologue,
        "job_extra_directives": directives or None,
        "job_directives_skip": skipped,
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
