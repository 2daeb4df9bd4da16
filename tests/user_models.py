"""Models as users write them."""

import os
import signal
import time
from pathlib import Path

import numpy as np

import cidflow
from cidflow.models import CustomModel, Field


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


class Sleeper(Walkers):
    """Takes its time without using a core."""

    nap: float = 0.01

    def cycle(self, state, rng):
        time.sleep(self.nap)
        super().cycle(state, rng)


class Glutton(Walkers):
    """From its tenth cycle on, it holds a gigabyte."""

    def start(self, density, rng):
        return {**super().start(density, rng), "age": 0}

    def cycle(self, state, rng):
        state["age"] += 1
        if state["age"] >= 10:
            meal = np.ones(2**27)
            time.sleep(5 * meal[0])


class Fragile(Walkers):
    """At density 0.5 it fails in its fourth cycle, for as long as the file `trigger` exists."""

    trigger: str = ""
    fatal: bool = False

    def start(self, density, rng):
        return {**super().start(density, rng), "fuse": 4 if density == 0.5 else -1}

    def cycle(self, state, rng):
        state["fuse"] -= 1
        if state["fuse"] == 0 and Path(self.trigger).exists():
            with Path(self.trigger).open("a") as attempts:
                attempts.write("x")
            if self.fatal:
                os.kill(os.getpid(), signal.SIGKILL)
            raise ZeroDivisionError("<b>on purpose</b>")
        super().cycle(state, rng)


class Swarm(CustomModel):
    """Particles in a box that depends on the control, with every kind of field."""

    control = "stretch"
    control_description = "stretch <λ>"
    control_unit = "$m$"
    time_unit = "steps"
    density: float = 0.5
    observables = {"temperature": "mean square speed"}
    shape = (4, 6)

    def snapshot_fields(self):
        return {
            "positions": Field.positions(most=5),
            "velocities": Field.per_particle("velocity", vector=True),
            "charges": Field.per_particle("charge"),
            "phases": Field.grid((3, 3), "phase", float),
        }

    def start(self, stretch, rng):
        return {"box": np.array([6.0, 4.0]) + stretch, "points": rng.random((5, 5)) * 4}

    def cycle(self, state, rng):
        state["points"] = np.vstack([state["points"], rng.random(5) * 4])

    def observe(self, state):
        points, box = state["points"], state["box"]
        return {
            "grid": cidflow.quantize(points[:, :2], box, (6, 4)),
            "positions": points[:, :2],
            "box": box,
            "velocities": points[:, 2:4] - 2,
            "charges": points[:, 4],
            "phases": points[:3, :3],
            "temperature": np.mean((points[:, 2:4] - 2) ** 2),
        }

    def mark_active(self, arrays):
        return arrays["charges"] > 2


class Melt(CustomModel):
    """Coins whose bias follows a law of the control and of time. A cycle costs nothing.

    It is ordered above `critical`, but only from the time `delay` / (its distance from there).
    """

    control = "drive"
    size: int = 64
    critical: float = 0.437
    delay: float = 0.0
    step: float = 0.3

    @property
    def shape(self):
        return (self.size, self.size)

    def start(self, drive, rng):
        return {"drive": drive, "age": 0, "key": int(rng.integers(2**31))}

    def cycle(self, state, rng):
        state["age"] += 1

    def observe(self, state):
        ordered = (state["drive"] - self.critical) * (state["age"] + 1) > self.delay
        coins = np.random.default_rng([int(state["key"]), int(state["age"])]).random(self.shape)
        return {"grid": coins < 0.4 - 0.05 * state["drive"] - self.step * ordered}


class Clocks(CustomModel):
    """Each site steps round three states, forwards exp(drive) times as often as backwards."""

    control = "drive"
    size: int = 16
    nap: float = 0.0

    @property
    def shape(self):
        return (self.size, self.size)

    def start(self, drive, rng):
        return {"hands": rng.integers(3, size=self.shape), "on": 0.6 / (1 + np.exp(-drive))}

    def cycle(self, state, rng):
        time.sleep(self.nap)
        draws = rng.random(self.shape)
        state["hands"] += (draws < state["on"]) + 2 * (draws >= state["on"]) * (draws < 0.6)

    def observe(self, state):
        return {"grid": state["hands"] % 3}
