"""What a trial run says of a user's model: whether it is pure, and whether its store is its own."""

import dataclasses
import warnings
from collections.abc import Collection, Mapping
from pathlib import Path

import numpy as np

from cidflow.core.axes import Axes
from cidflow.core.fingerprint import INTERPRETER_TAG
from cidflow.sources.base import Source
from cidflow.sources.model.simulation import Simulation
from cidflow.sources.model.trial_run import Outcome, Trial, try_out
from cidflow.store.format.code_record import CodeRecord
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.points import discarded_points, table_index
from cidflow.store.results import read_variable
from cidflow.store.run_files import RunFiles

_GLOBAL_GENERATORS = ("numpy.random.", "random.")
_NO_DRAWS = ("default_rng", "seed", "_state", "state")


def run_trials(
    asked: Mapping[str, tuple[Source, Axes]],
    root: Path | None,
    manifest: Manifest,
    accept: Collection[str],
) -> dict[str, Source]:
    """The sources by label, with those that are users' models tried out."""
    sources = {label: source for label, (source, _) in asked.items()}
    users = {k: s for k, s in sources.items() if isinstance(s, Simulation) and s.fingerprint}
    trials = [_trial(label, users[label], asked[label][1], root, manifest) for label in users]
    impure = {}
    for (label, source), trial, outcome in zip(users.items(), trials, try_out(trials), strict=True):
        if why := _impurity(source, outcome):
            impure[source.model.kind] = f'"{label}" is not a pure function of its seed: {why}'
        if outcome is None:
            continue
        if outcome.views:
            warnings.warn(
                f'in the state of "{label}", {" and ".join(outcome.views)} share memory. Each is '
                "copied on its own, so a change to one will not show in the other; make views "
                "inside cycle",
                stacklevel=5,
            )
        assert source.fingerprint is not None
        digests = {k: v for k, v in source.fingerprint.digests.items() if k not in outcome.changing}
        runs = {} if why else {outcome.machine: outcome.steps}
        rules = CodeRecord(
            digests, INTERPRETER_TAG, trial.value, runs, unlike_stored=_is_unlike(outcome)
        )
        sources[label] = dataclasses.replace(source, trial_record=rules)
        old = manifest.models[label].rules if label in manifest.models else None
        doubtful = (
            rules.may_differ_from(old) if old else outcome.unlike_stored and not outcome.exact
        )
        if doubtful and label not in accept:
            warnings.warn(
                f'"{label}" does not give the numbers that it gave for this store. Another '
                "processor would explain that; if its rules have changed, use a new label",
                stacklevel=5,
            )
    for message in impure.values():
        warnings.warn(
            f"{message}. Its results cannot be reproduced, and after a restart one run's snapshots "
            "may come from different trajectories. Draw every random number from the rng that it "
            "is given, which a Numba kernel accepts too, and keep all that changes in its state",
            stacklevel=5,
        )
    return sources


def _is_unlike(outcome: Outcome) -> bool:
    return outcome.unlike_stored and outcome.exact


def _trial(
    label: str, source: Simulation, axes: Axes, root: Path | None, manifest: Manifest
) -> Trial:
    stored, value = manifest.models.get(label), axes.controls[len(axes.controls) // 2]
    if stored is None or root is None or stored.parameters != source.parameters:
        return Trial(source.pickled, value)
    if stored.rules is not None:
        return Trial(source.pickled, value if stored.rules.value is None else stored.rules.value)
    own = stored.axes
    done = read_variable(root, "done", manifest.shape)[0][
        table_index(manifest, label)
    ] & ~discarded_points(stored)
    runs = np.argwhere(done.sum(axis=1) == done.sum(axis=1).max()).tolist()
    c, s = runs[len(runs) // 2]
    times = dict(sorted((own.times[t], t) for t in np.flatnonzero(done[c, :, s]).tolist()))
    files = RunFiles.of(root, label, stored, own.controls[c], own.seeds[s])
    return Trial(source.pickled, value, (files, times))


def _impurity(source: Simulation, outcome: Outcome | None) -> str | None:
    """A draw in a rare branch would escape the trial, so the code is looked at too."""
    assert source.fingerprint is not None
    used = {name for name in source.fingerprint.borrowed if name.startswith(_GLOBAL_GENERATORS)}
    draws = sorted(name for name in used if name.islower() and not name.endswith(_NO_DRAWS))
    seeded = any(name.endswith(".seed") for name in used)
    if outcome is not None and not outcome.pure:
        return "two trial runs came out differently" + (
            f", and it uses {draws[0]}" if draws else ""
        )
    return f"it uses {draws[0]}" if draws and not seeded else None
