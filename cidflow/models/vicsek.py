"""The Vicsek model (Vicsek, Czirók, Ben-Jacob, Cohen and Shochet, Phys. Rev. Lett. 75, 1226, 1995).

In a cycle, every point takes the mean direction of all the points within a distance of 1, itself
included, turns by noise × U(−π, π), and then moves on by `speed`. All do so at once. Below some
noise they flock.
"""

import math
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core import portable_math
from cidflow.core.jit import Array, i64, kernel, u64
from cidflow.measure.quantization import count_in_bins
from cidflow.models.base import Model, Snapshot, State
from cidflow.models.elementary import direction
from cidflow.models.fields import Field
from cidflow.models.streams import draw, load, save, uniform, uniforms

_WORK_PER_MOVE = 3
_UNIT = 2.0**40  # Directions are summed as whole numbers, in any order, so the sums vectorise.
_LANES = 4


class Vicsek(Model):
    """`density` × size² points in a periodic square, counted in bins of side 1."""

    kind: ClassVar[str] = "vicsek"
    control: ClassVar[str] = "noise"
    control_description: ClassVar[str] = "noise η"
    observables: ClassVar[dict[str, str]] = {"polarization": "polarization"}

    size: int = pydantic.Field(default=32, ge=3, le=4096)
    density: float = pydantic.Field(default=2.0, gt=0, le=100)
    speed: float = pydantic.Field(default=0.5, ge=0, le=3)

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.size, self.size)

    @property
    def particles(self) -> int:
        return max(1, round(self.density * self.size**2))

    def check(self, value: float) -> None:
        if not 0 <= value <= 1:
            raise ValueError(f"noise {value:g} is impossible: it must be from 0 to 1")

    def snapshot_fields(self) -> dict[str, Field]:
        return {
            "grid": Field.grid(self.shape, "points in the bin", "int32"),
            "positions": Field.positions(self.size, most=self.particles),
            "headings": Field.per_particle("heading"),
        }

    def miniature(self) -> Self:
        return self.model_copy(update={"size": min(self.size, 32)})

    def initial_state(self, value: float, stream: Array) -> State:
        x, y, turns = uniforms(3 * self.particles, stream).reshape(3, -1)
        cos, sin = _directions(turns)
        points = np.array([x * self.size % self.size, y * self.size % self.size, cos, sin])
        return State({"points": points, "noise": np.array([value])}, stream)

    def advance(self, state: State, until: float, budget: int) -> bool:
        due = int(min(until, 2**62)) - state.moves
        cycles = min(due, max(1, budget // (_WORK_PER_MOVE * self.particles)))
        points, noise = state.arrays["points"], state.arrays["noise"][0]
        _flock(points, self.size, self.speed, noise, state.stream, cycles)
        state.moves += cycles
        state.clock = float(state.moves)
        return cycles == due

    def snapshot(self, state: State) -> Snapshot:
        x, y, cos, sin = state.arrays["points"]
        positions = np.column_stack([x, y])
        arrays = {
            "grid": count_in_bins(positions, self.size, self.size),
            "positions": positions,
            "headings": portable_math.arctan2(sin, cos) % math.tau,
        }
        return Snapshot(arrays, {"polarization": math.hypot(cos.mean(), sin.mean())})


@kernel
def _directions(turns: Array) -> tuple[Array, Array]:
    cos, sin = np.empty_like(turns), np.empty_like(turns)
    for i in range(len(turns)):
        cos[i], sin[i] = direction(turns[i])
    return cos, sin


@kernel
def _flock(
    points: Array, side: int, speed: float, noise: float, stream: Array, cycles: int
) -> None:
    """`points` has the rows x, y, cos and sin. Directions stay vectors, which spares all angles."""
    count, words = points.shape[1], load(stream)
    x, y, cos, sin = points[0], points[1], points[2], points[3]
    turns, sums = np.empty(count), np.empty((2, count))
    for _ in range(cycles):
        _sum_neighbours(points, side, sums)
        for i in range(count):
            bits, words = draw(words)
            turns[i] = noise * (uniform(bits) - 0.5)
        turn_cos, turn_sin = _directions(turns)
        for i in range(count):
            along, across = sums[0, i] + 1e-3, sums[1, i]  # never of length 0
            scale = 1 / math.sqrt(along * along + across * across)
            cos[i] = scale * (along * turn_cos[i] - across * turn_sin[i])
            sin[i] = scale * (along * turn_sin[i] + across * turn_cos[i])
        for place, step in ((x, cos), (y, sin)):
            for i in range(count):
                moved = place[i] + speed * step[i]
                moved += side if moved < 0 else 0
                place[i] = moved - side if moved >= side else moved
    save(stream, words)


@kernel
def _sum_neighbours(points: Array, side: int, sums: Array) -> None:
    """Each point is filed three times: in the strip of its own row of cells, and of those beside.

    A strip is in the order of its columns, with a copy of the last before the first and the
    reverse. So all the neighbours of a point lie in one short stretch of memory.
    """
    count, width = points.shape[1], side + 2
    ends, filed = np.zeros(side * width + 2, np.uint32), 0
    for i in range(count):
        row, column = i64(points[1, i]), i64(points[0, i])
        copy = side if column == 0 else -side if column == side - 1 else 0
        for strip in (row - 1 if row else side - 1, row, row + 1 if row + 1 < side else 0):
            ends[u64(strip * width + column + 3)] += 1
            if copy:
                ends[u64(strip * width + column + 3 + copy)] += 1
    for cell in range(len(ends)):
        filed += ends[cell]
        ends[cell] = filed
    xs, ys = np.zeros(filed + _LANES), np.zeros(filed + _LANES)
    alongs, acrosses = np.zeros(filed + _LANES, np.int64), np.zeros(filed + _LANES, np.int64)
    for i in range(count):
        x, y = points[0, i], points[1, i]
        row, column, along, across = (
            i64(y),
            i64(x),
            i64(points[2, i] * _UNIT),
            i64(points[3, i] * _UNIT),
        )
        copy = side if column == 0 else -side if column == side - 1 else 0
        for near in (row - 1, row, row + 1):
            wrap = side if near < 0 else -side if near == side else 0
            for shift in range(2 if copy else 1):
                cell = u64((near + wrap) * width + column + 2 + shift * copy)
                slot = ends[cell]
                ends[cell] += 1
                xs[slot], ys[slot] = x + shift * copy, y + wrap
                alongs[slot], acrosses[slot] = along, across
    for i in range(count):
        x, y, along, across = points[0, i], points[1, i], 0, 0
        cell = u64(i64(y) * width + i64(x))
        for slot in range(u64(ends[cell]), u64(ends[cell + u64(3)])):
            within = -i64((xs[slot] - x) ** 2 + (ys[slot] - y) ** 2 < 1)
            along += alongs[slot] & within
            across += acrosses[slot] & within
        sums[0, i], sums[1, i] = along, across
