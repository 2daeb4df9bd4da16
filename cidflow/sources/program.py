"""A slice of a run of the user's program: one call for each leg, each in a fresh folder."""

import collections
import dataclasses
import errno
import functools
import glob
import hashlib
import json
import math
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cidflow.core.axes import rounded
from cidflow.core.errors import CidflowError, InputError
from cidflow.core.files import MACHINE_ERRORS, copy_whole, digest_of, patiently
from cidflow.readers.series import Series
from cidflow.sources.base import Slice
from cidflow.sources.calls import Call
from cidflow.sources.outputs import arrays_of, check_fit, form_of
from cidflow.sources.templates import filled
from cidflow.store.entries import Form
from cidflow.store.layout import form_folder
from cidflow.store.legs import Leg, agreed, proposed
from cidflow.store.snapshots import Encoded, Snapshots

_LARGEST_STREAM = 899_000_000  # LAMMPS takes seeds up to 9 × 10^8, and adds its rank to them.
_COMMIT_SECONDS = 60.0  # A leg may have taken hours, so it waits for a store that is in trouble.
_REFUSALS = (*MACHINE_ERRORS, errno.EACCES, errno.EPERM)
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
    restart: list[str]
    output: str
    read: dict[str, Any]
    positions: bool
    timeout: float | None
    longest_leg: float | None

    def make(self, work: Slice) -> None:
        legs, started, calls = work.files.legs, time.monotonic(), 0
        while work.is_wanted():
            last = legs.last()
            if last is not None:
                legs.publish(last)
            if not (due := _take_stock(work, last)):
                return
            start = last.stop if last else 0.0
            stop = min(due[0], self._boundary(start)) if last else 0.0
            expected = last.seconds * (stop - start) if last else 0.0
            # What is written gets measured only when the slice returns, so none waits for long.
            if (calls or work.written) and (
                work.must_stop() or time.monotonic() - started + expected > work.seconds
            ):
                return
            self._leg(work, last, stop)
            calls += 1

    def _boundary(self, start: float) -> float:
        if self.longest_leg is None:
            return math.inf
        return rounded((math.floor(rounded(start / self.longest_leg)) + 1) * self.longest_leg)

    def _leg(self, work: Slice, last: Leg | None, stop: float) -> None:
        files, start = work.files, last.stop if last else 0.0
        values = {self.control: files.value, **self.parameters, "seed": files.seed}
        values |= {"start": start, "stop": stop, "stream": _stream(files.identity, start, stop)}
        with tempfile.TemporaryDirectory(prefix="cidflow-", ignore_cleanup_errors=True) as scratch:
            call = Call([filled(argument, values) for argument in self.arguments], Path(scratch))
            if not self._furnish(call.folder, work, last):
                return
            output = call.folder / filled(self.output, values)
            before, began = _stamp(output), time.monotonic()
            carried = {name: _stamp(call.folder / name) for name in (last.restart if last else ())}
            call.run(self.timeout, work.is_wanted)
            seconds = (time.monotonic() - began) / (stop - start) if stop > start else 0.0
            self._check_unchanged()
            restart = self._restart_files(call, values, needed=last is not None)
            if restart and all(_stamp(path) == carried.get(n) for n, path in restart.items()):
                raise call.failure(f"did not write its restart file {min(restart)} again")
            chunks: dict[Path, bytes] = {}
            frame_time, measured = None, {}
            if stop in work.times:
                if _stamp(output) in (None, before):
                    raise call.failure(f"wrote no {output.name}")
                snapshots, snapshot, frame_time = self._snapshot(work, call, output, stop)
                if stop in work.passing:
                    measured = work.measure(stop, snapshots, snapshot)
                else:
                    index = files.index(work.times[stop])
                    chunks = {snapshots.path(index, *key): data for key, data in snapshot.items()}
                _check_frame_time(work, last, frame_time, stop)
            taken = [*(last.taken if last else ()), *[stop] * (stop in work.times)]
            leg = Leg(
                last.number + 1 if last else 0, stop, taken, {}, seconds, frame_time, measured
            )
            if work.is_wanted():
                commit = functools.partial(files.legs.commit, leg, restart, chunks)
                patiently(commit, _COMMIT_SECONDS, _REFUSALS)

    def _furnish(self, folder: Path, work: Slice, last: Leg | None) -> bool:
        """Returns False if another task has gone on from `last` meanwhile."""
        self._check_unchanged()
        files, legs = work.files, work.files.legs
        wanted = {name: (input_copy(files.source_folder, d), d) for name, d in self.inputs.items()}
        if last is not None:
            wanted |= {name: (legs.restart_file(last, name), d) for name, d in last.restart.items()}
        folder.mkdir()
        for name, (path, digest) in wanted.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            try:
                intact = copy_whole(path, folder / name, durable=False) == digest
            except FileNotFoundError:
                intact = False
            if not intact and legs.last() != last:
                return False
            if not intact:
                raise CidflowError(f"{path} is missing or damaged, so this run cannot go on")
        return True

    def _check_unchanged(self) -> None:
        for name, digest in self.in_place.items():
            if digest_of(Path(name)) != digest:
                raise CidflowError(
                    f"{name} has changed since the sweep began. To be free to edit it meanwhile, "
                    "list it under inputs"
                )

    def _restart_files(self, call: Call, values: dict[str, Any], needed: bool) -> dict[str, Path]:
        """The first call, which has no length, may leave none."""
        found = {}
        for pattern in self.restart:
            name = filled(pattern, values)
            exact = (call.folder / name).exists()
            paths = list(call.folder.glob(glob.escape(name) if exact else name))
            if needed and not paths:
                raise call.failure(f"left no restart file {name}")
            for path in paths:
                for file in path.rglob("*") if path.is_dir() else [path]:
                    if file.is_file():
                        found[str(file.relative_to(call.folder))] = file
        return found

    def _snapshot(
        self, work: Slice, call: Call, output: Path, stop: float
    ) -> tuple[Snapshots, Encoded, float | None]:
        """The output's last frame, and the time that the frame gives."""

        def shorten(text: str) -> str:
            return text.replace(f"{call.folder}/", "")

        def last_frame(options: dict[str, Any]) -> Any:
            series = Series(
                output, options, warn=lambda text: work.remarks.append(shorten(text)), whole=True
            )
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
                own = form_of(item, self.read, self.positions)
                folder = form_folder(work.files.source_folder)
                form = work.form = Form.from_table(agreed(folder, dataclasses.asdict(own)))
                item = item if form == own else None
            item = item or last_frame(form.options)
            arrays = arrays_of(item, form)
        except InputError as error:
            raise call.failure(
                f"wrote an output that cannot be used: {shorten(str(error))}"
            ) from None
        check_fit(item, self.read, work.remarks.append)
        snapshots = dataclasses.replace(work.files.snapshots, fields=form.fields)
        index = work.files.index(work.times[stop])
        if snapshots.path(index, "grid").exists() and work.files.legs.last() is None:
            raise CidflowError(f"this run has snapshots, but its restart files are gone; {_AFRESH}")
        frame_time = item.frame.time if math.isfinite(item.frame.time) else None
        return snapshots, snapshots.encode(arrays), frame_time


