"""Expanding one model's table of a sweep into labelled parts.

There is one function for each kind of source: `model_parts`, `command_parts` and `files_parts`.
A table yields several parts if it lists several values for a parameter, or if its file pattern
contains a parameter. Each function consumes the table that it is given, so callers pass a copy.

To add a kind of source, write such a function and list it in `EXTERNAL_KINDS`.
"""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pydantic

from cidflow.core.axes import (
    STANDARD_CONTROLS,
    Axes,
    is_collection,
    parse_axis,
    parse_values,
    round_significant,
)
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.validation import check_label, check_name, error_context, validate_table
from cidflow.models.base import Model
from cidflow.models.protocol import explicit_parameters
from cidflow.sources.command.source import BUILT_IN_PLACEHOLDERS, Command, CommandTable
from cidflow.sources.files.index import FileKey
from cidflow.sources.files.source import Files, FilesTable
from cidflow.sources.frames import read_options
from cidflow.sources.model.film import FILM
from cidflow.sources.model.simulation import Simulation
from cidflow.sources.patterns import Listing, list_pattern, names_in_template, plain_number
from cidflow.sweep.films import parse_film
from cidflow.sweep.plan import Part

MAX_MODELS = 1000
"""The largest number of labelled models in one sweep."""

ONLY_MODELS_CAN_BE_FILMED = (
    "only a model can be filmed; for a trajectory in files, use `cidflow measure --film`"
)

AxesByName = dict[str, tuple[Any, ...]]
"""The values of some or all of the three axes, by the name of the axis."""

_Table = TypeVar("_Table", bound=pydantic.BaseModel)


@dataclass
class SweepContext:
    """The top-level settings that the tables of a sweep share, and a record of their use."""

    control: str
    folder: Path
    """The folder against which relative paths are resolved."""
    axes: AxesByName
    """The axes for every table that does not have its own."""
    parameters: dict[str, Any]
    """The values for every model that has a parameter of that name and does not set it."""
    used_parameters: set[str] = field(default_factory=set)
    """The names in `parameters` that have been applied to at least one model so far."""
    listings: list[Listing] = field(default_factory=list)
    """The files that each pattern has found so far."""

    def complete_axes(self, table_axes: AxesByName, defaults: Mapping[str, Any]) -> Axes:
        """Take each axis from the table, or else from the sweep, or else from `defaults`."""
        axes = {**defaults, **self.axes, **table_axes}
        for name in (self.control, "time"):
            if name not in axes:
                raise InputError(f"no {name} is given, for this model or for the whole sweep")
        return Axes.from_named(axes, self.control)

    def add_shared_parameters(
        self, table: Mapping[str, Any], names: Iterable[str]
    ) -> dict[str, Any]:
        """Return `table` with the sweep's values for those of `names` that it does not set."""
        shared = {name: self.parameters[name] for name in names if name in self.parameters}
        self.used_parameters |= shared.keys() - table.keys()
        return {**shared, **table}


def pop_axes(table: dict[str, Any], control: str) -> AxesByName:
    """Remove the control, the time and the seed from `table`, and return those that it had."""
    axes = {}
    for name in (control, "time", "seed"):
        if name in table:
            with error_context(name):
                axes[name] = parse_axis(name, table.pop(name))
    return axes


def model_parts(
    label: str, kind: type[Model], table: dict[str, Any], context: SweepContext
) -> Iterator[Part]:
    """Yield a part for each combination of parameters in the table of a `Model` class.

    The sweep's control may be one of the model's parameters. The model's own control is then held
    fixed, and the table gives its value like that of a parameter.
    """
    control = context.control
    sweeps_a_parameter = control != kind.control
    for name in STANDARD_CONTROLS:
        if name in table and name not in (control, kind.control, *kind.model_fields):
            raise InputError(f"{kind.kind} is swept over {control}, not {name}")

    table_axes = pop_axes(table, control)
    parameter_names = {*kind.model_fields, kind.control} - {control}
    table = context.add_shared_parameters(table, {*parameter_names, FILM})
    # If the model has a parameter called "film", the key sets that parameter.
    film_table = None if FILM in parameter_names else table.pop(FILM, None)
    aliases = {declaration.alias for declaration in kind.model_fields.values()}
    for key in table:
        if key not in parameter_names and key not in aliases:
            valid_keys = [*parameter_names, "kind", control, "time", "seed", FILM]
            raise InputError(unknown_name_message("key", key, valid_keys))
    if sweeps_a_parameter and kind.control not in table:
        raise InputError(f"give {kind.control} a value, as the control is now {control}")
    axes = context.complete_axes(table_axes, defaults=kind.default_axes)
    varying = _names_with_lists(table)

    def make_part(values: Mapping[str, Any], *, rounded: bool) -> Part:
        parameters = dict(values)
        fixed_control = None
        if sweeps_a_parameter:
            with error_context(kind.control):
                (fixed_control,) = parse_axis(kind.control, [parameters.pop(kind.control)])
            parameters[control] = axes.controls[0]  # Each run replaces this with its own value.
        model = kind(**parameters)
        if rounded:
            model = _with_exact_defaults(model)
        source = Simulation(model, control, fixed_control)
        if film_table is not None:
            with error_context(FILM):
                source = dataclasses.replace(source, film=parse_film(film_table, source.fields))
        return Part(_part_label(label, source.parameters, varying), source, axes, family=label)

    for combination in _combinations(table):
        part = make_part(combination.rounded, rounded=True)
        assert isinstance(part.source, Simulation)
        part.source.check(axes.controls)
        # The unrounded values matter only for a store of format 1, and need not be valid.
        with contextlib.suppress(InputError):
            unrounded = make_part(combination.unrounded, rounded=False)
            if unrounded != part:
                part = dataclasses.replace(part, unrounded=unrounded)
        yield part


