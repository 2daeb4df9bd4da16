"""The interface between the engine and a source of snapshots: a model, a program or files."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

from cidflow.core.axes import Axes, TimesByRun
from cidflow.core.errors import CidflowError
from cidflow.core.typing import Array
from cidflow.models.fields import Field
from cidflow.sources.slice_context import SliceContext
from cidflow.store.format.model_entry import SnapshotSchema, StoredModel

SliceFunction = Callable[[SliceContext], None]
"""Advances a run by one slice, on a worker. It is sent with every task, so it should be small."""

MeasureFunction = Callable[[dict[str, Array], dict[str, Field]], None]
"""Takes a sweep's measurements of a snapshot, given as its arrays and their fields."""

Probe = Callable[[], Any]
"""A function that a worker calls before the runs can be planned, such as to index a file."""


class RunInterruptedError(CidflowError):
    """Something outside the run, such as a walltime, stopped its work. It may be tried again."""


@dataclass(frozen=True)
class DiscoveryResult:
    """What a `Discovery` found."""

    runs: TimesByRun
    """The points that the source has, whether or not they are computed already."""
    withdrawn: TimesByRun = field(default_factory=dict)
    """The points whose stored results no longer hold."""
    schema: SnapshotSchema | None = None
    failures: dict[tuple[float, int], str] = field(default_factory=dict)
    """Why a run cannot be computed, by its value of the control and its seed."""
    warnings: list[str] = field(default_factory=list)


class Discovery(ABC):
    """The search for the points of a source whose sweep does not list them."""

    probes: Sequence[Probe]

    @abstractmethod
    def conclude(self, answers: Sequence[Any]) -> DiscoveryResult:
        """Combine the probes' answers. The answer of a probe that failed is a CidflowError."""

    @abstractmethod
    def commit(self) -> "Source":
        """Remember what was found, now that the store has it, and return the source to run."""


@dataclass(frozen=True)
class Cost:
    """A forecast for one run. Whatever is not known is NaN."""

    run_seconds: float = math.nan
    """The time to simulate the whole run."""
    snapshot_seconds: float = math.nan
    """The time to measure and store one snapshot."""
    snapshot_bytes: float = math.nan


class Source(ABC):
    """Where the snapshots of one label of a sweep come from."""

    discovers_points: ClassVar[bool] = False
    """Whether its points are found by a `Discovery`, and not given by the sweep."""

    @property
    def fields(self) -> dict[str, Field]:
        """The fields of its snapshots; empty if they are not known until one has been read."""
        return {}

    @abstractmethod
    def table(self) -> dict[str, Any]:
        """Return its table in a sweep file, without the axes."""

    @abstractmethod
    def entry(self, axes: Axes) -> StoredModel:
        """Return its entry for a store's manifest, with these points requested."""

    @abstractmethod
    def slice_function(self, value: float, seed: int) -> SliceFunction:
        """Return the function that advances the run with this value of the control and seed."""

    def allows(self, value: float) -> bool:
        """Return whether it can run at this value of the control, between two of the sweep's."""
        return True

    def prepare(self, folder: Path) -> None:  # noqa: B027
        """Put what the workers will need into `folder`, the source's own folder in the store."""

    def discovery(
        self, stored: StoredModel, folder: Path, family: Sequence[StoredModel]
    ) -> Discovery:
        """Return the search for its points. It is called only if `discovers_points` is true.

        `stored` is its entry in the store, and `family` has the entries of all the models that
        came from the same table of the sweep.
        """
        raise NotImplementedError

    def cost(self, value: float, until: float, measure: MeasureFunction) -> Cost:
        """Forecast the cost of a run up to the time `until`, from a brief trial."""
        return Cost()

    def memory(self, value: float, measure: MeasureFunction) -> float:
        """Forecast the peak bytes that a worker holds beyond its libraries. Call `cost` first."""
        return math.nan
