"""Mending a store that was copied while it ran, and so mixes older files with newer ones.

Most such mixtures look like ordinary damage, which any driver finds. The steps here are those
that cost too much, or drop too much, to be taken without knowing that the store is such a copy.
"""

import contextlib
import itertools
import shutil
from pathlib import Path

import numpy as np

from cidflow.core.files import names_in
from cidflow.core.jit import Array
from cidflow.store import clearing
from cidflow.store.chunks import DamagedChunk
from cidflow.store.entries import Form, StoredModel
from cidflow.store.extension import Request
from cidflow.store.holding import Copy, copy_mark
from cidflow.store.keeping import files_at
from cidflow.store.layout import form_folder, ledger_file, run_name, source_folder
from cidflow.store.legs import Leg, proposed
from cidflow.store.manifest import Manifest
from cidflow.store.points import block, let_go
from cidflow.store.results import ResultsTable
from cidflow.store.runs import RunFiles
from cidflow.store.verification import damaged_runs


def mend_copy(root: Path, manifest: Manifest, request: Request) -> list[str]:
    """Withdraw all that does not fit together. Returns what the user should know of that.

    Only what the `request` names is touched, as nothing else would be made again.
    """
    if (copy := Copy.read(root)) is None:
        return []
    labels = [name for name in request.models if name in manifest.models.keys() - set(copy.mended)]
    afresh = (
        sorted(set(copy.replaced_models).intersection(labels)),
        sorted(set(copy.replaced_variables) & request.variables.keys() & manifest.variables.keys()),
    )
    clearing.drop(root, manifest, *afresh)
    table = ResultsTable(root, manifest)
    remarks = [
        f'this store was copied soon after "{name}" was replaced, and could mix its old values '
        "with its new ones; so it is begun afresh"
        for name in itertools.chain(*afresh)
    ]
    for label in labels:
        # It could vouch for results that are older than it, so the files are read again.
        if (ledger := ledger_file(source_folder(root, label))).exists():
            ledger.unlink()
            remarks += [
                f'this store was copied while it ran, so the files of "{label}" are read again; '
                f"measure {name} again too"
                for name in manifest.variables
                if manifest.is_optional(name) and name not in request.variables
            ]
        if manifest.models[label].rebuildable:
            continue
        if runs := _wind_back(root, manifest, table, label):
            remarks.append(
                f'this store was copied while it ran, and lacks parts of {runs:,} of the runs of "'
                f"{label}\". Those go on from what it has, and so may differ from the original's"
            )
    for damage in damaged_runs(root, manifest, table, labels):
        if damage.point is not None:
            table.forget(damage.point)
    table.flush()
    copy.mended = sorted({*copy.mended, *request.models})
    copy.replaced_variables = sorted(set(copy.replaced_variables) - request.variables.keys())
    if copy.replaced_variables or manifest.in_use().models.keys() - set(copy.mended):
        copy.write(root)
    else:
        copy_mark(root).unlink()
    return remarks


def _wind_back(root: Path, manifest: Manifest, table: ResultsTable, label: str) -> int:
    """Take each run of a program back to its last leg that is whole. Returns how many moved."""
    model, folder = (
        _with_known_form(root, label, manifest.models[label]),
        source_folder(root, label),
    )
    axes, done, gone = model.axes, table.done[block(manifest, label)], let_go(model)
    later, kept, moved = np.zeros_like(done), {}, 0
    for c, s in np.ndindex(len(axes.controls), len(axes.seeds)):
        files = RunFiles.of(root, label, model, axes.controls[c], axes.seeds[s])
        leg = _last_whole_leg(files, axes.times, gone[c, :, s], done[c, :, s])
        later[c, :, s] = np.greater(axes.times, leg.stop if leg else -np.inf)
        kept[run_name(files.value, files.seed)] = last = leg.number if leg else -1
        moved += bool((later & done)[c, :, s].any() or max(files.legs.numbers(), default=-1) > last)
    table.clear_where(label, later)
    table.flush()
    for path in files_at(root, label, later):
        path.unlink()
    for run in (name for name in names_in(folder) if "_" in name):
        for name in names_in(folder / run):
            if not name.isdecimal() or int(name) > kept.get(run, -1):
                shutil.rmtree(folder / run / name)
    return moved


def _with_known_form(root: Path, label: str, model: StoredModel) -> StoredModel:
    folder = form_folder(source_folder(root, label))
    try:
        table = proposed(folder)
    except FileNotFoundError:
        shutil.rmtree(folder)
        return model
    return model.with_form(Form.from_table(table)) if table and not model.form else model


def _last_whole_leg(
    files: RunFiles, times: tuple[float, ...], gone: Array, done: Array
) -> Leg | None:
    legs, snapshots = files.legs.readable(), files.snapshots
    for leg in legs:
        files.legs.place_snapshot(leg)
    had = {leg.stop for leg in legs if leg.measured} & set(np.compress(gone, times))
    had.update(np.compress(gone & done, times))
    for index, moment in enumerate(times if snapshots.fields and legs else ()):
        with contextlib.suppress(DamagedChunk):
            snapshots.read(files.index(index))
            had.add(moment)
    whole = (leg for leg in reversed(legs) if had.issuperset(leg.taken))
    return next((leg for leg in whole if not files.legs.damaged_restart(leg)), None)
