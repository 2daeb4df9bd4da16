"""Reading a user's batch directives, so that they can replace the generated ones."""

import re
import shlex
from collections.abc import Iterable

MEMORY_OPTIONS = ("mem", "mem-per-cpu", "mem-per-gpu")
"""SLURM accepts only one of these."""

# How each generated directive begins, and the options of sbatch that duplicate or exclude it.
_GENERATED = {
    "-J ": ("job-name",),
    "-p ": ("partition",),
    "-A ": ("account",),
    "-n ": ("ntasks",),
    "-t ": ("time",),
    "-e ": ("error",),
    "-o ": ("output",),
    "--output=": ("output",),
    "--nodes=": ("nodes",),
    "--no-requeue": ("requeue", "no-requeue"),
    "--cpus-per-task=": ("cpus-per-task", "cpus-per-gpu"),
    "--mem=": MEMORY_OPTIONS,
}
_LONG_OPTIONS = {name for names in _GENERATED.values() for name in names}
_SHORT_OPTIONS = {
    "J": "job-name",
    "p": "partition",
    "A": "account",
    "n": "ntasks",
    "t": "time",
    "e": "error",
    "o": "output",
    "N": "nodes",
    "c": "cpus-per-task",
}
# Letters that take no value may come first in the same word, as in "-vN1".
_SHORT_OPTION = re.compile(rf"-[HOQsvW]*([{''.join(_SHORT_OPTIONS)}])(.*)")

_PREFIXES = {"pbs": "#PBS", "moab": "#PBS", "lsf": "#BSUB", "sge": "#$"}
_CUMULATIVE_FLAGS = ("-l", "-R")


def slurm_options(directives: Iterable[str]) -> dict[str, str]:
    """Return the options that concern generated directives, by their full names, with values.

    Like sbatch, this accepts short options, abbreviations, and several options on a line.

    >>> slurm_options(["-t5 --qos=long", "--mem-per-c 2G  # a comment"])
    {'time': '5', 'mem-per-cpu': '2G'}
    """
    options = {}
    for words in map(_words, directives):
        for word, following in zip(words, [*words[1:], ""], strict=False):
            if word.startswith("--"):
                name, _, value = word[2:].partition("=")
                matches = [option for option in _LONG_OPTIONS if option.startswith(name)]
                if name in matches:
                    options[name] = value or following
                elif len(matches) == 1:
                    options[matches[0]] = value or following
            elif short := _SHORT_OPTION.fullmatch(word):
                options[_SHORT_OPTIONS[short[1]]] = short[2] or following
    return options


def replaced_lines(scheduler: str, directives: list[str]) -> list[str]:
    """Return the beginnings of the generated lines that the user's `directives` replace."""
    if scheduler == "slurm":
        given = slurm_options(directives).keys()
        return [f"#SBATCH {start}" for start, names in _GENERATED.items() if given & set(names)]
    if scheduler not in _PREFIXES:
        return []
    starts = []
    for words in map(_words, directives):
        for word, following in zip(words, [*words[1:], ""], strict=False):
            if word.startswith("-l"):
                resources = (word[2:] or following).split(",")
                starts += [f"-l {resource.partition('=')[0]}=" for resource in resources]
            elif word.startswith("-") and word not in _CUMULATIVE_FLAGS:
                starts.append(f"{word} ")
    return [f"{_PREFIXES[scheduler]} {start}" for start in starts]


def slurm_bytes(size: str) -> int | None:
    """Read a size as SLURM does, in MiB by default. Returns None if it is not a size.

    >>> slurm_bytes("2"), slurm_bytes("1kb")
    (2097152, 1024)
    """
    match = re.fullmatch(r"(\d+)(?:([KMGT])I?B?)?", size.upper())
    return int(match[1]) * 1024 ** (1 + "KMGT".index(match[2] or "M")) if match else None


def _words(directive: str) -> list[str]:
    try:
        return shlex.split(directive, comments=True)
    except ValueError:  # An unmatched quote is for the batch system to judge.
        return directive.split()
