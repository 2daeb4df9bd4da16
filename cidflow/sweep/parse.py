"""From one table of a sweep to its labelled models. There is a function for each kind of source.

A sweep's arguments in any form, as a table for each model and the control that they share.
"""

import contextlib
import dataclasses
import itertools
import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import (
    STANDARD_CONTROLS,
    Axes,
    Control,
    is_collection,
    items_of,
    parse_axis,
    parse_values,
    round_significant,
)
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.validation import (
    check_control_name,
    check_label,
    check_name,
    error_context,
    validate_table,
)
from cidflow.models.base import Model
from cidflow.models.protocol import control_of, given_parameters
from cidflow.models.registry import model_class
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
NO_FILM = "only a model can be filmed; for a trajectory in files, use `cidflow measure --film`"


@dataclass
class Setting:
    """What the tables of one sweep share, and what they have made of it."""

    control: str
    folder: Path
    axes: dict[str, tuple[Any, ...]]
    parameters: dict[str, Any]
    """For every model that has a parameter of the name, and does not set it."""
    used: set[str] = field(default_factory=set)
    listings: list[Listing] = field(default_factory=list)

    def own_axes(self, table: dict[str, Any]) -> dict[str, tuple[Any, ...]]:
        """Take the axes out of a table."""
        axes = {}
        for name in (self.control, "time", "seed"):
            if name in table:
                with error_context(name):
                    axes[name] = parse_axis(name, table.pop(name))
        return axes

    def block(self, own: Mapping[str, Any], defaults: Mapping[str, Any]) -> Axes:
        axes = {**defaults, **self.axes, **own}
        for name in (self.control, "time"):
            if name not in axes:
                raise InputError(f"no {name} is given, for this model or for the whole sweep")
        return Axes.from_named(axes, self.control)

    def with_shared(self, own: Mapping[str, Any], names: Iterable[str]) -> dict[str, Any]:
        shared = {name: self.parameters[name] for name in names if name in self.parameters}
        self.used |= shared.keys() - own.keys()
        return {**shared, **own}


def model_parts(
    label: str, kind: type[Model], table: dict[str, Any], setting: Setting
) -> Iterator[Part]:
    control, turned = setting.control, setting.control != kind.control
    for other in {"density", "temperature"} - {control, kind.control, *kind.model_fields}:
        if other in table:
            raise InputError(f"{kind.kind} is swept over {control}, not {other}")
    own = setting.own_axes(table)
    names = {*kind.model_fields, kind.control} - {control}
    table = setting.with_shared(table, {*names, FILM})
    film = None if FILM in names else table.pop(FILM, None)  # A parameter keeps its name.
    for key in table.keys() - names - {one.alias for one in kind.model_fields.values()}:
        raise InputError(
            unknown_name_message("key", key, [*names, "kind", control, "time", "seed", FILM])
        )
    if turned and kind.control not in table:
        raise InputError(f"give {kind.control} a value, as the control is now {control}")
    axes = setting.block(own, kind.default_axes)

    def part(values: dict[str, Any], listed: list[str], rounding: bool) -> Part:
        values, fixed = dict(values), None
        if turned:
            with error_context(kind.control):
                (fixed,) = parse_axis(kind.control, [values.pop(kind.control)])
            values[control] = axes.controls[0]
        model = kind(**values)
        source = Simulation(_with_exact_defaults(model) if rounding else model, control, fixed)
        if film is not None:
            with error_context(FILM):
                source = dataclasses.replace(source, film=parse_film(film, source.fields))
        return Part(_label(label, source.parameters, listed), source, axes, label)

    for values, given, listed in _combinations(table):
        made, unrounded = part(values, listed, True), None
        assert isinstance(made.source, Simulation)
        made.source.check(axes.controls)
        with contextlib.suppress(InputError):
            unrounded = part(given, listed, False)
        yield Part(made.label, made.source, axes, label, None if unrounded == made else unrounded)


def command_parts(label: str, table: dict[str, Any], setting: Setting) -> Iterator[Part]:
    control = setting.control
    axes, parameters = setting.block(setting.own_axes(table), {}), _parameters(table)
    given = _table(CommandTable, table, setting)
    named = {name for argument in given.command for name in names_in_template(argument)}
    parameters = setting.with_shared(parameters, named - {control, *BUILT_IN_PLACEHOLDERS})
    for name in parameters:
        check_name(name, "a parameter", (control, "quantization", *BUILT_IN_PLACEHOLDERS))
    for values, _, listed in _combinations(parameters):
        source = Command(given, control, _plain(values))
        source.check(axes)
        yield Part(_label(label, source.parameters, listed), source, axes, label)
    named |= {name for path in given.inputs for name in names_in_template(path)}
    for name in sorted({*listed, *[control] * (len(axes.controls) > 1)} - named):
        warnings.warn(
            f'the command of "{label}" has no {{{name}}}, so the program is never told of it',
            stacklevel=2,
        )


