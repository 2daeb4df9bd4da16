"""What a section is given, and what it provides."""

from collections.abc import Sequence
from typing import Protocol

import xarray as xr

from cidflow.analysis.sections.content import Chart, Conclusion, JsonObject, ModelContent
from cidflow.analysis.selection import control_name, select_model, select_variable
from cidflow.analysis.transition.finding import Finding
from cidflow.analysis.transition.locate import find_transitions


class AnalysisInput:
    """The results and the user's options, which all sections share.

    Parameters
    ----------
    results
        The loaded results of every model that the user selected.
    models
        The labels of the models to draw conclusions about. The report limits their number, and
        leaves out models that have no values yet, so there may be none.
    variable
        The name of the variable to analyse.
    since
        The time from which each run is averaged, or None to use only the last time.

    Attributes
    ----------
    values
        The values of `variable` for all of `results`, over (model, control, time, seed).
    control
        The coordinate of the control.
    """

    def __init__(
        self, results: xr.Dataset, models: Sequence[str], variable: str, since: float | None
    ) -> None:
        self.results = results
        self.models = list(models)
        self.variable = variable
        self.since = since
        self.values = select_variable(results, variable)
        self.control = results[control_name(results)]
        self._findings: dict[str, list[Finding]] = {}

    def results_of(self, model: str) -> xr.Dataset:
        """Return the results of one model, keeping the dimension ``model``."""
        return self.results.sel(model=[model])

    def findings_of(self, model: str) -> list[Finding]:
        """Return what `find_transitions` gives for one model. It is computed only once."""
        if model not in self._findings:
            values = select_model(self.results_of(model), None, self.variable)
            self._findings[model] = find_transitions(values, self.since)
        return self._findings[model]


class Section(Protocol):
    """One analysis in the output of `cidflow analyze` and in the report.

    The constructor computes the section's results, and the methods present them. Every method
    returns nothing by default, so a subclass overrides only those that it needs. The argument
    `model` is always one of `AnalysisInput.models`.
    """

    def __init__(self, inputs: AnalysisInput) -> None: ...

    def json_fields(self, model: str) -> JsonObject:
        """Return the entries to add to this model's object in ``cidflow analyze --json``.

        Return the same keys for every model, with None for what is unknown. NaN is not allowed.
        """
        return {}

    def model_content(self, model: str) -> ModelContent:
        """Return the text, tables and markers to show for this model."""
        return ModelContent()

    def joint_conclusions(self) -> list[Conclusion]:
        """Return the conclusions that rest on several models. Each names its own subject."""
        return []

    def footnotes(self) -> list[str]:
        """Return sentences to print at the end of `cidflow analyze`. The report omits them."""
        return []

    def methods(self) -> list[str]:
        """Return sentences for the report's methods, which describe only what was really done."""
        return []

    def charts(self) -> list[Chart]:
        """Return the charts for the report. `cidflow analyze` never calls this method."""
        return []
