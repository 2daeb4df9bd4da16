"""Slow, obvious versions of what cidflow does fast, and sequences with known answers."""

import itertools
import math

import numpy as np
import pydivsufsort
from hilbertcurve.hilbertcurve import HilbertCurve


def brute_force_lengths(sequence):
    """The lengths of the greedy LZ77 factors, straight from the definition."""
    sequence, lengths, start = list(sequence), [], 0
    while start < len(sequence):
        longest = 0
        for earlier in range(start):
            n = 0
            while start + n < len(sequence) and sequence[earlier + n] == sequence[start + n]:
                n += 1
            longest = max(longest, n)
        lengths.append(longest)
        start += max(longest, 1)
    return lengths


def divsufsort_count(sequence):
    previous = pydivsufsort.longest_previous_factor(np.array(sequence))
    return len(pydivsufsort.lempel_ziv_factorization(previous)) - 1


def hilbert_indices(shape):
    curve = HilbertCurve(max(1, math.ceil(math.log2(max(shape)))), len(shape))
    sites = list(itertools.product(*map(range, shape)))
    return np.argsort(curve.distances_from_points([list(site[::-1]) for site in sites])).tolist()


def fibonacci_word(length):
    shorter, word = [0], [0, 1]
    while len(word) < length:
        shorter, word = word, word + shorter
    return np.array(word[:length], np.uint8)


def textbook_clg(ring, cycles, rng):
    """A cycle is one attempt for each site, at sites drawn at random."""
    ring, size = ring.tolist(), len(ring)
    for site in rng.integers(size, size=round(cycles * size)).tolist():
        left, right = (site - 1) % size, (site + 1) % size
        if ring[site] and ring[left] != ring[right]:
            ring[site], ring[right if ring[left] else left] = 0, 1
    return np.array(ring)


def textbook_manna(heights, z_max, cycles, rng):
    side, heights = len(heights), heights.tolist()
    for y, x in rng.integers(side, size=(round(cycles * side**2), 2)).tolist():
        if heights[y][x] > z_max:
            particles, heights[y][x] = heights[y][x], 0
            for way in rng.integers(4, size=particles).tolist():
                dy, dx = ((0, 1), (0, -1), (1, 0), (-1, 0))[way]
                heights[(y + dy) % side][(x + dx) % side] += 1
    return np.array(heights)


def separations(positions, side):
    """Every pair's vector and distance, by the nearest image; infinite for a disk and itself."""
    vectors = positions[:, None] - positions
    vectors -= side * np.round(vectors / side)
    distances = np.linalg.norm(vectors, axis=-1)
    np.fill_diagonal(distances, np.inf)
    return vectors, distances


def all_pairs_forces(positions, side):
    vectors, distances = separations(positions, side)
    return (vectors * (np.maximum(2 - distances, 0) / distances)[..., None]).sum(axis=1)
