"""A sweep's arguments in any form, as a table for each model and the control that they share."""

from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from cidflow.core.axes import USUAL_CONTROLS, Control, items_of
from cidflow.core.errors import InputError, unknown
from cidflow.core.names import check_control_name, check_label
from cidflow.core.validation import at
from cidflow.models.base import Model
from cidflow.models.protocol import control_of, given_parameters
from cidflow.models.registry import model_class
from cidflow.sources.filming import FILM
from cidflow.sources.templates import names_in_template
from cidflow.sweep.parts import command_parts, files_parts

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
            raise InputError(unknown("key", "model", KEYS))
        raise InputError("there are no models; add a table such as [models.manna]")
    for label, entry in entries:
        check_label(label)
        if isinstance(entry, Model):
            yield label, type(entry), given_parameters(entry)
        elif isinstance(entry, Mapping):
            table = kept(entry)
            kind = table.pop("kind", label)
            with at(f"models.{label}"):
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
    with at("control"):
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
            raise InputError(unknown("key", key, vars(Control(""))))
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
    if not keys.intersection(USUAL_CONTROLS):
        raise InputError('no model names it; say which parameter is swept, as in control = "noise"')
    return keys.intersection(USUAL_CONTROLS)
