"""The section of phase diagrams, for series of models that differ in one numeric parameter."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from cidflow.analysis.sections.content import Chart, PhaseDiagramPlot
from cidflow.analysis.sections.protocol import AnalysisInput, Section
from cidflow.analysis.selection import SIZE_DERIVED_COORDINATES
from cidflow.analysis.transition.phase_diagram import phase_diagram
from cidflow.analysis.wording import axis_title
from cidflow.core.errors import InputError

# Fewer models than this do not trace a boundary.
_MIN_MODELS = 3
# These two bound the time that a report takes, since every model of a diagram is analysed.
_MAX_MODELS = 24
_MAX_DIAGRAMS = 4


class _Series(NamedTuple):
    """The indices of some models that differ only in `parameter`."""

    parameter: str
    rows: list[int]


class PhaseDiagramSection(Section):
    """A chart for each series of models. Only the report shows them, so they are computed late."""

    def __init__(self, inputs: AnalysisInput) -> None:
        self._inputs = inputs

    def charts(self) -> list[Chart]:
        # A diagram may include models that the report has no room to show one by one.
        values = self._inputs.values
        results = self._inputs.results.isel(model=values.notnull().any(values.dims[1:]).values)
        charts: list[Chart] = []
        for series in _find_series(results):
            if len(charts) == _MAX_DIAGRAMS:
                break
            if not _MIN_MODELS <= len(series.rows) <= _MAX_MODELS:
                continue
            try:
                charts.append(self._chart(results.isel(model=series.rows), series.parameter))
            except InputError:  # Two of the models may be identical.
                continue
        return charts

    def _chart(self, results: xr.Dataset, parameter: str) -> Chart:
        variable = self._inputs.variable
        diagram = phase_diagram(results, parameter, variable, since=self._inputs.since)
        labels = results["model"].values
        return Chart(
            title=f"Phase diagram over {parameter}",
            plot=PhaseDiagramPlot(diagram),
            caption=(
                f"From {labels[0]} to {labels[-1]}. Each cell was run; the boundary has a gap "
                "where no bend was found."
            ),
            alt_text=(
                f"{variable} over {axis_title(self._inputs.control)} and {parameter}, with the "
                "boundary between the phases"
            ),
        )


def _find_series(results: xr.Dataset) -> Iterator[_Series]:
    """For each numeric parameter but the size, group the models that agree in everything else."""
    columns = {
        str(name): coord.values
        for name, coord in results["model"].coords.items()
        if name not in ("model", *SIZE_DERIVED_COORDINATES)
    }
    for parameter, column in columns.items():
        if parameter == "size" or column.dtype.kind not in "iuf":
            continue
        groups: dict[str, list[int]] = {}
        for row in np.flatnonzero(np.isfinite(column)).tolist():
            # The key is text, so that models which both lack a parameter (NaN) compare as equal.
            others = str([values[row] for name, values in columns.items() if name != parameter])
            groups.setdefault(others, []).append(row)
        for rows in groups.values():
            yield _Series(parameter, rows)
