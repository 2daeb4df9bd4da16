"""Which of the restart files that a store lists may be copied into the folder of a call.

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
BYTECODE_FOLDER = "__pycache__"

# Files that an interpreter or a linker may load from the working folder without being told to.
_LOADED_IMPLICITLY = (
    *("*.py", "*.py[cdoz]", "*.pth", "*.so", "*.so.[0-9]*", "*.dylib", "*.pm", "*.class"),
    *("*.m", "*.mex*", "*.oct", ".*rc", ".*profile", ".renviron", "*makefile"),
)
_SCRIPT_NAMES = (
    *(f"*{suffix}" for suffix in SCRIPT_SUFFIXES),
    *("*.bash", "*.tcl", "*.lua", "*.rb", "*.js", "*.awk", "*.jar", "*.lmp", "in.*", "*.in"),
    *("*.c", "*.cc", "*.cpp", "*.cu", "*.h", "*.hpp", "*.f", "*.f90"),
)
_PROGRAM_MARKS = (b"#!", b"\x7fELF", b"\xcf\xfa\xed\xfe")
# A word of a command that is followed by the name of a script.
_RUNS_NEXT_WORD = re.compile(
    r"(.*/)?(\.|source|exec|(ba|da|z|k|c|tc|tcl)?sh|python[\d.]*|perl|julia|Rscript|octave)"
)
_LAMMPS = re.compile(r"(.*/)?(lmp|lammps)[^/]*")
_WORD_SEPARATORS = re.compile(r"""[\s;&|<>()"']+""")
_VARYING_NAMES = ("start", "stream")


def is_code(name: str, path: Path, command: Sequence[str], named_for_restart: bool) -> bool:
    """Whether the user's input file of this `name` is a program or a script, and not data."""
    with path.open("rb") as file:
        if file.read(4).startswith(_PROGRAM_MARKS) or is_run_by(command, name):
            return True
    if named_for_restart:  # Data may have a name such as in.data.
        return name.lower().endswith((".py", ".sh"))
    return _has_name(name, (*_LOADED_IMPLICITLY, *_SCRIPT_NAMES))


def is_run_by(command: Sequence[str], name: str) -> bool:
    """Whether the command names this file as its program, or as an interpreter's script."""
    words = [word for argument in command for word in _WORD_SEPARATORS.split(argument) if word]
    script_options = ("-in", "-i") if any(map(_LAMMPS.fullmatch, words)) else ()
    is_next_run = True
    for word in words:
        if is_next_run and PurePosixPath(word) == PurePosixPath(name):
            return True
        is_option = is_next_run and word.startswith("-")
        is_next_run = is_option or word in script_options or bool(_RUNS_NEXT_WORD.fullmatch(word))
    return False


@dataclass(frozen=True)
class RestartRules:
    patterns: Sequence[PurePosixPath]
    """The sweep's `restart`, filled in for the leg that wrote the files."""
    command: Sequence[str]
    inputs: Collection[str]
    code: Collection[str]
    """The inputs that are programs or scripts."""

    @staticmethod
    def fill(patterns: Sequence[str], values: Mapping[str, Any]) -> list[PurePosixPath]:
        """A leg's record has its stop but not its start, so {start} and {stream} match any."""

        def loosen(match: re.Match[str]) -> str:
            return f"{match[2]}[0-9]*" if match[3] in _VARYING_NAMES else match[0]

        return [
            PurePosixPath(fill_template(PLACEHOLDER.sub(loosen, text), values)) for text in patterns
        ]

    def names_exactly(self, name: str) -> bool:
        """Whether the user listed this very file, as opposed to a pattern or its folder."""
        return PurePosixPath(name) in self.patterns

    def objection(self, name: str) -> str | None:
        """Why a stored file may not be used under this normalized name; None if it may."""
        path = PurePosixPath(name)
        if not any(_matches(path.parts, pattern.parts) for pattern in self.patterns):
            return "it matches nothing in the sweep's restart list"
        if name in self.code:
            return (
                "it would replace a script or program among the inputs. If that input is data, "
                "list it under restart by its exact name"
            )
        if name in self.inputs:
            return None
        if any(str(parent) in self.inputs for parent in path.parents) or any(
            other.startswith(f"{name}/") for other in self.inputs
        ):
            return "it clashes with the name of an input"
        is_loaded = _has_name(name, _LOADED_IMPLICITLY) or is_run_by(self.command, name)
        if is_loaded and not self.names_exactly(name):
            return "it could be run as code, so restart would have to list it by its exact name"
        return None


def _has_name(name: str, patterns: Sequence[str]) -> bool:
    last = PurePosixPath(name).name.lower()
    return any(fnmatch.fnmatchcase(last, pattern) for pattern in patterns)


def _matches(parts: Sequence[str], pattern: Sequence[str]) -> bool:
    """Whether `Path.glob` would find this file, or a folder that holds it."""
    if not pattern:
        return True
    if pattern[0] == "**":
        return any(_matches(parts[skipped:], pattern[1:]) for skipped in range(len(parts) + 1))
    return (
        bool(parts)
        and (parts[0] == pattern[0] or fnmatch.fnmatchcase(parts[0], pattern[0]))
        and _matches(parts[1:], pattern[1:])
    )
