"""One model's runs as they are steered, and what they have shown so far."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from cidflow.core.axes import Axes, TimesByRun
from cidflow.core.jit import Array

Rounds = Iterator[str]
"""It yields, with a few words on why, whenever the study's runs are to be taken to their reach."""


@dataclass
class Study:
    """The seeds of one value of the control go on and stop together."""

    own: Axes
    """The sweep's points."""
    read: Callable[[str, Axes], Array]
    """A variable at some points, with NaN where there is no value."""
    variables: Sequence[str]
    sites: Callable[[], int]
    end: float
    """The time to which a run goes if it does not settle; those of the sweep go to its last."""
    times: Array = field(init=False)
    seeds: dict[float, tuple[int, ...]] = field(init=False)
    reach: dict[float, float] = field(default_factory=dict)
    """The time to which each value is run for now."""
    stopped: set[float] = field(default_factory=set)
    """The values that go no further, as things stand."""

    def __post_init__(self) -> None:
        self.times = np.array(self.own.times)
        self.seeds = dict.fromkeys(self.own.controls, self.own.seeds)

    @property
    def controls(self) -> list[float]:
        return sorted(self.seeds)

    def last_time(self, value: float) -> float:
        return max(self.end, self.own.times[-1] if value in self.own.controls else 0)

    def at_or_after(self, time: float) -> float:
        """The first of the times that is no earlier, or else the last."""
        return float(
            self.times[min(int(np.searchsorted(self.times, time * 0.999)), len(self.times) - 1)]
        )

    def points(self) -> tuple[TimesByRun, TimesByRun]:
        """Those to compute, and those that are skipped."""
        due: TimesByRun = {}
        skipped: TimesByRun = {}
        for value, reach in self.reach.items():
            later = (self.times > reach) & (self.times <= self.last_time(value))
            parts = self.times[self.times <= reach], self.times[later & (value in self.stopped)]
            for runs, times in zip((due, skipped), parts, strict=True):
                runs |= {(value, seed): set(times.tolist()) for seed in self.seeds[value]}
        return due, skipped

    def curve(self, variable: str) -> xr.DataArray:
        """As the analysis would see it, with each run keeping its last value."""
        controls, seeds = self.controls, sorted(set().union(*self.seeds.values()))
        times = self.times[self.times <= max(self.reach.values())]
        values = self.read(variable, Axes(tuple(controls), tuple(times.tolist()), tuple(seeds)))
        for row, value in zip(values, controls, strict=True):
            count = np.count_nonzero(times <= self.reach.get(value, -1))
            row[count:] = row[count - 1] if value in self.stopped else np.nan
            row[:, ~np.isin(seeds, self.seeds[value])] = np.nan
        coordinates = {"control": controls, "time": times, "seed": seeds}
        return xr.DataArray(values, coordinates, name=variable).assign_coords(sites=self.sites())
