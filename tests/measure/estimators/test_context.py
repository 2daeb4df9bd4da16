import itertools
import math
from collections import Counter

import numpy as np
import pytest

import cidflow
from cidflow import exact
from cidflow.measure.estimators import context
from cidflow.models import Bernoulli, ClgAbsorbing, ClgActive, Ising
from tests.helpers import advance, start


@pytest.mark.parametrize("shape", [(9,), (3, 3), (2, 5), (4, 2), (1, 6), (2, 2, 2), (2, 1, 2, 2)])
def test_the_probabilities_of_all_binary_lattices_sum_to_one(shape):
    sites = math.prod(shape)
    lattices = (np.reshape(bits, shape) for bits in itertools.product((0, 1), repeat=sites))
    assert sum(2 ** (-sites * cidflow.cid(x, "context")) for x in lattices) == pytest.approx(1)


def test_and_so_do_those_of_ternary_ones():
    lattices = (np.reshape(symbols, (2, 3)) for symbols in itertools.product(range(3), repeat=6))
    assert sum(2 ** -context.code_bits(x, 3) for x in lattices) == pytest.approx(1)


@pytest.mark.parametrize("symbols", [2, 3])
def test_context_equals_site_by_site_tree_weighting(symbols):
    sequence = np.cumsum(np.random.default_rng(0).random(500) < 0.2) % symbols
    depth = 8 // (symbols - 1).bit_length()
    counts, logs = {}, Counter()
    for i, symbol in enumerate(sequence):
        past = [
            sequence[i - k] if k <= i else sequence[i - 1] if i else 0 for k in range(1, depth + 1)
        ]
        for node in (tuple(past[:k]) for k in range(depth + 1)):
            seen = counts.setdefault(node, np.zeros(symbols))
            logs[node] += math.log((seen[symbol] + 1 / symbols) / (seen.sum() + 1))
            seen[symbol] += 1

    def weighted(node):
        if node not in logs or len(node) == depth:
            return logs[node]
        children = sum(weighted((*node, symbol)) for symbol in range(symbols))
        return np.logaddexp(logs[node], children) - math.log(2)

    assert context.code_bits(sequence, symbols) == pytest.approx(-weighted(()) / math.log(2))


@pytest.mark.parametrize(
    ("model", "value", "entropy"),
    [
        (Bernoulli(size=64, dimensions=3), 0.1, exact.bernoulli_entropy),
        (ClgAbsorbing(size=2**18), 0.45, exact.clg_absorbing_entropy),
        (ClgActive(size=2**18), 0.7, exact.clg_active_entropy),
        (Ising(size=512), 2.0, exact.ising_entropy),
        (Ising(size=512), 2.4, exact.ising_entropy),
    ],
)
def test_context_finds_the_entropy(model, value, entropy):
    state = start(model, value, 0)
    values = [
        cidflow.cid(advance(model, state, t).arrays["grid"], "context") for t in range(0, 40, 4)
    ]
    assert np.mean(values) == pytest.approx(entropy(value), rel=0.015)


def test_context_refuses_a_large_alphabet():
    with pytest.raises(cidflow.InputError, match="256 symbols"):
        cidflow.cid(range(300), "context")
