"""What may be added to a store, and what would mix two things under one name."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from cidflow.core.axes import Control
from cidflow.core.errors import InputError
from cidflow.store.format.manifest import CID_VARIABLES, Manifest
from cidflow.store.format.model_entry import REMOVED_MODEL, StoredModel


@dataclass(frozen=True)
class Request:
    """What a driver wants the store to have room for."""

    control: Control
    models: dict[str, StoredModel] = field(default_factory=dict)
    variables: dict[str, dict[str, Any]] = field(default_factory=dict)
    """The attributes of each further measurement."""
    replace: frozenset[str] = frozenset()
    """Labels and variables whose stored values are to be dropped, if they are of something else.

    Those that were measured from files, or by `remeasure`, are dropped in any case.
    """
    accept: frozenset[str] = frozenset()
    """Labels and variables whose code may have changed, with their stored values kept."""


@dataclass(frozen=True)
class Extension:
    before: Manifest
    after: Manifest
    dropped_models: tuple[str, ...] = ()
    dropped_variables: tuple[str, ...] = ()


def extend(manifest: Manifest, request: Request, is_blank: Callable[[str, str], bool]) -> Extension:
    """Raises InputError for a clash. What `is_blank` has nothing to lose, and gives way."""
    if request.control.name != manifest.control.name:
        raise InputError(
            f"the store is swept over {manifest.control.name}, not {request.control.name}"
        )
    models, dropped_models = {}, []
    folded = {label.lower(): label for label in manifest.models}
    for label, new in request.models.items():
        if (stored := folded.get(label.lower(), label)) != label:  # Some file systems ignore case.
            raise InputError(f'the label "{label}" is too like the store\'s "{stored}"')
        old = manifest.models.get(label)
        if old == REMOVED_MODEL:
            dropped_models.append(label)
            old = None
        clash = old and _clash(label, old, new, label in request.accept)
        if clash and label not in request.replace and not is_blank("model", label):
            raise InputError(clash)
        # What was only read from files is cheap to have again, and may need another form.
        if clash or (old and old.form and old.rebuildable and label in request.replace):
            dropped_models.append(label)
            old = None
        models[label] = _merged(old or dataclasses.replace(new, rules=None), new)

    variables, dropped_variables = {**CID_VARIABLES, **manifest.variables}, []
    for model in models.values():
        for name, description in model.observables.items():
            if name in manifest.variables and manifest.is_optional(name):
                raise InputError(f'"{name}" is a measurement in the store; rename the observable')
            variables.setdefault(name, {"long_name": description})
    for name, attrs in request.variables.items():
        if name in variables and _variable_differs(name, variables[name], attrs, request, is_blank):
            dropped_variables.append(name)
        variables[name] = attrs

    after = dataclasses.replace(
        manifest.with_models(models),
        control=manifest.control.updated(request.control),
        variables=variables,
    )
    _check_names(after)
    after = manifest if after == manifest else after.signed()
    return Extension(manifest, after, tuple(dropped_models), tuple(dropped_variables))


def _ways_on(name: str, what: str = "label", flags: bool = False) -> str:
    """`remeasure` has one variable, and so takes `flags` in place of its name."""
    shell, python = ("", "True") if flags else (f" {name}", f'"{name}"')
    return (
        f"Nothing was changed. You can\n"
        f"  - give it a new {what}, and so keep both;\n"
        f"  - replace its stored results: --replace{shell}, or replace={python} in Python;\n"
        f"  - or keep them and go on, if you know that none is affected: --accept-change{shell}, "
        f"or accept_change={python}."
    )


def _merged(old: StoredModel, new: StoredModel) -> StoredModel:
    rules = new.rules and new.rules.after(old.rules)
    merged = dataclasses.replace(old, rules=rules)
    for request in new.requests:
        merged = merged.with_request(request)
    return merged


def _clash(label: str, old: StoredModel, new: StoredModel, accepted: bool) -> str | None:
    def facts(model: StoredModel) -> dict[str, Any]:
        # A model may have gained fields since; its stored snapshots go on without them.
        forms = {
            f'the field "{name}"': _outline(model, name)
            for name in (old.fields if new.fields else ())
        }
        return {
            "kind": model.kind,
            **model.parameters,
            **model.settings,
            **forms,
            "observables": sorted(model.observables),
        }

    old_facts, new_facts = facts(old), facts(new)
    for key in {**old_facts, **new_facts}:
        if old_facts.get(key) != new_facts.get(key):
            return (
                f'this contradicts the store: "{label}" has {key} = {old_facts.get(key)!r} there '
                f"and {new_facts.get(key)!r} here; use another label or another store, or drop "
                f"the stored results with --replace {label}"
            )
    if new.rules and not accepted and (why := new.rules.change_from(old.rules)):
        return (
            f'the rules of "{label}" are not those of its stored results: {why}. {_ways_on(label)}'
        )
    return None


def _outline(model: StoredModel, name: str) -> Any:
    """What must agree for a field's new snapshots to lie beside the stored ones."""
    if (form := model.fields.get(name)) is None:
        return None
    if form.dims[0] == "particle":
        return form.shape[1:], form.attrs.get("box")
    return form.shape, form.dtype


def _variable_differs(
    name: str,
    old: dict[str, Any],
    new: dict[str, Any],
    request: Request,
    is_blank: Callable[[str, str], bool],
) -> bool:
    """Whether the stored values must go, which the request has then allowed."""
    if {"estimator", "function"}.isdisjoint(old):
        raise InputError(f'"{name}" is an observable; give the measurement another name')
    idle = {"long_name", "python", "function"} | (
        {"code"} if old.get("python") != new.get("python") or name in request.accept else set()
    )
    keys = [key for key in {**old, **new} if key not in idle and old.get(key) != new.get(key)]
    if keys and name not in request.replace and not is_blank("variable", name):
        ways = _ways_on(name, "name", flags=not request.models)
        raise InputError(f'the store\'s "{name}" was measured with another {keys[0]}. {ways}')
    return bool(keys) or (name in request.replace and not request.models)


def _check_names(manifest: Manifest) -> None:
    if manifest.control.name in manifest.variables:
        raise InputError(f'"{manifest.control.name}" is the control, and cannot name a variable')
    for label, model in manifest.models.items():
        for name in model.parameters.keys() & manifest.variables.keys():
            raise InputError(
                f'"{name}" is a parameter of "{label}" and also a variable of the results; '
                "rename one, or use another store"
            )
