"""Repairing a store that was copied while it ran, and so mixes older files with newer ones.

Most such mixtures look like ordinary damage, which any driver finds. The steps here are those
that cost too much, or drop too much, to be taken without knowing that the store is such a copy.

A copy is recognised by the original driver's lease. A driver that was killed leaves its lease
too, so the copy may well be sound. Therefore no step here deletes a result that cannot be
computed again, unless the user has asked for that.
"""

from pathlib import Path

from cidflow.core.errors import InputError
from cidflow.core.filesystem import list_folder
from cidflow.store import cleanup
from cidflow.store.extension import Request
from cidflow.store.format.inventory import RUN_FOLDER, Inventory
from cidflow.store.format.layout import file_index_path, run_name, schema_folder, source_folder
from cidflow.store.format.manifest import Manifest
from cidflow.store.format.points import table_index
from cidflow.store.maintenance.rewind import Rewind
from cidflow.store.maintenance.verification import damaged_runs
from cidflow.store.results import ResultsTable, is_blank
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import read_proposal
from cidflow.store.status_files import COPY_REPAIR, CopyRepairState


def repair_copy(root: Path, manifest: Manifest, request: Request) -> list[str]:
    """Withdraw all that does not fit together. Returns what the user should know of that.

    Only what the `request` names is touched, as nothing else would be made again.
    """
    if (copy := COPY_REPAIR.read(root)) is None:
        return []
    labels = [
        name
        for name in request.models
        if name in manifest.models.keys() - set(copy.repaired_labels)
    ]
    remarks = _drop_replaced(root, manifest, request, copy, labels)
    table = ResultsTable(root, manifest)
    for label in labels:
        # It could vouch for results that are older than it, so the files are read again.
        if (ledger := file_index_path(source_folder(root, label))).exists():
            ledger.unlink()
            remarks += [
                f'this store was copied while it ran, so the files of "{label}" are read again; '
                f"measure {name} again too"
                for name in manifest.variables
                if manifest.is_optional(name) and name not in request.variables
            ]
        if not manifest.models[label].rebuildable:
            remarks += _repair_program(root, manifest, table, label)
    for damage in damaged_runs(root, manifest, table, labels):
        if damage.point is not None:
            table.forget(damage.point)
    table.flush()
    copy.repaired_labels = sorted({*copy.repaired_labels, *request.models})
    copy.replaced_variables = sorted(set(copy.replaced_variables) - request.variables.keys())
    if copy.replaced_variables or manifest.in_use().models.keys() - set(copy.repaired_labels):
        COPY_REPAIR.write(root, copy)
    else:
        COPY_REPAIR.write(root, None)
    return remarks


def _drop_replaced(
    root: Path, manifest: Manifest, request: Request, copy: CopyRepairState, labels: list[str]
) -> list[str]:
    """Drop the models and variables of which the copy may hold values from before a replacement."""
    models = sorted(set(copy.replaced_labels).intersection(labels) - request.accept)
    variables = set(copy.replaced_variables) & request.variables.keys() & manifest.variables.keys()
    variables -= request.accept
    if not (models or variables):
        return []
    table = ResultsTable(root, manifest)
    for name in _irreplaceable(manifest, table, models, sorted(variables)):
        if name not in request.replace:
            raise InputError(
                f'{root} was copied soon after "{name}" was replaced. If the copy was under way at '
                "that moment, it may mix old values with new ones, and a program cannot compute "
                f"them again. Nothing was deleted. Give --replace {name} to drop them, or "
                f"--accept-change {name} if the copy began after the replacement"
            )
    cleanup.drop(root, manifest, models, variables)
    return [
        f'this store was copied soon after "{name}" was replaced, and could mix its old values '
        "with its new ones; so it is begun afresh"
        for name in (*models, *sorted(variables))
    ]


def _irreplaceable(
    manifest: Manifest, table: ResultsTable, labels: list[str], variables: list[str]
) -> list[str]:
    """Those of the labels and variables that have values which no sweep can compute again."""
    names = []
    for label, model in manifest.models.items():
        if model.rebuildable:
            continue
        points = table_index(manifest, label)
        if label in labels and table.done[points].any():
            names.append(label)
        names += [
            n
            for n in variables
            if not is_blank(table.values[n][points])[Retention(model).discarded].all()
        ]
    return names


def _repair_program(root: Path, manifest: Manifest, table: ResultsTable, label: str) -> list[str]:
    """Take back the runs of a program that cannot go on, where that loses no finished result."""
    form = schema_folder(source_folder(root, label))
    try:
        read_proposal(form)
    except FileNotFoundError:  # The folder was copied before its record.
        Inventory().add_segment(form).delete()
    model = manifest.models[label]
    for value in model.axes.controls:
        for seed in model.axes.seeds:
            segments = RunFiles.of(root, label, model, value, seed).legs
            for segment in segments.readable():
                segments.place_snapshot(segment)
    done = table.done[table_index(manifest, label)]
    rewind = Rewind.plan(root, label, model, done, drop_results=False)
    rewind.carry_out(table)
    # A copy can also hold runs that began after its manifest was copied.
    known = {run_name(value, seed) for value in model.axes.controls for seed in model.axes.seeds}
    for name in set(list_folder(source_folder(root, label))) - known:
        if RUN_FOLDER.fullmatch(name):
            Inventory().add_segments(source_folder(root, label) / name).delete()
    if not rewind.runs:
        return []
    return [
        f'this store was copied while it ran, and lacks parts of {rewind.runs:,} of the runs of "'
        f"{label}\". Those go on from what it has, and so may differ from the original's"
    ]
