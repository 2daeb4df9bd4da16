"""The driver's side of the user's program: its table in a sweep, and the files that it consists of.

A program has two kinds of files. *Inputs* are copied into the store, and from there into the folder
of each call. *In-place* files, which are the program and its scripts unless those are listed as
inputs, are run from their original location. The digests of both identify the model.
"""

import contextlib
import functools
import hashlib
import json
import modulefinder
import os
import stat
import sys
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

import pydantic

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError
from cidflow.core.filesystem import atomic_copy, file_digest, make_folder
from cidflow.core.validation import StringList, error_context
from cidflow.sources.base import SliceFunction, Source
from cidflow.sources.command.call_folder import stored_input_path
from cidflow.sources.command.frame_times import NO_STOP_AND_NO_RESTART, Timing
from cidflow.sources.command.program import Program
from cidflow.sources.command.restart_files import BYTECODE_FOLDER, SCRIPT_SUFFIXES, is_code
from cidflow.sources.command.segment_runner import SegmentRunner
from cidflow.sources.frames import read_options
from cidflow.sources.patterns import fill_template, names_in_template
from cidflow.sources.slice_context import SliceContext
from cidflow.store.format.code_record import CodeRecord
from cidflow.store.format.model_entry import StoredModel

BUILT_IN_PLACEHOLDERS = ("seed", "stream", "start", "stop")
"""The placeholders that every command has, besides its control and its parameters."""

_EXECUTE_PERMISSIONS = stat.S_IXUSR | stat.S_IXGRP | stat.S_IXOTH

_SYSTEM_FOLDERS = ("/bin/", "/usr/bin/", "/usr/local/bin/", f"{sys.prefix}/bin/")
"""Programs here may be updated, or differ from node to node, with no change to a model."""


def _stringify_arguments(command: Any) -> Any:
    """Convert the numbers and paths in a command to strings, and leave mistakes to pydantic."""
    if isinstance(command, str):
        raise ValueError('should be a list of arguments, such as ["./sim", "{stop}"], not a line')
    if not isinstance(command, list | tuple) or any(isinstance(item, bool) for item in command):
        return command
    return [str(item) if isinstance(item, int | float | os.PathLike) else item for item in command]


