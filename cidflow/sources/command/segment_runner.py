"""One slice of a run of the user's program, as a loop over segments.

The first segment of a run has no length: it only sets the system up at time 0. Each later segment
ends at the next requested time, or earlier at a multiple of ``longest_leg``. Several tasks may run
the same segment at once. Only the first to commit it counts, so the loop always continues from what
the store holds.
"""

import errno
import functools
import math
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from cidflow.core.errors import CidflowError
from cidflow.core.filesystem import TRANSIENT_ERRNOS, retry
from cidflow.sources.command.call import Call, scratch_folder
from cidflow.sources.command.call_folder import file_stamp, find_restart_files, prepare_call_folder
from cidflow.sources.command.call_output import read_setup_time, read_snapshot
from cidflow.sources.command.frame_times import (
    NO_STOP_AND_NO_RESTART,
    ClockReading,
    FrameTimeError,
    clock_readings,
    is_clock_confirmed,
)
from cidflow.sources.command.program import Program
from cidflow.sources.command.reporting import SnapshotReporter
from cidflow.sources.patterns import fill_template
from cidflow.sources.slice_context import NewSnapshot, SliceContext
from cidflow.store.segments import BROKEN_RUN_ADVICE, Segment

_COMMIT_RETRY_SECONDS = 60.0
"""How long a failing commit is retried. A segment may have taken hours, so it is worth a wait."""

_RETRIED_COMMIT_ERRNOS = (*TRANSIENT_ERRNOS, errno.EACCES, errno.EPERM)


class _CallResult(NamedTuple):
    """What a successful call has left in its folder."""

    seconds: float
    """The wall time of the call."""
    restart_files: dict[str, Path]
    """The path of each restart file, by its name in the call's folder."""
    output: Path
    wrote_output: bool


