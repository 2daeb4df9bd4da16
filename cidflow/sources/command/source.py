"""The user's own program as a source of snapshots: its table, and the files that it is made of."""

import contextlib
import functools
import hashlib
import json
import modulefinder
import os
import stat
import sys
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pydantic

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError
from cidflow.core.filesystem import atomic_copy, file_digest, make_folder
from cidflow.core.validation import StringList, error_context
from cidflow.sources.base import SliceFunction, Source
from cidflow.sources.command.frame_times import NO_STOP_AND_NO_RESTART, Timing
from cidflow.sources.command.program import Program, input_copy
from cidflow.sources.command.restart_files import BYTECODE_FOLDER, SCRIPT_SUFFIXES, is_code
from cidflow.sources.frames import read_options
from cidflow.sources.patterns import fill_template, names_in_template
from cidflow.store.format.code_record import CodeRecord
from cidflow.store.format.model_entry import StoredModel

BUILT_IN_PLACEHOLDERS = ("seed", "stream", "start", "stop")
_EXECUTABLE = stat.S_IXUSR | stat.S_IXGRP | stat.S_IXOTH
_SYSTEM = ("/bin/", "/usr/bin/", "/usr/local/bin/", f"{sys.prefix}/bin/")
"""Programs here may be updated, or differ from node to node, with no change to a model."""


def _arguments(value: Any) -> Any:
    if isinstance(value, str):
        raise ValueError('should be a list of arguments, such as ["./sim", "{stop}"], not a line')
    plain = isinstance(value, list | tuple) and all(type(item) is not bool for item in value)
    return (
        [str(v) if isinstance(v, int | float | os.PathLike) else v for v in value]
        if plain
        else value
    )