def _take_stock(work: Slice, last: Leg | None) -> list[float]:
    """Report the snapshots that there are, and those that cannot be had. Returns the rest."""
    reached = last.stop if last else -math.inf
    if work.latest > reached:
        raise CidflowError(
            f"this run has results up to time {work.latest:g}, but its restart files are gone, so "
            f"it cannot go on along the same trajectory; {_AFRESH}"
        )
    taken = set(last.taken if last else ())
    for moment in work.times:
        if moment in taken and moment not in work.passing:
            work.written[moment] = {}
        elif moment in taken and moment not in work.written:
            _recall(work, last, moment)
        elif moment not in taken and moment <= reached:
            work.lost[moment] = f"the run has passed time {moment:g} without a snapshot; {_AFRESH}"
    if last is not None and last.seconds:
        work.seconds_left = last.seconds * max(max(work.times) - reached, 0)
    if work.written:
        _known_form(work)
    return [moment for moment in work.times if moment > reached]


def _recall(work: Slice, last: Leg | None, moment: float) -> None:
    """Report the values of a snapshot that was not kept, though they may not be all."""
    legs = [last] if last and last.stop == moment else work.files.legs.readable()
    noted = next((leg.measured for leg in legs if leg.stop == moment), {})
    form = _known_form(work)
    snapshots = dataclasses.replace(work.files.snapshots, fields=form.fields) if form else None
    if found := work.recall(moment, noted, snapshots) or noted:
        work.written[moment] = found
    else:
        work.lost[moment] = f"the snapshot at time {moment:g} was let go; {_AFRESH}"


def _known_form(work: Slice) -> Form | None:
    """The driver learns it from our report, if it does not know it yet."""
    if work.files.form is None and (table := proposed(form_folder(work.files.source_folder))):
        work.form = Form.from_table(table)
    return work.files.form or work.form


def _check_frame_time(work: Slice, last: Leg | None, found: float | None, stop: float) -> None:
    """Only where the output has been counting time as the sweep does."""
    if (
        last
        and 0 < last.stop == last.frame_time
        and found is not None
        and found < stop * (1 - 1e-6)
    ):
        work.remarks.append(
            f"the last frame of the output is of time {found:g}, and is stored as the snapshot at "
            f"{stop:g}; have the program write a frame when it stops"
        )


def _stamp(path: Path) -> list[tuple[int, int]] | None:
    """An output that is a restart file too is there before the call, and must then change."""
    files = sorted(path.rglob("*")) if path.is_dir() else [path] * path.exists()
    return [(file.stat().st_size, file.stat().st_mtime_ns) for file in files] or None


def _stream(identity: str, start: float, stop: float) -> int:
    digest = hashlib.sha256(json.dumps([identity, start, stop]).encode()).digest()
    return 1 + int.from_bytes(digest[:8], "little") % _LARGEST_STREAM
