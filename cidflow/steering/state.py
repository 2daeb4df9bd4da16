"""The points of one model that a steered sweep has chosen so far, and access to their results."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from cidflow.core.axes import Axes, TimesByRun
from cidflow.core.typing import Array

Rounds = Iterator[str]
"""A rule that changes an `AdaptiveState`, and yields whenever its points are to be computed.

What it yields is a few words for the progress display, on the purpose of the round.
"""

TIME_TOLERANCE = 0.999
"""A time within this factor below a target counts as reaching it, since times are rounded."""


@dataclass
class AdaptiveState:
    """The runs of one model. All seeds at one value of the control go on and stop together."""

    sweep_axes: Axes
    """The points that the sweep itself asks for."""
    read: Callable[[str, Axes], Array]
    """Returns a variable's results at some points, with NaN where there is none."""
    variables: Sequence[str]
    """The variables that must all have settled before a run stops."""
    sites: Callable[[], int]
    """Returns the number of sites, which for a program is known only after its first snapshot."""
    end_time: float
    """The time to which an added value is run if it does not settle."""
    times: Array
    """The times of the snapshots, in rising order. The search for a precision may add some."""
    seeds: dict[float, tuple[int, ...]]
    """The seeds at each value of the control."""
    run_until: dict[float, float] = field(default_factory=dict)
    """The time to which each value is to be run in the present round."""
    stopped: set[float] = field(default_factory=set)
    """The values whose runs go no further, unless a later round finds a reason."""

    @property
    def controls(self) -> list[float]:
        """The values of the control, in rising order."""
        return sorted(self.seeds)

    @property
    def first_positive_time(self) -> float:
        """The earliest of the times above 0."""
        return self.time_at_or_after(1e-300)

    def copy(self) -> "AdaptiveState":
        """Return a copy that later rounds do not change."""
        return dataclasses.replace(
            self, seeds=dict(self.seeds), run_until=dict(self.run_until), stopped=set(self.stopped)
        )

    def restore(self, earlier: "AdaptiveState") -> None:
        """Go back to an earlier copy. This changes the object itself, which the rules share."""
        vars(self).update(vars(earlier.copy()))

    def last_time(self, value: float) -> float:
        """Return the time to which a value is run if it never settles."""
        is_in_sweep = value in self.sweep_axes.controls
        return max(self.end_time, self.sweep_axes.times[-1] if is_in_sweep else 0)

    def time_at_or_after(self, time: float) -> float:
        """Return the first of the times that is not before `time`, or else the last."""
        index = int(np.searchsorted(self.times, time * TIME_TOLERANCE))
        return float(self.times[min(index, len(self.times) - 1)])

    def times_so_far(self) -> Array:
        """Return the times up to the furthest that any value is run to."""
        return self.times[self.times <= max(self.run_until.values())]

    def points(self) -> tuple[TimesByRun, TimesByRun]:
        """Return the points to compute, and the points that stopped runs skip."""
        due: TimesByRun = {}
        skipped: TimesByRun = {}
        for value, until in self.run_until.items():
            due_times, skipped_times = self.times[self.times <= until].tolist(), []
            if value in self.stopped:
                is_later = (self.times > until) & (self.times <= self.last_time(value))
                skipped_times = self.times[is_later].tolist()
            for seed in self.seeds[value]:
                due[value, seed] = set(due_times)
                skipped[value, seed] = set(skipped_times)
        return due, skipped

    def curve(self, variable: str) -> xr.DataArray:
        """Return a variable over control, time and seed, as the analysis would see it.

        A stopped run keeps its last value. Results beyond the present round are hidden, so that a
        driver that resumes makes the same choices as the first.
        """
        controls, times = self.controls, self.times_so_far()
        seeds = sorted(set().union(*self.seeds.values()))
        values = self.read(variable, Axes(tuple(controls), tuple(times.tolist()), tuple(seeds)))
        for row, value in zip(values, controls, strict=True):
            count = np.count_nonzero(times <= self.run_until.get(value, -1))
            row[count:] = row[count - 1] if value in self.stopped else np.nan
            row[:, ~np.isin(seeds, self.seeds[value])] = np.nan
        coordinates = {"control": controls, "time": times, "seed": seeds}
        return xr.DataArray(values, coordinates, name=variable).assign_coords(sites=self.sites())