class SegmentRunner:
    """Advances one run of a program, segment by segment, until the slice ends."""

    def __init__(self, program: Program, context: SliceContext) -> None:
        self._program = program
        self._context = context
        self._segments = context.files.segments
        self._reporter = SnapshotReporter(context)
        self._history: list[Segment] = []
        """The run's committed segments in their order, without any whose record is unreadable."""

    def run(self) -> None:
        """Run segments until the run is complete or the slice must end.

        The first snapshots are not reported while a later frame could still show that the
        program's clock disagrees with the sweep. So they get no results if it does.
        """
        context = self._context
        started = time.monotonic()
        has_run_segment = False
        while context.may_write():
            last = self._segments.last()
            if last is not None:
                self._segments.publish(last)
            remaining_times = self._remaining_times(last)
            if not remaining_times:
                self._reporter.report_up_to(last)
                return
            self._update_history(last)
            if is_clock_confirmed(clock_readings(self._history)):
                self._reporter.report_up_to(last)

            if last is None:
                start = stop = expected_seconds = 0.0
            else:
                start = last.stop
                stop = min(remaining_times[0], self._program.next_boundary(start))
                expected_seconds = last.seconds * (stop - start)
            # The driver hears of snapshots only when the slice returns, so a slice that has
            # achieved something does not begin a segment that would overrun its time.
            if has_run_segment or context.output.snapshots:
                expected_total = time.monotonic() - started + expected_seconds
                if context.must_stop() or expected_total > context.request.seconds:
                    return

            try:
                self._run_segment(last, start, stop)
            except FrameTimeError as error:
                # A plain CidflowError is shown without a traceback.
                raise CidflowError(str(error)) from None
            except CidflowError as error:
                if type(error) is CidflowError:
                    # The run may have failed for good, so no snapshot is held back any longer.
                    self._reporter.report_up_to(last)
                raise
            has_run_segment = True

    def _remaining_times(self, last: Segment | None) -> list[float]:
        """Return the requested times that lie after `last`, and forecast how long they take."""
        context = self._context
        reached = -math.inf if last is None else last.stop
        last_done_time = context.request.last_done_time
        if last_done_time > reached:
            raise CidflowError(
                f"this run has results up to time {last_done_time:g}, but its restart "
                f"files are gone, so it cannot go on along the same trajectory; {BROKEN_RUN_ADVICE}"
            )
        if last is not None and last.seconds:
            context.output.seconds_left = last.seconds * max(max(context.times) - reached, 0)
        return [moment for moment in context.times if moment > reached]

    def _update_history(self, last: Segment | None) -> None:
        """Extend the history to `last`. The store is read only if more than `last` is new."""
        next_number = self._history[-1].number + 1 if self._history else 0
        if last is None:
            self._history = []
        elif last.number == next_number:
            self._history.append(last)
        else:
            stored = self._segments.readable()
            self._history = [segment for segment in stored if segment.number < last.number]
            self._history.append(last)

    def _run_segment(self, previous: Segment | None, start: float, stop: float) -> None:
        """Call the program for the segment that follows `previous`, and commit the result."""
        program, context = self._program, self._context
        number = 0 if previous is None else previous.number + 1
        snapshot_times = [] if previous is None else list(previous.taken)
        if stop in context.times:
            snapshot_times.append(stop)
        # The sweep's own times have been checked, but the earlier ones may be another sweep's.
        if program.timing.repeats_output(snapshot_times):
            raise FrameTimeError(NO_STOP_AND_NO_RESTART)

        values = program.placeholder_values(context.files, start, stop)
        with scratch_folder() as scratch:
            call = Call([fill_template(text, values) for text in program.arguments], scratch)
            with call.reporting_scratch_errors():
                if not prepare_call_folder(call.folder, program, context.files, previous):
                    return
            result = self._call_program(call, values, previous)

            snapshot, frame_time = None, None
            if stop in context.times:
                if not result.wrote_output:
                    raise call.failure(f"wrote no {result.output.name}")
                snapshot, frame_time = read_snapshot(program, context, call, result.output, stop)
                reading = None
                if frame_time is not None:
                    reading = ClockReading(number, start, stop, frame_time)
                self._check_frame_time(call, previous, stop, reading)
            elif previous is None and result.wrote_output:
                frame_time = read_setup_time(result.output, program.read)

            segment = Segment(
                number=number,
                stop=stop,
                taken=snapshot_times,
                restart={},  # The digests are filled in as the files are committed.
                seconds=result.seconds / (stop - start) if stop > start else 0.0,
                frame_time=frame_time,
                measured={} if snapshot is None else snapshot.record,
            )
            self._commit(segment, result.restart_files, snapshot)
        if snapshot is not None:
            self._reporter.add(snapshot)

    def _call_program(
        self, call: Call, values: dict[str, Any], previous: Segment | None
    ) -> _CallResult:
        """Run a call in its prepared folder, and check that it has written restart files."""
        program = self._program
        output = call.folder / fill_template(program.output, values)
        # The output may also be a restart file. It then exists before the call, and must change.
        old_output_stamp = file_stamp(output)
        old_restart_names = {} if previous is None else previous.restart
        old_stamps = {name: file_stamp(call.folder / name) for name in old_restart_names}

        started = time.monotonic()
        call.run(program.timeout, self._context.may_write)
        seconds = time.monotonic() - started

        program.check_unchanged()
        patterns = [fill_template(pattern, values) for pattern in program.restart]
        # The first call, which has no length, need not leave any restart files.
        restart_files = find_restart_files(call, patterns, required=previous is not None)
        if restart_files and all(
            file_stamp(path) == old_stamps.get(name) for name, path in restart_files.items()
        ):
            raise call.failure(f"did not write its restart file {min(restart_files)} again")
        return _CallResult(
            seconds=seconds,
            restart_files=restart_files,
            output=output,
            wrote_output=file_stamp(output) not in (None, old_output_stamp),
        )

    def _check_frame_time(
        self, call: Call, previous: Segment | None, stop: float, reading: ClockReading | None
    ) -> None:
        """Raise a FrameTimeError unless the call's frame can be the snapshot at time `stop`.

        `reading` is None if the frame states no time.
        """
        timing = self._program.timing
        readings = clock_readings(self._history)
        if reading is not None:
            readings.append(reading)
        times = set(self._context.times)
        if previous is not None:
            times.update(previous.taken)
        reason = timing.rejection_reason(
            readings,
            is_timed=reading is not None,
            stops=[] if timing.knows_stop else self._program.segment_stops(times),
            has_zero=0 in times,
        )
        if reason is not None:
            stated = "states no time" if reading is None else f"is of time {reading.frame_time:g}"
            problem = f"wrote a frame that {stated}, and cannot be the snapshot at time {stop:g}"
            raise FrameTimeError(str(call.failure(f"{problem}: {reason}")))

    def _commit(
        self, segment: Segment, restart_files: Mapping[str, Path], snapshot: NewSnapshot | None
    ) -> None:
        """Store a segment with its restart files and its snapshot, unless the driver has gone."""
        context = self._context
        chunks: dict[Path, bytes] = {}
        if snapshot is not None:
            for key, data in snapshot.chunks.items():
                chunks[context.snapshots.path(context.index(snapshot.moment), *key)] = data
        if context.may_write():
            commit = functools.partial(self._segments.commit, segment, restart_files, chunks)
            retry(commit, _COMMIT_RETRY_SECONDS, _RETRIED_COMMIT_ERRNOS)
