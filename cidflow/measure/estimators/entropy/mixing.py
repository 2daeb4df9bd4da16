"""The entropy estimator's model, which predicts each site from many contexts at once.

**Questions.** A site's symbol is coded as the answers to yes-or-no questions. The first questions
ask whether it equals a *candidate*, the symbol of one of its nearest neighbours, so that a rule
that holds for any labels is learnt once for all of them. If every candidate is rejected, further
questions bisect the alphabet. The site's code length is the sum of −log p over its answers.

**Contexts.** A context is one view of the site's surroundings, such as the symbols of its four
nearest earlier neighbours. A hash table counts the answers that have followed each value of each
context. Every context but the first refines a simpler one, its *parent*, and shrinks its own
frequencies toward the parent's prediction, so that it is harmless while its counts are small. The
first context shrinks toward the *prior*, which comes from the frequencies of the symbols.

**Mixing.** Each context contributes the difference between its log odds and its parent's. An online
logistic regression weights these differences, and adds them to the prior's log odds. A second
regression does the same without the far contexts, which shows how much those contribute.

`_code_blocks` asks the questions, `_hash_contexts` finds each context's key for a question,
`_predict_and_update` turns counts into log odds, and `_mix_and_update` is the regression. The
contexts were chosen on the systems of ``benchmarks/zoo/entropies.py``.
"""

from typing import Any

import numpy as np

from cidflow.core.correctly_rounded import LN2
from cidflow.core.jit import i64, inline, kernel, leading_zeros, prefetch, u64
from cidflow.core.portable_math import scalar_exp, scalar_log
from cidflow.core.typing import Array
from cidflow.measure.estimators.entropy.padded_lattice import (
    FRONT_NEIGHBOURS,
    NEAREST_NEIGHBOURS,
    PaddedLattice,
)

# The kinds of context, by what they see. The first two are also the rows of `prefix_hashes`.
_NEAREST = 0  # the symbols of the nearest neighbours
_FRONT = 1  # the symbols of the neighbours along the front
_EQUALITY = 2  # which neighbours equal the candidate, and which of the nearest equal each other
_PHASE = 3  # the site's position in the unit cell, and the symbols of the nearest neighbours
_TALLY = 4  # which of the four nearest equal the candidate, and a summary of the further ones
_CORNER = 5  # the two nearest symbols, and in 2D the one that completes their square with the site

# The most neighbours that a context of each kind sees.
_MAX_NEAREST_DEPTH = 22
_MAX_EQUALITY_DEPTH = 10
_NEAR_TALLY_DEPTH = 18

# Each row is a context: its kind, its number of neighbours, and the row of its parent.
_CONTEXTS = np.array(
    [
        (_NEAREST, 0, -1),  # 0
        (_NEAREST, 2, 0),  # 1
        (_NEAREST, 4, 1),  # 2
        (_NEAREST, 6, 2),  # 3
        (_FRONT, 8, 2),  # 4
        (_EQUALITY, 4, 0),  # 5
        (_EQUALITY, _MAX_EQUALITY_DEPTH, 5),  # 6
        (_PHASE, 0, 0),  # 7
        (_PHASE, 4, 7),  # 8
        (_NEAREST, 12, 3),  # 9
        (_FRONT, 12, 4),  # 10
        (_PHASE, 12, 8),  # 11
        (_TALLY, _NEAR_TALLY_DEPTH, 5),  # 12
        (_CORNER, 2, 1),  # 13
        # The far contexts:
        (_FRONT, 18, 10),  # 14
        (_FRONT, FRONT_NEIGHBOURS, 14),  # 15
        (_NEAREST, _MAX_NEAREST_DEPTH, 9),  # 16
        (_TALLY, NEAREST_NEIGHBOURS, 12),  # 17
    ]
)
_NEAR_CONTEXTS = 14

# The candidates are the first four distinct symbols among the six nearest neighbours.
_MAX_CANDIDATES = 4
_CANDIDATE_NEIGHBOURS = 6

# There are separate weights for the first candidate (0), for later candidates (1) and for this.
_BISECTION_QUESTION = 2

# The columns of the hash table.
_CHECKSUM = 0
_NO_COUNT = 1
_YES_COUNT = 2
# A slot with this many answers stays with its context when another context collides with it.
_MIN_ANSWERS_TO_KEEP_SLOT = 3
# 2^64 divided by the golden ratio, for multiplicative hashing.
_HASH_MULTIPLIER = 0x9E3779B97F4A7C15

