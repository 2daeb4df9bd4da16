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
from cidflow.store.maintenance.verification import damage_in_runs
from cidflow.store.results import ResultsTable, is_blank
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import read_proposal
from cidflow.store.status_files import COPY_REPAIR, CopyRepairState


def repair_copy(root: Path, manifest: Manifest, request: Request) -> list[str]:
    """Withdraw the inconsistent data of a store that is marked as a copy, and return warnings.

    Only the models and the variables of the `request` are repaired, because nothing else would be
    computed again. The mark stays until all of them have had their turn.
    """
    state = COPY_REPAIR.read(root)
    if state is None:
        return []
    unrepaired = manifest.models.keys() - set(state.repaired_labels)
    labels = [label for label in request.models if label in unrepaired]
    warnings = _drop_replaced(root, manifest, request, state, labels)
    table = ResultsTable(root, manifest)
    for label in labels:
        warnings += _drop_file_index(root, manifest, request, label)
        if not manifest.models[label].rebuildable:
            warnings += _repair_program(root, manifest, table, label)
    for damage in damage_in_runs(root, manifest, table, labels):
        if damage.point is not None:
            table.forget(damage.point)
    table.flush()

    state.repaired_labels = sorted({*state.repaired_labels, *request.models})
    state.replaced_variables = sorted(set(state.replaced_variables) - request.variables.keys())
    remaining_labels = manifest.without_removed_models().models.keys() - set(state.repaired_labels)
    COPY_REPAIR.write(root, state if remaining_labels or state.replaced_variables else None)
    return warnings


def _drop_replaced(
    root: Path, manifest: Manifest, request: Request, state: CopyRepairState, labels: list[str]
) -> list[str]:
    """Drop the models and variables of which the copy may hold values from before a replacement.

    Return warnings. Raise InputError if that would delete values that cannot be computed again,
    and the request neither replaces nor accepts them.
    """
    mixed_labels = sorted(set(state.replaced_labels).intersection(labels) - request.accept)
    variables = request.variables.keys() & manifest.variables.keys()
    mixed_variables = sorted(variables.intersection(state.replaced_variables) - request.accept)
    if not (mixed_labels or mixed_variables):
        return []
    for name in _irreplaceable(root, manifest, mixed_labels, mixed_variables):
        if name not in request.replace:
            raise InputError(
                f'{root} was copied soon after "{name}" was replaced. If the copy was under way at '
                "that moment, it may mix old values with new ones, and a program cannot compute "
                f"them again. Nothing was deleted. Give --replace {name} to drop them, or "
                f"--accept-change {name} if the copy began after the replacement"
            )
    cleanup.delete_data(root, manifest, labels=mixed_labels, variables=mixed_variables)
    return [
        f'this store was copied soon after "{name}" was replaced, and could mix its old values '
        "with its new ones; so it is begun afresh"
        for name in (*mixed_labels, *mixed_variables)
    ]


def _irreplaceable(
    root: Path, manifest: Manifest, labels: list[str], variables: list[str]
) -> list[str]:
    """Return those of the labels and variables that have values which cannot be computed again.

    These are the results of a program, and the measurements of its discarded snapshots.
    """
    table = ResultsTable(root, manifest)
    names = []
    for label, model in manifest.models.items():
        if model.rebuildable:
            continue
        index = table_index(manifest, label)
        if label in labels and table.done[index].any():
            names.append(label)
        discarded = Retention(model).discarded
        for name in variables:
            if not is_blank(table.values[name][index])[discarded].all():
                names.append(name)
    return names


def _drop_file_index(root: Path, manifest: Manifest, request: Request, label: str) -> list[str]:
    """Delete a model's file index, if it has one, so that its files are read again.

    The index may be newer than the results, and then lists files whose results are out of date.
    Return a warning for each stored measurement that this request will not compute again.
    """
    path = file_index_path(source_folder(root, label))
    if not path.exists():
        return []
    path.unlink()
    return [
        f'this store was copied while it ran, so the files of "{label}" are read again; '
        f"measure {name} again too"
        for name in manifest.variables
        if manifest.is_optional(name) and name not in request.variables
    ]


def _repair_program(root: Path, manifest: Manifest, table: ResultsTable, label: str) -> list[str]:
    """Rewind the runs of a program that cannot go on, where that loses no finished result.

    Return a warning if any run was rewound.
    """
    model = manifest.models[label]
    source = source_folder(root, label)
    runs = [(value, seed) for value in model.axes.controls for seed in model.axes.seeds]
    try:
        read_proposal(schema_folder(source))
    except FileNotFoundError:  # The schema's folder was copied before its record.
        Inventory().add_segment(schema_folder(source)).delete()
    for value, seed in runs:
        segments = RunFiles.of(root, label, model, value, seed).segments
        for segment in segments.readable():
            segments.place_snapshot(segment)

    done = table.done[table_index(manifest, label)]
    rewind = Rewind.plan(root, label, model, done, drop_results=False)
    rewind.carry_out(table)

    # A copy can also hold runs that began after its manifest was copied.
    known_names = {run_name(value, seed) for value, seed in runs}
    for name in set(list_folder(source)) - known_names:
        if RUN_FOLDER.fullmatch(name):
            Inventory().add_segments(source / name).delete()
    if not rewind.run_count:
        return []
    return [
        f"this store was copied while it ran, and lacks parts of {rewind.run_count:,} of the runs "
        f'of "{label}". Those go on from what it has, and so may differ from the original\'s'
    ]
