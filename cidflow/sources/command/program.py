"""A slice of a run of the user's program: one call for each leg, each in a fresh folder."""

import collections
import contextlib
import errno
import functools
import glob
import hashlib
import json
import math
import stat
import time
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from cidflow.core.axes import round_significant
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.filesystem import TRANSIENT_ERRNOS, atomic_copy, file_digest, retry
from cidflow.readers.series import Series
from cidflow.sources.command.call import Call, scratch_folder
from cidflow.sources.command.frame_times import (
    NO_STOP_AND_NO_RESTART,
    Reading,
    Timing,
    WrongFrameTime,
    is_confirmed,
)
from cidflow.sources.command.restart_files import BYTECODE_FOLDER, RestartRules
from cidflow.sources.frames import check_fit, schema_of, snapshot_arrays
from cidflow.sources.patterns import fill_template
from cidflow.sources.slice_context import NewSnapshot, SliceContext, SnapshotReport
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.layout import schema_folder
from cidflow.store.format.model_entry import SnapshotSchema
from cidflow.store.segments import BROKEN_RUN_ADVICE, Segment, propose_once, read_proposal

_LARGEST_STREAM = 899_000_000  # LAMMPS takes seeds up to 9 × 10^8, and adds its rank to them.
_COMMIT_SECONDS = 60.0  # A leg may have taken hours, so it waits for a store that is in trouble.
_REFUSALS = (*TRANSIENT_ERRNOS, errno.EACCES, errno.EPERM)
_AFRESH = "give the model a new label to run it afresh"


def input_copy(folder: Path, digest: str) -> Path:
    return folder / "inputs" / digest[:24]


