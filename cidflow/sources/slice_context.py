"""What a source works with during one slice of a run, and how its snapshots get measured.

A source hands each new snapshot to `SliceContext.new_snapshot`, and does not need to know whether
the sweep keeps it. The snapshot is measured from its arrays in memory in either case:

- A kept snapshot is written to the store. If measuring it is slow or fails, that is left to a
  `compress` task, so that the run is not held up.
- A discarded snapshot is never written. Its measured values go into the run's *record*, which is
  the checkpoint of a model or the segment of a program, so that a killed driver does not lose them.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from cidflow.core.clock import working_time
from cidflow.core.typing import Array
from cidflow.models.fields import Field
from cidflow.store.format.chunks import DamagedChunkError, Index
from cidflow.store.format.model_entry import SnapshotSchema
from cidflow.store.run_files import RunFiles
from cidflow.store.snapshots import EncodedSnapshot, Snapshots

MEASUREMENT_TAG = "@"
"""In a record, the keys of measured values contain this character, and observables' do not."""

SLOW_MEASUREMENT_SECONDS = 0.5
"""After a snapshot has taken this long to measure, the model's kept snapshots are deferred.

That is about a hundred times the overhead of a task, so the separate tasks cost next to nothing.
"""

Values = dict[str, float]


@dataclass(frozen=True, kw_only=True)
class SliceRequest:
    """What the driver asks of one slice."""

    files: RunFiles
    times: dict[float, int]
    """The times of the wanted snapshots, in rising order, with the index of each in the store."""
    seconds: float
    """The wall time after which the slice should end."""
    last_done_time: float
    """The run's latest time that has results, or −∞."""
    damaged: frozenset[float]
    """The times whose snapshots were written before, but have been found damaged."""
    discarded: frozenset[float]
    """The times whose snapshots are not to be kept."""
    record_keys: dict[str, str]
    """For each variable, the key of its value in the record of a discarded snapshot."""
    defer_measuring: bool = False
    """Whether to leave the measuring of all kept snapshots to `compress` tasks."""


@dataclass(frozen=True)
class SnapshotReport:
    """What the driver is told of one snapshot."""

    observables: Values
    measured: Values | None
    """The value of each variable, or None if the stored snapshot is still to be measured."""


@dataclass
class SliceOutput:
    """What a slice reports to the driver. It is sent even if the slice then fails."""

    snapshots: dict[float, SnapshotReport] = field(default_factory=dict)
    """The snapshots that are finished, by time."""
    lost: dict[float, str] = field(default_factory=dict)
    """Why a snapshot can never be had, by time."""
    seconds_left: float = math.nan
    """How much longer the run would take at the pace of this slice."""
    measuring_is_slow: bool = False
    """Whether measuring a kept snapshot took longer than `SLOW_MEASUREMENT_SECONDS`."""
    particles: int = 0
    """The largest number of particles in a kept snapshot that the slice has measured."""
    schema: SnapshotSchema | None = None
    """The schema of a program's snapshots, if the driver does not know it yet."""
    warnings: list[str] = field(default_factory=list)


