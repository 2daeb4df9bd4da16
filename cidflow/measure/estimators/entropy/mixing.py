"""Predicting each site from the sites before it, by many contexts at once.

A symbol is coded as answers of yes or no. First: is it that of this neighbour, or of that one? So a
rule that holds for any labels is learnt once for all. If it is none of theirs, it is found by
halving the alphabet. Each context counts the answers that it has seen, and shrinks its odds toward
those of a shorter one. The log odds are then mixed by a logistic regression that learns as it goes.
"""

from typing import Any

import numpy as np

from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import Array, i64, inline, kernel, leading_zeros, prefetch, u64
from cidflow.core.portable_math import scalar_exp, scalar_log
from cidflow.measure.estimators.entropy.neighbours import FRONT, NEIGHBOURS, Frame

# A context is what it sees, how many neighbours, and the shorter context that it refines.
_SYMBOLS, _FRONT, _EQUAL, _PHASE, _TALLY, _CORNER = range(6)
_CONTEXTS = np.array(
    [
        *((_SYMBOLS, 0, -1), (_SYMBOLS, 2, 0), (_SYMBOLS, 4, 1), (_SYMBOLS, 6, 2)),
        *((_FRONT, 8, 2), (_EQUAL, 4, 0), (_EQUAL, 10, 5), (_PHASE, 0, 0), (_PHASE, 4, 7)),
        *((_SYMBOLS, 12, 3), (_FRONT, 12, 4), (_PHASE, 12, 8), (_TALLY, 18, 5)),
        (_CORNER, 2, 1),
        # The far ones:
        *((_FRONT, 18, 10), (_FRONT, FRONT, 14), (_SYMBOLS, 22, 9), (_TALLY, NEIGHBOURS, 12)),
    ]
)
_NEAR = 14
_CANDIDATES, _ASKED = 4, 6  # so many distinct symbols, of so many neighbours
_BUCKETS = 24
_SHRINKAGE, _RATE = 2.0, 0.04
_MULTIPLIER = 0x9E3779B97F4A7C15


def code_lengths(frame: Frame, phases: Array, counts: Array, order: Array) -> Array:
    """The bits of each block's scored sites, by all contexts and by the near ones alone."""
    slots = 1 << min(max(len(phases).bit_length() + 3, 12), 24)
    table = np.zeros((slots, 3), np.uint32)  # a check on the context, and the counts of no and yes
    sums = np.append(0.0, np.cumsum(counts))
    layout = frame.symbols, frame.places, frame.inner, frame.block, frame.near, frame.front
    return _code(*layout, phases, sums, order, table)


@kernel
def _code(
    symbols: Array,
    places: Array,
    inner: Array,
    block: int,
    near: Array,
    front: Array,
    phases: Array,
    sums: Array,
    order: Array,
    table: Array,
) -> Array:
    count, alphabet, bits = len(_CONTEXTS), len(sums) - 1, np.zeros((len(order), 2))
    seen, keys = np.empty(NEIGHBOURS, np.int64), np.empty(count, np.uint64)
    hashes, refused = np.ones((2, NEIGHBOURS + 1), np.uint64), np.empty(_CANDIDATES, np.int64)
    # For each mixer, kind of question, context and confidence: a weight, and its squared gradients.
    mixers = np.zeros((2, 3, count, _BUCKETS + 2, 2))
    mixers[..., _BUCKETS:, 0], mixers[..., 1] = 0.3, 0.05
    work = np.empty((4, count))
    for number in order:
        for site in range(number * block, min((number + 1) * block, len(places))):
            place, costs = places[site], (0.0, 0.0)
            symbol = i64(symbols[place])
            for j in range(NEIGHBOURS):
                seen[j] = symbols[u64(place + near[j])]
            for j in range(22):
                hashes[0, j + 1] = _joined(hashes[0, j], seen[j])
            for j in range(FRONT):
                hashes[1, j + 1] = _joined(hashes[1, j], symbols[u64(place + front[j])])

            asked, settled, left = 0, False, sums[-1]
            for j in range(_ASKED):
                candidate = seen[j]
                known = candidate == alphabet
                for k in range(asked):
                    known |= refused[k] == candidate
                if known or asked == min(_CANDIDATES, alphabet - 1):
                    continue
                share = sums[candidate + 1] - sums[candidate]
                _keys(keys, hashes, seen, phases[site], candidate, asked, True)
                settled = symbol == candidate
                more = _answer(settled, share / left, keys, table, mixers, min(asked, 1), work)
                costs = costs[0] + more[0], costs[1] + more[1]
                if settled:
                    break
                refused[asked], left = candidate, left - share
                asked += 1

            low, high = 0, 0 if settled else alphabet
            while high - low > 1:
                middle = (low + high) // 2
                lower, upper = sums[middle] - sums[low], sums[high] - sums[middle]
                for k in range(asked):
                    share = sums[refused[k] + 1] - sums[refused[k]]
                    lower -= share * (low <= refused[k] < middle)
                    upper -= share * (middle <= refused[k] < high)
                if lower and upper:
                    _keys(keys, hashes, seen, phases[site], middle, _CANDIDATES + asked, False)
                    more = _answer(
                        symbol < middle, lower / (lower + upper), keys, table, mixers, 2, work
                    )
                    costs = costs[0] + more[0], costs[1] + more[1]
                low, high = (low, middle) if symbol < middle else (middle, high)
            if inner[site]:
                bits[number, 0] += costs[0]
                bits[number, 1] += costs[1]
    return bits / LN2


