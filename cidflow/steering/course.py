"""A steered sweep as the engine sees it: one plan after another."""

from pathlib import Path
from typing import TYPE_CHECKING

from cidflow.core.errors import InputError
from cidflow.engine.driver import Driver
from cidflow.steering.goal import Goal
from cidflow.store import notes
from cidflow.sweep.plan import Plan

if TYPE_CHECKING:
    import xarray as xr


def driver_for(plan: Plan, root: Path, slice_seconds: float, goal: Goal | None) -> Driver:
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
    from cidflow.steering.rounds import Course  # The analysis takes long to import.

    return Driver(plan, root, slice_seconds, Course(plan, root, goal))


def with_outcome(results: "xr.Dataset", root: Path) -> "xr.Dataset":
    """Say how the search for a precision ended, if there was one."""
    if lines := [outcome["message"] for outcome in notes.read_outcomes(root)]:
        results.attrs["outcome"] = "\n".join(lines)
    return results
