"""The rules for which of a store's restart files may be copied into the folder of a call.

The store may be someone else's, whereas the sweep and its inputs are the user's own. So a stored
file is used only if the sweep's patterns could have produced it, and only as data.
"""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from cidflow.sources.patterns import PLACEHOLDER, fill_template

SCRIPT_SUFFIXES = (".py", ".sh", ".jl", ".r", ".m", ".pl")
"""The suffixes by which an argument of a command is recognized as a script."""

BYTECODE_FOLDER = "__pycache__"
"""Files in a folder of this name are neither inputs nor restart files."""

_IMPLICITLY_LOADED_NAMES = (
    *("*.py", "*.py[cdoz]", "*.pth", "*.so", "*.so.[0-9]*", "*.dylib", "*.pm", "*.class"),
    *("*.m", "*.mex*", "*.oct", ".*rc", ".*profile", ".renviron", "*makefile"),
)
"""Files that an interpreter or a linker may load from the working folder without being told to."""

_SOURCE_CODE_NAMES = (
    *(f"*{suffix}" for suffix in SCRIPT_SUFFIXES),
    *("*.bash", "*.tcl", "*.lua", "*.rb", "*.js", "*.awk", "*.jar", "*.lmp", "in.*", "*.in"),
    *("*.c", "*.cc", "*.cpp", "*.cu", "*.h", "*.hpp", "*.f", "*.f90"),
)

_EXECUTABLE_SIGNATURES = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe")
"""The first bytes of a script, an ELF program and a Mach-O program."""

_INTERPRETER = re.compile(
    r"(.*/)?(\.|source|exec|(ba|da|z|k|c|tc|tcl)?sh|python[\d.]*|perl|julia|Rscript|octave)"
)
"""A word of a command that is followed by the name of a script."""

_LAMMPS = re.compile(r"(.*/)?(lmp|lammps)[^/]*")
_LAMMPS_SCRIPT_OPTIONS = ("-in", "-i")
_WORD_SEPARATORS = re.compile(r"""[\s;&|<>()"']+""")


def is_code(name: str, path: Path, command: Sequence[str], *, is_restart_file: bool) -> bool:
    """Return whether one of the user's input files is a program or a script, and not data.

    `name` is the file's name in a call's folder, and `path` is the original. `is_restart_file` says
    whether the sweep also lists that exact name under ``restart``.
    """
    with path.open("rb") as file:
        first_bytes = file.read(4)
    if first_bytes.startswith(_EXECUTABLE_SIGNATURES) or _is_run_by(command, name):
        return True
    if is_restart_file:  # Data may have a name that looks like a script's, such as in.data.
        return name.lower().endswith((".py", ".sh"))
    return _basename_matches(name, (*_IMPLICITLY_LOADED_NAMES, *_SOURCE_CODE_NAMES))


def restart_patterns(templates: Sequence[str], values: Mapping[str, Any]) -> list[PurePosixPath]:
    """Fill in a sweep's ``restart`` list, to give glob patterns for a stored segment's files.

    A segment's record has its stop but not its start, so {start} and {stream} match any number.
    """

    def to_wildcard(match: re.Match[str]) -> str:
        if match["name"] in ("start", "stream"):
            return f"{match['dollar']}[0-9]*"
        return match[0]

    return [
        PurePosixPath(fill_template(PLACEHOLDER.sub(to_wildcard, template), values))
        for template in templates
    ]


@dataclass(frozen=True, kw_only=True)
class RestartRules:
    """The facts about a sweep that decide whether a stored restart file is safe to use."""

    patterns: Sequence[PurePosixPath]
    """The result of `restart_patterns` for the segment that wrote the files."""
    command: Sequence[str]
    inputs: Collection[str]
    """The names of the input files in a call's folder."""
    code_inputs: Collection[str]
    """The inputs that are programs or scripts."""

    def names_exactly(self, name: str) -> bool:
        """Return whether the user listed this very file, as opposed to a pattern or its folder."""
        return PurePosixPath(name) in self.patterns

    def rejection_reason(self, name: str) -> str | None:
        """Return why a stored file may not be used under this normalized name, or else None."""
        parts = PurePosixPath(name).parts
        if not any(_glob_matches(parts, pattern.parts) for pattern in self.patterns):
            return "it matches nothing in the sweep's restart list"
        if name in self.code_inputs:
            return (
                "it would replace a script or program among the inputs. If that input is data, "
                "list it under restart by its exact name"
            )
        if name in self.inputs:
            return None
        if self._clashes_with_input(name):
            return "it clashes with the name of an input"
        may_run = _basename_matches(name, _IMPLICITLY_LOADED_NAMES) or _is_run_by(
            self.command, name
        )
        if may_run and not self.names_exactly(name):
            return "it could be run as code, so restart would have to list it by its exact name"
        return None

    def _clashes_with_input(self, name: str) -> bool:
        """Return whether this file and an input need the same name for a file and for a folder."""
        is_inside_input = any(str(parent) in self.inputs for parent in PurePosixPath(name).parents)
        contains_input = any(other.startswith(f"{name}/") for other in self.inputs)
        return is_inside_input or contains_input


def _is_run_by(command: Sequence[str], name: str) -> bool:
    """Return whether the command names this file as its program, or as an interpreter's script."""
    words = [word for argument in command for word in _WORD_SEPARATORS.split(argument) if word]
    is_lammps = any(_LAMMPS.fullmatch(word) for word in words)
    expects_code = True  # The first word is the program.
    for word in words:
        if expects_code and PurePosixPath(word) == PurePosixPath(name):
            return True
        is_interpreter = _INTERPRETER.fullmatch(word) is not None
        is_interpreter_option = expects_code and word.startswith("-")
        is_script_option = is_lammps and word in _LAMMPS_SCRIPT_OPTIONS
        expects_code = is_interpreter or is_interpreter_option or is_script_option
    return False


def _basename_matches(name: str, patterns: Sequence[str]) -> bool:
    """Return whether the last part of a path, in lower case, matches any of the patterns."""
    basename = PurePosixPath(name).name.lower()
    return any(fnmatch.fnmatchcase(basename, pattern) for pattern in patterns)


def _glob_matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Return whether `Path.glob` would find this file, or a folder that holds it.

    Both the file's path and the pattern are given as their parts.
    """
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_glob_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    if not parts:
        return False
    first_matches = parts[0] == pattern[0] or fnmatch.fnmatchcase(parts[0], pattern[0])
    return first_matches and _glob_matches(parts[1:], pattern[1:])