# A parent's prediction counts for this many answers.
_PARENT_STRENGTH = 2.0
# No context predicts a probability nearer than this to 0 or 1, and no mixture larger log odds.
_MIN_PROBABILITY = 1e-7
_MAX_LOG_ODDS = 25.0

# A context's weight depends on its confidence: 12 sizes of its count, each unanimous or not.
_CONFIDENCE_LEVELS = 24
_INITIAL_SHARED_WEIGHT = 0.3
_INITIAL_SQUARED_GRADIENT = 0.05
_LEARNING_RATE = 0.04


def block_code_lengths(
    lattice: PaddedLattice, phases: Array, counts: Array, block_order: Array
) -> Array:
    """Code the blocks of a lattice in the given order, with a model that starts untrained.

    `phases` has each site's position in the unit cell, and `counts` the number of sites of each
    symbol. The result has a row for each block, in the lattice's own order, with the bits of its
    scored sites: first by all contexts, and then by the near contexts alone.
    """
    slot_bits = min(max(len(phases).bit_length() + 3, 12), 24)  # 8 to 16 slots for each site
    return _code_blocks(
        labels=lattice.labels,
        positions=lattice.positions,
        is_scored=lattice.is_scored,
        block_size=lattice.block_size,
        nearest_offsets=lattice.nearest_offsets,
        front_offsets=lattice.front_offsets,
        phases=phases,
        cumulative_counts=np.append(0.0, np.cumsum(counts)),
        block_order=block_order,
        table=np.zeros((1 << slot_bits, 3), np.uint32),
    )


@kernel
def _code_blocks(
    labels: Array,
    positions: Array,
    is_scored: Array,
    block_size: int,
    nearest_offsets: Array,
    front_offsets: Array,
    phases: Array,
    cumulative_counts: Array,
    block_order: Array,
    table: Array,
) -> Array:
    """Ask the questions that identify each site's symbol, and sum their costs in each block.

    The first six arguments are the fields of a `PaddedLattice`. ``cumulative_counts[s]`` is the
    number of sites whose label is less than s, and `table` is the empty hash table.
    """
    context_count = len(_CONTEXTS)
    alphabet = len(cumulative_counts) - 1  # This is also the label of the padding.
    block_nats = np.zeros((len(block_order), 2))
    neighbours = np.empty(NEAREST_NEIGHBOURS, np.int64)
    keys = np.empty(context_count, np.uint64)
    # prefix_hashes[kind, n] is a hash of the first n neighbours, by distance or along the front.
    prefix_hashes = np.ones((2, NEAREST_NEIGHBOURS + 1), np.uint64)
    rejected = np.empty(_MAX_CANDIDATES, np.int64)
    # The axes are the two regressions, the three kinds of question, and those of `_mix_and_update`.
    weights = np.zeros((2, 3, context_count, _CONFIDENCE_LEVELS + 2, 2))
    weights[..., _CONFIDENCE_LEVELS:, 0] = _INITIAL_SHARED_WEIGHT
    weights[..., 1] = _INITIAL_SQUARED_GRADIENT
    scratch = np.empty((4, context_count))

    for block in block_order:
        for site in range(block * block_size, min((block + 1) * block_size, len(positions))):
            position = positions[site]
            nats = (0.0, 0.0)  # by all contexts, and by the near ones

            # 1. Read the site and its neighbours.
            symbol = i64(labels[position])
            for j in range(NEAREST_NEIGHBOURS):
                neighbours[j] = labels[u64(position + nearest_offsets[j])]
            for j in range(_MAX_NEAREST_DEPTH):
                prefix_hashes[_NEAREST, j + 1] = _hash(prefix_hashes[_NEAREST, j], neighbours[j])
            for j in range(FRONT_NEIGHBOURS):
                prefix_hashes[_FRONT, j + 1] = _hash(
                    prefix_hashes[_FRONT, j], labels[u64(position + front_offsets[j])]
                )

            # 2. Ask about each candidate. Its prior is its share of the symbols not yet rejected.
            rejections = 0
            identified = False
            remaining = cumulative_counts[-1]
            for j in range(_CANDIDATE_NEIGHBOURS):
                candidate = neighbours[j]
                ruled_out = candidate == alphabet
                for k in range(rejections):
                    ruled_out |= rejected[k] == candidate
                if ruled_out or rejections == min(_MAX_CANDIDATES, alphabet - 1):
                    continue
                count = cumulative_counts[candidate + 1] - cumulative_counts[candidate]
                _hash_contexts(
                    keys,
                    prefix_hashes,
                    neighbours,
                    phase=phases[site],
                    subject=candidate,
                    stage=rejections,
                    is_candidate=True,
                )
                identified = symbol == candidate
                cost = _predict_and_update(
                    answer=identified,
                    prior=count / remaining,
                    keys=keys,
                    table=table,
                    weights=weights,
                    question_kind=min(rejections, 1),
                    scratch=scratch,
                )
                nats = nats[0] + cost[0], nats[1] + cost[1]
                if identified:
                    break
                rejected[rejections] = candidate
                remaining = remaining - count
                rejections += 1

            # 3. If no candidate was right, bisect the labels from `low` up to `high`.
            low = 0
            high = 0 if identified else alphabet
            while high - low > 1:
                middle = (low + high) // 2
                lower_count = cumulative_counts[middle] - cumulative_counts[low]
                upper_count = cumulative_counts[high] - cumulative_counts[middle]
                for k in range(rejections):
                    count = cumulative_counts[rejected[k] + 1] - cumulative_counts[rejected[k]]
                    lower_count -= count * (low <= rejected[k] < middle)
                    upper_count -= count * (middle <= rejected[k] < high)
                if lower_count and upper_count:  # Otherwise the answer is certain, and free.
                    _hash_contexts(
                        keys,
                        prefix_hashes,
                        neighbours,
                        phase=phases[site],
                        subject=middle,
                        stage=_MAX_CANDIDATES + rejections,
                        is_candidate=False,
                    )
                    cost = _predict_and_update(
                        answer=symbol < middle,
                        prior=lower_count / (lower_count + upper_count),
                        keys=keys,
                        table=table,
                        weights=weights,
                        question_kind=_BISECTION_QUESTION,
                        scratch=scratch,
                    )
                    nats = nats[0] + cost[0], nats[1] + cost[1]
                low, high = (low, middle) if symbol < middle else (middle, high)

            if is_scored[site]:
                block_nats[block, 0] += nats[0]
                block_nats[block, 1] += nats[1]
    return block_nats / LN2


