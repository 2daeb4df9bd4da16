"""Active Brownian particles (Fily and Marchetti, Phys. Rev. Lett. 108, 235702, 2012).

    dr/dt = v0 (cos θ, sin θ) + μ Σ F,    dθ/dt = η,    <η(t) η(t')> = 2 ν_r δ(t − t')

Overlapping disks repel with a force k (2 − r). The unit of length is the radius: the CID paper does
not say so, but its parameters separate into two phases only then. Random positions are first
relaxed by steepest descent, which gives the state at t = 0; then come Euler steps of `dt`.
"""

import math
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core.jit import Array, kernel
from cidflow.models.base import Snapshot, State, steps_due
from cidflow.models.cells import wrapped
from cidflow.models.disks import MAX_SIZE, DiskModel
from cidflow.models.elementary import LANES, direction, fill_normal
from cidflow.models.fields import Field
from cidflow.models.soft_disks import (
    DIAMETER,
    add_forces,
    energy_and_forces,
    list_pairs,
    sort_by_cell,
)
from cidflow.models.streams import raw_words, uniforms

# The stiffest mode of a close-packed crystal relaxes at 6 μk, so Euler steps diverge from 1/3.
_MAX_STIFF_STEP = 0.25
_MAX_FREE_STEP = 0.25  # in radii, so that no collision is stepped over

_QUENCH_STEP = 0.15
_QUENCH_ROUND = 100  # steps between tests of convergence
_QUENCH_ROUNDS = 200
_QUENCH_FORCE = 1e-6
_QUENCH_SKIN = 0.4