def files_parts(label: str, table: dict[str, Any], setting: Setting) -> Iterator[Part]:
    """The names give the axes. The table's own axes and parameters only choose among them."""
    control, chosen, parameters = setting.control, setting.own_axes(table), _parameters(table)
    given = _table(FilesTable, table, setting)
    read_options(given.read)
    names = dict.fromkeys(names_in_template(given.pattern))
    listed = [name for name in names if name not in (control, "time", "seed")]
    for name in (*listed, *parameters):
        check_name(name, "a parameter", (control, "quantization"))
    wanted = {name: [v for v, _ in parse_values(value)] for name, value in parameters.items()}
    wanted |= {name: list(values) for name, values in chosen.items() if name in names}
    fixed = {name: values for name, values in wanted.items() if name not in names}
    for name, default in ((control, setting.axes.get(control, ())), ("seed", (0,))):
        fixed |= {} if name in names else {name: list(chosen.get(name, default))}
    for name, values in fixed.items():
        if len(values) != 1:
            raise InputError(f"put {{{name}}} in the pattern, or give this model one value of it")

    listing = list_pattern(given.pattern, given.folder, control)
    setting.listings.append(listing)
    models: defaultdict[str, dict[FileKey, Path]] = defaultdict(dict)
    described, varying = (
        {},
        [name for name in listed if name not in parameters or is_collection(parameters[name])],
    )
    for path, found in listing.matches.items():
        found = {**{name: values[0] for name, values in fixed.items()}, **found}
        if any(found[name] not in values for name, values in wanted.items()):
            continue
        with error_context(path):
            value, seed = (parse_axis(name, [found.pop(name)])[0] for name in (control, "seed"))
            place = (
                value,
                seed,
                parse_axis("time", [found.pop("time")])[0] if "time" in found else None,
            )
            name = _label(label, found, varying)
        if (rival := models[name].setdefault(place, path)) != path:
            when = "" if place[2] is None else f", time {place[2]:g}"
            raise InputError(
                f"{rival} and {path} both claim {control} {value:g}, seed {seed}{when}"
            )
        described[name] = _plain(found)
    if not models:
        raise InputError(f"no file that matches the pattern has the given {', '.join(wanted)}")
    family = tuple(path for paths in models.values() for path in paths.values())
    for name, paths in models.items():
        axes = Axes(tuple(sorted({p[0] for p in paths})), (), tuple(sorted({p[1] for p in paths})))
        source = Files(given, described[name], chosen, paths, family)
        yield Part(name, source, axes, label)


def _table(kind: Any, table: dict[str, Any], setting: Setting) -> Any:
    if FILM in table:
        raise InputError(NO_FILM)
    table = {key: str(value) if isinstance(value, Path) else value for key, value in table.items()}
    if isinstance(folder := table.get("folder", ""), str):
        table["folder"] = setting.folder / Path(folder).expanduser()
    return validate_table(kind, table, ("kind", "parameters", setting.control, "time", "seed"))


def _parameters(table: dict[str, Any]) -> dict[str, Any]:
    if not isinstance(parameters := table.pop("parameters", {}), Mapping):
        raise InputError("parameters must be a table, such as { rho = [0.7, 0.8] }")
    return dict(parameters)


def _plain(values: Mapping[str, Any]) -> dict[str, Any]:
    for name, value in values.items():
        if (
            not isinstance(value, bool | int | float | str)
            or value in (np.inf, -np.inf)
            or value != value
        ):
            raise InputError(f"the parameter {name} must be a number, a string or a boolean")
    return {name: plain_number(value) for name, value in values.items()}


def _combinations(
    table: Mapping[str, Any],
) -> Iterator[tuple[dict[str, Any], dict[str, Any], list[str]]]:
    """Each choice from the lists, rounded and as given; and the names that have lists."""
    listed, choices = [key for key, value in table.items() if is_collection(value)], []
    for key, value in table.items():
        with error_context(key):
            choices.append(parse_values(value))
    if not 0 < math.prod(map(len, choices)) <= MAX_MODELS:
        raise InputError(f"the lists for {', '.join(listed)} must make 1 to {MAX_MODELS} models")
    for pairs in itertools.product(*choices):
        plain, given = (
            {key: pair[i] for key, pair in zip(table, pairs, strict=True)} for i in (0, 1)
        )
        yield plain, given, listed


