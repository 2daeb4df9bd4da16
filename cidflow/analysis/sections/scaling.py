"""The section on finite-size scaling, for models that differ only in their size."""

from dataclasses import dataclass

import numpy as np

from cidflow.analysis.sections.content import Conclusion, JsonObject, json_number
from cidflow.analysis.sections.protocol import AnalysisInput, Section
from cidflow.analysis.selection import size_families
from cidflow.analysis.transition.finding import Finding, Verdict
from cidflow.analysis.transition.scaling import find_limit
from cidflow.analysis.transition.thresholds import MIN_SIZES
from cidflow.analysis.wording import format_location


@dataclass(frozen=True)
class FamilyLimit:
    """The finding at infinite size for one family of models."""

    family: str
    """The label that the family's models have in common."""
    sizes: list[float]
    finding: Finding


class ScalingSection(Section):
    """The limit of each family with enough sizes. In JSON, its largest model carries the result."""

    def __init__(self, inputs: AnalysisInput) -> None:
        self._inputs = inputs
        self._limits = _find_limits(inputs)

    def json_fields(self, model: str) -> JsonObject:
        if model not in self._limits:
            return {"scaling": None}
        limit = self._limits[model]
        fields: JsonObject = {
            "model": limit.family,
            "sizes": limit.sizes,
            "critical": json_number(limit.finding.location),
            "critical_error": json_number(limit.finding.error),
            "width": json_number(limit.finding.width),
            "verdict": limit.finding.verdict.value,
            "reason": limit.finding.reason,
            "advice": limit.finding.advice,
        }
        return {"scaling": fields}

    def joint_conclusions(self) -> list[Conclusion]:
        limits = [self._limits[model] for model in self._inputs.models if model in self._limits]
        return [Conclusion(self._describe(limit), limit.finding.advice) for limit in limits]

    def _describe(self, limit: FamilyLimit) -> str:
        finding = limit.finding
        subject = f"{limit.family}, over sizes {limit.sizes[0]:g} to {limit.sizes[-1]:g}"
        if not finding.is_bend:
            return f"{subject}: {finding.verdict} ({finding.reason})"
        location = format_location(finding.location, finding.error, self._inputs.control)
        if finding.verdict is Verdict.TRANSITION:
            return f"{subject}: a transition at {location}"
        return f"{subject}: a crossover at {location}, which stays {finding.width:.2g} wide"


def _find_limits(inputs: AnalysisInput) -> dict[str, FamilyLimit]:
    """Return the limit of each family that has enough distinct sizes, by its largest model."""
    values = inputs.values.sel(model=inputs.models)
    if "size" not in values["model"].coords or values["size"].dtype.kind not in "iuf":
        return {}
    values = values.isel(model=np.flatnonzero(values["size"].notnull()))
    limits = {}
    for label, members in size_families(values).items():
        family = values.isel(model=members).sortby("size")
        sizes = family["size"].values.tolist()
        if len(sizes) >= MIN_SIZES and len(set(sizes)) == len(sizes):
            largest_model = str(family["model"].values[-1])
            finding = find_limit(family, "size", inputs.since)
            limits[largest_model] = FamilyLimit(label, sizes, finding)
    return limits
