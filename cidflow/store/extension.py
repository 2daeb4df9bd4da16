"""Working out how a sweep extends a store's manifest, and refusing what conflicts with it.

A conflict is anything that would mix two different things under one label or one variable name.
This module reads and writes no file.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cidflow.core.axes import Control
from cidflow.core.errors import InputError
from cidflow.store.format.manifest import CID_VARIABLES, Manifest, is_measurement
from cidflow.store.format.model_entry import REMOVED_MODEL, StoredModel


@dataclass(frozen=True)
class Request:
    """The models and the variables for which a driver needs room in a store."""

    control: Control
    models: dict[str, StoredModel] = field(default_factory=dict)
    """The entry of each model by its label. It is empty for `remeasure`."""
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each further measurement."""
    replace: frozenset[str] = frozenset()
    """The labels and variables whose stored values are dropped if they conflict with the request.

    Those that were measured from files, or by `remeasure`, are dropped even without a conflict.
    """
    accept: frozenset[str] = frozenset()
    """The labels and variables whose stored values are kept even if their code has changed."""


@dataclass(frozen=True)
class Extension:
    """The effect of a `Request` on a store."""

    before: Manifest
    after: Manifest
    dropped_models: tuple[str, ...] = ()
    """The labels whose stored results and files must be deleted before `after` is committed."""
    dropped_variables: tuple[str, ...] = ()
    """The variables whose stored values must be deleted before `after` is committed."""


def extend(
    manifest: Manifest,
    request: Request,
    *,
    model_has_data: Callable[[str], bool],
    variable_has_data: Callable[[str], bool],
) -> Extension:
    """Return the extension that a request makes to a manifest. Raise InputError for a conflict.

    A conflicting model or variable that has no stored data is replaced without an error. The two
    functions tell that from its label or name, and are called only in case of a conflict.
    """
    if request.control.name != manifest.control.name:
        raise InputError(
            f"the store is swept over {manifest.control.name}, not {request.control.name}"
        )
    models = {}
    dropped_models = []
    for label, new in request.models.items():
        _check_label_case(label, manifest)
        old = manifest.models.get(label)
        if old is not None and _must_drop_model(label, old, request, model_has_data):
            dropped_models.append(label)
            old = None
        models[label] = _merge_entries(old, new)

    variables = {**CID_VARIABLES, **manifest.variables}
    for model in models.values():
        for name, description in model.observables.items():
            if name in manifest.variables and manifest.is_optional(name):
                raise InputError(f'"{name}" is a measurement in the store; rename the observable')
            variables.setdefault(name, {"long_name": description})
    dropped_variables = []
    for name, attrs in request.variables.items():
        old_attrs = variables.get(name)
        if old_attrs is not None and _must_drop_variable(
            name, old_attrs, request, variable_has_data
        ):
            dropped_variables.append(name)
        variables[name] = attrs

    after = dataclasses.replace(
        manifest.with_models(models),
        control=manifest.control.updated(request.control),
        variables=variables,
    )
    _check_names_are_distinct(after)
    return Extension(
        before=manifest,
        after=manifest if after == manifest else after.with_current_versions(),
        dropped_models=tuple(dropped_models),
        dropped_variables=tuple(dropped_variables),
    )


def _check_label_case(label: str, manifest: Manifest) -> None:
    """Refuse a label that differs from a stored one only in case, which some disks ignore."""
    stored_labels = {stored.lower(): stored for stored in manifest.models}
    stored = stored_labels.get(label.lower(), label)
    if stored != label:
        raise InputError(f'the label "{label}" is too like the store\'s "{stored}"')


def _must_drop_model(
    label: str, old: StoredModel, request: Request, has_data: Callable[[str], bool]
) -> bool:
    """Return whether a stored model must be begun afresh. Raise InputError if that is forbidden."""
    if old == REMOVED_MODEL:
        return True
    may_replace = label in request.replace
    conflict = _model_conflict(label, old, request.models[label], label in request.accept)
    if conflict is None:
        # A model that was only read from files is cheap to read again, and may need another schema.
        is_from_files = old.schema is not None and old.rebuildable
        return may_replace and is_from_files
    if not may_replace and has_data(label):
        raise InputError(conflict)
    return True


