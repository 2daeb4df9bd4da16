"""Hard disks in equilibrium, by event-chain Monte Carlo (Bernard, Krauth and Wilson, 2009).

A disk slides along +x or +y until it touches another, which then slides on in its place, until the
chain has covered a length that was drawn beforehand. A cycle is about one collision a disk. The
disks start on a triangular lattice with vacancies, and t = 0 comes after a warm-up.
"""

import math
from typing import Any, ClassVar

import numpy as np
import pydantic

from cidflow.core.errors import InputError
from cidflow.core.jit import Array, i64, inline, kernel, u64
from cidflow.models.base import Snapshot, State, check_range, steps_due
from cidflow.models.cells import (
    Cells,
    around,
    build_cells,
    column_of,
    first_in,
    link,
    unlink,
    wrapped,
)
from cidflow.models.disks import MAX_SIZE, DiskModel
from cidflow.models.streams import below, choose, draw, load, save, uniform

_WARM_UP_CYCLES = 500
_LONGEST_FREE_PATH = 3.0
_WORK_PER_COLLISION = 10


class HardDisks(DiskModel):
    """Hard disks of diameter 1 in a square of size² disk areas, measured on bins² bins."""

    kind: ClassVar[str] = "hard-disks"
    observables: ClassVar[dict[str, str]] = {"pressure": "pressure over that of an ideal gas"}

    size: int = pydantic.Field(default=163, ge=4, le=MAX_SIZE)  # 4 makes three cells a side.

    def check(self, value: float) -> None:
        check_range("density", value, 0, 0.8)
        self._lattice(round(value * self.size**2))

    def _lattice(self, count: int) -> tuple[int, int]:
        """The rows and columns of the roomiest staggered lattice that has `count` sites."""

        def spacing(shape: tuple[int, int]) -> float:
            dy, dx = self._side / shape[0], self._side / shape[1]
            return min(dx, 2 * dy, math.hypot(dx / 2, dy))

        row_counts = range(2, 2 * self.size + 1, 2)
        best = max(((rows, max(1, -(-count // rows))) for rows in row_counts), key=spacing)
        if spacing(best) <= 1:
            raise InputError(f"{count} hard disks cannot be packed at size {self.size}; raise size")
        return best

    def initial_state(self, value: float, stream: Array) -> State:
        count = round(value * self.size**2)
        rows, columns = self._lattice(count)
        row, column = np.divmod(np.flatnonzero(choose(rows * columns, count, stream)), columns)
        positions = self._side * np.column_stack([(column + row % 2 / 2) / columns, row / rows])
        arrays = {"positions": positions, "pressure": np.ones(1)}
        return State(arrays, stream, absorbed=not count)

    def advance(self, state: State, until: float, budget: int) -> bool:
        positions = state.arrays["positions"]
        due = _WARM_UP_CYCLES + steps_due(until, 1) - state.moves
        cycles = min(due, max(1, budget // (_WORK_PER_COLLISION * len(positions))))
        if cycles > 0:
            fraction, chains = len(positions) / self.size**2, math.isqrt(len(positions))
            # The free path from Henderson's equation of state. It only sets the length of a cycle.
            # The C library's pow computes this square. At a few densities a product would round
            # differently, and so change the trajectories of existing stores.
            contact = (1 - 7 * fraction / 16) / (1 - fraction) ** 2
            free_path = min(math.pi / (8 * fraction * contact), _LONGEST_FREE_PATH)
            length = free_path * len(positions) / chains
            state.arrays["pressure"][0] = _run_chains(
                positions, self._side, state.stream, cycles, chains, length
            )
            state.moves += cycles
            state.clock = float(max(state.moves - _WARM_UP_CYCLES, 0))
        return cycles == due

    def snapshot(self, state: State) -> Snapshot:
        pressure = float(state.arrays["pressure"][0])
        return self._shown(state.arrays["positions"], {"pressure": pressure})


@kernel
def _run_chains(
    positions: Array, side: float, stream: Array, cycles: int, chains: int, length: float
) -> float:
    """Returns βP/ρ over the last cycle: how much further the chains got than their disks slid."""
    cells, words = build_cells(positions, side), load(stream)
    slid = jumped = 0.0
    for _ in range(cycles):
        slid = jumped = 0.0
        for _ in range(chains):
            bits, words = draw(words)
            disk, axis = below(bits, len(positions)), i64(bits & u64(1))
            bits, words = draw(words)
            left = length * (0.5 + uniform(bits))
            slid += left
            while left > 0:
                distance, struck, gap = _next_contact(positions, side, cells, disk, axis, left)
                unlink(cells, disk)
                positions[disk, axis] = wrapped(positions[disk, axis] + distance, side)
                link(cells, positions, disk)
                left, jumped, disk = left - distance, jumped + gap, struck
    save(stream, words)
    return 1 + jumped / slid


@inline
def _next_contact(
    positions: Array, side: float, cells: Cells, disk: Any, axis: int, limit: float
) -> tuple[float, Any, float]:
    """How far `disk` can slide, up to 1; whom it then touches, or itself; and how far ahead."""
    distance, struck, gap = min(limit, 1.0), disk, 0.0
    along, across = positions[disk, axis], positions[disk, 1 - axis]
    ahead = column_of(cells, along)
    for _ in range(3):
        for lane in around(cells, across):
            row, column = (ahead, lane) if axis else (lane, ahead)
            other = first_in(cells, len(positions), row, column)
            while other < u64(len(positions)):
                offset = abs(positions[other, 1 - axis] - across)
                offset = min(offset, side - offset)
                lead = wrapped(positions[other, axis] - along, side)
                # Two disks that touch exactly side by side would strike each other for ever.
                if offset < 1 and lead > 0:
                    touching = np.sqrt(1 - offset * offset)
                    free = max(lead - touching, 0.0)
                    if free < distance or (free == distance and other < struck):
                        distance, struck, gap = free, other, touching
                other = u64(cells[0][other])
        ahead = ahead + 1 if ahead + 1 < cells[2] else 0
    return distance, struck, gap
