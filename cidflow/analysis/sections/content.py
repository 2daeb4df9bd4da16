"""The pieces of output that a section can return, as plain data.

The analysis may not import the plots or the report, so nothing here is drawn or laid out.
`cidflow.cli.analyze` prints these objects, and `cidflow.report` puts them on the page.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import xarray as xr

from cidflow.core.typing import Array

JsonValue: TypeAlias = "Mapping[str, JsonValue] | Sequence[JsonValue] | str | float | None"
JsonObject: TypeAlias = dict[str, JsonValue]


def json_number(value: float) -> float | None:
    """Return a number for JSON output, in which None stands for NaN."""
    return None if math.isnan(value) else float(value)


@dataclass(frozen=True)
class Conclusion:
    """A statement of a result. Both texts start in lower case, and have no full stop."""

    text: str
    advice: str = ""
    """What the user could run next, if anything."""


@dataclass(frozen=True)
class Table:
    """A small table. Only the report shows the caption."""

    caption: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | int]]


@dataclass(frozen=True)
class Marker:
    """A value of the control that deserves attention, such as the location of a bend.

    The report shades the value's error on the model's curves, and prefers snapshots near it.
    """

    location: float
    error: float
    hatched: bool = False


@dataclass(frozen=True)
class ModelContent:
    """What is shown for one model, under its label."""

    conclusions: Sequence[Conclusion] = ()
    caveats: Sequence[str] = ()
    """Reasons to doubt the conclusions. Each is a clause that can follow the word "But"."""
    tables: Sequence[Table] = ()
    markers: Sequence[Marker] = ()


@dataclass(frozen=True)
class Line:
    """One curve of a `LinePlot`, with optional error bars on `y`."""

    label: str
    x: Array
    y: Array
    error: Array | None = None


@dataclass(frozen=True)
class LinePlot:
    """One or more curves on shared linear axes, with a legend."""

    x_title: str
    y_title: str
    lines: Sequence[Line]


@dataclass(frozen=True)
class PhaseDiagramPlot:
    """A colour map with a phase boundary, from the result of `analysis.phase_diagram`."""

    diagram: xr.Dataset


@dataclass(frozen=True)
class Chart:
    """A static figure, which has a heading of its own in the report."""

    title: str
    plot: LinePlot | PhaseDiagramPlot
    caption: str
    alt_text: str
    """A description for readers who cannot see the figure."""
