"""Parsing the user's batch directives, so that they can replace the generated ones.

The memory and the walltime that they request are read here too.

A directive is a line of a job script's header without its prefix, such as ``--time=5``.
"""

import itertools
import re
import shlex
from collections.abc import Iterable, Iterator

MEMORY_OPTIONS = ("mem", "mem-per-cpu", "mem-per-gpu")
"""The options of sbatch that request memory. SLURM accepts only one of them."""

# How each generated SLURM directive begins, and the options of sbatch that duplicate or exclude it.
_CONFLICTING_OPTIONS = {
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
_LONG_OPTIONS = {name for names in _CONFLICTING_OPTIONS.values() for name in names}
_LONG_NAME_BY_LETTER = {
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
# A short option and its value. Letters that take no value may come first, as in "-vN1".
_SHORT_OPTION = re.compile(rf"-[HOQsvW]*([{''.join(_LONG_NAME_BY_LETTER)}])(.*)")

# How the header lines of the other batch systems begin.
_LINE_PREFIXES = {"pbs": "#PBS", "moab": "#PBS", "lsf": "#BSUB", "sge": "#$"}
# Their flags that may be repeated, so that one use does not replace another.
_REPEATABLE_FLAGS = ("-l", "-R")


def slurm_options(directives: Iterable[str]) -> dict[str, str]:
    """Return the values of the options that conflict with generated directives, by full name.

    Like sbatch, this accepts short options, abbreviations, and several options on a line.

    >>> slurm_options(["-t5 --qos=long", "--mem-per-c 2G  # a comment"])
    {'time': '5', 'mem-per-cpu': '2G'}
    """
    options = {}
    for word, next_word in _word_pairs(directives):
        if word.startswith("--"):
            name, _, value = word[2:].partition("=")
            candidates = [option for option in _LONG_OPTIONS if option.startswith(name)]
            if name in candidates:
                options[name] = value or next_word
            elif len(candidates) == 1:  # an unambiguous abbreviation
                options[candidates[0]] = value or next_word
        elif match := _SHORT_OPTION.fullmatch(word):
            letter, value = match.groups()
            options[_LONG_NAME_BY_LETTER[letter]] = value or next_word
    return options


def replaced_lines(scheduler: str, directives: list[str]) -> list[str]:
    """Return the beginnings of the generated lines that the user's `directives` replace.

    >>> replaced_lines("pbs", ["-q long", "-l walltime=00:10:00"])
    ['#PBS -q ', '#PBS -l walltime=']
    """
    if scheduler == "slurm":
        user_options = slurm_options(directives)
        return [
            f"#SBATCH {beginning}"
            for beginning, conflicting in _CONFLICTING_OPTIONS.items()
            if any(option in user_options for option in conflicting)
        ]
    if scheduler not in _LINE_PREFIXES:
        return []
    beginnings = []
    for word, next_word in _word_pairs(directives):
        if word.startswith("-l"):
            resources = (word[2:] or next_word).split(",")
            beginnings += [f"-l {resource.partition('=')[0]}=" for resource in resources]
        elif word.startswith("-") and word not in _REPEATABLE_FLAGS:
            beginnings.append(f"{word} ")
    return [f"{_LINE_PREFIXES[scheduler]} {beginning}" for beginning in beginnings]


def slurm_bytes(size: str) -> int | None:
    """Convert a size to bytes as SLURM does, with MiB as the default unit; None if it is no size.

    >>> slurm_bytes("2"), slurm_bytes("1kb")
    (2097152, 1024)
    """
    match = re.fullmatch(r"(\d+)(?:([KMGT])I?B?)?", size.upper())
    if match is None:
        return None
    number, unit = match.groups(default="M")
    return int(number) * 1024 ** (1 + "KMGT".index(unit))


def _word_pairs(directives: Iterable[str]) -> Iterator[tuple[str, str]]:
    """Yield each word with the next on its line, which may be its value, or with "" at the end."""
    for directive in directives:
        try:
            words = shlex.split(directive, comments=True)
        except ValueError:  # An unmatched quote is for the batch system to judge.
            words = directive.split()
        yield from itertools.pairwise([*words, ""])
