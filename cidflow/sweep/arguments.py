"""Normalizing a sweep's arguments into one table for each model, and the control that they share.

A sweep accepts its models as objects, lists or tables, and may leave its control implicit. The
functions here reduce all of these to the form of a sweep file. `cidflow.sweep.parse` then expands
each table.
"""

import dataclasses
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cidflow.core.axes import STANDARD_CONTROLS, Control, as_items
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.validation import check_control_name, check_label, error_context
from cidflow.models.base import Model
from cidflow.models.protocol import control_of, explicit_parameters
from cidflow.models.registry import model_class
from cidflow.sources.model.film import FILM
from cidflow.sources.patterns import names_in_template
from cidflow.sweep.parse import EXTERNAL_KINDS

SETTING_KEYS = ("keep", "until", "least_time")
"""The keys that apply to a whole sweep, unless a model has a parameter of the same name."""

SWEEP_KEYS = (
    "control",
    "time",
    "seed",
    "estimators",
    "measurements",
    *SETTING_KEYS,
    FILM,
    "models",
)
"""The top-level keys of a sweep, apart from the control's values and shared parameters."""


class ModelTable(NamedTuple):
    """One ``[models.<label>]`` table of a sweep, before its lists of values are expanded."""

    label: str
    kind: type[Model] | str
    """A model's class, or one of the names in `EXTERNAL_KINDS`."""
    entries: dict[str, Any]
    """The table's other keys and their values."""

    @property
    def parameter_names(self) -> set[str]:
        """The names that this table can take from the top level of the sweep."""
        if isinstance(self.kind, str):
            return set(names_in_template(str(self.entries.get("command", ""))))
        return {*self.kind.model_fields, self.kind.control}


def defensive_copy(value: Any) -> Any:
    """Return a copy that can be read repeatedly, whatever the caller does with the original."""
    if isinstance(value, Mapping):
        return {key: defensive_copy(item) for key, item in value.items()}
    if isinstance(value, Iterator):
        return as_items(value)
    if isinstance(value, Iterable) and hasattr(value, "copy"):
        return value.copy()
    return value


def model_tables(models: Any, folder: Path, values: Mapping[str, Any]) -> list[ModelTable]:
    """Convert any form of the argument ``models`` to labelled tables.

    `folder` is where to look for the module of a kind given as ``"module:Class"``. `values` holds
    the sweep's other top-level keys, and is used only to recognize a misspelling of "models".
    """
    if isinstance(models, Mapping):
        labelled = list(models.items())
    else:
        if isinstance(models, Model | str) or not isinstance(models, Iterable):
            models = [models]
        labelled = [(_default_label(model), model) for model in models]
    if not labelled:
        if "model" in values:
            raise InputError(unknown_name_message("key", "model", SWEEP_KEYS))
        raise InputError("there are no models; add a table such as [models.manna]")
    return [_model_table(label, entry, folder) for label, entry in labelled]


def _default_label(model: Any) -> str:
    """Return the label for a model given without one: its kind, or the name of a user's class."""
    if not isinstance(model, Model):
        raise InputError(
            f"models: expected tables such as [models.manna], or models such as Manna(size=64); "
            f"got {model!r}"
        )
    is_user_class = ":" in model.kind
    return type(model).__name__.lower() if is_user_class else model.kind


def _model_table(label: str, entry: Any, folder: Path) -> ModelTable:
    """Convert a model, or a table of keys, to a `ModelTable`."""
    check_label(label)
    if isinstance(entry, Model):
        return ModelTable(label, type(entry), explicit_parameters(entry))
    if not isinstance(entry, Mapping):
        raise InputError(f"models.{label}: expected a model or a table of keys, got {entry!r}")
    entries = defensive_copy(entry)
    kind = entries.pop("kind", label)
    if not (isinstance(kind, str) and kind in EXTERNAL_KINDS):
        with error_context(f"models.{label}"):
            kind = model_class(kind, folder)
    return ModelTable(label, kind, entries)


def resolve_control(argument: Any, tables: list[ModelTable], values: Mapping[str, Any]) -> Control:
    """Return the control of a sweep, and check that every model's class can be swept over it.

    The description and the unit come from the user if given, and otherwise from the first class
    that supplies them.

    Parameters
    ----------
    argument
        The sweep's key ``control``: a name, a table, or None to infer the name.
    tables
        The tables of the sweep's models.
    values
        The sweep's other top-level keys.
    """
    classes = [table.kind for table in tables if not isinstance(table.kind, str)]
    with error_context("control"):
        if argument is None:
            names = {kind.control for kind in classes} or _standard_controls_used(tables, values)
            if len(names) > 1:
                raise InputError(
                    f"{' and '.join(sorted(names))} cannot be mixed: a sweep has one control axis"
                )
            argument = names.pop()
        requested = _parse_control(argument)

    control = Control(requested.name)
    for kind in reversed(classes):
        if kind.control == control.name:
            control = control.updated(control_of(kind))
        elif control.name not in kind.model_fields:
            raise InputError(
                f"{kind.kind} is swept over {kind.control}, and has no parameter {control.name}; "
                "a sweep has one control axis"
            )
    return control.updated(requested)


def _parse_control(argument: Any) -> Control:
    """Validate a control that is given by its name or as a table."""
    table = {"name": argument} if isinstance(argument, str) else argument
    if not (isinstance(table, Mapping) and all(isinstance(text, str) for text in table.values())):
        raise InputError('expected a name, or { name = "...", description = "...", unit = "..." }')
    valid_keys = [field.name for field in dataclasses.fields(Control)]
    for key in table:
        if key not in valid_keys:
            raise InputError(unknown_name_message("key", key, valid_keys))
    check_control_name(table.get("name", ""))
    return Control(**table)


def _standard_controls_used(tables: list[ModelTable], values: Mapping[str, Any]) -> set[str]:
    """Return the standard controls that occur as a key or in a file pattern. Raise if none does."""
    names = set(values)
    for table in tables:
        names.update(table.entries)
        names.update(names_in_template(str(table.entries.get("pattern"))))
    controls = names.intersection(STANDARD_CONTROLS)
    if not controls:
        raise InputError('no model names it; say which parameter is swept, as in control = "noise"')
    return controls
