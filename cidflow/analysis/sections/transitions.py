"""The section on each model's bends: their locations, errors and orders."""

from cidflow.analysis.sections.content import (
    Conclusion,
    JsonObject,
    Marker,
    ModelContent,
    json_number,
)
from cidflow.analysis.sections.protocol import AnalysisInput, Section
from cidflow.analysis.selection import extra_cid_variables
from cidflow.analysis.transition.finding import Finding, Order, Verdict
from cidflow.analysis.transition.locate import shows_drift
from cidflow.analysis.transition.thresholds import MIN_POINTS
from cidflow.analysis.wording import format_location


class TransitionsSection(Section):
    """The bends of each model's curve, or the reason why it has none."""

    def __init__(self, inputs: AnalysisInput) -> None:
        self._inputs = inputs
        self._bends: dict[str, list[Finding]] = {}  # in ascending order of location
        for model in inputs.models:
            bends = [finding for finding in inputs.findings_of(model) if finding.is_bend]
            self._bends[model] = sorted(bends, key=lambda bend: bend.location)

    def json_fields(self, model: str) -> JsonObject:
        sharpest = self._inputs.findings_of(model)[0]
        return {
            **_to_json(sharpest),
            "bends": len(self._bends[model]),
            "transitions": [_to_json(bend) for bend in self._bends[model]],
        }

    def model_content(self, model: str) -> ModelContent:
        bends = self._bends[model]
        findings = bends or self._inputs.findings_of(model)
        return ModelContent(
            conclusions=[Conclusion(self._describe(item), item.advice) for item in findings],
            markers=[
                Marker(bend.location, bend.error, hatched=bend.verdict is Verdict.ROUNDED)
                for bend in bends
            ],
        )

    def footnotes(self) -> list[str]:
        variable, since = self._inputs.variable, self._inputs.since
        notes = []
        if any(bend.order is not Order.UNKNOWN for bends in self._bends.values() for bend in bends):
            notes.append(
                f"An order is that of the singularity of {variable}; another quantity may jump."
            )
        if since is not None:
            notes.append(
                f"Each run was averaged from time {since:g} on, so the errors leave out any drift."
            )
        others = [name for name in extra_cid_variables(self._inputs.results) if name != variable]
        if others and not all(self._bends.values()):
            notes.append(f"Another CID may show more: try --variable {' or '.join(others)}.")
        return notes

    def methods(self) -> list[str]:
        variable, since = self._inputs.variable, self._inputs.since
        control = str(self._inputs.control.name)
        has_value = self._inputs.results[variable].notnull()
        if has_value.any(("time", "seed")).sum(control).max() < MIN_POINTS:
            return []
        times = has_value["time"].values[has_value.any(("model", control, "seed")).values]
        when = "at the last time" if since is None else f"averaged over the times from {since:g} on"
        drift = ""
        if since is None and shows_drift(times):
            drift = ", and the drift since a third of that time"
        return [
            f"Transitions were sought in {variable} {when}, by weighing forms with a step, a kink "
            "or a power law against a smooth curve.",
            "Their errors join the doubt of the fit, half the grid spacing and half of any "
            f"width{drift}; they leave out the size of the system.",
        ]

    def _describe(self, finding: Finding) -> str:
        if not finding.is_bend:
            return f"{finding.verdict} ({finding.reason})"
        location = format_location(finding.location, finding.error, self._inputs.control)
        if finding.verdict is Verdict.ROUNDED:
            extent = f"{location}, {finding.width:.2g} wide"
            return f"a rounded {finding.feature} at {extent} ({finding.reason})"
        if finding.order is Order.UNKNOWN:
            return f"a {finding.feature} at {location}, of unknown order ({finding.reason})"
        return f"a {finding.feature} at {location}, {finding.order}"


def _to_json(finding: Finding) -> JsonObject:
    return {
        "critical": json_number(finding.location),
        "critical_error": json_number(finding.error),
        "verdict": finding.verdict.value,
        "order": None if finding.order is Order.UNKNOWN else finding.order.value,
        "feature": finding.feature.value,
        "reason": finding.reason,
        "advice": finding.advice,
        "width": json_number(finding.width),
    }
