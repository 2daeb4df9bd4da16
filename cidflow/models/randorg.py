"""Random organization of disks in a periodic square.

A disk that overlaps another is active, and is displaced by a fixed distance in a random direction.
The active disks move either all at once (parallel updates) or one at a time (sequential updates).
"""

from collections.abc import Mapping
from typing import ClassVar, Literal

import numpy as np
import pydantic

from cidflow.core.jit import i64, inline, kernel, u64
from cidflow.core.typing import Array
from cidflow.models.base import Snapshot, State, steps_due
from cidflow.models.cells import (
    CellList,
    build_cells,
    first_node,
    link,
    nearby_indices,
    overlap,
    unlink,
    wrapped,
)
from cidflow.models.disks import MAX_SIZE, DiskModel
from cidflow.models.elementary import direction
from cidflow.models.streams import below, draw, load, save, splitmix64, uniform

# How many disks `_find_overlaps` tests at a time, in a queue that stays in the cache.
_DISKS_PER_BLOCK = 64

# The approximate cost of displacing one disk, in the units of the budget of `Model.advance`.
_WORK_PER_MOVE = 4


class RandOrg(DiskModel):
    """Random organization of disks of diameter 1 in a periodic square.

    At time 0 the disks are an ideal gas. A disk that overlaps another is *active*, and is displaced
    by exactly `step` in a random direction. Below a critical area fraction φc, the disks reach an
    absorbing state without overlaps. The CID has a kink on a rising curve there, not a minimum.

    Parameters
    ----------
    size : int, default 163
        The box has the area of ``size**2`` disks, so its side is ``size * sqrt(pi) / 2`` diameters.
        From 4 to 4096.
    bins : int, optional
        The number of bins along a side of the grid, up to 16384. By default it is the smallest
        power of two at which disks that do not overlap cannot share a bin: 256 at the default
        size. It does not affect the trajectory.
    step : float, default 1/3
        The length of a displacement, in diameters, above 0 and at most 3.
    update : {"parallel", "sequential"}, default "parallel"
        With parallel updates, all active disks move at the same time, once per cycle. At the
        default step, φc ≈ 0.364, which is the value in Martiniani et al. With sequential updates,
        which that paper's text describes, each active disk moves on its own at rate 1, and
        φc ≈ 0.407.

    Notes
    -----
    - Kind: ``"randorg"``.
    - Control: ``density``, the area fraction φ, from 0 to 1. There are ``round(φ * size**2)``
      disks.
    - Unit of time: the cycle, in which an active disk moves once (on average, if the updates are
      sequential).
    - Observable: ``activity``, the fraction of disks that are active.
    - Snapshot: ``grid``, the number of centres in each bin, and ``positions``, in diameters.

    References
    ----------
    L. Corté, P. M. Chaikin, J. P. Gollub and D. J. Pine, Nature Physics 4, 420 (2008).

    S. Martiniani, P. M. Chaikin and D. Levine, Phys. Rev. X 9, 011031 (2019).

    Examples
    --------
    >>> import cidflow
    >>> model = cidflow.models.RandOrg(size=40)
    >>> model.shape
    (64, 64)
    >>> sweep = cidflow.Sweep(model, density=[0.3, 0.36, 0.4], time=[0, 100, 3000])
    >>> results = cidflow.run(sweep, "randorg.zarr")  # doctest: +SKIP
    """

    kind: ClassVar[str] = "randorg"
    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}

    # The smallest size gives the three cells a side that the neighbour search needs.
    size: int = pydantic.Field(default=163, ge=4, le=MAX_SIZE)
    step: float = pydantic.Field(default=1 / 3, gt=0, le=3)
    update: Literal["parallel", "sequential"] = "parallel"

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        positions = np.array(arrays["positions"], order="C")
        return np.isin(np.arange(len(positions)), _overlapping_disks(positions, self._side))

    def initial_state(self, value: float, stream: Array) -> State:
        positions = self._ideal_gas(value, stream)
        active = _overlapping_disks(positions, self._side)
        return State({"positions": positions, "active": active}, stream, absorbed=len(active) == 0)

    def advance(self, state: State, until: float, budget: int) -> bool:
        positions = state.arrays["positions"]
        n_active = len(state.arrays["active"])
        active = np.zeros(len(positions) + 1, np.uint32)  # with room for one write past the end
        active[:n_active] = state.arrays["active"]
        max_moves = max(1, budget // _WORK_PER_MOVE)
        is_parallel = self.update == "parallel"
        if is_parallel:
            until = steps_due(until, 1)
        run_updates = _run_parallel if is_parallel else _run_sequential
        n_active, state.clock, moves = run_updates(
            positions=positions,
            side=self._side,
            step=self.step,
            active=active,
            n_active=n_active,
            stream=state.stream,
            clock=state.clock,
            until=float(until),
            max_moves=max_moves,
        )
        # The parallel kernel lists the disks in the order of the cell lists, which depends on
        # restarts. Sorting removes that dependence from the state.
        state.arrays["active"] = np.sort(active[:n_active]) if is_parallel else active[:n_active]
        state.moves += moves
        state.absorbed = n_active == 0
        return moves < max_moves

    def snapshot(self, state: State) -> Snapshot:
        positions = state.arrays["positions"]
        activity = len(state.arrays["active"]) / max(1, len(positions))
        return self._make_snapshot(positions, {"activity": activity})


def _overlapping_disks(positions: Array, side: float) -> Array:
    """Return the sorted indices of the disks that overlap another."""
    n_disks = len(positions)
    overlapping = np.zeros(n_disks + 1, np.uint32)
    count = _find_overlaps(
        positions=positions,
        side=side,
        cells=build_cells(positions, side),
        moved=np.arange(n_disks, dtype=np.uint32),
        is_listed=np.zeros(n_disks, np.uint8),
        out=overlapping,
    )
    return np.sort(overlapping[:count])


@kernel
def _run_parallel(
    positions: Array,
    side: float,
    step: float,
    active: Array,
    n_active: int,
    stream: Array,
    clock: float,
    until: float,
    max_moves: int,
) -> tuple[int, float, int]:
    """Run whole parallel cycles up to the time `until`, or until `max_moves` disks have moved.

    The first `n_active` entries of `active` list the overlapping disks. The arrays are updated in
    place. Returns the new `n_active`, the new clock and the number of displacements.
    """
    cells = build_cells(positions, side)
    words = load(stream)
    moves = 0
    is_listed = np.zeros(len(positions), np.uint8)
    while n_active and clock < until and moves < max_moves:
        # A disk's angle depends on its index and on one draw per cycle, not on the list's order.
        key, words = draw(words)
        moved = active[:n_active].copy()
        dx, dy = np.empty(n_active), np.empty(n_active)
        for i in range(n_active):  # `dx` briefly holds the angles, in turns.
            dx[i] = uniform(splitmix64(key, moved[i]))
        for i in range(n_active):  # This is a separate loop so that it can be vectorised.
            dx[i], dy[i] = direction(dx[i])
        for i in range(n_active):
            _displace(positions, side, cells, u64(moved[i]), step * dx[i], step * dy[i])
        # Two disks that both stayed in place did not overlap before, and still do not.
        n_active = _find_overlaps(positions, side, cells, moved, is_listed, active)
        clock += 1
        moves += len(moved)
    save(stream, words)
    return n_active, clock, moves


@kernel
def _find_overlaps(
    positions: Array, side: float, cells: CellList, moved: Array, is_listed: Array, out: Array
) -> int:
    """List in `out` both disks of every overlap that involves one of `moved`, and count them.

    `is_listed` is scratch space with one flag per disk. It is all zero before and after the call.

    Whether a cell holds a disk is random, so a loop over one cell would often be mispredicted.
    Instead, the pairs to test are queued for a whole block of disks. Each pass tests all the queued
    pairs without branching, and queues the next disk of each cell that has one.
    """
    n_disks = u64(len(positions))
    count = u64(0)
    # Queue entry i is the pair (firsts[i], seconds[i]). A disk has one for each of up to 9 cells.
    firsts = np.empty(9 * _DISKS_PER_BLOCK + 1, np.uint32)
    seconds = np.empty(9 * _DISKS_PER_BLOCK + 1, np.uint32)
    for start in range(0, len(moved), _DISKS_PER_BLOCK):
        queued = u64(0)
        for disk in moved[start : start + _DISKS_PER_BLOCK]:
            columns = nearby_indices(cells, positions[disk, 0])
            row_below, row, row_above = nearby_indices(cells, positions[disk, 1])
            queued = _queue_row(cells, n_disks, row_below, columns, disk, firsts, seconds, queued)
            queued = _queue_row(cells, n_disks, row, columns, disk, firsts, seconds, queued)
            queued = _queue_row(cells, n_disks, row_above, columns, disk, firsts, seconds, queued)
        while queued:
            n_tests = queued
            queued = u64(0)
            for i in range(n_tests):
                first, second = firsts[i], seconds[i]
                overlaps = np.uint8(overlap(positions, first, second, side) & (first != second))
                count = _append_once(first, overlaps, is_listed, out, count)
                count = _append_once(second, overlaps, is_listed, out, count)
                firsts[queued], seconds[queued] = first, cells.successor[second]
                queued += u64(cells.successor[second] < n_disks)
    for disk in out[:count]:
        is_listed[disk] = 0
    return i64(count)


@inline
def _queue_row(
    cells: CellList,
    n_disks: np.uint64,
    row: int,
    columns: tuple[int, int, int],
    disk: np.uint32,
    firsts: Array,
    seconds: Array,
    queued: np.uint64,
) -> np.uint64:
    """Pair `disk` with the first disk, if any, in each of three cells. Return the queue length."""
    for column in columns:
        other = first_node(cells, i64(n_disks), row, column)
        firsts[queued], seconds[queued] = disk, other
        queued += u64(other < n_disks)
    return queued


@inline
def _append_once(
    disk: np.uint32, overlaps: np.uint8, is_listed: Array, out: Array, count: np.uint64
) -> np.uint64:
    """Append a disk to `out` if `overlaps` is 1 and it is not yet listed. Return the new count."""
    was_listed = is_listed[disk]
    is_listed[disk] = was_listed | overlaps
    out[count] = disk
    return count + u64(overlaps > was_listed)


@inline
def _displace(
    positions: Array, side: float, cells: CellList, disk: np.uint64, dx: float, dy: float
) -> None:
    """Move a disk by (dx, dy), wrap it into the box, and update the cell lists."""
    unlink(cells, disk)
    positions[disk, 0] = wrapped(positions[disk, 0] + dx, side)
    positions[disk, 1] = wrapped(positions[disk, 1] + dy, side)
    link(cells, positions, disk)


@kernel
def _run_sequential(
    positions: Array,
    side: float,
    step: float,
    active: Array,
    n_active: int,
    stream: Array,
    clock: float,
    until: float,
    max_moves: int,
) -> tuple[int, float, int]:
    """Displace one random active disk at a time, up to the time `until` or for `max_moves` moves.

    The arguments and the result are those of `_run_parallel`.
    """
    cells = build_cells(positions, side)
    words = load(stream)
    moves = 0
    affected = np.empty(2 * len(positions) + 1, np.uint32)
    n_overlaps = np.zeros(len(positions), np.int32)
    slot = np.full(len(positions), -1, np.int32)  # each disk's index in `active`, or −1
    for i in range(n_active):
        n_overlaps[active[i]] = _list_partners(positions, side, cells, u64(active[i]), affected, 0)
        slot[active[i]] = i

    while n_active and clock + 1 / n_active <= until and moves < max_moves:
        clock += 1 / n_active
        moves += 1
        pick_bits, words = draw(words)
        angle_bits, words = draw(words)
        disk = u64(active[below(pick_bits, n_active)])
        cos, sin = direction(uniform(angle_bits))

        # `affected` receives the disk's old partners, then its new partners, then the disk itself.
        n_old = _list_partners(positions, side, cells, disk, affected, 0)
        _displace(positions, side, cells, disk, step * cos, step * sin)
        n_partners = _list_partners(positions, side, cells, disk, affected, n_old)
        for i in range(n_partners):
            n_overlaps[affected[i]] += -1 if i < n_old else 1
        n_overlaps[disk] = n_partners - n_old
        affected[n_partners] = disk

        for i in range(n_partners + 1):
            other = affected[i]
            if n_overlaps[other] and slot[other] < 0:  # It has become active.
                active[n_active], slot[other] = other, n_active
                n_active += 1
            elif not n_overlaps[other] and slot[other] >= 0:  # The last entry takes its slot.
                n_active -= 1
                active[slot[other]], slot[active[n_active]] = active[n_active], slot[other]
                slot[other] = -1
    save(stream, words)
    return n_active, clock, moves


@inline
def _list_partners(
    positions: Array, side: float, cells: CellList, disk: np.uint64, out: Array, start: int
) -> int:
    """Write the disks that overlap `disk` to ``out[start:end]``, and return `end`.

    They are sorted by insertion, so that the result does not depend on the order within the cells.
    """
    end = start
    for row in nearby_indices(cells, positions[disk, 1]):
        for column in nearby_indices(cells, positions[disk, 0]):
            other = first_node(cells, len(positions), row, column)
            while other < u64(len(positions)):
                if other != disk and overlap(positions, disk, other, side):
                    index = end
                    end += 1
                    while index > start and out[index - 1] > other:
                        out[index] = out[index - 1]
                        index -= 1
                    out[index] = other
                other = u64(cells.successor[other])
    return end
