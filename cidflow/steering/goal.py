"""What a user asks for with ``precision`` and ``budget``."""

import math
import numbers
import re
from dataclasses import dataclass

from cidflow.core.errors import InputError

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