class Abp(DiskModel):
    """Self-propelled soft disks in a square of size² disk areas, measured on bins² bins."""

    kind: ClassVar[str] = "abp"
    observables: ClassVar[dict[str, str]] = {
        "energy": "energy per particle",
        "speed": "mean velocity along the heading",
    }
    _diameter: ClassVar[float] = DIAMETER
    time_unit: ClassVar[str] = "model units"

    size: int = pydantic.Field(default=128, ge=6, le=MAX_SIZE)  # 6 makes three cells a side.
    v0: float = pydantic.Field(default=0.1, ge=0)
    mu: float = pydantic.Field(default=1.0, gt=0)
    k: float = pydantic.Field(default=1.0, gt=0)
    nu_r: float = pydantic.Field(default=5e-4, ge=0)
    dt: float = pydantic.Field(default=0.01, ge=1e-9)

    @pydantic.model_validator(mode="after")
    def _check_stability(self) -> Self:
        limit = _MAX_STIFF_STEP / (self.mu * self.k)
        limit = min(limit, _MAX_FREE_STEP / self.v0 if self.v0 else math.inf)
        if self.dt > limit:
            raise ValueError(
                f"dt = {self.dt:g} is too large to be stable with these v0, mu and k; "
                f"use at most {limit:.3g}"
            )
        return self

    def snapshot_fields(self) -> dict[str, Field]:
        return {**super().snapshot_fields(), "headings": Field.per_particle("heading")}

    def initial_state(self, value: float, stream: Array) -> State:
        positions = self._ideal_gas(value, stream)
        arrays = {
            "positions": positions,
            "headings": uniforms(len(positions), stream),  # in turns
            "ids": np.arange(len(positions), dtype=np.uint32),
            "anchors": np.empty_like(positions),  # the positions when the pairs were last listed
            "lanes": raw_words(4 * LANES, stream),
            "quench": np.array([_QUENCH_ROUNDS]),  # the rounds left
            "steps": np.array([0]),
        }
        self._anchor(arrays, _QUENCH_SKIN)
        return State(arrays, stream, absorbed=not len(positions))

    def advance(self, state: State, until: float, budget: int) -> bool:
        arrays = state.arrays
        if arrays["quench"][0]:
            self._quench(state)
            return False
        due = steps_due(until, self.dt) - int(arrays["steps"][0])
        steps = min(due, max(1, budget // len(arrays["ids"])))
        if steps > 0:
            turn = math.sqrt(2 * self.nu_r * self.dt) / math.tau
            rates = self.v0 * self.dt, self.mu * self.k * self.dt, turn
            self._step(state, steps, *rates, self._skin)
            arrays["steps"] += steps
            state.clock = int(arrays["steps"][0]) * self.dt
        return steps == due

    @property
    def _skin(self) -> float:
        """Balances the cost of listing pairs, ∝ 1 / skin, against that of the extra pairs."""
        return min(max(7 * math.sqrt(self.v0 * self.dt), 0.1), 1.0)

    def _quench(self, state: State) -> None:
        """A round of steepest descent: the same steps, with no propulsion and no noise."""
        arrays = state.arrays
        self._step(state, _QUENCH_ROUND, 0.0, _QUENCH_STEP, 0.0, _QUENCH_SKIN)
        forces = energy_and_forces(self._inside(arrays["positions"]), self._side)[1]
        arrays["quench"][0] -= 1
        if abs(forces).max() < _QUENCH_FORCE or not arrays["quench"][0]:
            arrays["quench"][0] = 0
            self._anchor(arrays, self._skin)

    def _anchor(self, arrays: dict[str, Array], skin: float) -> None:
        _sort(*_disks(arrays), self._side, DIAMETER + skin)

    def _step(self, state: State, steps: int, *settings: float) -> None:
        drive, mobility, turn, skin = settings
        disks, lanes = _disks(state.arrays), state.arrays["lanes"]
        if not _integrate(*disks, lanes, self._side, steps, drive, mobility, turn, skin):
            raise FloatingPointError(
                f"the run blew up after t = {state.clock:g}: a disk moved by more than its "
                f"diameter in one step; use a smaller dt than {self.dt:g}"
            )
        state.moves += steps

    def _inside(self, positions: Array) -> Array:
        return positions % self._side % self._side  # The first can round up to the side itself.

    def snapshot(self, state: State) -> Snapshot:
        order = np.argsort(state.arrays["ids"])
        positions = self._inside(state.arrays["positions"][order])
        energy, forces = energy_and_forces(positions, self._side)
        turns = state.arrays["headings"][order]
        thrust, count = _along_headings(forces, turns), len(order)
        observables = {
            "energy": self.k * energy / max(count, 1),
            "speed": self.v0 + self.mu * self.k * thrust / max(count, 1),
        }
        return self._shown(positions, observables, headings=turns % 1 * math.tau)


def _disks(arrays: dict[str, Array]) -> tuple[Array, Array, Array, Array]:
    return arrays["positions"], arrays["headings"], arrays["ids"], arrays["anchors"]


@kernel
def _integrate(
    positions: Array,
    headings: Array,
    ids: Array,
    anchors: Array,
    lanes: Array,
    side: float,
    steps: int,
    drive: float,
    mobility: float,
    turn: float,
    skin: float,
) -> bool:
    """Make Euler steps in place. Returns False if the run blows up.

    The pairs follow from the anchors, which are part of the state. So a restart finds the same
    list, adds the forces in the same order, and lists again at the same step.
    """
    reach = DIAMETER + skin
    pairs = list_pairs(anchors, sort_by_cell(anchors, side, reach)[1], side, reach)
    forces = np.zeros_like(positions)
    noise = np.zeros(-(-len(ids) // (2 * LANES)) * 2 * LANES, np.float32)
    for _ in range(steps):
        add_forces(positions, pairs, side, forces)
        if turn:
            fill_normal(lanes, noise)
        if _move(positions, headings, anchors, forces, noise, drive, mobility, turn, skin):
            if not (np.abs(positions - anchors) < DIAMETER + skin).all():  # NaN fails this too.
                return False
            starts = _sort(positions, headings, ids, anchors, side, reach)
            pairs = list_pairs(anchors, starts, side, reach)
    return True


@kernel
def _move(
    positions: Array,
    headings: Array,
    anchors: Array,
    forces: Array,
    noise: Array,
    drive: float,
    mobility: float,
    turn: float,
    skin: float,
) -> bool:
    """One step, which uses up the forces. Says whether a disk has left half the skin behind."""
    xy, start, push = positions.ravel(), anchors.ravel(), forces.ravel()
    strayed = False
    for i in range(len(headings)):
        cos, sin = direction(headings[i])
        headings[i] += turn * noise[i]
        x = xy[2 * i] + drive * cos + mobility * push[2 * i]
        y = xy[2 * i + 1] + drive * sin + mobility * push[2 * i + 1]
        xy[2 * i], xy[2 * i + 1] = x, y
        push[2 * i] = push[2 * i + 1] = 0.0
        x, y = x - start[2 * i], y - start[2 * i + 1]
        strayed |= not x * x + y * y < skin * skin / 4
    return strayed


@kernel
def _sort(
    positions: Array, headings: Array, ids: Array, anchors: Array, side: float, reach: float
) -> Array:
    """Wrap the disks into the box, sort them by cell and anchor them; return the cells' starts."""
    for i in range(len(ids)):
        for axis in range(2):
            anchors[i, axis] = wrapped(positions[i, axis], side)
    order, starts = sort_by_cell(anchors, side, reach)
    old_headings, old_ids = headings.copy(), ids.copy()
    for i, old in enumerate(order):
        positions[i, 0], positions[i, 1] = anchors[old, 0], anchors[old, 1]
        headings[i], ids[i] = old_headings[old], old_ids[old]
    for i in range(len(ids)):
        anchors[i, 0], anchors[i, 1] = positions[i, 0], positions[i, 1]
    return starts


@kernel
def _along_headings(forces: Array, headings: Array) -> float:
    total = 0.0
    for i in range(len(headings)):
        cos, sin = direction(headings[i])
        total += cos * forces[i, 0] + sin * forces[i, 1]
    return total