@dataclass(frozen=True)
class Program:
    arguments: list[str]
    in_place: dict[str, str]
    """The digest of each file that is run from where it lies."""
    control: str
    parameters: dict[str, Any]
    inputs: dict[str, str]
    """The digest of each, by its name in the run's folder."""
    executable_inputs: frozenset[str]
    code_inputs: frozenset[str]
    """The inputs that are programs or scripts, which no restart file may replace."""
    restart: list[str]
    output: str
    read: dict[str, Any]
    positions: bool
    timeout: float | None
    longest_leg: float | None
    timing: Timing

    def run_slice(self, work: SliceContext) -> None:
        """Run legs until the slice ends.

        While a later frame could still show that the program's clock disagrees with the sweep, the
        first snapshots are not reported. So they get no results if it does.
        """
        legs, started, calls = work.files.legs, time.monotonic(), 0
        history: list[Segment] = []
        fresh: dict[float, NewSnapshot] = {}
        while work.may_write():
            last = legs.last()
            if last is not None:
                legs.publish(last)
            if not (due := _due_times(work, last)):
                _report_snapshots(work, last, fresh)
                return
            history = _history(work, history, last)
            if is_confirmed(_readings(history)):
                _report_snapshots(work, last, fresh)
            start = last.stop if last else 0.0
            stop = min(due[0], self._boundary(start)) if last else 0.0
            expected = last.seconds * (stop - start) if last else 0.0
            # What is written gets measured only when the slice returns, so none waits for long.
            if (calls or work.output.snapshots) and (
                work.must_stop() or time.monotonic() - started + expected > work.request.seconds
            ):
                return
            try:
                if snapshot := self._leg(work, history, stop):
                    fresh[stop] = snapshot
            except CidflowError as error:
                if type(error) is CidflowError:  # The run may fail for good, so nothing may wait.
                    _report_snapshots(work, last, fresh)
                elif isinstance(error, WrongFrameTime):
                    raise CidflowError(str(error)) from None  # It is shown without a traceback.
                raise
            calls += 1

    def _boundary(self, start: float) -> float:
        if self.longest_leg is None:
            return math.inf
        return round_significant(
            (math.floor(round_significant(start / self.longest_leg)) + 1) * self.longest_leg
        )

    def _values(self, work: SliceContext, start: float, stop: float) -> dict[str, Any]:
        """What the names in braces stand for in a leg."""
        files = work.files
        values = {self.control: files.value, **self.parameters, "seed": files.seed}
        stream = _stream(files.identity, start, stop)
        return {**values, "start": start, "stop": stop, "stream": stream}

    def _leg(self, work: SliceContext, history: list[Segment], stop: float) -> NewSnapshot | None:
        """Make one call and commit its segment. Returns its snapshot, if one was due."""
        last = history[-1] if history else None
        files, start = work.files, last.stop if last else 0.0
        taken = [*(last.taken if last else ()), *[stop] * (stop in work.times)]
        if self.timing.repeats_output(taken):  # The earlier times were those of another sweep.
            raise WrongFrameTime(NO_STOP_AND_NO_RESTART)
        values = self._values(work, start, stop)
        with scratch_folder() as scratch:
            call = Call([fill_template(argument, values) for argument in self.arguments], scratch)
            with call.reporting_scratch_errors():
                if not self._furnish(call.folder, work, last):
                    return None
            output = call.folder / fill_template(self.output, values)
            before, began = _stamp(output), time.monotonic()
            carried = {name: _stamp(call.folder / name) for name in (last.restart if last else ())}
            call.run(self.timeout, work.may_write)
            seconds = (time.monotonic() - began) / (stop - start) if stop > start else 0.0
            self._check_unchanged()
            restart = self._restart_files(call, values, needed=last is not None)
            if restart and all(_stamp(path) == carried.get(n) for n, path in restart.items()):
                raise call.failure(f"did not write its restart file {min(restart)} again")
            chunks: dict[Path, bytes] = {}
            snapshot, frame_time, measured = None, None, {}
            if stop in work.times:
                if _stamp(output) in (None, before):
                    raise call.failure(f"wrote no {output.name}")
                snapshot, frame_time = self._snapshot(work, call, output, stop)
                self._check_frame_time(work, call, history, stop, frame_time)
                measured = snapshot.record
                for key, data in snapshot.chunks.items():
                    chunks[work.snapshots.path(work.index(stop), *key)] = data
            elif last is None and _stamp(output) not in (None, before):
                frame_time = self._setup_time(output)
            leg = Segment(
                last.number + 1 if last else 0, stop, taken, {}, seconds, frame_time, measured
            )
            if work.may_write():
                commit = functools.partial(files.legs.commit, leg, restart, chunks)
                retry(commit, _COMMIT_SECONDS, _REFUSALS)
        return snapshot

    def _setup_time(self, output: Path) -> float | None:
        """The time in the first call's output, which need not be usable if 0 is not requested."""
        with contextlib.suppress(InputError):
            series = Series(output, self.read, warn=lambda text: None, whole=True)
            for frame in collections.deque(series.read(series.paths[-1]), 1):
                return frame.time if math.isfinite(frame.time) else None
        return None

    def _check_frame_time(
        self,
        work: SliceContext,
        call: Call,
        history: list[Segment],
        stop: float,
        frame_time: float | None,
    ) -> None:
        readings, last = _readings(history), history[-1] if history else None
        if frame_time is not None:
            number, start = (last.number + 1, last.stop) if last else (0, 0.0)
            readings.append(Reading(number, start, stop, frame_time))
        times = {*work.times, *(last.taken if last else ())}
        stops = set() if self.timing.knows_stop else self._stops(times)
        objection = self.timing.objection(
            readings, is_timed=frame_time is not None, stops=sorted(stops), has_zero=0 in times
        )
        if objection is not None:
            stated = "states no time" if frame_time is None else f"is of time {frame_time:g}"
            what = f"wrote a frame that {stated}, and cannot be the snapshot at time {stop:g}"
            raise WrongFrameTime(str(call.failure(f"{what}: {objection}")))

    def _stops(self, times: set[float]) -> set[float]:
        """The ends of the legs that lead to these times, apart from the first leg."""
        stops, boundary, end = times - {0.0}, 0.0, max(times)
        while (boundary := self._boundary(boundary)) < end:
            stops.add(boundary)
        return stops

    def _furnish(self, folder: Path, work: SliceContext, last: Segment | None) -> bool:
        """Copy in the inputs and restart files. Returns False if another task has gone on."""
        self._check_unchanged()
        files, legs = work.files, work.files.legs
        wanted = {name: (input_copy(files.source_folder, d), d) for name, d in self.inputs.items()}
        named_exactly = set()
        if last is not None:
            patterns = RestartRules.fill(self.restart, self._values(work, last.stop, last.stop))
            rules = RestartRules(patterns, self.arguments, self.inputs, self.code_inputs)
            for stored_name, digest in last.restart.items():
                path = PurePosixPath(stored_name)
                name = str(path)
                if self.inputs.get(name) == digest or BYTECODE_FOLDER in path.parts:
                    continue
                if (objection := rules.objection(name)) is not None:
                    raise CidflowError(
                        f"the stored restart file {name} is not used, so this run cannot go on: "
                        f"{objection}"
                    )
                wanted[name] = legs.restart_file(last, stored_name), digest
                if rules.names_exactly(name):
                    named_exactly.add(name)
        folder.mkdir()
        for name, (source, digest) in wanted.items():
            copy = folder / name
            copy.parent.mkdir(parents=True, exist_ok=True)
            try:
                intact = atomic_copy(source, copy, durable=False) == digest
            except FileNotFoundError:
                if not folder.is_dir():
                    raise
                intact = False
            if not intact and legs.last() != last:
                return False
            if not intact:
                raise CidflowError(
                    f"{source} is missing or damaged, so this run cannot go on; {BROKEN_RUN_ADVICE}"
                )
            # The store's copy may be another user's, so its permissions decide as little as can be.
            is_executable = name in self.executable_inputs or (
                name in named_exactly and bool(copy.stat().st_mode & stat.S_IXUSR)
            )
            mode = stat.S_IMODE(copy.stat().st_mode) & 0o666 | 0o600
            with contextlib.suppress(PermissionError):  # Some file systems have no permissions.
                copy.chmod(mode | stat.S_IXUSR if is_executable else mode)
        return True

    def _check_unchanged(self) -> None:
        for name, digest in self.in_place.items():
            if file_digest(Path(name)) != digest:
                raise CidflowError(
                    f"{name} has changed since the sweep began. To be free to edit it meanwhile, "
                    "list it under inputs"
                )

    def _restart_files(self, call: Call, values: dict[str, Any], needed: bool) -> dict[str, Path]:
        """The first call, which has no length, may leave none."""
        found = {}
        for pattern in self.restart:
            name = fill_template(pattern, values)
            exact = (call.folder / name).exists()
            paths = list(call.folder.glob(glob.escape(name) if exact else name))
            if needed and not paths:
                raise call.failure(f"left no restart file {name}")
            for path in paths:
                for file in path.rglob("*") if path.is_dir() else [path]:
                    relative = file.relative_to(call.folder)
                    if file.is_file() and BYTECODE_FOLDER not in relative.parts:
                        found[str(relative)] = file
        return found

    def _snapshot(
        self, work: SliceContext, call: Call, output: Path, stop: float
    ) -> tuple[NewSnapshot, float | None]:
        """The output's last frame, and the time that the frame gives."""

        def shorten(text: str) -> str:
            return text.replace(f"{call.folder}/", "")

        def last_frame(options: dict[str, Any]) -> Any:
            series = Series(output, options, warn=lambda text: work.warn(shorten(text)), whole=True)
            path = series.paths[-1]
            ((index, frame),) = collections.deque(enumerate(series.read(path)), 1)
            item = series.quantize(path, index, frame)
            series.conclude()
            return item

        try:
            form, item = _known_form(work), None
            if form is None:
                item = last_frame(self.read)
                if item.choice.fitted:
                    raise InputError(
                        f"give {item.choice.fitted} under read, to quantize all runs alike"
                    )
                own = schema_of(item, self.read, self.positions)
                folder = schema_folder(work.files.source_folder)
                form = work.output.schema = SnapshotSchema.from_table(
                    propose_once(folder, own.to_table())
                )
                item = item if form == own else None
            item = item or last_frame(form.options)
            arrays = snapshot_arrays(item, form)
        except InputError as error:
            raise call.failure(
                f"wrote an output that cannot be used: {shorten(str(error))}"
            ) from None
        check_fit(item, self.read, work.warn)
        if (
            work.snapshots.path(work.index(stop), "grid").exists()
            and work.files.legs.last() is None
        ):
            raise CidflowError(f"this run has snapshots, but its restart files are gone; {_AFRESH}")
        frame_time = item.frame.time if math.isfinite(item.frame.time) else None
        return work.new_snapshot(stop, arrays), frame_time


