"""The section that warns when the analysed values are flagged as unreliable.

Some measurements, such as the entropy production, store a flag ``<name>_reliable`` with each value.
"""

from dataclasses import dataclass

from cidflow.analysis.sections.content import JsonObject, ModelContent
from cidflow.analysis.sections.protocol import AnalysisInput, Section
from cidflow.analysis.selection import late_time_mean, select_model


@dataclass(frozen=True)
class UnreliableRuns:
    """How many of the runs behind a model's conclusions have a flagged value."""

    flagged: int
    total: int


class ReliabilitySection(Section):
    """A caveat for each model whose conclusions rest on flagged values."""

    def __init__(self, inputs: AnalysisInput) -> None:
        self._variable = inputs.variable
        self._counts = {model: _count_unreliable(inputs, model) for model in inputs.models}

    def json_fields(self, model: str) -> JsonObject:
        counts = self._counts[model]
        if counts is None:
            return {"unreliable": None}
        return {"unreliable": {"runs": counts.flagged, "of": counts.total}}

    def model_content(self, model: str) -> ModelContent:
        counts = self._counts[model]
        if counts is None:
            return ModelContent()
        runs = f"{counts.flagged:,} of {counts.total:,} runs"
        caveat = f"in {runs}, {self._variable} is in doubt, as {self._variable}_reliable shows"
        return ModelContent(caveats=[caveat])


def _count_unreliable(inputs: AnalysisInput, model: str) -> UnreliableRuns | None:
    """Count the runs with a flagged value at any analysed time. Return None if there are none."""
    flag_name = f"{inputs.variable}_reliable"
    if flag_name not in inputs.results:
        return None
    flags = select_model(inputs.results_of(model), None, flag_name)
    reliable_fraction = late_time_mean(flags, inputs.since)
    flagged = int((reliable_fraction < 1).sum())
    if not flagged:
        return None
    return UnreliableRuns(flagged, total=int(reliable_fraction.count()))
