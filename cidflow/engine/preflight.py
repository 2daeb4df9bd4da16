"""The checks of a sweep against its store, which are made before anything is written."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.typing import Array
from cidflow.sources.model.trial_checks import run_trials
from cidflow.store.extension import Extension
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import blocks_to_mask, table_index
from cidflow.store.locking import possibly_mixed_names
from cidflow.store.writer import plan_extension, preview_results, read_manifest_or_empty
from cidflow.sweep.format1 import as_stored, rounded_parameters
from cidflow.sweep.plan import Plan
from cidflow.sweep.sweep import Sweep

Names = str | Iterable[str]
"""One or several labels of models, or names of measurements."""

_NEGLIGIBLE_DUPLICATION = 0.01
"""The share of two identical models' work that one sweep may compute twice without a warning."""


def validate_against_store(
    sweep: Sweep, root: Path | None, replace: Names = (), accept: Names = (), *, trial: bool = True
) -> Plan:
    """Return the sweep's plan for the store at `root`, or raise an InputError.

    Nothing is written. If the store has format 1 labels for the same models, the sweep adopts them.

    Parameters
    ----------
    sweep
        The sweep to check.
    root
        The store, which need not exist yet. With None, the sweep is checked on its own.
    replace, accept
        What `run` takes as ``replace`` and ``accept_change``.
    trial
        Whether to try the user's own models in a short run.
    """
    plan = sweep._refresh()
    manifest = read_manifest_or_empty(root, plan.control) if root else Manifest(plan.control)
    plan = dataclasses.replace(plan, parts=tuple(as_stored(part, manifest) for part in plan.parts))
    sweep._plan = plan
    plan = dataclasses.replace(
        plan, replace=_expand_names(plan, replace), accept=_expand_names(plan, accept)
    )
    if root is not None:
        plan_extension(root, plan.request())  # An obvious conflict should not wait for the trials.
    if trial:
        plan = _with_trials(plan, root, manifest)
    if root is not None:
        extension = plan_extension(root, plan.request())
        done = preview_results(root, extension).done
        _warn_of_needless_replace(plan, root, extension)
        _refuse_earlier_times(plan, root, extension, done)
        _warn_of_identical_models(plan, extension.after, done)
    return plan


def _expand_names(plan: Plan, names: Names) -> frozenset[str]:
    """Check the names, and replace the label of a table by those of all the models it makes."""
    expansions: dict[str, list[str]] = {name: [name] for name in plan.measurements}
    for part in plan.parts:
        for name in {part.family, part.label}:
            expansions.setdefault(name, []).append(part.label)
    if not isinstance(names, Iterable):
        raise InputError(f"expected a label or a list of them, got {names!r}")
    expanded = set()
    for name in [names] if isinstance(names, str) else names:
        if name not in expansions:
            raise InputError(unknown_name_message("label", name, expansions))
        expanded.update(expansions[name])
    return frozenset(expanded)


def _with_trials(plan: Plan, root: Path | None, manifest: Manifest) -> Plan:
    """Return the plan with sources that carry the outcomes of their trial runs."""
    requested = {part.label: (part.source, part.axes) for part in plan.parts}
    sources = run_trials(requested, root, manifest, plan.accept)
    parts = tuple(dataclasses.replace(part, source=sources[part.label]) for part in plan.parts)
    return dataclasses.replace(plan, parts=parts)


def _warn_of_needless_replace(plan: Plan, root: Path, extension: Extension) -> None:
    stored = {*extension.before.models, *extension.before.variables}
    dropped = {*extension.dropped_models, *extension.dropped_variables, *possibly_mixed_names(root)}
    for name in sorted((plan.replace & stored) - dropped):
        warnings.warn(
            f'"{name}" is not replaced: it is as the store has it, so its results are kept. To '
            "compute it afresh all the same, give it a new label, or use `cidflow remove`",
            stacklevel=4,
        )


def _refuse_earlier_times(plan: Plan, root: Path, extension: Extension, done: Array) -> None:
    """Refuse new times that a program's run has already passed, since it cannot be repeated."""
    after = extension.after
    times = np.array(after.axes.times)[:, None]
    for part in plan.parts:
        row = list(after.models).index(part.label)
        if after.models[part.label].rebuildable or not done[row].any():
            continue
        requested = np.zeros_like(done)
        requested[table_index(after, part.label, part.axes)] = True
        requested_before = blocks_to_mask(after.axes, extension.before.models[part.label].requests)
        last_done = np.where(done[row], times, -np.inf).max(axis=1, keepdims=True)
        too_early = requested[row] & ~requested_before & (times < last_done)
        if too_early.any():
            control, time, seed = np.argwhere(too_early)[0].tolist()
            raise InputError(
                f'{root}: "{part.label}" is past time {after.axes.times[time]:g} at '
                f"{plan.control.name} {after.axes.controls[control]:g}, seed "
                f"{after.axes.seeds[seed]}, and a program need not take the same path twice. "
                "Ask for later times only, or give it a new label"
            )


def _warn_of_identical_models(plan: Plan, manifest: Manifest, done: Array) -> None:
    """Warn where two labels stand for the same model, so that runs would be computed twice.

    A sweep may follow a model much longer at a few points, under a second label, without a warning.
    """
    identities = {label: _identity(model) for label, model in manifest.models.items()}
    planned = {part.label: part.axes for part in plan.parts}
    warned: set[frozenset[str]] = set()
    for part in plan.parts:
        if part.source.discovers_points:
            continue
        label, axes = part.label, part.axes
        unfinished = ~done[table_index(manifest, label, axes)].all(axis=1)
        for other, identity in identities.items():
            if other == label or identity != identities[label] or {label, other} in warned:
                continue
            other_axes = planned.get(other, manifest.models[other].axes)
            shared = np.outer(
                np.isin(axes.controls, other_axes.controls), np.isin(axes.seeds, other_axes.seeds)
            )
            runs = int((shared & unfinished).sum())
            duplicated = runs * min(_run_length(axes), _run_length(other_axes))
            total = axes.runs * _run_length(axes) + other_axes.runs * _run_length(other_axes)
            if runs and (other not in planned or duplicated > _NEGLIGIBLE_DUPLICATION * total):
                warned.add(frozenset((label, other)))
                warnings.warn(
                    f'"{label}" is the same model as "{other}", so {runs:,} of its runs are '
                    f'computed twice; to share them, give it the label "{other}"',
                    stacklevel=4,
                )


def _identity(model: StoredModel) -> tuple[Any, ...]:
    """Return all that decides a model's runs, apart from the control and the seed."""
    digests = model.code_record.digests if model.code_record else None
    return model.kind, rounded_parameters(model.parameters), model.settings, digests


def _run_length(axes: Axes) -> float:
    return 1 + max(axes.times, default=0)
