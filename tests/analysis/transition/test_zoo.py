"""A seeded part of the zoo of `benchmarks.zoo`, held to the targets of the whole."""

from collections import Counter

import pytest

import cidflow
from benchmarks.zoo import scores
from benchmarks.zoo.systems import ZOO
from tests.helpers import drive

PART = ("curie-weiss", "mean-field-6", "two-magnets", "ising-chain", "tanh", "hill", "schottky")


@pytest.mark.slow
def test_the_scores(tmp_path):
    total = Counter()
    for label in PART:
        drive(ZOO[label].sweep(label), tmp_path / label)
        results = cidflow.open_results(tmp_path / label).load()
        total.update(scores.tally(results, ZOO[label].truth, 12, seed=1))
    rates = scores.rates(total)
    assert rates["false"] <= 0.03
    assert rates["found"] >= 0.85
    assert rates["covered"] >= 0.9
    assert rates["wrong"] <= 0.02
    assert rates["named"] >= 0.5