class CommandTable(pydantic.BaseModel):
    """The keys of ``kind = "command"``; ``docs/own-program.md`` describes them."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    command: Annotated[
        list[str], pydantic.BeforeValidator(_arguments), pydantic.Field(min_length=1)
    ]
    output: str
    inputs: StringList = []
    restart: StringList = []
    read: Any = {}
    positions: bool = True
    timeout: pydantic.PositiveFloat | None = None
    longest_leg: pydantic.PositiveFloat | None = None
    folder: Path


@dataclass(frozen=True, repr=False)
class Command(Source):
    given: CommandTable
    control: str
    parameters: dict[str, Any]

    def check(self, axes: Axes) -> None:
        given = self.given
        for value in axes.controls:
            values = {
                **dict.fromkeys(BUILT_IN_PLACEHOLDERS, 0),
                self.control: value,
                **self.parameters,
            }
            with error_context("command"):
                for argument in given.command:
                    if "\0" in fill_template(argument, values):
                        raise InputError("an argument cannot hold a null character")
            for key, names in (("output", [given.output]), ("restart", given.restart)):
                with error_context(key):
                    for name in names:
                        _check_inside(fill_template(name, values))
        if given.output in {*self._inputs, *self._in_place}:
            raise InputError(f"{given.output} cannot be both an input and the output")
        read_options(given.read)
        told = [a for a in given.command if self.control in names_in_template(a)]
        calls = {
            tuple(fill_template(a, values | {self.control: v}) for a in told) for v in axes.controls
        }
        if told and len(calls) < len(axes.controls):
            raise InputError(f"the format of {{{self.control}}} writes two of its values alike")
        if self._timing.repeats_output(axes.times):
            raise InputError(NO_STOP_AND_NO_RESTART)
        if sum(time > 0 for time in axes.times) > 1 and not given.restart:
            warnings.warn(
                "the command names no restart files, so nothing passes from one call to the next, "
                "and a run's snapshots may not be of one trajectory",
                stacklevel=2,
            )

    def table(self) -> dict[str, Any]:
        given = self.given.model_dump(mode="json", exclude_defaults=True, exclude={"read"})
        read = read_options(self.given.read)
        return {"kind": "command", **given, "read": read, "parameters": self.parameters}

    def entry(self, axes: Axes) -> StoredModel:
        given = self.given
        texts = {"the command": given.command, "output": given.output, "restart": given.restart}
        texts["the list of inputs"] = sorted(self._inputs)
        digests = {
            name: hashlib.sha256(json.dumps(text).encode()).hexdigest()
            for name, text in texts.items()
        }
        digests |= {**self._digests, **{n: file_digest(p) for n, p in self._in_place.items()}}
        settings = {"read": read_options(given.read), "positions": given.positions}
        stored = StoredModel(
            "command", self.parameters, {}, {}, "", settings, CodeRecord(digests), False
        )
        return stored.with_request(axes)

    def prepare(self, folder: Path) -> None:
        """Workers use copies, so that editing an input cannot reach a sweep under way."""
        make_folder(folder, parents=True)
        for name, path in self._inputs.items():
            copy, digest = input_copy(folder, self._digests[name]), self._digests[name]
            make_folder(copy.parent)
            is_usable = os.access(copy, os.R_OK) and file_digest(copy) == digest
            if not is_usable and atomic_copy(path, copy) != digest:
                copy.unlink()
                raise InputError(f"{path} changed while it was being read; run the sweep again")

    def slice_function(self, value: float, seed: int) -> SliceFunction:
        return self._program.run_slice

    def __repr__(self) -> str:
        return f"<Command {' '.join(self.given.command)}>"

    @functools.cached_property
    def _program(self) -> Program:
        given, paths = self.given, self._in_place
        restart_names = set(map(os.path.normpath, given.restart))
        return Program(
            arguments=[str(paths.get(argument, argument)) for argument in given.command],
            in_place={str(path): file_digest(path) for path in paths.values()},
            control=self.control,
            parameters=self.parameters,
            inputs=self._digests,
            executable_inputs=frozenset(
                name for name, path in self._inputs.items() if path.stat().st_mode & _EXECUTABLE
            ),
            code_inputs=frozenset(
                name
                for name, path in self._inputs.items()
                if is_code(name, path, given.command, name in restart_names)
            ),
            restart=given.restart,
            output=given.output,
            read=read_options(given.read),
            positions=given.positions,
            timeout=given.timeout,
            longest_leg=given.longest_leg,
            timing=self._timing,
        )

    @property
    def _timing(self) -> Timing:
        given = self.given
        texts = [*given.command, given.output, *given.restart]
        names = {name for text in texts for name in names_in_template(text)}
        return Timing(
            knows_stop="stop" in names,
            knows_start="start" in names,
            has_restart=bool(given.restart),
        )

    @functools.cached_property
    def _digests(self) -> dict[str, str]:
        return {name: file_digest(path) for name, path in self._inputs.items()}

    @functools.cached_property
    def _inputs(self) -> dict[str, Path]:
        """Each file by its name in the run's folder. One from further up loses its folders."""
        found: dict[str, Path] = {}
        for entry in self.given.inputs:
            with error_context("inputs"):
                text = fill_template(entry, self.parameters)
            path = self.given.folder / Path(text).expanduser()
            if not path.exists():
                raise InputError(f"the input {path} does not exist")
            name = Path(text) if _is_inside(text) else Path(path.resolve().name)
            for file in sorted(path.rglob("*")) if path.is_dir() else [path]:
                key = str(name / file.relative_to(path))
                wanted = file.is_file() and BYTECODE_FOLDER not in file.parts
                if wanted and found.setdefault(key, file) != file:
                    raise InputError(f"two inputs would both be copied to {key}")
        return found

    @functools.cached_property
    def _in_place(self) -> dict[str, Path]:
        """The program and its scripts, where they are named by a path and are no inputs."""
        found = {}
        for number, argument in enumerate(self.given.command):
            if not ("/" in argument if number == 0 else argument.lower().endswith(SCRIPT_SUFFIXES)):
                continue
            path = self.given.folder / os.path.expanduser(argument)  # noqa: PTH111 (any text)
            if os.path.normpath(argument) in self._inputs or names_in_template(argument):
                continue
            if argument.startswith(_SYSTEM):
                continue
            if os.path.isfile(path):  # noqa: PTH113 (Path's raises for a long argument)
                found[argument] = path
                found |= {
                    f"{argument}: {p.relative_to(path.parent)}": p for p in _imported_by(path)
                }
            elif number == 0 and not Path(argument).is_absolute():  # Nodes may have other paths.
                raise InputError(f"the program {path} does not exist")
        return found


def _imported_by(script: Path) -> list[Path]:
    """The modules beside a Python script that it imports, at first or second hand."""
    if script.suffix != ".py":
        return []
    finder = modulefinder.ModuleFinder([str(script.parent)])
    with contextlib.suppress(Exception):  # A script that cannot be read will say so itself.
        finder.run_script(str(script))
    files = (getattr(module, "__file__", None) for module in finder.modules.values())
    return sorted({Path(file) for file in files if file} - {script})


def _is_inside(name: str) -> bool:
    return not (Path(name).is_absolute() or name.startswith("~") or ".." in Path(name).parts)


def _check_inside(name: str) -> None:
    if not (_is_inside(name) and Path(name).parts):
        raise InputError(f'"{name}" must be a name inside the folder in which the program runs')
