"""The best plain loops that we can write. They draw from the same fast generator as cidflow."""

import math

import numba
import numpy as np

from cidflow.core.jit import i64, u64
from cidflow.core.typing import Array
from cidflow.models.cells import wrapped
from cidflow.models.elementary import direction
from cidflow.models.streams import below, draw, load, save, uniform

compiled = numba.njit(error_model="numpy")


@compiled
def manna(heights: Array, side: int, stream: Array, moves: int) -> float:
    """For heights of a byte, and a side that is a power of two."""
    active, count, clock, words = np.empty(len(heights) + 1, np.uint32), u64(0), 0.0, load(stream)
    for site in np.flatnonzero(heights > 1):
        active[count] = site
        count += u64(1)
    dx, dy = np.array([1, -1, 0, 0]).view(np.uint64), np.array([0, 0, side, -side]).view(np.uint64)
    columns, rows = u64(side - 1), u64(side * side - side)
    for _ in range(moves):
        clock += 1 / i64(count)
        bits, words = draw(words)
        pick = below(bits, count)
        here, count = u64(active[pick]), count - u64(1)
        active[pick] = active[count]
        particles, heights[here] = heights[here], 0
        for _ in range(particles):
            way, bits = bits & u64(3), bits >> u64(2)
            target = (here + dx[way]) & columns | (here + dy[way]) & rows
            heights[target] += 1
            active[count] = target
            count += u64(heights[target] == 2)
    save(stream, words)
    return clock


@compiled
def clg(ring: Array, stream: Array, moves: int) -> float:
    size, count, clock, words = len(ring), 0, 0.0, load(stream)
    active, place = np.empty(size, np.int32), np.full(size, -1, np.int32)
    first, last = 0, size  # the sites to look at again; negative indices wrap
    for _ in range(moves):
        for site in range(first, last):
            site = site + size if site < 0 else site - size if site >= size else site
            mobile = ring[site] == 1 and ring[site - 1] != ring[site + 1 - size]
            if mobile and place[site] < 0:
                active[count], place[site] = site, count
                count += 1
            elif not mobile and place[site] >= 0:
                count -= 1
                active[place[site]], place[active[count]] = active[count], place[site]
                place[site] = -1
        clock += 1 / count
        bits, words = draw(words)
        site = active[below(bits, count)]
        first = site - 1 if ring[site - 1] else site - 2
        ring[site], ring[site + 1 - size if ring[site - 1] else site - 1] = 0, 1
        last = first + 4
    save(stream, words)
    return clock


@compiled
def randorg(positions: Array, side: float, stream: Array, cycles: int) -> int:
    """Returns the number of displacements."""
    across, disks, moves, words = int(side), len(positions), 0, load(stream)
    heads, following = np.empty((across, across), np.int32), np.empty(disks, np.int32)
    for _ in range(cycles):
        heads[:] = -1
        active = np.zeros(disks, np.bool_)
        for i in range(disks):  # Each disk meets those linked before it, so each pair once.
            x, y = positions[i, 0], positions[i, 1]
            column, row = int(x / side * across), int(y / side * across)
            for near_row in (row - 1, row, row + 1 - across):
                for near_column in (column - 1, column, column + 1 - across):
                    j = heads[near_row, near_column]
                    while j >= 0:
                        dx, dy = abs(x - positions[j, 0]), abs(y - positions[j, 1])
                        near = min(dx, side - dx) ** 2 + min(dy, side - dy) ** 2 < 1
                        active[i], active[j] = active[i] | near, active[j] | near
                        j = following[j]
            following[i], heads[row, column] = heads[row, column], i
        for i in np.flatnonzero(active):
            bits, words = draw(words)
            cos, sin = direction(uniform(bits))
            positions[i, 0] = wrapped(positions[i, 0] + cos / 3, side)
            positions[i, 1] = wrapped(positions[i, 1] + sin / 3, side)
            moves += 1
    save(stream, words)
    return moves


@compiled
def potts(lattice: Array, q: int, bond: float, stream: Array, cycles: int) -> None:
    """Swendsen and Wang's cycle, with union-find and path halving."""
    spins, side, words = lattice.ravel(), len(lattice), load(stream)
    parent, chance = np.empty(len(spins), np.uint32), u64(bond * 2**32)
    for _ in range(cycles):
        for site in range(len(spins)):
            parent[site] = site
        for y in range(side):
            for x in range(side):
                bits, words = draw(words)
                site = u64(y * side + x)
                left = u64(y * side + (x - 1 if x else side - 1))
                above = u64((y - 1 if y else side - 1) * side + x)
                for other, coin in ((left, bits >> u64(32)), (above, bits & u64(0xFFFFFFFF))):
                    if (spins[site] == spins[other]) & (coin < chance):
                        a, b = np.uint32(site), np.uint32(other)
                        while parent[a] != a:
                            parent[a] = parent[parent[a]]
                            a = parent[a]
                        while parent[b] != b:
                            parent[b] = parent[parent[b]]
                            b = parent[b]
                        parent[max(a, b)] = min(a, b)
        for site in range(len(spins)):
            bits, words = draw(words)
            spins[site] = below(bits, q) if parent[site] == site else spins[parent[site]]
    save(stream, words)


@compiled
def vicsek(
    points: Array, side: int, speed: float, noise: float, stream: Array, cycles: int
) -> None:
    """`points` has the rows x, y, cos and sin."""
    count, words = points.shape[1], load(stream)
    x, y, cos, sin = points[0], points[1], points[2], points[3]
    heads, following = np.empty((side, side), np.int32), np.empty(count, np.int32)
    for _ in range(cycles):
        heads[:] = -1
        along, across = cos.copy(), sin.copy()
        for i in range(count):  # Each point meets those linked before it, so each pair once.
            column, row = int(x[i]), int(y[i])
            for near_row in (row - 1, row, row + 1 - side):
                for near_column in (column - 1, column, column + 1 - side):
                    j = heads[near_row, near_column]
                    while j >= 0:
                        dx, dy = abs(x[i] - x[j]), abs(y[i] - y[j])
                        near = min(dx, side - dx) ** 2 + min(dy, side - dy) ** 2 < 1
                        along[i], across[i] = along[i] + near * cos[j], across[i] + near * sin[j]
                        along[j], across[j] = along[j] + near * cos[i], across[j] + near * sin[i]
                        j = following[j]
            following[i], heads[row, column] = heads[row, column], i
        for i in range(count):
            bits, words = draw(words)
            c, s = direction(noise * (uniform(bits) - 0.5))
            a, b = along[i], across[i]
            scale = 1 / math.sqrt(a * a + b * b + 1e-300)
            cos[i], sin[i] = scale * (a * c - b * s), scale * (a * s + b * c)
            x[i], y[i] = wrapped(x[i] + speed * cos[i], side), wrapped(y[i] + speed * sin[i], side)
    save(stream, words)