def _with_exact_defaults(model: Model) -> Model:
    """A default such as 1/3 stays exact, so that naming it is the same as leaving it out."""
    values, fields = given_parameters(model), type(model).model_fields
    for name, value in values.items():
        if (
            isinstance(default := fields[name].default, float)
            and round_significant(default) == value
        ):
            values[name] = default
    return model if values == given_parameters(model) else type(model)(**values)


def _label(family: str, parameters: Mapping[str, Any], listed: Iterable[str]) -> str:
    label = family + "".join(f"-{key}-{parameters[key]}" for key in sorted(listed))
    check_label(label)
    return label


SETTINGS = ("keep", "until", "least_time")
KEYS = ("control", "time", "seed", "estimators", "measurements", *SETTINGS, FILM, "models")
OUTSIDE = {"command": command_parts, "files": files_parts}

Table = tuple[str, type[Model] | str, dict[str, Any]]
"""A label, a class or one of the kinds in `OUTSIDE`, and the other keys."""


def kept(value: Any) -> Any:
    """A copy that can be read again, whatever the caller does with the original."""
    if isinstance(value, Mapping):
        return {key: kept(item) for key, item in value.items()}
    if isinstance(value, Iterator):
        return items_of(value)
    return value.copy() if isinstance(value, Iterable) and hasattr(value, "copy") else value


def tables_of(models: Any, folder: Path, values: Mapping[str, Any]) -> Iterator[Table]:
    """Every form of `models`, as the labelled tables of a sweep file."""
    if isinstance(models, Mapping):
        entries = list(models.items())
    else:
        several = isinstance(models, Iterable) and not isinstance(models, Model | str)
        entries = [(_default_label(model), model) for model in (models if several else [models])]
    if not entries:
        if "model" in values:
            raise InputError(unknown_name_message("key", "model", KEYS))
        raise InputError("there are no models; add a table such as [models.manna]")
    for label, entry in entries:
        check_label(label)
        if isinstance(entry, Model):
            yield label, type(entry), given_parameters(entry)
        elif isinstance(entry, Mapping):
            table = kept(entry)
            kind = table.pop("kind", label)
            with error_context(f"models.{label}"):
                outside = isinstance(kind, str) and kind in OUTSIDE
                kind = kind if outside else model_class(kind, folder)
            yield label, kind, table
        else:
            raise InputError(f"models.{label}: expected a model or a table of keys, got {entry!r}")


def _default_label(model: Any) -> str:
    if not isinstance(model, Model):
        raise InputError(
            f"models: expected tables such as [models.manna], or models such as Manna(size=64); "
            f"got {model!r}"
        )
    return type(model).__name__.lower() if ":" in model.kind else model.kind


def parameter_names(kind: type[Model] | str, table: Mapping[str, Any]) -> set[str]:
    if not isinstance(kind, str):
        return {*kind.model_fields, kind.control}
    return set(names_in_template(str(table.get("command", ""))))


def control_for(given: Any, tables: list[Table], values: Mapping[str, Any]) -> Control:
    classes = [kind for _, kind, _ in tables if not isinstance(kind, str)]
    with error_context("control"):
        table = {"name": given} if isinstance(given, str) else given
        if table is None:
            names = {kind.control for kind in classes} or _guessed(tables, values)
            if len(names) > 1:
                raise InputError(
                    f"{' and '.join(sorted(names))} cannot be mixed: a sweep has one control axis"
                )
            table = {"name": names.pop()}
        if not (isinstance(table, Mapping) and all(isinstance(v, str) for v in table.values())):
            raise InputError(
                'expected a name, or { name = "...", description = "...", unit = "..." }'
            )
        for key in table.keys() - vars(Control("")).keys():
            raise InputError(unknown_name_message("key", key, vars(Control(""))))
        control = Control(table.get("name", ""))
        check_control_name(control.name)
    for kind in reversed(classes):
        if kind.control == control.name:
            control = control.updated(control_of(kind))
        elif control.name not in kind.model_fields:
            raise InputError(
                f"{kind.kind} is swept over {kind.control}, and has no parameter {control.name}; "
                "a sweep has one control axis"
            )
    return control.updated(Control(**table))


def _guessed(tables: list[Table], values: Mapping[str, Any]) -> set[str]:
    keys = {*values}.union(*({*t, *names_in_template(str(t.get("pattern")))} for *_, t in tables))
    if not keys.intersection(STANDARD_CONTROLS):
        raise InputError('no model names it; say which parameter is swept, as in control = "noise"')
    return keys.intersection(STANDARD_CONTROLS)
