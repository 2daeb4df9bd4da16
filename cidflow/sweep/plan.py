"""A plan: the work that a driver is given, whether from a sweep or from `remeasure`."""

from dataclasses import dataclass, field

from cidflow.core.axes import Axes, Control
from cidflow.sources.base import Source
from cidflow.store.extension import Request
from cidflow.sweep.measurements import ErrorVariable, Measurement, error_variables


@dataclass(frozen=True)
class Part:
    """One labelled model of a sweep, and the points at which it is run."""

    label: str
    source: Source
    axes: Axes
    family: str
    """The label of its table, which a list of parameters turns into several."""
    unrounded: "Part | None" = None
    """The same with its parameters just as given, which is how format 1 would hold it."""
    due: tuple[Axes, ...] | None = None
    """In a round of a sweep that is steered: the points to compute, in place of `axes`."""
    skipped: tuple[Axes, ...] = ()
    """And those that are passed over, as their runs have stopped."""


@dataclass(frozen=True)
class Plan:
    control: Control
    parts: tuple[Part, ...] = ()
    measurements: dict[str, Measurement] = field(default_factory=dict)
    """Further variables to compute at every point of the plan."""
    stored: tuple[str, ...] = ()
    """Labels whose finished snapshots are to be measured, with nothing simulated."""
    replace: frozenset[str] = frozenset()
    accept: frozenset[str] = frozenset()
    """The ways on for labels and variables that have changed; see `Request`."""
    keep: str | None = None
    """Which snapshots stay, if the sweep says."""
    settles: bool = False
    least_time: float | None = None
    notice: str = ""
    """What this round is for, if it is one of several."""

    @property
    def variables(self) -> dict[str, Measurement | ErrorVariable]:
        """The measurements, and what is stored beside them."""
        found: dict[str, Measurement | ErrorVariable] = {}
        for name, measurement in self.measurements.items():
            found |= {name: measurement, **error_variables(name, measurement)}
        return found

    def request(self) -> Request:
        models = {part.label: part.source.entry(part.axes) for part in self.parts}
        variables = {
            name: {"long_name": name, **measurement.attrs}
            for name, measurement in self.variables.items()
        }
        replace = self.replace.union(
            *(
                error_variables(name, m)
                for name, m in self.measurements.items()
                if name in self.replace
            )
        )
        return Request(self.control, models, variables, replace, self.accept)
