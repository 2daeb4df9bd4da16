"""Hard disks in equilibrium, sampled by event-chain Monte Carlo.

A disk slides along +x or +y until it touches another, which then slides on in its place. The chain
ends when the disks have together covered a length that was drawn beforehand.
"""

import math
from typing import ClassVar

import numpy as np
import pydantic

from cidflow.core.errors import InputError
from cidflow.core.jit import i64, inline, kernel, u64
from cidflow.core.typing import Array
from cidflow.models.base import Snapshot, State, check_range, steps_due
from cidflow.models.cells import (
    CellList,
    build_cells,
    cell_index,
    first_node,
    link,
    nearby_indices,
    unlink,
    wrapped,
)
from cidflow.models.disks import MAX_SIZE, DiskModel
from cidflow.models.streams import below, draw, load, random_mask, save, uniform

# The cycles before time 0, in which the initial lattice melts unless it is very dense.
_WARM_UP_CYCLES = 500

# In diameters. It limits the length, and so the cost, of a cycle in a dilute gas.
_MAX_FREE_PATH = 3.0

# The approximate cost of one collision, in the units of the budget of `Model.advance`.
_WORK_PER_COLLISION = 10


class HardDisks(DiskModel):
    """Hard disks of diameter 1 in equilibrium, sampled by event-chain Monte Carlo.

    In a chain, a random disk slides along +x or +y until it touches another, which then slides on
    in its place. The chain ends when the disks have together covered a length that was drawn
    beforehand. The box is a periodic square.

    The disks start on a triangular lattice with vacancies, and time 0 follows a warm-up of 500
    cycles. The lattice melts slowly above an area fraction of about 0.65, and not at all above
    0.72. There, take several times and check that the values have settled.

    Parameters
    ----------
    size : int, default 163
        The box has the area of ``size**2`` disks, so its side is ``size * sqrt(pi) / 2`` diameters.
        From 4 to 4096.
    bins : int, optional
        The number of bins along a side of the grid, up to 16384. By default it is the smallest
        power of two at which two disks cannot share a bin: 256 at the default size. It does not
        affect the trajectory.

    Notes
    -----
    - Kind: ``"hard-disks"``.
    - Control: ``density``, the area fraction φ, from 0 to 0.8. There are ``round(φ * size**2)``
      disks.
    - Unit of time: the cycle, which is about one collision per disk.
    - Observable: ``pressure``, the pressure divided by that of an ideal gas (βP/ρ), averaged over
      the last cycle.
    - Snapshot: ``grid``, the number of centres in each bin, and ``positions``, in diameters.

    References
    ----------
    E. P. Bernard, W. Krauth and D. B. Wilson, Phys. Rev. E 80, 056704 (2009).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.HardDisks(size=40)
    >>> model.shape
    (64, 64)
    >>> sweep = cidflow.Sweep(model, density=[0.2, 0.4, 0.6], time=[0, 100])
    >>> results = cidflow.run(sweep, "hard-disks.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "hard-disks"
    observables: ClassVar[dict[str, str]] = {"pressure": "pressure over that of an ideal gas"}

    # The smallest size gives the three cells a side that the neighbour search needs.
    size: int = pydantic.Field(default=163, ge=4, le=MAX_SIZE)

    def check(self, value: float) -> None:
        check_range("density", value, 0, 0.8)
        self._lattice_shape(round(value * self.size**2))  # Raises if the disks do not fit.

    def initial_state(self, value: float, stream: Array) -> State:
        n_disks = round(value * self.size**2)
        rows, columns = self._lattice_shape(n_disks)
        occupied_sites = np.flatnonzero(random_mask(rows * columns, n_disks, stream))
        row, column = np.divmod(occupied_sites, columns)
        # Odd rows are shifted by half a column.
        positions = self._side * np.column_stack([(column + row % 2 / 2) / columns, row / rows])
        arrays = {"positions": positions, "pressure": np.ones(1)}
        return State(arrays, stream, absorbed=n_disks == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        positions = state.arrays["positions"]
        n_disks = len(positions)
        cycles_due = _WARM_UP_CYCLES + steps_due(until, 1) - state.moves
        cycles = min(cycles_due, max(1, budget // (_WORK_PER_COLLISION * n_disks)))
        if cycles > 0:
            chains_per_cycle = math.isqrt(n_disks)
            free_path = _mean_free_path(n_disks / self.size**2)
            state.arrays["pressure"][0] = _run_chains(
                positions=positions,
                side=self._side,
                stream=state.stream,
                cycles=cycles,
                chains_per_cycle=chains_per_cycle,
                mean_length=free_path * n_disks / chains_per_cycle,
            )
            state.moves += cycles
            state.clock = float(max(state.moves - _WARM_UP_CYCLES, 0))
        return cycles == cycles_due

    def snapshot(self, state: State) -> Snapshot:
        pressure = float(state.arrays["pressure"][0])
        return self._make_snapshot(state.arrays["positions"], {"pressure": pressure})

    def _lattice_shape(self, n_disks: int) -> tuple[int, int]:
        """Return the rows and columns of the most widely spaced lattice that holds the disks.

        The lattice has staggered rows, so their number must be even to fit the periodic box.
        Raises an InputError if the disks would touch or overlap on every such lattice.
        """

        def nearest_distance(shape: tuple[int, int]) -> float:
            rows, columns = shape
            dy, dx = self._side / rows, self._side / columns
            return min(dx, 2 * dy, math.hypot(dx / 2, dy))

        shapes = [
            (rows, max(1, math.ceil(n_disks / rows))) for rows in range(2, 2 * self.size + 1, 2)
        ]
        best = max(shapes, key=nearest_distance)
        if nearest_distance(best) <= 1:
            raise InputError(
                f"{n_disks} hard disks cannot be packed at size {self.size}; raise size"
            )
        return best


def _mean_free_path(area_fraction: float) -> float:
    """Estimate the distance between collisions, in diameters, from Henderson's equation of state.

    The estimate only sets the length of a cycle, and is limited to `_MAX_FREE_PATH`.
    """
    # The C library's pow computes this square. At a few densities a product would round
    # differently, and so change the trajectories of existing stores.
    contact_correlation = (1 - 7 * area_fraction / 16) / (1 - area_fraction) ** 2
    return min(math.pi / (8 * area_fraction * contact_correlation), _MAX_FREE_PATH)


@kernel
def _run_chains(
    positions: Array,
    side: float,
    stream: Array,
    cycles: int,
    chains_per_cycle: int,
    mean_length: float,
) -> float:
    """Run cycles of event chains in place, and return the pressure βP/ρ over the last cycle.

    A chain's length is uniform between 0.5 and 1.5 times `mean_length`. At each collision, the
    chain also jumps ahead from one centre to the next. The pressure is the total distance that the
    chains advance, including the jumps, divided by the distance that their disks slide.
    """
    cells = build_cells(positions, side)
    words = load(stream)
    total_slide = total_jump = 0.0
    for _ in range(cycles):
        total_slide = total_jump = 0.0
        for _ in range(chains_per_cycle):
            bits, words = draw(words)
            disk = below(bits, len(positions))
            axis = i64(bits & u64(1))
            bits, words = draw(words)
            remaining = mean_length * (0.5 + uniform(bits))
            total_slide += remaining
            while remaining > 0:
                slide, next_disk, jump = _next_event(positions, side, cells, disk, axis, remaining)
                unlink(cells, disk)
                positions[disk, axis] = wrapped(positions[disk, axis] + slide, side)
                link(cells, positions, disk)
                remaining -= slide
                total_jump += jump
                disk = next_disk
    save(stream, words)
    return 1 + total_jump / total_slide


@inline
def _next_event(
    positions: Array, side: float, cells: CellList, disk: np.uint64, axis: int, max_slide: float
) -> tuple[float, np.uint64, float]:
    """Find how far a disk can slide along an axis, and what it hits.

    The slide is limited to `max_slide` and to one diameter, so that a search of 3 × 3 cells is
    enough. Returns ``(slide, next_disk, jump)``: the distance, the disk that is hit, and the
    distance along the axis between the two centres at contact. Without a collision, `next_disk` is
    `disk` itself and `jump` is 0.
    """
    slide, next_disk, jump = min(max_slide, 1.0), disk, 0.0
    along, across = positions[disk, axis], positions[disk, 1 - axis]
    cell_along = cell_index(cells, along)
    for _ in range(3):
        for cell_across in nearby_indices(cells, across):
            row, column = (cell_along, cell_across) if axis else (cell_across, cell_along)
            other = first_node(cells, len(positions), row, column)
            while other < u64(len(positions)):
                sideways = abs(positions[other, 1 - axis] - across)
                sideways = min(sideways, side - sideways)
                ahead = wrapped(positions[other, axis] - along, side)
                # Without the second test, two disks that touch exactly side by side would hit each
                # other for ever.
                if sideways < 1 and ahead > 0:
                    ahead_at_contact = np.sqrt(1 - sideways * sideways)
                    gap = max(ahead - ahead_at_contact, 0.0)
                    # A tie goes to the lower index, so the order within a cell does not matter.
                    if gap < slide or (gap == slide and other < next_disk):
                        slide, next_disk, jump = gap, other, ahead_at_contact
                other = u64(cells.successor[other])
        cell_along = cell_along + 1 if cell_along + 1 < cells.per_side else 0
    return slide, next_disk, jump