@inline
def _hash(key: Any, value: Any) -> Any:
    """Return the 64-bit hash `key`, extended by one more integer."""
    mixed = (key + u64(value) + u64(1)) * u64(_HASH_MULTIPLIER)
    return mixed ^ (mixed >> u64(29))


@inline
def _hash_contexts(
    keys: Array,
    prefix_hashes: Array,
    neighbours: Array,
    phase: int,
    subject: int,
    stage: int,
    is_candidate: bool,
) -> None:
    """Write to `keys` each context's hash for one question.

    If `is_candidate`, the question is whether the site's symbol equals `subject`, and otherwise
    whether it is less. `stage` keeps apart the questions that follow different numbers of rejected
    candidates. For a candidate, the keys of the equality and tally contexts contain no symbol, so
    what they learn holds for all symbols.
    """
    matches = 0  # Bit j says whether neighbour j equals the candidate.
    pattern = 0  # For neighbours 1 to 4: whether each equals the nearest, and the one before it.
    tally = 0
    if is_candidate:
        for j in range(_MAX_EQUALITY_DEPTH):
            matches |= (neighbours[j] == subject) << j
        for j in range(1, 5):
            pattern = (
                (pattern << 2)
                | (neighbours[j] == neighbours[0])
                | ((neighbours[j] == neighbours[j - 1]) << 1)
            )
    for context in range(len(_CONTEXTS)):
        kind = _CONTEXTS[context, 0]
        depth = _CONTEXTS[context, 1]
        key = u64(context + 32 * stage)
        if kind <= _FRONT:
            key = _hash(key + prefix_hashes[kind, depth], subject)
        elif kind == _PHASE:
            key = _hash(_hash(key + prefix_hashes[_NEAREST, depth], phase), subject)
        elif kind == _CORNER:
            key = _hash(_hash(key + prefix_hashes[_NEAREST, depth], neighbours[3]), subject)
        elif not is_candidate:  # The other kinds have nothing to compare in a bisection.
            key = _hash(key, subject)
        elif kind == _EQUALITY:
            visible_matches = matches & ((1 << depth) - 1)
            # The shorter context does not see neighbour 4, whose two bits are the lowest.
            visible_pattern = pattern >> (2 * (depth < _MAX_EQUALITY_DEPTH))
            key = _hash(key << u64(32), visible_matches | (visible_pattern << _MAX_EQUALITY_DEPTH))
        else:
            tally <<= 6
            for j in range(4 if depth == _NEAR_TALLY_DEPTH else _NEAR_TALLY_DEPTH, depth):
                tally += neighbours[j] == subject
            # The near context sees only whether the number of further matches is odd, and the far
            # context sees nothing of it. Stored values depend on this.
            summary = tally & (depth <= _NEAR_TALLY_DEPTH)
            key = _hash(key << u64(32), (matches & 0b1111) | (summary << 4))
        keys[context] = key * u64(_HASH_MULTIPLIER)