def _merge_entries(old: StoredModel | None, new: StoredModel) -> StoredModel:
    """Return the stored entry, if there is one, with the requests and the code of the `new` one."""
    base = dataclasses.replace(new, code_record=None) if old is None else old
    code_record = new.code_record.after(base.code_record) if new.code_record else None
    merged = dataclasses.replace(base, code_record=code_record)
    for block in new.requests:
        merged = merged.with_request(block)
    return merged


def _model_conflict(
    label: str, old: StoredModel, new: StoredModel, accept_code_change: bool
) -> str | None:
    """Return an error message if the `new` entry cannot continue the `old` one, or else None."""
    # Only the stored fields are compared. If the model has gained others since, its stored
    # snapshots go on without them. A program or files have no fields in a request.
    field_names = list(old.fields) if new.fields else []
    old_properties = _defining_properties(old, field_names)
    new_properties = _defining_properties(new, field_names)
    for key in {**old_properties, **new_properties}:
        old_value, new_value = old_properties.get(key), new_properties.get(key)
        if old_value != new_value:
            return (
                f'this contradicts the store: "{label}" has {key} = {old_value!r} there '
                f"and {new_value!r} here; use another label or another store, or drop "
                f"the stored results with --replace {label}"
            )
    if new.code_record is None or accept_code_change:
        return None
    change = new.code_record.change_from(old.code_record)
    if change is None:
        return None
    advice = _conflict_advice(label, noun="label")
    return f'the rules of "{label}" are not those of its stored results: {change}. {advice}'


def _defining_properties(model: StoredModel, field_names: list[str]) -> dict[str, Any]:
    """Return the properties that may not change under one label, by their names in messages."""
    return {
        "kind": model.kind,
        **model.parameters,
        **model.settings,
        **{f'the field "{name}"': _field_signature(model, name) for name in field_names},
        "observables": sorted(model.observables),
    }


def _field_signature(model: StoredModel, name: str) -> tuple[Any, Any] | None:
    """Return what must agree for a field's new snapshots to be stored beside the old ones."""
    snapshot_field = model.fields.get(name)
    if snapshot_field is None:
        return None
    if snapshot_field.dims[0] == "particle":
        return snapshot_field.shape[1:], snapshot_field.attrs.get("box")
    return snapshot_field.shape, snapshot_field.dtype


def _must_drop_variable(
    name: str, old: dict[str, Any], request: Request, has_data: Callable[[str], bool]
) -> bool:
    """Return whether a variable with the `old` attributes must lose its stored values.

    Raise InputError if it must, and the request does not allow that.
    """
    if not is_measurement(old):
        raise InputError(f'"{name}" is an observable; give the measurement another name')
    new = request.variables[name]
    ignored = {"long_name", "python", "function"}
    # Digests of code can be compared only under the same interpreter.
    if old.get("python") != new.get("python") or name in request.accept:
        ignored.add("code")
    changed = [key for key in {**old, **new} if key not in ignored and old.get(key) != new.get(key)]
    is_remeasuring = not request.models
    may_replace = name in request.replace
    if not changed:
        return may_replace and is_remeasuring
    if not may_replace and has_data(name):
        advice = _conflict_advice(name, noun="name", options_are_flags=is_remeasuring)
        raise InputError(f'the store\'s "{name}" was measured with another {changed[0]}. {advice}')
    return True


def _conflict_advice(name: str, *, noun: str, options_are_flags: bool = False) -> str:
    """Return the user's choices after a conflict. `noun` is "label" or "name".

    The options of `remeasure` are flags that take no name, because it has only one variable.
    """
    shell_value = "" if options_are_flags else f" {name}"
    python_value = "True" if options_are_flags else f'"{name}"'
    return (
        "Nothing was changed. You can\n"
        f"  - give it a new {noun}, and so keep both;\n"
        f"  - replace its stored results: --replace{shell_value}, "
        f"or replace={python_value} in Python;\n"
        "  - or keep them and go on, if you know that none is affected: "
        f"--accept-change{shell_value}, or accept_change={python_value}."
    )


def _check_names_are_distinct(manifest: Manifest) -> None:
    """Refuse a variable with the name of the control or of a parameter, which are coordinates."""
    if manifest.control.name in manifest.variables:
        raise InputError(f'"{manifest.control.name}" is the control, and cannot name a variable')
    for label, model in manifest.models.items():
        if shared_names := model.parameters.keys() & manifest.variables.keys():
            raise InputError(
                f'"{min(shared_names)}" is a parameter of "{label}" and also a variable of the '
                "results; rename one, or use another store"
            )
