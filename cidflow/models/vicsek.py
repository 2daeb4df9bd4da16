"""The Vicsek model of flocking, in a periodic square.

In a cycle, every particle takes the mean direction of all the particles within a distance of 1,
turns by a random angle, and moves forward at a fixed speed.
"""

import math
from typing import ClassVar, Self

import numpy as np
import pydantic

from cidflow.core import portable_math
from cidflow.core.jit import i64, inline, kernel, u64
from cidflow.core.typing import Array
from cidflow.measure.quantization import count_in_bins
from cidflow.models.base import MAX_STEPS, Model, Snapshot, State
from cidflow.models.elementary import direction
from cidflow.models.fields import Field
from cidflow.models.streams import draw, load, save, uniform, uniforms

# The approximate cost of updating one particle, in the units of the budget of `Model.advance`.
_WORK_PER_MOVE = 3

# Directions are scaled by this factor and summed as integers. An integer sum does not depend on the
# order of its terms, so the compiler can vectorise it.
_FIXED_POINT_SCALE = 2.0**40

# Unused entries at the end of the arrays that the vectorised neighbour loop reads.
_PADDING = 4


class Vicsek(Model):
    """The Vicsek model: point particles that align with their neighbours, in a periodic square.

    In a cycle, every particle takes the mean direction of all the particles within a distance of 1,
    including itself. It then turns by an angle that is uniform in ``noise * (-π, π)``, and moves
    forward by `speed`. All particles are updated at the same time. They start with random
    positions and directions, and form a flock if the noise is low enough.

    The unit of length is the interaction radius.

    Parameters
    ----------
    size : int, default 32
        The side of the box, in interaction radii, from 3 to 4096.
    density : float, default 2.0
        The number of particles per unit area, above 0 and at most 100.
    speed : float, default 0.5
        The distance that a particle moves in a cycle, in interaction radii, from 0 to 3.

    Notes
    -----
    - Kind: ``"vicsek"``.
    - Control: ``noise``, the width η of the random turn as a fraction of a full circle, from 0
      to 1.
    - Unit of time: the cycle, which is one update of every particle.
    - Observable: ``polarization``, the length of the mean of the particles' unit directions, from
      0 to 1.
    - Snapshot: ``grid``, the number of particles in each bin of side 1; ``positions``; and
      ``headings``, in radians.

    References
    ----------
    T. Vicsek, A. Czirók, E. Ben-Jacob, I. Cohen and O. Shochet, Phys. Rev. Lett. 75, 1226 (1995).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.Vicsek(size=16, density=2)
    >>> model.particles
    512
    >>> sweep = cidflow.Sweep(model, noise=[0.1, 0.4, 0.8], time=[0, 500])
    >>> results = cidflow.run(sweep, "vicsek.zarr")  # doctest: +SKIP
    """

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
        """The number of particles: ``round(density * size**2)``, and at least 1."""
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
        cycles_due = int(min(until, MAX_STEPS)) - state.moves
        cycles = min(cycles_due, max(1, budget // (_WORK_PER_MOVE * self.particles)))
        _run_cycles(
            points=state.arrays["points"],
            side=self.size,
            speed=self.speed,
            noise=state.arrays["noise"][0],
            stream=state.stream,
            cycles=cycles,
        )
        state.moves += cycles
        state.clock = float(state.moves)
        return cycles == cycles_due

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
    """Return the cosines and sines of an array of angles in turns."""
    cos, sin = np.empty_like(turns), np.empty_like(turns)
    for i in range(len(turns)):
        cos[i], sin[i] = direction(turns[i])
    return cos, sin


@kernel
def _run_cycles(
    points: Array, side: int, speed: float, noise: float, stream: Array, cycles: int
) -> None:
    """Update all the particles `cycles` times, in place.

    `points` has a column per particle, and the rows x, y, cos θ and sin θ. Directions are kept as
    unit vectors, so that no heading ever has to be converted to an angle.
    """
    n_particles = points.shape[1]
    words = load(stream)
    x, y, cos, sin = points[0], points[1], points[2], points[3]
    turns = np.empty(n_particles)
    sums = np.empty((2, n_particles))
    for _ in range(cycles):
        _sum_neighbour_directions(points, side, sums)
        for i in range(n_particles):
            bits, words = draw(words)
            turns[i] = noise * (uniform(bits) - 0.5)
        turn_cos, turn_sin = _directions(turns)

        # Normalise each sum, and rotate it by the random turn. The sums are large integers, so
        # adding 1e-3 is negligible, but ensures that no vector has a length of 0.
        for i in range(n_particles):
            sum_cos, sum_sin = sums[0, i] + 1e-3, sums[1, i]
            scale = 1 / math.sqrt(sum_cos * sum_cos + sum_sin * sum_sin)
            cos[i] = scale * (sum_cos * turn_cos[i] - sum_sin * turn_sin[i])
            sin[i] = scale * (sum_cos * turn_sin[i] + sum_sin * turn_cos[i])

        for coordinates, components in ((x, cos), (y, sin)):
            for i in range(n_particles):
                moved = coordinates[i] + speed * components[i]
                moved += side if moved < 0 else 0
                coordinates[i] = moved - side if moved >= side else moved
    save(stream, words)


@kernel
def _sum_neighbour_directions(points: Array, side: int, sums: Array) -> None:
    """Write to ``sums[:, i]`` the fixed-point sum of the directions within 1 of particle i.

    The box is divided into unit cells. For each row of cells, a *strip* lists the particles in that
    row and in the two adjacent rows, so each particle appears in three strips. A strip is sorted by
    column, and has a ghost column at each end with periodic images of the opposite column. All the
    neighbours of a particle are then in one short, contiguous range of its row's strip.

    The strips are built by a counting sort, whose bucket ``row * width + column + 1`` holds one
    column of one strip.
    """
    n_particles = points.shape[1]
    width = side + 2

    # Count bucket b at b + 2. After the running sum, entry b + 1 is the start of bucket b.
    starts = np.zeros(side * width + 2, np.uint32)
    n_entries = 0
    for i in range(n_particles):
        row, column = i64(points[1, i]), i64(points[0, i])
        ghost_shift = _ghost_shift(column, side)
        for strip in (row - 1 if row else side - 1, row, row + 1 if row + 1 < side else 0):
            starts[u64(strip * width + column + 3)] += 1
            if ghost_shift:
                starts[u64(strip * width + column + 3 + ghost_shift)] += 1
    for bucket in range(len(starts)):
        n_entries += starts[bucket]
        starts[bucket] = n_entries

    # Fill the buckets. Entry b + 1 is the write cursor of bucket b, and so ends up at the start of
    # bucket b + 1.
    strip_x = np.zeros(n_entries + _PADDING)
    strip_y = np.zeros(n_entries + _PADDING)
    strip_cos = np.zeros(n_entries + _PADDING, np.int64)
    strip_sin = np.zeros(n_entries + _PADDING, np.int64)
    for i in range(n_particles):
        x, y = points[0, i], points[1, i]
        row, column = i64(y), i64(x)
        cos = i64(points[2, i] * _FIXED_POINT_SCALE)
        sin = i64(points[3, i] * _FIXED_POINT_SCALE)
        ghost_shift = _ghost_shift(column, side)
        for strip in (row - 1, row, row + 1):
            y_shift = _wrapping_shift(strip, side)
            for is_ghost in range(2 if ghost_shift else 1):
                x_shift = is_ghost * ghost_shift
                cursor = u64((strip + y_shift) * width + column + 2 + x_shift)
                entry = starts[cursor]
                starts[cursor] += 1
                strip_x[entry], strip_y[entry] = x + x_shift, y + y_shift
                strip_cos[entry], strip_sin[entry] = cos, sin

    # Sum over the three buckets around each particle.
    for i in range(n_particles):
        x, y = points[0, i], points[1, i]
        sum_cos = sum_sin = 0
        left_bucket = u64(i64(y) * width + i64(x))
        for entry in range(u64(starts[left_bucket]), u64(starts[left_bucket + u64(3)])):
            # The mask has all bits set for a neighbour, and is 0 for any other particle.
            mask = -i64((strip_x[entry] - x) ** 2 + (strip_y[entry] - y) ** 2 < 1)
            sum_cos += strip_cos[entry] & mask
            sum_sin += strip_sin[entry] & mask
        sums[0, i], sums[1, i] = sum_cos, sum_sin


@inline
def _ghost_shift(column: int, side: int) -> int:
    """Return the shift from the first or last column to its ghost column, and 0 for any other."""
    if column == 0:
        return side
    if column == side - 1:
        return -side
    return 0


@inline
def _wrapping_shift(row: int, side: int) -> int:
    """Return the shift that brings a row from −1 to `side` into the box."""
    if row < 0:
        return side
    if row == side:
        return -side
    return 0