def _with_exact_defaults(model: Model) -> Model:
    """Undo the rounding of each parameter that equals its rounded default.

    A default such as 1/3 thus stays exact, and giving it is the same as leaving it out.
    """
    parameters = explicit_parameters(model)
    for name, value in parameters.items():
        default = type(model).model_fields[name].default
        if isinstance(default, float) and round_significant(default) == value:
            parameters[name] = default
    if parameters == explicit_parameters(model):
        return model
    return type(model)(**parameters)


def command_parts(label: str, table: dict[str, Any], context: SweepContext) -> Iterator[Part]:
    """Yield a part for each combination of parameters in a table with ``kind = "command"``."""
    control = context.control
    axes = context.complete_axes(pop_axes(table, control), defaults={})
    parameters = _pop_parameters(table)
    settings = _validate_external_table(CommandTable, table, context)
    placeholders = {name for argument in settings.command for name in names_in_template(argument)}
    parameters = context.add_shared_parameters(
        parameters, placeholders - {control, *BUILT_IN_PLACEHOLDERS}
    )
    for name in parameters:
        check_name(name, "a parameter", (control, "quantization", *BUILT_IN_PLACEHOLDERS))

    varying = _names_with_lists(parameters)
    for combination in _combinations(parameters):
        source = Command(settings, control, _plain_parameters(combination.rounded))
        source.check(axes)
        yield Part(_part_label(label, source.parameters, varying), source, axes, family=label)

    # A value that varies must reach the program, through its command or its input files' names.
    if len(axes.controls) > 1:
        varying.add(control)
    placeholders |= {name for path in settings.inputs for name in names_in_template(path)}
    for name in sorted(varying - placeholders):
        warnings.warn(
            f'the command of "{label}" has no {{{name}}}, so the program is never told of it',
            stacklevel=2,
        )


def files_parts(label: str, table: dict[str, Any], context: SweepContext) -> Iterator[Part]:
    """Yield a part for each combination of parameters found by a table with ``kind = "files"``.

    The axes and the parameters come from the names of the files. For a name that is in the pattern,
    the table's own values only select among the files. For any other name, they supply the one
    value that all the files share.
    """
    control = context.control
    table_axes = pop_axes(table, control)
    parameters = _pop_parameters(table)
    settings = _validate_external_table(FilesTable, table, context)
    read_options(settings.read)  # Raises if they are not valid.
    placeholders = list(dict.fromkeys(names_in_template(settings.pattern)))
    pattern_parameters = [name for name in placeholders if name not in (control, "time", "seed")]
    for name in (*pattern_parameters, *parameters):
        check_name(name, "a parameter", (control, "quantization"))

    allowed_values = {
        name: [rounded for rounded, _ in parse_values(value)] for name, value in parameters.items()
    }
    for name, axis in table_axes.items():
        if name in placeholders:
            allowed_values[name] = list(axis)
    constants = _values_outside_pattern(placeholders, allowed_values, table_axes, context)
    # A parameter that the table restricts to a single value is left out of the labels.
    varying = [
        name
        for name in pattern_parameters
        if name not in parameters or is_collection(parameters[name])
    ]

    listing = list_pattern(settings.pattern, settings.folder, control)
    context.listings.append(listing)
    paths_by_label: defaultdict[str, dict[FileKey, Path]] = defaultdict(dict)
    parameters_by_label = {}
    for path, values_in_name in listing.matches.items():
        values = {**constants, **values_in_name}
        if any(values[name] not in allowed for name, allowed in allowed_values.items()):
            continue
        with error_context(path):
            key = _pop_file_key(values, control)
            part_label = _part_label(label, values, varying)
        other_path = paths_by_label[part_label].setdefault(key, path)
        if other_path != path:
            raise InputError(f"{other_path} and {path} both claim {_format_file_key(key, control)}")
        parameters_by_label[part_label] = _plain_parameters(values)
    if not paths_by_label:
        raise InputError(
            f"no file that matches the pattern has the given {', '.join(allowed_values)}"
        )

    all_paths = tuple(path for paths in paths_by_label.values() for path in paths.values())
    for part_label, paths in paths_by_label.items():
        axes = Axes(
            controls=tuple(sorted({value for value, _, _ in paths})),
            times=(),  # They are not known until discovery has read the files.
            seeds=tuple(sorted({seed for _, seed, _ in paths})),
        )
        source = Files(settings, parameters_by_label[part_label], table_axes, paths, all_paths)
        yield Part(part_label, source, axes, family=label)


