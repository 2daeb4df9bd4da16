"""Models as users write them."""

import numpy as np

from cidflow.models import CustomModel


class Walkers(CustomModel):
    """Its odd number of 32-bit draws, its plain numbers and its views all test a checkpoint."""

    size: int = 8
    observables = {"spread": "mean square displacement"}

    @property
    def shape(self):
        return (self.size, self.size)

    def start(self, density, rng):
        sites = rng.integers(self.size, size=(round(density * self.size**2), 2))
        return {"sites": sites, "origins": sites[:], "cycles": 0}

    def cycle(self, state, rng):
        state["sites"] += rng.integers(-1, 2, state["sites"].shape, np.int32)
        state["cycles"] += rng.integers(2, dtype=np.int32)

    def observe(self, state):
        grid = np.zeros(self.shape, int)
        np.add.at(grid, tuple(state["sites"].T % self.size), 1)
        state["sites"] -= state["origins"]
        return {"grid": grid, "spread": (state["sites"] ** 2).sum() / max(1, grid.sum())}