@inline
def _joined(key: Any, value: Any) -> Any:
    mixed = (key + u64(value) + u64(1)) * u64(_MULTIPLIER)
    return mixed ^ (mixed >> u64(29))


@inline
def _keys(
    keys: Array, hashes: Array, seen: Array, phase: int, subject: int, turn: int, is_symbol: bool
) -> None:
    """Each context's hash for one question, which is about a symbol or a place in the alphabet."""
    equal, pattern, tallies = 0, 0, 0
    if is_symbol:
        for j in range(10):
            equal |= (seen[j] == subject) << j
        for j in range(1, 5):
            pattern = pattern << 2 | (seen[j] == seen[0]) | (seen[j] == seen[j - 1]) << 1
    for c in range(len(_CONTEXTS)):
        kind, depth = _CONTEXTS[c, 0], _CONTEXTS[c, 1]
        key = u64(c + 32 * turn)
        if kind <= _FRONT:
            key = _joined(key + hashes[kind, depth], subject)
        elif kind == _PHASE:
            key = _joined(_joined(key + hashes[0, depth], phase), subject)
        elif kind == _CORNER:  # It closes the square of the two nearest.
            key = _joined(_joined(key + hashes[0, depth], seen[3]), subject)
        elif not is_symbol:
            key = _joined(key, subject)
        elif kind == _EQUAL:
            key = _joined(
                key << u64(32), (equal & (1 << depth) - 1) | (pattern >> 2 * (depth < 10)) << 10
            )
        else:
            tallies <<= 6
            for j in range(4 if depth == 18 else 18, depth):
                tallies += seen[j] == subject
            key = _joined(key << u64(32), (equal & 15) | (tallies & ~(depth > 18)) << 4)
        keys[c] = key * u64(_MULTIPLIER)


@inline
def _answer(
    yes: bool, prior: float, keys: Array, table: Array, mixers: Array, kind: int, work: Array
) -> tuple[float, float]:
    """Predict an answer, and then learn it. Returns its nats by all contexts, and by the near."""
    chances, odds, inputs, buckets = work[0], work[1], work[2], work[3]
    shift, base = leading_zeros(u64(len(table) - 1)), scalar_log(prior / (1 - prior))
    for c in range(len(keys)):
        prefetch(table, u64(3) * (keys[c] >> shift))
    for c in range(len(keys)):
        slot, check, parent = keys[c] >> shift, np.uint32(keys[c] >> u64(8)), _CONTEXTS[c, 2]
        chance, odd = (prior, base) if parent < 0 else (chances[parent], odds[parent])
        if table[slot, 0] != check and table[slot, 1] + table[slot, 2] < 3:  # A busy one stays.
            table[slot, 0], table[slot, 1], table[slot, 2] = check, 0, 0
        own = table[slot, 0] == check
        noes, yeses = i64(table[slot, 1]) * own, i64(table[slot, 2]) * own
        chances[c], odds[c] = chance, odd
        if noes + yeses:
            chances[c] = (yeses + _SHRINKAGE * chance) / (noes + yeses + _SHRINKAGE)
            chances[c] = min(max(chances[c], 1e-7), 1 - 1e-7)
            odds[c] = scalar_log(chances[c] / (1 - chances[c]))
        inputs[c] = odds[c] - odd
        size = 64 - i64(leading_zeros(u64(noes + yeses) | u64(1)))
        buckets[c] = 2 * min(size - 1, _BUCKETS // 2 - 1) + (noes * yeses == 0)
        table[slot, 1 + yes] += own
    return (
        _mix(yes, base, inputs, buckets, mixers[0, kind], len(keys)),
        _mix(yes, base, inputs, buckets, mixers[1, kind], _NEAR),
    )


@inline
def _mix(yes: bool, base: float, inputs: Array, buckets: Array, mixer: Array, count: int) -> float:
    """A context's weight is one of its own, plus one for how many answers it has seen."""
    total = base
    for c in range(count):
        bucket = u64(buckets[c])
        total += (mixer[c, bucket, 0] + mixer[c, u64(_BUCKETS) + bucket % u64(2), 0]) * inputs[c]
    chance = 1 / (1 + scalar_exp(-min(max(total, -25.0), 25.0)))
    for c in range(count):  # Adagrad's steps, which shrink as a weight settles
        gradient, bucket = (yes - chance) * inputs[c], u64(buckets[c])
        for which in (bucket, u64(_BUCKETS) + bucket % u64(2)):
            mixer[c, which, 1] += gradient * gradient
            mixer[c, which, 0] += np.float32(_RATE * gradient) / np.sqrt(
                np.float32(mixer[c, which, 1])
            )
    return -scalar_log(chance if yes else 1 - chance)
