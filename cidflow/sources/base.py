"""What every source of snapshots offers the engine."""

import contextlib
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from cidflow.core.axes import Axes, TimesByRun
from cidflow.core.errors import CidflowError
from cidflow.core.jit import Array
from cidflow.models.fields import Field
from cidflow.store.checkpoints import RecordedValues
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel
from cidflow.store.run_files import RunFiles
from cidflow.store.snapshots import EncodedSnapshot, Snapshots

MEASUREMENT_TAG = "@"
"""It sets a measured value apart from an observable, where both are noted together."""


class RunInterruptedError(CidflowError):
    """Something outside the run, such as a walltime, stopped its work. It may be tried again."""


@dataclass
class SliceContext:
    """A stretch of one run on a worker: what is wanted, and what the source has made of it."""

    files: RunFiles
    times: dict[float, int]
    """The times of the snapshots that are wanted, rising, and the index of each in the store."""
    rebuild: frozenset[float]
    """Those of them that were written, but have since been found damaged."""
    latest: float
    """The run's last time that has results, or −∞."""
    seconds: float
    must_stop: Callable[[], bool]
    """Whether to return at the next moment at which nothing is lost by it."""
    is_wanted: Callable[[], bool]
    """Whether the driver is still there. Nothing may be written once it is not."""
    passing: frozenset[float]
    """The times whose snapshots are not to be kept. What is noted of one includes its values."""
    measure: Callable[[float, Snapshots, EncodedSnapshot], dict[str, float]]
    needed: frozenset[str]
    """The keys of those values."""

    written: RecordedValues = field(default_factory=dict)
    """The observables at each time whose snapshot is now in the store, or has been measured."""
    lost: dict[float, str] = field(default_factory=dict)
    """Why the snapshot at a time can never be had."""
    seconds_left: float = math.nan
    """How much longer the run would take at the pace of this slice."""
    form: SnapshotSchema | None = None
    remarks: list[str] = field(default_factory=list)

    def put(self, moment: float, snapshot: EncodedSnapshot) -> dict[str, float]:
        """Write a snapshot, or else measure it. Returns what to note of it."""
        if moment in self.passing:
            return self.measure(moment, self.files.snapshots, snapshot)
        self.files.snapshots.write(self.files.index(self.times[moment]), snapshot)
        return {}

    def recall(
        self, moment: float, noted: Mapping[str, float], snapshots: Snapshots | None = None
    ) -> dict[str, float] | None:
        """What to report of a snapshot that an earlier slice made; None if that will not do.

        That slice may have had other measurements, or have been told to keep other snapshots.
        """
        if moment not in self.passing:
            return None if any(MEASUREMENT_TAG in key for key in noted) else dict(noted)
        if self.needed <= noted.keys():
            return dict(noted)
        snapshots = snapshots or self.files.snapshots
        with contextlib.suppress(DamagedChunkError):
            stored = snapshots.read(self.files.index(self.times[moment]))
            return {**noted, **self.measure(moment, snapshots, stored)}
        return None


SliceFunction = Callable[[SliceContext], None]
"""Does a slice's work. It travels with each task, so it is small."""

MeasureFunction = Callable[[dict[str, Array], dict[str, Field]], None]
"""Takes the measurements of a snapshot's arrays, which have these fields."""

Probe = Callable[[], Any]
"""Work for a worker, that must be done before the runs can be planned."""


@dataclass(frozen=True)
class DiscoveryResult:
    """What a survey found."""

    runs: TimesByRun
    """The points to compute, or that are computed."""
    withdrawn: TimesByRun = field(default_factory=dict)
    """The points whose stored results no longer hold."""
    form: SnapshotSchema | None = None
    failures: dict[tuple[float, int], str] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)


class Discovery(ABC):
    """The planning of a source whose points are not known until workers have looked."""

    questions: Sequence[Probe]

    @abstractmethod
    def conclude(self, answers: Sequence[Any]) -> DiscoveryResult:
        """An answer is a CidflowError if its question could not be answered."""

    @abstractmethod
    def commit(self) -> "Source":
        """Remember the findings, now that the store has them. Returns the source to run."""


@dataclass(frozen=True)
class Cost:
    """Of a whole run, and of measuring and storing one snapshot. NaN where it is not known."""

    run_seconds: float = math.nan
    snapshot_seconds: float = math.nan
    snapshot_bytes: float = math.nan


class Source(ABC):
    """One labelled model of a sweep."""

    discovers_points: ClassVar[bool] = False
    """Whether its points are known only after a `Discovery`, and not given by the sweep."""

    @property
    def fields(self) -> dict[str, Field]:
        """Those of its snapshots; empty if that is not known until one has been read."""
        return {}

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """Its table in a sweep file, without the axes."""

    @abstractmethod
    def entry(self, axes: Axes) -> StoredModel:
        """How a store should describe it, with these points requested."""

    @abstractmethod
    def maker(self, value: float, seed: int) -> SliceFunction:
        """What works on this run."""

    def allows(self, value: float) -> bool:
        """Whether it can be run at this value of the control, between two of the sweep's."""
        return True

    def prepare(self, folder: Path) -> None:  # noqa: B027
        """Put what the workers will need into the source's own folder of the store."""

    def survey(
        self, stored: StoredModel, folder: Path, kin: Sequence[StoredModel]
    ) -> Discovery | None:
        """`kin` are the entries of the other models that came from the same table."""
        return None

    def cost(self, value: float, until: float, measure: MeasureFunction) -> Cost:
        """A forecast from a moment's trial."""
        return Cost()

    def memory(self, value: float, measure: MeasureFunction) -> float:
        """The bytes that a worker holds at most, beyond its libraries. Call `cost` first."""
        return math.nan
