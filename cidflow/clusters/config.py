"""Reading and validating cluster files, which say how to ask a batch system for workers."""

import datetime
import math
import re
import shlex
import sys
from collections.abc import Mapping
from os import PathLike
from typing import Annotated, Any, Literal, Self

import psutil
import pydantic
from dask.utils import parse_bytes, parse_timedelta

from cidflow.clusters.directives import MEMORY_OPTIONS, slurm_bytes, slurm_options
from cidflow.clusters.worker import START_TIMEOUT_SECONDS
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.text import read_toml
from cidflow.core.validation import StringList, as_list, error_context, validate_table

ClusterLike = str | PathLike[str] | Mapping[str, Any]
"""The path of a cluster file, or a mapping of its keys."""

# The options of dask-jobqueue whose entries are added to cidflow's own, instead of replacing them.
_LIST_OPTIONS = (
    "worker_extra_args",
    "job_script_prologue",
    "job_extra_directives",
    "job_directives_skip",
)

# SLURM's format for a time limit: optional days, and then one to three numbers.
_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", re.ASCII)
_UNLIMITED_WALLTIMES = ("0", "-1", "INFINITE", "UNLIMITED")


def _validate_word(text: str) -> str:
    """Require text that is safe to put into a job script without quotes."""
    if not re.fullmatch(r"\w[\w.,:@/+-]*", text, re.ASCII):
        raise ValueError("should be one word, with no spaces or shell syntax")
    return text


def _validate_directive(text: str) -> str:
    """Require a single line, and return it without any ``#SBATCH`` prefix."""
    if not text.strip() or not text.isprintable():
        raise ValueError("should each be one line of text")
    return text.strip().removeprefix("#SBATCH ")


_Word = Annotated[str, pydantic.AfterValidator(_validate_word)]
_Directive = Annotated[str, pydantic.AfterValidator(_validate_directive)]
_Directives = Annotated[list[_Directive], pydantic.BeforeValidator(as_list)]


