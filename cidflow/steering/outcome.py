"""How a search for a precision ended, as the record that the store keeps of it."""

import enum
import math
from typing import Any

from cidflow.analysis.transition.finding import Finding
from cidflow.analysis.wording import format_with_error
from cidflow.core.formatting import format_duration


class Outcome(enum.StrEnum):
    """The reasons for which a search ends. The values are stored."""

    REACHED = "reached"
    NO_TRANSITION = "no transition"
    STALLED = "stalled"
    BUDGET_SPENT = "budget spent"
    FAILED = "failed"


def outcome_record(
    label: str, outcome: Outcome, findings: list[Finding], control: str, core_seconds: float
) -> dict[str, Any]:
    """Return one model's entry in the store's file of outcomes.

    `findings` is empty if the sweep's own runs are unfinished. `control` is the control's name.
    """
    bends = [finding for finding in findings if math.isfinite(finding.location)]
    bends.sort(key=lambda bend: bend.location)
    text = _describe(outcome, findings, bends, control)
    return {
        "model": label,
        "outcome": outcome.value,
        "critical": [bend.location for bend in bends],
        "critical_error": [bend.error for bend in bends],
        "core_hours": core_seconds / 3600,
        "message": f"{label}: {text}. It has used {format_duration(core_seconds)} of a core.",
    }


def _describe(outcome: Outcome, findings: list[Finding], bends: list[Finding], control: str) -> str:
    locations = " and ".join(map(_describe_location, bends))
    if outcome is Outcome.REACHED:
        text = f"the precision is reached, at {control} {locations}, for this size of system"
        if any(bend.width for bend in bends):
            text += "; a rounded bend may be a mere crossover, so see whether it sharpens with size"
        return text
    if outcome is Outcome.FAILED:
        return "some runs failed, so no more were added"
    if outcome is Outcome.NO_TRANSITION:
        return f"no transition was found, with more values and seeds too: {findings[0].reason}"
    if outcome is Outcome.STALLED:
        advice = "try a larger size"
        if bends and max(bends, key=lambda bend: bend.error).width:
            advice = f"it is rounded, so {advice}"
        return f"more work no longer narrows it, at {control} {locations or 'unknown'}; {advice}"
    if bends:
        return f"the budget is spent, at {control} {locations}"
    if findings:
        return "the budget is spent, with no transition found"
    return 'the budget is spent within the sweep itself; shorten it, or use until = "settled"'


def _describe_location(bend: Finding) -> str:
    location = format_with_error(bend.location, bend.error)
    return f"{location} (rounded)" if bend.width else location