class CommandTable(pydantic.BaseModel):
    """The keys of a sweep's table with ``kind = "command"``; see ``docs/own-program.md``."""

    model_config = pydantic.ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    command: Annotated[
        list[str], pydantic.BeforeValidator(_stringify_arguments), pydantic.Field(min_length=1)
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
    """The user's program, with one value for each of its parameters."""

    definition: CommandTable
    """The table as the user gave it."""
    control: str
    """The name of the sweep's control."""
    parameters: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Command {' '.join(self.definition.command)}>"

    def check(self, axes: Axes) -> None:
        """Raise an InputError unless the command can be swept over these axes."""
        output = self.definition.output
        for value in axes.controls:
            self._check_templates(value)
        if output in {*self._inputs, *self._in_place_files}:
            raise InputError(f"{output} cannot be both an input and the output")
        read_options(self.definition.read)
        self._check_controls_differ(axes.controls)
        if self._timing.repeats_output(axes.times):
            raise InputError(NO_STOP_AND_NO_RESTART)
        if sum(time > 0 for time in axes.times) > 1 and not self.definition.restart:
            warnings.warn(
                "the command names no restart files, so nothing passes from one call to the next, "
                "and a run's snapshots may not be of one trajectory",
                stacklevel=2,
            )

    def table(self) -> dict[str, Any]:
        keys = self.definition.model_dump(mode="json", exclude_defaults=True, exclude={"read"})
        read = read_options(self.definition.read)
        return {"kind": "command", **keys, "read": read, "parameters": self.parameters}

    def entry(self, axes: Axes) -> StoredModel:
        # These names are stored, and a message quotes the one whose digest has changed.
        descriptions = {
            "the command": self.definition.command,
            "output": self.definition.output,
            "restart": self.definition.restart,
            "the list of inputs": sorted(self._inputs),
        }
        digests = {
            name: hashlib.sha256(json.dumps(description).encode()).hexdigest()
            for name, description in descriptions.items()
        }
        digests |= self._input_digests
        digests |= {name: file_digest(path) for name, path in self._in_place_files.items()}
        stored = StoredModel(
            kind="command",
            parameters=self.parameters,
            fields={},
            observables={},
            time_unit="",
            settings={
                "read": read_options(self.definition.read),
                "positions": self.definition.positions,
            },
            code_record=CodeRecord(digests),
            rebuildable=False,
        )
        return stored.with_request(axes)

    def prepare(self, folder: Path) -> None:
        """Copy the inputs into the store, so that editing one cannot affect a running sweep."""
        make_folder(folder, parents=True)
        for name, path in self._inputs.items():
            digest = self._input_digests[name]
            copy = stored_input_path(folder, digest)
            make_folder(copy.parent)
            if os.access(copy, os.R_OK) and file_digest(copy) == digest:
                continue
            if atomic_copy(path, copy) != digest:
                copy.unlink()
                raise InputError(f"{path} changed while it was being read; run the sweep again")

    def slice_function(self, value: float, seed: int) -> SliceFunction:
        return functools.partial(_run_slice, self._program)

    def _example_values(self, value: float) -> dict[str, Any]:
        """Return placeholder values for a value of the control, with 0 for the built-in ones."""
        return {**dict.fromkeys(BUILT_IN_PLACEHOLDERS, 0), self.control: value, **self.parameters}

    def _check_templates(self, value: float) -> None:
        """Check the command and the file names as they are filled in for a value of the control."""
        values = self._example_values(value)
        with error_context("command"):
            for argument in self.definition.command:
                if "\0" in fill_template(argument, values):
                    raise InputError("an argument cannot hold a null character")
        with error_context("output"):
            _check_inside_folder(fill_template(self.definition.output, values))
        with error_context("restart"):
            for name in self.definition.restart:
                _check_inside_folder(fill_template(name, values))

    def _check_controls_differ(self, controls: Sequence[float]) -> None:
        """Raise an InputError if a format, such as ``.1f``, gives two controls the same command."""
        templates = [
            text for text in self.definition.command if self.control in names_in_template(text)
        ]
        if not templates:
            return
        distinct_calls = set()
        for value in controls:
            values = self._example_values(value)
            distinct_calls.add(tuple(fill_template(text, values) for text in templates))
        if len(distinct_calls) < len(controls):
            raise InputError(f"the format of {{{self.control}}} writes two of its values alike")

    @functools.cached_property
    def _program(self) -> Program:
        """The description that is sent to the workers."""
        table, in_place = self.definition, self._in_place_files
        restart_names = {os.path.normpath(name) for name in table.restart}
        return Program(
            arguments=[str(in_place.get(argument, argument)) for argument in table.command],
            in_place={str(path): file_digest(path) for path in in_place.values()},
            control=self.control,
            parameters=self.parameters,
            inputs=self._input_digests,
            executable_inputs=frozenset(
                name
                for name, path in self._inputs.items()
                if path.stat().st_mode & _EXECUTE_PERMISSIONS
            ),
            code_inputs=frozenset(
                name
                for name, path in self._inputs.items()
                if is_code(name, path, table.command, is_restart_file=name in restart_names)
            ),
            restart=table.restart,
            output=table.output,
            read=read_options(table.read),
            positions=table.positions,
            timeout=table.timeout,
            longest_leg=table.longest_leg,
            timing=self._timing,
        )

    @property
    def _timing(self) -> Timing:
        templates = [*self.definition.command, self.definition.output, *self.definition.restart]
        placeholders = {name for template in templates for name in names_in_template(template)}
        return Timing(
            knows_stop="stop" in placeholders,
            knows_start="start" in placeholders,
            has_restart=bool(self.definition.restart),
        )

    @functools.cached_property
    def _input_digests(self) -> dict[str, str]:
        return {name: file_digest(path) for name, path in self._inputs.items()}

    @functools.cached_property
    def _inputs(self) -> dict[str, Path]:
        """The path of each input file, by its name in a call's folder.

        An input from outside the sweep's folder keeps only the last part of its path.
        """
        inputs: dict[str, Path] = {}
        for template in self.definition.inputs:
            with error_context("inputs"):
                entry = fill_template(template, self.parameters)
            path = self.definition.folder / Path(entry).expanduser()
            if not path.exists():
                raise InputError(f"the input {path} does not exist")
            destination = Path(entry) if _stays_inside_folder(entry) else Path(path.resolve().name)
            members = sorted(path.rglob("*")) if path.is_dir() else [path]
            for member in members:
                if not member.is_file() or BYTECODE_FOLDER in member.parts:
                    continue
                name = str(destination / member.relative_to(path))
                if inputs.setdefault(name, member) != member:
                    raise InputError(f"two inputs would both be copied to {name}")
        return inputs

    @functools.cached_property
    def _in_place_files(self) -> dict[str, Path]:
        """The program and its scripts, if they are named by a path and are not inputs.

        The key is the command's argument, or "argument: module" for a module that a script imports.
        """
        files = {}
        for position, argument in enumerate(self.definition.command):
            is_program = position == 0
            if is_program and "/" not in argument:  # It is looked up on the PATH.
                continue
            if not is_program and not argument.lower().endswith(SCRIPT_SUFFIXES):
                continue
            is_input = os.path.normpath(argument) in self._inputs
            if is_input or names_in_template(argument) or argument.startswith(_SYSTEM_FOLDERS):
                continue
            # An argument may be any text, of any length. Unlike Path, os.path never raises for it.
            path = self.definition.folder / os.path.expanduser(argument)  # noqa: PTH111
            if os.path.isfile(path):  # noqa: PTH113
                files[argument] = path
                for module in _local_imports(path):
                    files[f"{argument}: {module.relative_to(path.parent)}"] = module
            elif is_program and not Path(argument).is_absolute():
                # An absolute path is let through, since it may exist only on the workers' nodes.
                raise InputError(f"the program {path} does not exist")
        return files


def _run_slice(program: Program, context: SliceContext) -> None:
    SegmentRunner(program, context).run()


def _local_imports(script: Path) -> list[Path]:
    """Return the modules beside a Python script that it imports, directly or indirectly."""
    if script.suffix != ".py":
        return []
    finder = modulefinder.ModuleFinder([str(script.parent)])
    with contextlib.suppress(Exception):  # A broken script will report its error when it is run.
        finder.run_script(str(script))
    files = (getattr(module, "__file__", None) for module in finder.modules.values())
    return sorted({Path(file) for file in files if file} - {script})


def _stays_inside_folder(name: str) -> bool:
    """Return whether `name` is a relative path that does not lead out of its folder."""
    return not (Path(name).is_absolute() or name.startswith("~") or ".." in Path(name).parts)


def _check_inside_folder(name: str) -> None:
    if not (_stays_inside_folder(name) and Path(name).parts):
        raise InputError(f'"{name}" must be a name inside the folder in which the program runs')
