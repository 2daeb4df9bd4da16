"""The preflight checks of a user's model that need a trial run.

They warn if a model is not a pure function of its seed, and make the `CodeRecord` by which a store
can tell whether the model has changed. The module `trial_run` performs the trials.
"""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.fingerprint import INTERPRETER_TAG, CodeFingerprint
from cidflow.sources.base import Source
from cidflow.sources.model.simulation import Simulation
from cidflow.sources.model.trial_run import StoredRun, Trial, TrialOutcome, run_in_subprocess
from cidflow.store.format.code_record import CodeRecord
from cidflow.store.format.manifest import Manifest
from cidflow.store.results import read_variable
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles

_GLOBAL_GENERATOR_MODULES = ("numpy.random.", "random.")

_NON_DRAWING_SUFFIXES = ("default_rng", "seed", "state")
"""The endings of the functions in those modules that do not draw from the global generator."""


def run_trials(
    requested: Mapping[str, tuple[Source, Axes]],
    root: Path | None,
    manifest: Manifest,
    accept: Collection[str],
) -> dict[str, Source]:
    """Give each of the user's models a trial run, and warn of the problems that show.

    Parameters
    ----------
    requested
        The source and the axes of each label of the sweep.
    root
        The store's folder, or None if there is no store.
    manifest
        The store's manifest before this sweep.
    accept
        The labels for which the user has accepted a change of the code.

    Returns
    -------
    dict
        All the sources by label. Those whose trial succeeded now have a ``trial_record``.
    """
    sources = {label: source for label, (source, _) in requested.items()}
    simulations = {}
    trials = []
    for label, (source, axes) in requested.items():
        if isinstance(source, Simulation) and source.fingerprint:
            simulations[label] = source
            trials.append(_plan_trial(label, source, axes, root, manifest))
    outcomes = run_in_subprocess(trials)

    impurity_by_kind = {}  # One warning is enough for all the labels of a class.
    for (label, source), trial, outcome in zip(simulations.items(), trials, outcomes, strict=True):
        assert source.fingerprint is not None
        impurity = _impurity_reason(source.fingerprint, outcome)
        if impurity is not None:
            impurity_by_kind[source.model.kind] = (
                f'"{label}" is not a pure function of its seed: {impurity}'
            )
        if outcome is None:
            continue
        if outcome.aliased_arrays is not None:
            names = " and ".join(outcome.aliased_arrays)
            _warn(
                f'in the state of "{label}", {names} share memory. Each is '
                "copied on its own, so a change to one will not show in the other; make views "
                "inside cycle"
            )
        record = _code_record(source.fingerprint, trial, outcome, is_pure=impurity is None)
        sources[label] = dataclasses.replace(source, trial_record=record)
        old_record = manifest.models[label].code_record if label in manifest.models else None
        if label not in accept and _may_have_changed(record, old_record, outcome):
            _warn(
                f'"{label}" does not give the numbers that it gave for this store. Another '
                "processor would explain that; if its rules have changed, use a new label"
            )
    for message in impurity_by_kind.values():
        _warn(
            f"{message}. Its results cannot be reproduced, and after a restart one run's snapshots "
            "may come from different trajectories. Draw every random number from the rng that it "
            "is given, which a Numba kernel accepts too, and keep all that changes in its state"
        )
    return sources


def _warn(message: str) -> None:
    """Issue a warning from `run_trials`, and attribute it to the code that started the sweep."""
    warnings.warn(message, stacklevel=6)


def _plan_trial(
    label: str, source: Simulation, axes: Axes, root: Path | None, manifest: Manifest
) -> Trial:
    """Return the trial whose outcome can be compared with what the store knows of the label."""
    middle_value = axes.controls[len(axes.controls) // 2]
    stored = manifest.models.get(label)
    if stored is None or root is None or stored.parameters != source.parameters:
        return Trial(source.pickled, middle_value)
    if stored.code_record is None:
        return Trial(source.pickled, middle_value, replay=_run_to_replay(label, root, manifest))
    recorded_value = stored.code_record.value
    return Trial(source.pickled, middle_value if recorded_value is None else recorded_value)


def _run_to_replay(label: str, root: Path, manifest: Manifest) -> StoredRun:
    """Return the middle one of the label's runs that have the most kept snapshots."""
    stored = manifest.models[label]
    axes = stored.axes
    done = read_variable(root, "done", manifest.shape)[0]
    is_kept = Retention.of(manifest, label, done).kept
    snapshot_counts = is_kept.sum(axis=1)  # The axes of `is_kept` are control, time and seed.
    fullest_runs = np.argwhere(snapshot_counts == snapshot_counts.max()).tolist()
    value_index, seed_index = fullest_runs[len(fullest_runs) // 2]
    time_indices = np.flatnonzero(is_kept[value_index, :, seed_index]).tolist()
    return StoredRun(
        files=RunFiles.of(root, label, stored, axes.controls[value_index], axes.seeds[seed_index]),
        times=dict(sorted((axes.times[index], index) for index in time_indices)),
    )


def _impurity_reason(fingerprint: CodeFingerprint, outcome: TrialOutcome | None) -> str | None:
    """Return why a model is not a pure function of its seed, or None if it seems to be one.

    A draw from a global generator in a rare branch would escape the trial, so the names that the
    code uses are examined too.
    """
    used = {name for name in fingerprint.borrowed if name.startswith(_GLOBAL_GENERATOR_MODULES)}
    # Names with a capital letter are classes, such as Generator.
    draws = sorted(
        name for name in used if name.islower() and not name.endswith(_NON_DRAWING_SUFFIXES)
    )
    if outcome is not None and not outcome.is_pure:
        reason = "two trial runs came out differently"
        return f"{reason}, and it uses {draws[0]}" if draws else reason
    seeds_global_generator = any(name.endswith(".seed") for name in used)
    if draws and not seeds_global_generator:
        return f"it uses {draws[0]}"
    return None


def _code_record(
    fingerprint: CodeFingerprint, trial: Trial, outcome: TrialOutcome, *, is_pure: bool
) -> CodeRecord:
    """Return the record of a model's code, without the parts that would differ on every start."""
    return CodeRecord(
        digests={
            name: digest
            for name, digest in fingerprint.digests.items()
            if name not in outcome.mutated_names
        },
        python=INTERPRETER_TAG,
        value=trial.value,
        trials={outcome.machine: outcome.summary} if is_pure else {},
        # Only without floats does a failed replay prove that the code has changed.
        unlike_stored=outcome.differs_from_stored and outcome.has_integer_state,
    )


def _may_have_changed(
    record: CodeRecord, old_record: CodeRecord | None, outcome: TrialOutcome
) -> bool:
    """Return whether the trial differs from the store in a way that a processor could explain."""
    if old_record is not None:
        return record.may_differ_from(old_record)
    return outcome.differs_from_stored and not outcome.has_integer_state
