"""How the search for a precision ended, in numbers and in words."""

import math
from typing import Any

from cidflow.analysis.singularities import Finding
from cidflow.analysis.wording import with_error
from cidflow.progress.tally import duration
from cidflow.steering.aiming import FAILED, NO_TRANSITION, REACHED, SPENT


def outcome_of(
    label: str, outcome: str, findings: list[Finding], control: str, spent: float
) -> dict[str, Any]:
    """There are no `findings` if the sweep's own runs are unfinished."""
    placed = sorted((f for f in findings if math.isfinite(f.location)), key=lambda f: f.location)
    places = " and ".join(map(_place, placed))
    if outcome == REACHED:
        text = f"the precision is reached, at {control} {places}, for this size of system"
        if any(finding.width for finding in placed):
            text += "; a rounded bend may be a mere crossover, so see whether it sharpens with size"
    elif outcome == FAILED:
        text = "some runs failed, so no more were added"
    elif outcome == NO_TRANSITION:
        text = f"no transition was found, with more values and seeds too: {findings[0].reason}"
    elif outcome != SPENT:
        worst = max(placed, key=lambda finding: finding.error, default=None)
        why = (
            "it is rounded, so try a larger size" if worst and worst.width else "try a larger size"
        )
        text = f"more work no longer narrows it, at {control} {places or 'unknown'}; {why}"
    elif placed:
        text = f"the budget is spent, at {control} {places}"
    elif findings:
        text = "the budget is spent, with no transition found"
    else:
        text = 'the budget is spent within the sweep itself; shorten it, or use until = "settled"'
    return {
        "model": label,
        "outcome": outcome,
        "critical": [finding.location for finding in placed],
        "critical_error": [finding.error for finding in placed],
        "core_hours": spent / 3600,
        "message": f"{label}: {text}. It has used {duration(spent)} of a core.",
    }


def _place(finding: Finding) -> str:
    return with_error(finding.location, finding.error) + " (rounded)" * bool(finding.width)