class ClusterConfig(pydantic.BaseModel):
    """The validated keys of a cluster file, which ``docs/cluster.md`` describes.

    Some settings can be given in several places: as a key, as a directive, or among dask-jobqueue's
    `options`. The properties return the value that takes effect.
    """

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", coerce_numbers_to_str=True)

    scheduler: Literal["slurm", "srun", "pbs", "lsf", "sge", "moab", "oar", "htcondor"] = "slurm"
    queue: _Word | None = None
    account: _Word | None = None
    cores: int = pydantic.Field(default=1, ge=1, le=4096)
    memory: str | None = None
    walltime: str = "01:00:00"
    max_jobs: int = pydantic.Field(default=1, ge=1)
    poll_seconds: float | None = pydantic.Field(default=None, gt=0, allow_inf_nan=False)
    interface: _Word | None = None
    scheduler_interface: _Word | None = None
    prologue: StringList = []
    extra_directives: _Directives = []
    skip_directives: _Directives = []
    python: str = sys.executable
    options: dict[str, Any] = {}

    @pydantic.field_validator("walltime", mode="before")
    @classmethod
    def _check_walltime(cls, value: Any) -> str:
        # TOML reads a walltime without quotes as a time of day.
        text = value.isoformat() if isinstance(value, datetime.time) else str(value)
        if not _WALLTIME.fullmatch(text) or _parse_walltime(text) == 0:
            raise ValueError('should look like "04:00:00", or "2-00:00:00" for two days')
        return text

    @pydantic.field_validator("memory")
    @classmethod
    def _check_memory(cls, value: str | None) -> str | None:
        if not value:
            return value
        has_unit = re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B?", value, re.IGNORECASE)
        if not has_unit or parse_bytes(value) == 0:
            raise ValueError('should be a job\'s total with a unit, such as "16GB"')
        return value

    @pydantic.model_validator(mode="after")
    def _check_death_timeout(self) -> Self:
        try:
            is_valid = self.start_seconds > 0
        except (ValueError, TypeError, KeyError, IndexError):
            is_valid = False
        if not is_valid:
            raise ValueError('options.death_timeout should be seconds, or such as "10m"')
        return self

    @pydantic.model_validator(mode="after")
    def _check_list_options(self) -> Self:
        for key in _LIST_OPTIONS:
            entries = as_list(self.options.get(key, []))
            is_collection = isinstance(entries, list | dict)
            if not is_collection or not all(isinstance(entry, str | int) for entry in entries):
                raise ValueError(f"options.{key} should be a list of text")
        for argument in self.worker_arguments:
            if argument.startswith(("--tls-", "--name")):
                raise ValueError(
                    f"options.worker_extra_args cannot have {argument}, which cidflow sets"
                )
        return self

    @pydantic.model_validator(mode="after")
    def _check_memory_directives(self) -> Self:
        flags = [f"--{name}" for name in MEMORY_OPTIONS if name in self._slurm_options]
        if len(flags) > 1:
            raise ValueError(f"SLURM accepts only one of {' and '.join(flags)}; remove the others")
        return self

    def list_option(self, key: str) -> list[str]:
        """Return the entries of one of dask-jobqueue's list-valued `options`, as strings."""
        return [str(entry) for entry in as_list(self.options.get(key, []))]

    @property
    def start_seconds(self) -> float:
        """How long a worker may take to start and connect."""
        return parse_timedelta(self.options.get("death_timeout", START_TIMEOUT_SECONDS)) or 0

    @property
    def worker_arguments(self) -> list[str]:
        """The user's arguments for ``dask worker``. As in dask-jobqueue, an entry may hold many."""
        entries = self.list_option("worker_extra_args")
        return [argument for entry in entries for argument in shlex.split(entry)]

    @property
    def directives(self) -> list[str]:
        """The user's directives, from both places where they can be given."""
        return [*self.extra_directives, *self.list_option("job_extra_directives")]

    @property
    def _slurm_options(self) -> dict[str, str]:
        """The options in the user's directives that replace generated ones, under SLURM."""
        return slurm_options(self.directives) if self.scheduler == "slurm" else {}

    @property
    def stated_memory(self) -> str:
        """The memory of a whole job according to the keys and options, leaving directives aside."""
        return str(self.options.get("memory") or self.memory or f"{self.cores}GiB")

    @property
    def job_memory(self) -> str | None:
        """The memory of a whole job; None if a directive requests an amount that we cannot know."""
        requested = self._slurm_options
        if requested.keys().isdisjoint(MEMORY_OPTIONS):
            return self.stated_memory
        total_bytes = slurm_bytes(requested.get("mem", ""))
        bytes_per_cpu = slurm_bytes(requested.get("mem-per-cpu", ""))
        cpus = str(requested.get("cpus-per-task") or self.options.get("job_cpu") or self.cores)
        if bytes_per_cpu and cpus.isdecimal():
            total_bytes = bytes_per_cpu * int(cpus)
        return f"{math.ceil(total_bytes / 2**20)}MiB" if total_bytes else None

    @property
    def walltime_seconds(self) -> float:
        """The time limit of a job, which a directive or an option may have replaced."""
        text = str(self._slurm_options.get("time") or self.options.get("walltime") or self.walltime)
        if text.upper() in _UNLIMITED_WALLTIMES:
            return math.inf
        if not _WALLTIME.fullmatch(text):
            text = self.walltime
        return _parse_walltime(text) or math.inf  # To SLURM, a limit of zero means no limit.

    def scheduler_address(self) -> dict[str, str]:
        """Return the ``host`` or ``interface`` argument that says where the scheduler listens."""
        interface = self.scheduler_interface or self.interface
        if interface is None:
            return {"host": "0.0.0.0"}
        available = psutil.net_if_addrs()
        if interface not in available:
            raise InputError(
                f"{unknown_name_message('network interface', interface, available)} "
                "(scheduler_interface names this machine's, where the nodes' is another)"
            )
        return {"interface": interface}


def load_config(source: ClusterLike) -> ClusterConfig:
    """Return the settings in a cluster file or a mapping, or raise InputError."""
    if not isinstance(source, Mapping | str | PathLike):
        raise InputError(
            f"cluster must be a cluster file or a dict of its keys, got {type(source).__name__}; "
            "for a Dask cluster of your own, pass client=Client(cluster)"
        )
    table = source if isinstance(source, Mapping) else read_toml(source)
    with error_context("cluster" if isinstance(source, Mapping) else source):
        return validate_table(ClusterConfig, table)


def _parse_walltime(walltime: str) -> int:
    """Convert a time limit that matches `_WALLTIME` to seconds, as SLURM does.

    The first number means hours if there are days or three numbers, and minutes otherwise.

    >>> [_parse_walltime(text) for text in ("5", "5:30", "1:00:00", "1-2", "1-0:30")]
    [300, 330, 3600, 93600, 88200]
    """
    match = _WALLTIME.fullmatch(walltime)
    assert match
    days, *fields = match.groups()
    numbers = [int(field) for field in fields if field is not None]
    starts_with_hours = days is not None or len(numbers) == 3
    units = (3600, 60, 1) if starts_with_hours else (60, 1)
    seconds = sum(number * unit for number, unit in zip(numbers, units, strict=False))
    return 86400 * int(days or 0) + seconds