@dataclass(kw_only=True)
class SliceContext:
    """One slice of a run, as its source sees it on a worker."""

    request: SliceRequest
    output: SliceOutput
    measure: Callable[[float, dict[str, Array], Mapping[str, Field]], Values]
    """Computes all the variables from a snapshot's time, arrays and fields."""
    must_stop: Callable[[], bool]
    """Returns whether the slice should end at the next moment at which that loses nothing."""
    may_write: Callable[[], bool]
    """Returns whether the driver is still there. Nothing may be written once it is not."""

    @property
    def files(self) -> RunFiles:
        """The run's files in the store."""
        return self.request.files

    @property
    def times(self) -> dict[float, int]:
        """The times of the wanted snapshots, with the index of each in the store."""
        return self.request.times

    @property
    def snapshots(self) -> Snapshots:
        """The model's stored snapshots, with the schema that this slice has found, if any."""
        if self.output.schema is None:
            return self.files.snapshots
        return dataclasses.replace(self.files.snapshots, fields=self.output.schema.fields)

    def index(self, moment: float) -> Index:
        """Return the index in the store of the run's snapshot at this time."""
        return self.files.index(self.times[moment])

    def warn(self, message: str) -> None:
        """Have the driver issue a warning."""
        if message not in self.output.warnings:
            self.output.warnings.append(message)

    def new_snapshot(
        self, moment: float, arrays: Mapping[str, Array], observables: Values | None = None
    ) -> "NewSnapshot":
        """Take a snapshot that the source has made. Nothing is written or measured yet."""
        # These copies equal what reading the stored snapshot would give. A model may have gained
        # fields since its store was created, and those are left out.
        stored_arrays = {
            name: np.array(arrays[name], field.dtype, order="C")
            for name, field in self.snapshots.fields.items()
        }
        return NewSnapshot(self, moment, stored_arrays, observables or {})

    def recall(self, moment: float, record: Mapping[str, float]) -> SnapshotReport | None:
        """Report a snapshot that an earlier slice made, from its record if possible.

        Returns None if the snapshot must be made again. The earlier slice may have had other
        measurements, or may have been told to keep other snapshots.
        """
        report = self.report_from_record(record)
        if moment not in self.request.discarded:
            was_discarded = len(report.observables) < len(record)
            return None if was_discarded else SnapshotReport(report.observables, None)
        if record.keys() >= set(self.request.record_keys.values()):
            return report
        try:  # It may have been kept when it was made.
            arrays = self.snapshots.decode(self.snapshots.read(self.index(moment)))
        except DamagedChunkError:
            return None
        return self.new_snapshot(moment, arrays, report.observables).report

    def report_from_record(self, record: Mapping[str, float]) -> SnapshotReport:
        """Return a record's observables, and those of its measured values that still hold."""
        keys = self.request.record_keys
        return SnapshotReport(
            observables={key: value for key, value in record.items() if MEASUREMENT_TAG not in key},
            measured={name: record[key] for name, key in keys.items() if key in record},
        )

    def record_of(self, moment: float, report: SnapshotReport) -> Values:
        """Return what the run's record must hold of a snapshot."""
        if moment not in self.request.discarded or report.measured is None:
            return report.observables
        keys = self.request.record_keys
        return report.observables | {keys[name]: float(v) for name, v in report.measured.items()}

    def measure_or_defer(self, moment: float, arrays: dict[str, Array]) -> Values | None:
        """Measure a snapshot. For a kept one, return None instead if that would hold up the run."""
        if moment in self.request.discarded:
            return self.measure(moment, arrays, self.snapshots.fields)
        if self.request.defer_measuring or self.output.measuring_is_slow:
            return None
        started = working_time()
        try:
            values = self.measure(moment, arrays, self.snapshots.fields)
        except Exception:  # The compress task will raise it again, after the run has been saved.
            return None
        self.output.measuring_is_slow = working_time() - started > SLOW_MEASUREMENT_SECONDS
        self.output.particles = max(self.output.particles, len(arrays.get("positions", ())))
        return values


@dataclass
class NewSnapshot:
    """A snapshot in memory. It is encoded and measured when that is first needed."""

    context: SliceContext
    moment: float
    arrays: dict[str, Array]
    observables: Values

    @functools.cached_property
    def chunks(self) -> EncodedSnapshot:
        """The chunks to store, of which a discarded snapshot has none."""
        if self.moment in self.context.request.discarded:
            return {}
        return self.context.snapshots.encode(self.arrays)

    @functools.cached_property
    def report(self) -> SnapshotReport:
        """Its report for the driver, which is to be sent only once its chunks are stored."""
        measured = self.context.measure_or_defer(self.moment, self.arrays)
        return SnapshotReport(self.observables, measured)

    @property
    def record(self) -> Values:
        """What the run's record must hold of it. Only a discarded snapshot is measured for this."""
        if self.chunks:
            return self.observables
        return self.context.record_of(self.moment, self.report)

    def write(self) -> None:
        """Write its chunks to the store."""
        self.context.snapshots.write(self.context.index(self.moment), self.chunks)