def _values_outside_pattern(
    placeholders: Collection[str],
    allowed_values: Mapping[str, list[Any]],
    table_axes: AxesByName,
    context: SweepContext,
) -> dict[str, Any]:
    """Return the single value of each parameter, control or seed that the file names lack."""
    candidates = {
        name: values for name, values in allowed_values.items() if name not in placeholders
    }
    defaults = {context.control: context.axes.get(context.control, ()), "seed": (0,)}
    for name, default in defaults.items():
        if name not in placeholders:
            candidates[name] = list(table_axes.get(name, default))
    for name, values in candidates.items():
        if len(values) != 1:
            raise InputError(f"put {{{name}}} in the pattern, or give this model one value of it")
    return {name: values[0] for name, values in candidates.items()}


def _pop_file_key(values: dict[str, Any], control: str) -> FileKey:
    """Remove the control, the seed and any time from a file's values, leaving its parameters."""
    (control_value,) = parse_axis(control, [values.pop(control)])
    (seed,) = parse_axis("seed", [values.pop("seed")])
    time = None
    if "time" in values:
        (time,) = parse_axis("time", [values.pop("time")])
    return control_value, seed, time


def _format_file_key(key: FileKey, control: str) -> str:
    control_value, seed, time = key
    text = f"{control} {control_value:g}, seed {seed}"
    return text if time is None else f"{text}, time {time:g}"


EXTERNAL_KINDS = {"command": command_parts, "files": files_parts}
"""The kinds of source that are not `Model` classes, and the function that expands each."""


def _validate_external_table(
    table_class: type[_Table], table: dict[str, Any], context: SweepContext
) -> _Table:
    """Validate the keys of a command or of files, with ``folder`` relative to the sweep's."""
    if FILM in table:
        raise InputError(ONLY_MODELS_CAN_BE_FILMED)
    table = {key: str(value) if isinstance(value, Path) else value for key, value in table.items()}
    folder = table.get("folder", "")
    if isinstance(folder, str):  # Anything else is left for the validation to refuse.
        table["folder"] = context.folder / Path(folder).expanduser()
    removed_keys = ("kind", "parameters", context.control, "time", "seed")
    return validate_table(table_class, table, removed_keys)


def _pop_parameters(table: dict[str, Any]) -> dict[str, Any]:
    """Remove the key ``parameters`` from the table of a command or of files, and return it."""
    parameters = table.pop("parameters", {})
    if not isinstance(parameters, Mapping):
        raise InputError("parameters must be a table, such as { rho = [0.7, 0.8] }")
    return dict(parameters)


def _plain_parameters(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Check that each value is a finite number, a string or a boolean, and normalize numbers."""
    for name, value in parameters.items():
        is_finite_float = isinstance(value, float) and math.isfinite(value)
        if not (is_finite_float or isinstance(value, bool | int | str)):
            raise InputError(f"the parameter {name} must be a number, a string or a boolean")
    return {name: plain_number(value) for name, value in parameters.items()}


class _Combination(NamedTuple):
    """One value for each parameter of a table."""

    rounded: dict[str, Any]
    unrounded: dict[str, Any]
    """The same values exactly as the user gave them."""


def _combinations(parameters: Mapping[str, Any]) -> Iterator[_Combination]:
    """Yield every way to choose one value for each parameter. The last parameter varies fastest."""
    choices = []
    for name, value in parameters.items():
        with error_context(name):
            choices.append(parse_values(value))
    if not 0 < math.prod(map(len, choices)) <= MAX_MODELS:
        names = ", ".join(name for name, value in parameters.items() if is_collection(value))
        raise InputError(f"the lists for {names} must make 1 to {MAX_MODELS} models")
    for pairs in itertools.product(*choices):
        combination = _Combination(rounded={}, unrounded={})
        for name, (rounded, unrounded) in zip(parameters, pairs, strict=True):
            combination.rounded[name] = rounded
            combination.unrounded[name] = unrounded
        yield combination


def _names_with_lists(parameters: Mapping[str, Any]) -> set[str]:
    """Return the names of the parameters that are given as a list or a range of values."""
    return {name for name, value in parameters.items() if is_collection(value)}


def _part_label(family: str, parameters: Mapping[str, Any], varying: Iterable[str]) -> str:
    """Return the table's label `family`, followed by the value of each parameter in `varying`.

    >>> _part_label("manna", {"z_max": 1, "size": 16}, ["size"])
    'manna-size-16'
    """
    label = family + "".join(f"-{name}-{parameters[name]}" for name in sorted(varying))
    check_label(label)
    return label
