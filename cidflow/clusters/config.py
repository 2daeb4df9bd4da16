"""Cluster files: how to ask a batch system for workers."""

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
from cidflow.clusters.worker import START_SECONDS
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.text import read_toml
from cidflow.core.validation import StringList, as_list, error_context, validate_table

ClusterLike = str | PathLike[str] | Mapping[str, Any]

ADDED_OPTIONS = (
    *("worker_extra_args", "job_script_prologue"),
    *("job_extra_directives", "job_directives_skip"),
)
"""The lists among dask-jobqueue's options to which cidflow has entries of its own."""

_WALLTIME = re.compile(r"(?:(\d+)-)?(\d+)(?::(\d+))?(?::(\d+))?", re.ASCII)


def _word(text: str) -> str:
    if not re.fullmatch(r"\w[\w.,:@/+-]*", text, re.ASCII):
        raise ValueError("should be one word, with no spaces or shell syntax")
    return text


def _line(text: str) -> str:
    if not text.strip() or not text.isprintable():
        raise ValueError("should each be one line of text")
    return text.strip().removeprefix("#SBATCH ")


_Word = Annotated[str, pydantic.AfterValidator(_word)]
_Lines = Annotated[
    list[Annotated[str, pydantic.AfterValidator(_line)]], pydantic.BeforeValidator(as_list)
]


class ClusterConfig(pydantic.BaseModel):
    """The keys of a cluster file; ``docs/cluster.md`` describes them."""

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
    extra_directives: _Lines = []
    skip_directives: _Lines = []
    python: str = sys.executable
    options: dict[str, Any] = {}

    @pydantic.field_validator("walltime", mode="before")
    @classmethod
    def _check_walltime(cls, value: Any) -> str:
        text = value.isoformat() if isinstance(value, datetime.time) else str(value)
        if not (_WALLTIME.fullmatch(text) and _seconds(text)):
            raise ValueError('should look like "04:00:00", or "2-00:00:00" for two days')
        return text

    @pydantic.field_validator("memory")
    @classmethod
    def _check_memory(cls, value: str | None) -> str | None:
        sized = re.fullmatch(r"\d+(\.\d+)? ?[MGT]i?B?", value or "1G", re.IGNORECASE)
        if not (sized and parse_bytes(sized[0])):
            raise ValueError('should be a job\'s total with a unit, such as "16GB"')
        return value

    @pydantic.model_validator(mode="after")
    def _check_options(self) -> Self:
        try:
            if not self.start_seconds > 0:
                raise ValueError
        except (ValueError, TypeError, KeyError, IndexError):
            raise ValueError('options.death_timeout should be seconds, or such as "10m"') from None
        for key in ADDED_OPTIONS:
            lines = as_list(self.options.get(key, []))
            if not (
                isinstance(lines, list | dict) and all(isinstance(x, str | int) for x in lines)
            ):
                raise ValueError(f"options.{key} should be a list of text")
        for word in (w for w in self.worker_arguments if w.startswith(("--tls-", "--name"))):
            raise ValueError(f"options.worker_extra_args cannot have {word}, which cidflow sets")
        given = [f"--{name}" for name in MEMORY_OPTIONS if name in self._slurm_options]
        if len(given) > 1:
            raise ValueError(f"SLURM accepts only one of {' and '.join(given)}; remove the others")
        return self

    @property
    def start_seconds(self) -> float:
        """How long a worker may take to start and connect."""
        return parse_timedelta(self.options.get("death_timeout", START_SECONDS)) or 0

    @property
    def worker_arguments(self) -> list[str]:
        """As in dask-jobqueue, an entry may hold several words."""
        entries = as_list(self.options.get("worker_extra_args", []))
        return [word for entry in entries for word in shlex.split(str(entry))]

    @property
    def directives(self) -> list[str]:
        """The user's own directives, from both places where they can be given."""
        added = as_list(self.options.get("job_extra_directives", []))
        return [*self.extra_directives, *map(str, added)]

    @property
    def _slurm_options(self) -> dict[str, str]:
        return slurm_options(self.directives) if self.scheduler == "slurm" else {}

    @property
    def stated_memory(self) -> str:
        """The memory of a whole job according to the keys, leaving directives aside."""
        return str(self.options.get("memory") or self.memory or f"{self.cores}GiB")

    @property
    def job_memory(self) -> str | None:
        """The memory of a whole job; None if a directive requests an amount that we cannot know."""
        options = self._slurm_options
        if options.keys().isdisjoint(MEMORY_OPTIONS):
            return self.stated_memory
        size = slurm_bytes(options.get("mem", ""))
        cpus = str(options.get("cpus-per-task") or self.options.get("job_cpu") or self.cores)
        if (per_cpu := slurm_bytes(options.get("mem-per-cpu", ""))) and cpus.isdecimal():
            size = per_cpu * int(cpus)
        return f"{math.ceil(size / 2**20)}MiB" if size else None

    @property
    def walltime_seconds(self) -> float:
        """The time limit that is in effect, which a directive or an option may have replaced."""
        text = str(self._slurm_options.get("time") or self.options.get("walltime") or self.walltime)
        if text.upper() in ("0", "-1", "INFINITE", "UNLIMITED"):
            return math.inf
        return _seconds(text if _WALLTIME.fullmatch(text) else self.walltime) or math.inf

    def scheduler_address(self) -> dict[str, str]:
        """Where the Dask scheduler listens, as arguments for it."""
        interface = self.scheduler_interface or self.interface
        if interface is None:
            return {"host": "0.0.0.0"}
        if interface not in (present := psutil.net_if_addrs()):
            raise InputError(
                f"{unknown_name_message('network interface', interface, present)} "
                "(scheduler_interface names this machine's, where the nodes' is another)"
            )
        return {"interface": interface}


def load_config(source: ClusterLike) -> ClusterConfig:
    if not isinstance(source, Mapping | str | PathLike):
        raise InputError(
            f"cluster must be a cluster file or a dict of its keys, got {type(source).__name__}; "
            "for a Dask cluster of your own, pass client=Client(cluster)"
        )
    table = source if isinstance(source, Mapping) else read_toml(source)
    with error_context("cluster" if isinstance(source, Mapping) else source):
        return validate_table(ClusterConfig, table)


def _seconds(walltime: str) -> int:
    """As SLURM reads it.

    >>> [_seconds(text) for text in ("5", "5:30", "1:00:00", "1-2", "1-0:30")]
    [300, 330, 3600, 93600, 88200]
    """
    match = _WALLTIME.fullmatch(walltime)
    assert match
    days, *fields = match.groups()
    numbers = [int(field) for field in fields if field is not None]
    units = (3600, 60, 1) if days is not None or len(numbers) == 3 else (60, 1)
    return 86400 * int(days or 0) + sum(n * unit for n, unit in zip(numbers, units, strict=False))
