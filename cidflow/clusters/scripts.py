"""Building the dask-jobqueue job that starts workers, from the settings of a cluster file."""

import importlib
import shlex
from pathlib import Path
from typing import Any
from unittest import mock

from cidflow.clusters import worker
from cidflow.clusters.config import ClusterConfig
from cidflow.clusters.directives import replaced_lines
from cidflow.core.errors import InputError

DISCARD_OUTPUT = "--output=/dev/null"
"""The SLURM directive that suppresses the default output file. The script writes its own log."""

_SLURM_DIRECTIVES = ("--nodes=1", DISCARD_OUTPUT, "--no-requeue")


def make_job(
    config: ClusterConfig, address: str, folder: Path, name: str, *, general_purpose: bool = False
) -> Any:
    """Return a dask-jobqueue job that is ready to submit.

    Parameters
    ----------
    config
        The settings of the cluster.
    address
        The address of the scheduler that the workers connect to.
    folder
        The cluster's folder. The job reads the keys there, and writes its log and end marker.
    name
        The job's name within the cluster, such as ``"job1"``.
    general_purpose
        Whether the workers are for the user's own graphs, and not for sweeps.
    """
    arguments: dict[str, Any] = {
        "cores": config.cores,
        "processes": config.cores,  # A crash then costs one slice, and the GIL is never shared.
        "job_name": f"{folder.name}-{name}" if config.scheduler == "slurm" else folder.name,
        # dask-jobqueue joins its arguments with spaces, and quotes nothing.
        "python": shlex.quote(config.python),
    }
    optional = {"queue": config.queue, "account": config.account, "interface": config.interface}
    if config.scheduler != "htcondor":
        optional["walltime"] = config.walltime
    arguments |= {key: value for key, value in optional.items() if value is not None}

    # The user's options replace the arguments above. Those below already take them into account.
    arguments |= config.options
    worker_arguments = worker.command_line_options(folder, general_purpose=general_purpose)
    worker_arguments += config.worker_arguments
    skipped = [
        *config.skip_directives,
        *config.list_option("job_directives_skip"),
        *replaced_lines(config.scheduler, config.directives),
    ]
    arguments |= {
        "memory": config.job_memory or config.stated_memory,
        "worker_extra_args": [shlex.quote(argument) for argument in worker_arguments],
        "death_timeout": f"{config.start_seconds:g}",
        "job_script_prologue": _prologue(config, folder, name),
        "job_extra_directives": _extra_directives(config, skipped) or None,
        "job_directives_skip": skipped,
    }
    try:
        return _job_class(config.scheduler)(address, name=name, **arguments)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"dask-jobqueue refuses these settings for {config.scheduler}: {error}"
        ) from None


def log_path(folder: Path, name: str) -> Path:
    """Return the path of the log of the job called `name`, in its cluster's `folder`."""
    return folder / f"{name}.log"


def end_marker_path(folder: Path, name: str) -> Path:
    """Return the path of the empty file that the job called `name` creates when it ends."""
    return folder / f"{name}.ended"


def _prologue(config: ClusterConfig, folder: Path, name: str) -> list[str]:
    """Return the shell lines that run before the workers: ours, and then the user's."""
    environment = " ".join(f"{key}={value}" for key, value in worker.ENVIRONMENT.items())
    create_end_marker = shlex.join(["touch", str(end_marker_path(folder, name))])
    on_exit = f'echo "The job ended on $(hostname)."; {create_end_marker}'
    return [
        f"exec >>{shlex.quote(str(log_path(folder, name)))} 2>&1",
        f"trap {shlex.quote(on_exit)} EXIT",
        f"export {environment}",
        *config.prologue,
        *config.list_option("job_script_prologue"),
    ]


def _extra_directives(config: ClusterConfig, skipped: list[str]) -> list[str] | dict[str, Any]:
    """Return the directives to add to dask-jobqueue's: ours, and then the user's.

    One of ours is left out if its line would contain any of the texts in `skipped`.
    """
    table = config.options.get("job_extra_directives")
    if isinstance(table, dict):  # HTCondor's directives are a table.
        return table
    if config.scheduler != "slurm":
        return config.directives
    defaults = [
        directive
        for directive in _SLURM_DIRECTIVES
        if not any(text in f"#SBATCH {directive}" for text in skipped)
    ]
    return defaults + config.directives


def _job_class(scheduler: str) -> Any:
    """Return dask-jobqueue's job class for a batch system, such as `SLURMJob` for "slurm"."""
    # On import, dask-jobqueue makes Ctrl-C exit with status 0, or fails off the main thread.
    with mock.patch("signal.signal"):
        module = importlib.import_module(f"dask_jobqueue.{scheduler}")
    by_lowercase_name = {name.lower(): value for name, value in vars(module).items()}
    return by_lowercase_name[f"{scheduler}job"]
