"""Taking a program's run back to its last complete segment, when it cannot go on from a later one.

A program need not give the same output twice. So a run that has lost its restart files can only
continue if everything after its last complete segment is deleted and computed again.
"""

import contextlib
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cidflow.core.typing import Array
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.inventory import Inventory
from cidflow.store.format.layout import schema_folder, source_folder
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel
from cidflow.store.format.points import requested_points_of_model
from cidflow.store.results import ResultsTable
from cidflow.store.retention import Retention
from cidflow.store.run_files import RunFiles
from cidflow.store.segments import Segment, read_proposal
from cidflow.store.snapshots import snapshot_files_at


@dataclass(frozen=True)
class Rewind:
    """What must be deleted so that the broken runs of one model can go on."""

    root: Path
    label: str
    run_count: int
    """The number of runs that lose a segment or a result."""
    points: Array
    """A mask over the model's axes: the points after each broken run's last complete segment."""
    segments: Inventory
    """The files of the segments to delete, with each run's latest segment first."""

    @classmethod
    def plan(
        cls, root: Path, label: str, model: StoredModel, done: Array, *, drop_results: bool
    ) -> "Rewind":
        """Find the runs that cannot go on from their last segment. Nothing is deleted.

        A run that would lose finished results is left out, unless `drop_results` is true and the
        run has points that are still to be computed.
        """
        model = _with_stored_schema(root, label, model)
        axes = model.axes
        times = np.array(axes.times)
        discarded = Retention(model).discarded
        pending = requested_points_of_model(model, axes) & ~done
        points = np.zeros_like(done)
        segments = Inventory()
        run_count = 0
        for control, seed in np.ndindex(len(axes.controls), len(axes.seeds)):
            run = np.s_[control, :, seed]
            files = RunFiles.of(root, label, model, axes.controls[control], axes.seeds[seed])
            last = _last_complete_segment(
                files, times, done=done[run], discarded=discarded[run], pending=pending[run]
            )
            is_later = times > (last.stop if last else -math.inf)
            loses_results = done[run][is_later].any()
            if loses_results and not (drop_results and pending[run].any()):
                continue
            points[run] = is_later
            later_numbers = [
                number
                for number in files.segments.numbers()
                if last is None or number > last.number
            ]
            for number in reversed(later_numbers):
                segments.add_segment(files.segments.segment_folder(number))
            if later_numbers or loses_results:
                run_count += 1
        return cls(root, label, run_count=run_count, points=points, segments=segments)

    @property
    def files(self) -> list[Path]:
        """The snapshots and the files of segments that are to be deleted."""
        return [*snapshot_files_at(self.root, self.label, self.points), *self.segments.files]

    def carry_out(self, table: ResultsTable) -> None:
        """Delete the results, then the snapshots, then the segments. This may be repeated."""
        table.clear_where(self.label, self.points)
        table.flush()
        Inventory(files=self.files, folders=self.segments.folders).delete()


def _with_stored_schema(root: Path, label: str, model: StoredModel) -> StoredModel:
    """Add the schema that a task has stored, if the manifest is older than the first snapshot."""
    if model.schema:
        return model
    try:
        table = read_proposal(schema_folder(source_folder(root, label)))
    except FileNotFoundError:
        return model
    return model.with_schema(SnapshotSchema.from_table(table)) if table else model


def _last_complete_segment(
    files: RunFiles, times: Array, *, done: Array, discarded: Array, pending: Array
) -> Segment | None:
    """Return the last segment from which a run can be finished, or None if there is none.

    Each time up to that segment must have a result, or something to compute one from. Its restart
    files must be intact if the run has further to go. The three masks are over the run's `times`.
    """
    segments = files.segments.readable()
    available_times = set(times[done])
    measured_times = {segment.stop for segment in segments if segment.measured}
    available_times |= measured_times & set(times[discarded])
    if files.snapshots.fields:
        for segment in segments:
            if files.segments.holds_snapshot(segment):
                available_times.add(segment.stop)
        for time_index in np.flatnonzero(~done).tolist():
            with contextlib.suppress(DamagedChunkError):
                files.snapshots.read(files.index(time_index))
                available_times.add(times[time_index])
    for segment in reversed(segments):
        if not available_times.issuperset(segment.taken):
            continue
        needs_restart = (times[pending] > segment.stop).any()
        if not (needs_restart and files.segments.damaged_restart_files(segment)):
            return segment
    return None
