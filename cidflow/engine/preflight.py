"""Setting a sweep beside a store before anything is written: what is the same, and what is not."""

import dataclasses
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.errors import InputError, unknown_name_message
from cidflow.core.jit import Array
from cidflow.sources.model.trial_checks import run_trials
from cidflow.store.extension import Extension
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.model_entry import StoredModel
from cidflow.store.format.points import blocks_to_mask, table_index
from cidflow.store.locking import possibly_mixed
from cidflow.store.writer import plan_extension, preview_results, read_manifest_or_empty
from cidflow.sweep.format1 import as_stored, rounded_parameters
from cidflow.sweep.plan import Plan
from cidflow.sweep.sweep import Sweep

Names = str | Iterable[str]

_NEGLIGIBLE = 0.01  # of two models' work


def validate_against_store(
    sweep: Sweep, root: Path | None, replace: Names = (), accept: Names = (), *, trial: bool = True
) -> Plan:
    """The sweep's plan for this store, or an InputError. Nothing is written.

    The sweep takes on the store's labels, where those are of the same models unrounded.
    """
    plan = sweep._refresh()
    manifest = read_manifest_or_empty(root, plan.control) if root else Manifest(plan.control)
    parts = tuple(as_stored(part, manifest) for part in plan.parts)
    sweep._plan = plan = dataclasses.replace(plan, parts=parts)
    plan = dataclasses.replace(plan, replace=_named(plan, replace), accept=_named(plan, accept))
    if root is not None:
        plan_extension(root, plan.request())  # What is plain should not wait for a trial.
    if trial:
        plan = _tried(plan, root, manifest)
    if root is not None:
        extension = plan_extension(root, plan.request())
        done = preview_results(root, extension).done
        dropped = {*extension.dropped_models, *extension.dropped_variables}
        stored = {*extension.before.models, *extension.before.variables}
        for name in sorted(plan.replace & stored - dropped - possibly_mixed(root)):
            warnings.warn(
                f'"{name}" is not replaced: it is as the store has it, so its results are kept. To '
                "compute it afresh all the same, give it a new label, or use `cidflow remove`",
                stacklevel=3,
            )
        _check_trajectories(plan, root, extension, done)
        _warn_of_twins(plan, extension.after, done)
    return plan


def _named(plan: Plan, names: Names) -> frozenset[str]:
    """The label of a table stands for all the models that it makes."""
    meanings: dict[str, list[str]] = {name: [name] for name in plan.measurements}
    for part in plan.parts:
        for name in {part.family, part.label}:
            meanings.setdefault(name, []).append(part.label)
    if not isinstance(names, Iterable):
        raise InputError(f"expected a label or a list of them, got {names!r}")
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in meanings:
            raise InputError(unknown_name_message("label", name, meanings))
    return frozenset(label for name in names for label in meanings[name])


def _tried(plan: Plan, root: Path | None, manifest: Manifest) -> Plan:
    asked = {part.label: (part.source, part.axes) for part in plan.parts}
    sources = run_trials(asked, root, manifest, plan.accept)
    parts = tuple(dataclasses.replace(part, source=sources[part.label]) for part in plan.parts)
    return dataclasses.replace(plan, parts=parts)


def _check_trajectories(plan: Plan, root: Path, extension: Extension, done: Array) -> None:
    """A run that cannot be repeated can gain snapshots only beyond its last."""
    after, times = extension.after, np.array(extension.after.axes.times)
    for row, (label, stored) in enumerate(after.models.items()):
        part = next((part for part in plan.parts if part.label == label), None)
        if part is None or stored.rebuildable or not done[row].any():
            continue
        old = extension.before.models[label]
        known = blocks_to_mask(after.axes, old.requests)
        reached = np.where(done[row], times[:, None], -np.inf).max(axis=1, keepdims=True)
        passed = np.zeros_like(done)
        passed[table_index(after, label, part.axes)] = True
        passed = passed[row] & ~known & (times[:, None] < reached)
        for c, t, s in np.argwhere(passed)[:1].tolist():
            raise InputError(
                f'{root}: "{label}" is past time {times[t]:g} at {plan.control.name} '
                f"{after.axes.controls[c]:g}, seed {after.axes.seeds[s]}, and a program need not "
                "take the same path twice. Ask for later times only, or give it a new label"
            )


def _warn_of_twins(plan: Plan, manifest: Manifest, done: Array) -> None:
    """Within one sweep, a model may be followed much longer at a few points without a word."""
    identities = {label: _identity(model) for label, model in manifest.models.items()}
    planned = {part.label: part.axes for part in plan.parts}
    pairs: dict[frozenset[str], tuple[str, str, int]] = {}
    for part in plan.parts:
        if part.source.discovers_points:
            continue
        label, axes = part.label, part.axes
        left = ~done[table_index(manifest, label, axes)]
        for other in (o for o in identities if o != label and identities[o] == identities[label]):
            theirs = planned.get(other, manifest.models[other].axes)
            shared = np.outer(
                np.isin(axes.controls, theirs.controls), np.isin(axes.seeds, theirs.seeds)
            )
            runs = int((shared & left.any(axis=1)).sum())
            repeated = runs * min(_length(axes), _length(theirs))
            whole = axes.runs * _length(axes) + theirs.runs * _length(theirs)
            if runs and (other not in planned or repeated > _NEGLIGIBLE * whole):
                pairs.setdefault(frozenset((label, other)), (label, other, runs))
    for label, other, runs in pairs.values():
        warnings.warn(
            f'"{label}" is the same model as "{other}", so {runs:,} of its runs are computed '
            f'twice; to share them, give it the label "{other}"',
            stacklevel=4,
        )


def _identity(model: StoredModel) -> Any:
    digests = model.rules.digests if model.rules else None
    return model.kind, rounded_parameters(model.parameters), model.settings, digests


def _length(axes: Axes) -> float:
    return 1 + max(axes.times, default=0)
