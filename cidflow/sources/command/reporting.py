"""Reporting the snapshots of a program's committed segments to the driver."""

from cidflow.sources.command.call_output import load_schema
from cidflow.sources.command.program import NEW_LABEL_ADVICE
from cidflow.sources.slice_context import NewSnapshot, SliceContext, SnapshotReport
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.segments import Segment


class SnapshotReporter:
    """Fills a slice's output from what the store has committed.

    Another task may have committed a segment first, and its call may have given other bits. So a
    snapshot is measured from memory only if the store holds that very snapshot.
    """

    def __init__(self, context: SliceContext) -> None:
        self._context = context
        self._unreported: dict[float, NewSnapshot] = {}

    def add(self, snapshot: NewSnapshot) -> None:
        """Hold a snapshot that this slice has made in memory, until it is reported."""
        self._unreported[snapshot.moment] = snapshot

    def report_up_to(self, last: Segment | None) -> None:
        """Report every requested time up to the end of `last`, as a snapshot or as lost."""
        if last is None:
            return
        context, output = self._context, self._context.output
        load_schema(context)  # The driver needs the schema to make use of any snapshot.
        snapshot_times = set(last.taken)
        for moment in context.times:
            if moment in output.snapshots or moment > last.stop:
                continue
            snapshot = self._unreported.pop(moment, None)
            if moment not in snapshot_times:
                output.lost[moment] = (
                    f"the run has passed time {moment:g} without a snapshot; {NEW_LABEL_ADVICE}"
                )
            elif moment in context.request.discarded:
                self._report_discarded(moment, last)
            elif snapshot is not None and self._is_committed(snapshot):
                output.snapshots[moment] = snapshot.report
            else:
                output.snapshots[moment] = SnapshotReport({}, measured=None)

    def _is_committed(self, snapshot: NewSnapshot) -> bool:
        """Return whether the store holds exactly this snapshot."""
        context = self._context
        try:
            return context.snapshots.read(context.index(snapshot.moment)) == snapshot.chunks
        except DamagedChunkError:
            return False

    def _report_discarded(self, moment: float, last: Segment) -> None:
        """Report what its segment recorded of a discarded snapshot, even if it is incomplete."""
        context = self._context
        segments = [last] if last.stop == moment else context.files.segments.readable()
        record = next((segment.measured for segment in segments if segment.stop == moment), {})
        report = context.recall(moment, record)
        if report is not None:
            context.output.snapshots[moment] = report
        elif record:
            context.output.snapshots[moment] = context.report_from_record(record)
        else:
            context.output.lost[moment] = (
                f"the snapshot at time {moment:g} was let go; {NEW_LABEL_ADVICE}"
            )
