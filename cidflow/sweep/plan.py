"""`Plan`: the validated description of the work that a driver is given.

A plan comes from a `Sweep`, from `remeasure`, from `import_files`, or from one round of a steered
sweep.
"""

from dataclasses import dataclass, field

from cidflow.core.axes import Axes, Control
from cidflow.sources.base import Source
from cidflow.store.extension import Request
from cidflow.sweep.measurements import ErrorVariable, Measurement, error_variables


@dataclass(frozen=True)
class Part:
    """One labelled model of a sweep, and the points at which it is run."""

    label: str
    """The model's name in the store and in the results."""
    source: Source
    """What produces the snapshots: a model, a program or files."""
    axes: Axes
    """The points that the sweep asks for."""
    family: str
    """The label of the table that it came from. A table with lists of values yields many parts."""
    unrounded: "Part | None" = None
    """The same part with its parameters exactly as given, if that differs.

    It serves only to match the labels of a format 1 store; see `sweep/format1.py`.
    """
    due: tuple[Axes, ...] | None = None
    """In a round of a steered sweep, the points to compute in place of `axes`."""
    skipped: tuple[Axes, ...] = ()
    """In a round of a steered sweep, the points to skip because their runs were stopped early."""


@dataclass(frozen=True)
class Plan:
    """The models to run, the measurements to make, and the settings that apply to all of them."""

    control: Control
    parts: tuple[Part, ...] = ()
    measurements: dict[str, Measurement] = field(default_factory=dict)
    """The measurements to make at every point in addition to ``cid``, by variable name."""
    stored: tuple[str, ...] = ()
    """The labels whose stored snapshots are to be measured, without simulating anything."""
    replace: frozenset[str] = frozenset()
    """The labels and variables whose stored results may be dropped. See `Request.replace`."""
    accept: frozenset[str] = frozenset()
    """The labels and variables whose results are kept although their code has changed."""
    keep: str | None = None
    """Which snapshots are kept, or None if the sweep does not say."""
    settles: bool = False
    """Whether runs are stopped early once they have settled (``until = "settled"``)."""
    least_time: float | None = None
    """The time before which no run is stopped early, or None for the default."""
    notice: str = ""
    """In a round of a steered sweep, the purpose of the round, for the progress display."""

    @property
    def variables(self) -> dict[str, Measurement | ErrorVariable]:
        """The measurements by name, each followed by its error variables if it has any."""
        variables: dict[str, Measurement | ErrorVariable] = {}
        for name, measurement in self.measurements.items():
            variables[name] = measurement
            variables.update(error_variables(name, measurement))
        return variables

    def request(self) -> Request:
        """Return the models, points and variables for which the store must have room."""
        models = {part.label: part.source.entry(part.axes) for part in self.parts}
        variables = {
            name: {"long_name": name, **variable.attrs} for name, variable in self.variables.items()
        }
        # A measurement's error variables are replaced together with it.
        replace = set(self.replace)
        for name, measurement in self.measurements.items():
            if name in self.replace:
                replace.update(error_variables(name, measurement))
        return Request(
            control=self.control,
            models=models,
            variables=variables,
            replace=frozenset(replace),
            accept=self.accept,
        )
