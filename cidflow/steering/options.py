"""The arguments ``precision`` and ``budget``, and the choice of a plain or a steered driver.

This module imports no analysis, so that a plain sweep starts quickly.
"""

import math
import numbers
import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, TypeGuard

from cidflow.core.errors import InputError
from cidflow.engine.driver import Driver
from cidflow.store import status_files
from cidflow.sweep.plan import Plan

if TYPE_CHECKING:
    import xarray as xr

_SECONDS_PER_UNIT = {
    **dict.fromkeys(("s", "sec", "second"), 1),
    **dict.fromkeys(("m", "min", "minute"), 60),
    **dict.fromkeys(("", "h", "hour"), 3600),
    **dict.fromkeys(("d", "day"), 86400),
}
_BUDGET = re.compile(
    r"""
    \s* (?P<amount> \d*\.?\d+ (?:e[-+]?\d+)? )
    \s* (?:core[-\ ]?)?
    (?P<unit> [a-z]*? )
    (?: (?<=[a-z]{3}) s )?  # the plural of a unit of three letters or more
    \s*
    """,
    re.VERBOSE,
)


@dataclass(frozen=True)
class Goal:
    """How precisely the transitions are to be placed, and what that may cost."""

    precision: float
    """The error to reach, in the control's unit. 0 means as small as the budget allows."""
    seconds: float
    """The budget in core-seconds, which may be infinite."""

    @classmethod
    def of(cls, precision: object, budget: object) -> "Goal | None":
        """Check the user's arguments, and return their goal, or None if neither is given."""
        if precision is None and budget is None:
            return None
        if precision is not None and not _is_positive(precision):
            raise InputError(f"precision must be a number above 0, got {precision!r}")
        return cls(
            precision=float(precision) if _is_positive(precision) else 0.0,
            seconds=math.inf if budget is None else _parse_budget(budget),
        )


def create_driver(plan: Plan, root: Path, slice_seconds: float, goal: Goal | None) -> Driver:
    """Return a driver for the plan. It is steered if there is a goal, or if runs may stop early."""
    if not (plan.settles or goal):
        return Driver(plan, root, slice_seconds)
    if goal:
        _check_searchable(plan)
    from cidflow.steering.controller import AdaptiveController

    return Driver(plan, root, slice_seconds, AdaptiveController(plan, root, goal))


def with_outcome(results: "xr.Dataset", root: Path) -> "xr.Dataset":
    """Add the attribute ``outcome``, which says how the last search for a precision ended."""
    messages = [outcome["message"] for outcome in status_files.OUTCOMES.read(root)]
    if messages:
        results.attrs["outcome"] = "\n".join(messages)
    return results


def _check_searchable(plan: Plan) -> None:
    parts = [part for part in plan.parts if not part.source.discovers_points]
    if not parts:
        raise InputError("precision and budget add runs, and files have only those that they hold")
    for part in parts:
        if len(part.axes.controls) < 2:
            raise InputError(
                f"precision and budget search between values of the {plan.control.name}, and "
                f'"{part.label}" has only one; give a range'
            )


def _parse_budget(budget: object) -> float:
    """Return a budget in core-seconds. A number without a unit counts core-hours.

    >>> [_parse_budget(budget) for budget in (0.5, "2", "30 min", "90s", "2 core-hours")]
    [1800.0, 7200.0, 1800.0, 90.0, 7200.0]
    """
    match = _BUDGET.fullmatch(str(budget).lower())
    if not (match and match["unit"] in _SECONDS_PER_UNIT and _is_positive(float(match["amount"]))):
        raise InputError(
            f'budget must be core-hours above 0, or a text such as "30 min"; got {budget!r}'
        )
    return float(match["amount"]) * _SECONDS_PER_UNIT[match["unit"]]


def _is_positive(value: object) -> TypeGuard[float]:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        return False
    return 0 < float(value) < math.inf
