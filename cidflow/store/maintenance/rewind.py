"""Taking a program's run back to its last complete segment, when it cannot go on from a later one.

A program need not give the same output twice. So a run that has lost its restart files can only
continue if everything after its last complete segment is deleted and computed again.
"""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.jit import Array
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.layout import schema_folder, source_folder
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel
from cidflow.store.format.points import requested_points_of_model
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import read_proposal
from cidflow.store.snapshots import snapshot_files_at


@dataclass(frozen=True)
class Rewind:
    """What must be deleted so that the broken runs of one model can go on."""

    root: Path
    label: str
    runs: int
    points: Array
    """A mask over the model's axes: the points after each broken run's last complete segment."""
    segments: Inventory

    @classmethod
    def plan(
        cls, root: Path, label: str, model: StoredModel, done: Array, *, drop_results: bool
    ) -> "Rewind":
        """Find the runs that cannot go on from their last segment. Nothing is deleted.

        A run that would lose finished results is left out, unless `drop_results` is true and the
        run has points that are still to be computed.
        """
        model = _with_known_form(root, label, model)
        axes, discarded = model.axes, Retention(model).discarded
        pending = requested_points_of_model(model, axes) & ~done
        points, segments, runs = np.zeros_like(done), Inventory(), 0
        for control, seed in np.ndindex(len(axes.controls), len(axes.seeds)):
            run = np.s_[control, :, seed]
            files = RunFiles.of(root, label, model, axes.controls[control], axes.seeds[seed])
            times = np.array(axes.times)
            number, stop = _last_complete_segment(
                files, times, done[run], discarded[run], pending[run]
            )
            later_segments = [n for n in reversed(files.legs.numbers()) if n > number]
            loses_results = done[run][times > stop].any()
            if loses_results and not (drop_results and pending[run].any()):
                continue
            points[run] = times > stop
            runs += bool(later_segments or loses_results)
            for later in later_segments:
                segments.add_segment(files.legs.folder / str(later))
        return cls(root, label, runs, points, segments)

    @property
    def files(self) -> list[Path]:
        """The snapshots and the files of segments that are to be deleted."""
        return [*snapshot_files_at(self.root, self.label, self.points), *self.segments.files]

    def carry_out(self, table: ResultsTable) -> None:
        """Delete the results, then the snapshots, then the segments. It may be repeated."""
        table.clear_where(self.label, self.points)
        table.flush()
        Inventory(self.files, self.segments.folders).delete()


def _with_known_form(root: Path, label: str, model: StoredModel) -> StoredModel:
    """The manifest may be older than the first snapshot, which decides the form."""
    with contextlib.suppress(FileNotFoundError):
        if not model.form and (table := read_proposal(schema_folder(source_folder(root, label)))):
            return model.with_form(SnapshotSchema.from_table(table))
    return model


def _last_complete_segment(
    files: RunFiles, times: Array, done: Array, discarded: Array, pending: Array
) -> tuple[int, float]:
    """Return the number and the end time of the last segment from which the run can be finished.

    Each time up to it must have a result, or something to compute one from. Its restart files
    must be intact if the run has further to go. Without such a segment, this returns −1 and −∞.
    """
    segments = files.legs.readable()
    available = set(times[done])
    available |= {segment.stop for segment in segments if segment.measured} & set(times[discarded])
    if files.snapshots.fields:
        available |= {segment.stop for segment in segments if files.legs.holds_snapshot(segment)}
        for index in np.flatnonzero(~done).tolist():
            with contextlib.suppress(DamagedChunkError):
                files.snapshots.read(files.index(index))
                available.add(times[index])
    for segment in reversed(segments):
        needs_restart = (times[pending] > segment.stop).any()
        if available.issuperset(segment.taken) and not (
            needs_restart and files.legs.damaged_restart(segment)
        ):
            return segment.number, segment.stop
    return -1, -math.inf
