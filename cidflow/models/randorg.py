"""Random organization (Corté, Chaikin, Gollub and Pine, Nature Physics 4, 420, 2008).

Disks of diameter 1 start as an ideal gas. A disk that overlaps another is active, and is displaced
by exactly `step` in a random direction. With parallel updates, all active disks move at once, once
a cycle, and activity dies out below an area fraction of about 0.364, as in the CID paper. With
sequential updates, each moves on its own at rate 1, and the transition is near 0.407.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import numpy as np
import pydantic

from cidflow.core.jit import Array, i64, inline, kernel, u64
from cidflow.models.base import Snapshot, State, steps_due
from cidflow.models.cells import (
    Cells,
    around,
    build_cells,
    first_in,
    link,
    overlap,
    unlink,
    wrapped,
)
from cidflow.models.disks import MAX_SIZE, DiskModel
from cidflow.models.elementary import direction
from cidflow.models.streams import below, draw, keyed, load, save, uniform

_BLOCK = 64
_WORK_PER_MOVE = 4


class RandOrg(DiskModel):
    """Random organization in a square of size² disk areas, measured on bins² bins."""

    kind: ClassVar[str] = "randorg"
    observables: ClassVar[dict[str, str]] = {"activity": "active fraction"}

    size: int = pydantic.Field(default=163, ge=4, le=MAX_SIZE)  # 4 makes three cells a side.
    step: float = pydantic.Field(default=1 / 3, gt=0, le=3)
    update: Literal["parallel", "sequential"] = "parallel"

    def mark_active(self, arrays: Mapping[str, Array]) -> Array:
        positions = np.array(arrays["positions"], order="C")
        return np.isin(np.arange(len(positions)), overlapping(positions, self._side))

    def initial_state(self, value: float, stream: Array) -> State:
        positions = self._ideal_gas(value, stream)
        active = overlapping(positions, self._side)
        return State({"positions": positions, "active": active}, stream, absorbed=not len(active))

    def advance(self, state: State, until: float, budget: int) -> bool:
        positions, count = state.arrays["positions"], len(state.arrays["active"])
        active = np.zeros(len(positions) + 1, np.uint32)
        active[:count] = state.arrays["active"]
        parallel, budget = self.update == "parallel", max(1, budget // _WORK_PER_MOVE)
        count, state.clock, moves = (_move_together if parallel else _move_in_turn)(
            positions,
            self._side,
            self.step,
            active,
            count,
            state.stream,
            state.clock,
            float(steps_due(until, 1) if parallel else until),
            budget,
        )
        state.arrays["active"] = np.sort(active[:count]) if parallel else active[:count]
        state.moves += moves
        state.absorbed = count == 0
        return moves < budget

    def snapshot(self, state: State) -> Snapshot:
        positions = state.arrays["positions"]
        activity = len(state.arrays["active"]) / max(1, len(positions))
        return self._shown(positions, {"activity": activity})


def overlapping(positions: Array, side: float) -> Array:
    """The indices, rising, of the disks of diameter 1 that overlap another."""
    disks = len(positions)
    found, everyone = np.zeros(disks + 1, np.uint32), np.arange(disks, dtype=np.uint32)
    cells, seen = build_cells(positions, side), np.zeros(disks, np.uint8)
    return np.sort(found[: _find_overlaps(positions, side, cells, everyone, seen, found)])


@kernel
def _move_together(
    positions: Array,
    side: float,
    step: float,
    active: Array,
    count: int,
    stream: Array,
    clock: float,
    until: float,
    budget: int,
) -> tuple[int, float, int]:
    cells, words, moves = build_cells(positions, side), load(stream), 0
    seen = np.zeros(len(positions), np.uint8)
    while count and clock < until and moves < budget:
        key, words = draw(words)
        moved = active[:count].copy()
        dx, dy = np.empty(count), np.empty(count)
        for i in range(count):
            dx[i] = uniform(keyed(key, moved[i]))
        for i in range(count):  # on its own, so that it vectorises
            dx[i], dy[i] = direction(dx[i])
        for i in range(count):
            _displace(positions, side, cells, u64(moved[i]), step * dx[i], step * dy[i])
        # Two disks that both stayed put did not overlap, and still do not.
        count = _find_overlaps(positions, side, cells, moved, seen, active)
        clock, moves = clock + 1, moves + len(moved)
    save(stream, words)
    return count, clock, moves


@kernel
def _find_overlaps(
    positions: Array, side: float, cells: Cells, moved: Array, seen: Array, found: Array
) -> int:
    """List in `found` both disks of every overlap that involves one of `moved`; return how many.

    Cells hold a disk or none at random, so a loop over one would mostly be mispredicted. Instead
    the pairs to test are queued for a block of disks, and each pass tests them all and queues
    their successors, by arithmetic alone.
    """
    disks, following, count = u64(len(positions)), cells[0], u64(0)
    ones, others = np.empty(9 * _BLOCK + 1, np.uint32), np.empty(9 * _BLOCK + 1, np.uint32)
    for first in range(0, len(moved), _BLOCK):
        queued = u64(0)
        for disk in moved[first : first + _BLOCK]:
            columns = around(cells, positions[disk, 0])
            below_row, row, above_row = around(cells, positions[disk, 1])
            queued = _queue_row(cells, disks, below_row, columns, disk, ones, others, queued)
            queued = _queue_row(cells, disks, row, columns, disk, ones, others, queued)
            queued = _queue_row(cells, disks, above_row, columns, disk, ones, others, queued)
        while queued:
            tests, queued = queued, u64(0)
            for test in range(tests):
                one, other = ones[test], others[test]
                hit = np.uint8(overlap(positions, one, other, side) & (one != other))
                count = _add_once(one, hit, seen, found, count)
                count = _add_once(other, hit, seen, found, count)
                ones[queued], others[queued] = one, following[other]
                queued += u64(following[other] < disks)
    for disk in found[:count]:
        seen[disk] = 0
    return i64(count)


@inline
def _queue_row(
    cells: Cells, disks: Any, row: int, columns: Any, disk: Any, ones: Array, others: Array, n: Any
) -> Any:
    for column in columns:
        other = first_in(cells, i64(disks), row, column)
        ones[n], others[n] = disk, other
        n += u64(other < disks)
    return n


@inline
def _add_once(disk: Any, hit: Any, seen: Array, found: Array, count: Any) -> Any:
    before = seen[disk]
    seen[disk], found[count] = before | hit, disk
    return count + u64(hit > before)


@inline
def _displace(positions: Array, side: float, cells: Cells, disk: Any, dx: float, dy: float) -> None:
    unlink(cells, disk)
    positions[disk, 0] = wrapped(positions[disk, 0] + dx, side)
    positions[disk, 1] = wrapped(positions[disk, 1] + dy, side)
    link(cells, positions, disk)


@kernel
def _move_in_turn(
    positions: Array,
    side: float,
    step: float,
    active: Array,
    count: int,
    stream: Array,
    clock: float,
    until: float,
    budget: int,
) -> tuple[int, float, int]:
    cells, words, moves = build_cells(positions, side), load(stream), 0
    touched = np.empty(2 * len(positions) + 1, np.uint32)
    overlaps, place = np.zeros(len(positions), np.int32), np.full(len(positions), -1, np.int32)
    for i in range(count):
        overlaps[active[i]] = _list_partners(positions, side, cells, u64(active[i]), touched, 0)
        place[active[i]] = i

    while count and clock + 1 / count <= until and moves < budget:
        clock, moves = clock + 1 / count, moves + 1
        pick, words = draw(words)
        angle, words = draw(words)
        disk = u64(active[below(pick, count)])
        cos, sin = direction(uniform(angle))
        left = _list_partners(positions, side, cells, disk, touched, 0)
        _displace(positions, side, cells, disk, step * cos, step * sin)
        total = _list_partners(positions, side, cells, disk, touched, left)
        for i in range(total):
            overlaps[touched[i]] += -1 if i < left else 1
        overlaps[disk], touched[total] = total - left, disk

        for i in range(total + 1):
            other = touched[i]
            if overlaps[other] and place[other] < 0:
                active[count], place[other] = other, count
                count += 1
            elif not overlaps[other] and place[other] >= 0:
                count -= 1
                active[place[other]], place[active[count]] = active[count], place[other]
                place[other] = -1
    save(stream, words)
    return count, clock, moves


@inline
def _list_partners(
    positions: Array, side: float, cells: Cells, disk: Any, out: Array, start: int
) -> int:
    """Write the disks that overlap `disk` to ``out[start:end]``, rising, and return the end."""
    end = start
    for row in around(cells, positions[disk, 1]):
        for column in around(cells, positions[disk, 0]):
            other = first_in(cells, len(positions), row, column)
            while other < u64(len(positions)):
                if other != disk and overlap(positions, disk, other, side):
                    slot, end = end, end + 1
                    while slot > start and out[slot - 1] > other:
                        out[slot] = out[slot - 1]
                        slot -= 1
                    out[slot] = other
                other = u64(cells[0][other])
    return end