def _history(work: SliceContext, known: list[Segment], last: Segment | None) -> list[Segment]:
    """The run's legs up to `last`. Their records are read only if more than `last` is new."""
    if last is None:
        return []
    if last.number == (known[-1].number + 1 if known else 0):
        return [*known, last]
    return [*(leg for leg in work.files.legs.readable() if leg.number < last.number), last]


def _readings(history: list[Segment]) -> list[Reading]:
    """Those of the legs whose output stated a time, unless the record of their start is lost."""
    stops = {-1: 0.0} | {leg.number: leg.stop for leg in history}
    return [
        Reading(leg.number, stops[leg.number - 1], leg.stop, leg.frame_time)
        for leg in history
        if leg.frame_time is not None and leg.number - 1 in stops
    ]


def _due_times(work: SliceContext, last: Segment | None) -> list[float]:
    """The requested times that the run has yet to reach."""
    reached = last.stop if last else -math.inf
    if work.request.last_done_time > reached:
        raise CidflowError(
            f"this run has results up to time {work.request.last_done_time:g}, but its restart "
            f"files are gone, so it cannot go on along the same trajectory; {BROKEN_RUN_ADVICE}"
        )
    if last is not None and last.seconds:
        work.output.seconds_left = last.seconds * max(max(work.times) - reached, 0)
    return [moment for moment in work.times if moment > reached]