@inline
def _predict_and_update(
    answer: bool,
    prior: float,
    keys: Array,
    table: Array,
    weights: Array,
    question_kind: int,
    scratch: Array,
) -> tuple[float, float]:
    """Predict the answer to one question, and then learn from the true `answer`.

    `prior` is the probability of yes without any context. Returns the cost of the answer in nats,
    by all contexts and by the near contexts alone.
    """
    probabilities, log_odds, inputs, confidences = scratch[0], scratch[1], scratch[2], scratch[3]
    slot_shift = leading_zeros(u64(len(table) - 1))  # A key's highest bits are its slot.
    prior_log_odds = scalar_log(prior / (1 - prior))
    for context in range(len(keys)):
        prefetch(table, u64(3) * (keys[context] >> slot_shift))

    for context in range(len(keys)):
        slot = keys[context] >> slot_shift
        checksum = np.uint32(keys[context] >> u64(8))
        parent = _CONTEXTS[context, 2]
        parent_probability, parent_log_odds = (
            (prior, prior_log_odds) if parent < 0 else (probabilities[parent], log_odds[parent])
        )

        # Take over a slot that is little used. If another context keeps it, this one has no counts.
        if (
            table[slot, _CHECKSUM] != checksum
            and table[slot, _NO_COUNT] + table[slot, _YES_COUNT] < _MIN_ANSWERS_TO_KEEP_SLOT
        ):
            table[slot, _CHECKSUM] = checksum
            table[slot, _NO_COUNT] = 0
            table[slot, _YES_COUNT] = 0
        has_slot = table[slot, _CHECKSUM] == checksum
        noes = i64(table[slot, _NO_COUNT]) * has_slot
        yeses = i64(table[slot, _YES_COUNT]) * has_slot

        probabilities[context] = parent_probability
        log_odds[context] = parent_log_odds
        if noes + yeses:
            shrunk = (yeses + _PARENT_STRENGTH * parent_probability) / (
                noes + yeses + _PARENT_STRENGTH
            )
            probabilities[context] = min(max(shrunk, _MIN_PROBABILITY), 1 - _MIN_PROBABILITY)
            log_odds[context] = scalar_log(probabilities[context] / (1 - probabilities[context]))
        inputs[context] = log_odds[context] - parent_log_odds

        count_bits = 64 - i64(leading_zeros(u64(noes + yeses) | u64(1)))
        is_unanimous = noes * yeses == 0
        confidences[context] = 2 * min(count_bits - 1, _CONFIDENCE_LEVELS // 2 - 1) + is_unanimous
        table[slot, _NO_COUNT + answer] += has_slot

    by_all = _mix_and_update(
        answer, prior_log_odds, inputs, confidences, weights[0, question_kind], len(keys)
    )
    by_near = _mix_and_update(
        answer, prior_log_odds, inputs, confidences, weights[1, question_kind], _NEAR_CONTEXTS
    )
    return by_all, by_near


@inline
def _mix_and_update(
    answer: bool,
    prior_log_odds: float,
    inputs: Array,
    confidences: Array,
    weights: Array,
    context_count: int,
) -> float:
    """Mix the first `context_count` inputs, take a gradient step, and return the answer's nats.

    ``weights[context, row]`` is a weight and the sum of its squared gradients. A context's input is
    multiplied by the sum of two weights: one in the row of its confidence level, and one in the
    last two rows, which all unanimous levels share, or all the others.
    """
    log_odds = prior_log_odds
    for context in range(context_count):
        level = u64(confidences[context])
        shared = u64(_CONFIDENCE_LEVELS) + level % u64(2)
        log_odds += (weights[context, level, 0] + weights[context, shared, 0]) * inputs[context]
    probability = 1 / (1 + scalar_exp(-min(max(log_odds, -_MAX_LOG_ODDS), _MAX_LOG_ODDS)))

    # These are Adagrad steps, which shrink as a weight's squared gradients add up.
    for context in range(context_count):
        gradient = (answer - probability) * inputs[context]
        level = u64(confidences[context])
        shared = u64(_CONFIDENCE_LEVELS) + level % u64(2)
        for row in (level, shared):
            weights[context, row, 1] += gradient * gradient
            weights[context, row, 0] += np.float32(_LEARNING_RATE * gradient) / np.sqrt(
                np.float32(weights[context, row, 1])
            )
    return -scalar_log(probability if answer else 1 - probability)
