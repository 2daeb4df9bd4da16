"""What a user asks for with ``precision`` and ``budget``.

A steered sweep as the engine sees it: one plan after another.
"""

import math
import numbers
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from cidflow.core.errors import InputError
from cidflow.engine.driver import Driver
from cidflow.store import status_files
from cidflow.sweep.plan import Plan

if TYPE_CHECKING:
    import xarray as xr

_UNITS = {
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), 60),
    **dict.fromkeys(("", "h", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
}
_BUDGET = re.compile(
    r"\s*(\d*\.?\d+(?:e[-+]?\d+)?)\s*(?:core[- ]?)?([a-z]*?)(?:(?<=[a-z]{3})s)?\s*"
)


@dataclass(frozen=True)
class Goal:
    precision: float
    """0 for as fine as the budget allows."""
    seconds: float

    @classmethod
    def of(cls, precision: object, budget: object) -> "Goal | None":
        if precision is None and budget is None:
            return None
        if precision is not None and not _is_positive(precision):
            raise InputError(f"precision must be a number above 0, got {precision!r}")
        return cls(float(precision or 0), math.inf if budget is None else _seconds(budget))  # type: ignore[arg-type]


def _seconds(budget: object) -> float:
    """
    >>> [_seconds(budget) for budget in (0.5, "2", "30 min", "90s", "2 core-hours")]
    [1800.0, 7200.0, 1800.0, 90.0, 7200.0]
    """
    found = _BUDGET.fullmatch(str(budget).lower())
    if not (found and found[2] in _UNITS and _is_positive(float(found[1]))):
        raise InputError(
            f'budget must be core-hours above 0, or a text such as "30 min"; got {budget!r}'
        )
    return float(found[1]) * _UNITS[found[2]]


def _is_positive(value: object) -> bool:
    number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return number and 0 < float(value) < math.inf  # type: ignore[arg-type]


def create_driver(plan: Plan, root: Path, slice_seconds: float, goal: Goal | None) -> Driver:
    if not (plan.settles or goal):
        return Driver(plan, root, slice_seconds)
    if goal and all(part.source.discovers_points for part in plan.parts):
        raise InputError("precision and budget add runs, and files have only those that they hold")
    for part in plan.parts:
        if goal and part.axes.times and len(part.axes.controls) < 2:
            raise InputError(
                f"precision and budget search between values of the {plan.control.name}, and "
                f'"{part.label}" has only one; give a range'
            )
    from cidflow.steering.controller import Course  # The analysis takes long to import.

    return Driver(plan, root, slice_seconds, Course(plan, root, goal))


def with_outcome(results: "xr.Dataset", root: Path) -> "xr.Dataset":
    """Say how the search for a precision ended, if there was one."""
    if lines := [outcome["message"] for outcome in status_files.OUTCOMES.read(root)]:
        results.attrs["outcome"] = "\n".join(lines)
    return results