def _report_snapshots(
    work: SliceContext, last: Segment | None, fresh: dict[float, NewSnapshot]
) -> None:
    """Report the snapshots that the run has taken, and those that it has passed without taking.

    `fresh` has the snapshots that this slice has made and not yet reported. They are removed.
    """
    if last is None:
        return
    _known_form(work)
    output, taken = work.output, set(last.taken)
    for moment in work.times:
        if moment in output.snapshots or moment > last.stop:
            continue
        snapshot = fresh.pop(moment, None)
        if moment not in taken:
            output.lost[moment] = (
                f"the run has passed time {moment:g} without a snapshot; {_AFRESH}"
            )
        elif moment in work.request.discarded:
            _report_discarded(work, last, moment)
        elif snapshot is not None and _is_committed(work, snapshot):
            output.snapshots[moment] = snapshot.report
        else:
            output.snapshots[moment] = SnapshotReport({}, measured=None)


def _is_committed(work: SliceContext, snapshot: NewSnapshot) -> bool:
    """Return whether the store has this very snapshot. Another task's call may have won."""
    try:
        return work.snapshots.read(work.index(snapshot.moment)) == snapshot.chunks
    except DamagedChunkError:
        return False


def _report_discarded(work: SliceContext, last: Segment, moment: float) -> None:
    """Report what the committed segment recorded of a snapshot, even if that is not everything."""
    segments = [last] if last.stop == moment else work.files.legs.readable()
    record = next((segment.measured for segment in segments if segment.stop == moment), {})
    if report := work.recall(moment, record):
        work.output.snapshots[moment] = report
    elif record:
        work.output.snapshots[moment] = work.report_from_record(record)
    else:
        work.output.lost[moment] = f"the snapshot at time {moment:g} was let go; {_AFRESH}"


def _known_form(work: SliceContext) -> SnapshotSchema | None:
    """The driver learns it from our report, if it does not know it yet."""
    if work.files.form is None and (
        table := read_proposal(schema_folder(work.files.source_folder))
    ):
        work.output.schema = SnapshotSchema.from_table(table)
    return work.files.form or work.output.schema


def _stamp(path: Path) -> list[tuple[int, int]] | None:
    """An output that is a restart file too is there before the call, and must then change."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path] * path.exists()
    return [(file.stat().st_size, file.stat().st_mtime_ns) for file in files] or None


def _stream(identity: str, start: float, stop: float) -> int:
    digest = hashlib.sha256(json.dumps([identity, start, stop]).encode()).digest()
    return 1 + int.from_bytes(digest[:8], "little") % _LARGEST_STREAM
