import math

import numpy as np
import pytest

from benchmarks.zoo.lengths import ising_length
from cidflow import analysis, sequences
from cidflow.models import Ising
from tests.helpers import advance, start

SITES = 2**16


def chain(length):
    walls = np.random.default_rng(0).random(SITES) < -math.expm1(-1 / length) / 2
    return np.cumsum(walls) % 2


def ising(temperature, size, seed=0):
    model = Ising(size=size)
    return advance(model, start(model, temperature, seed), 0).arrays["grid"]


def assert_length(grid, truth):
    found = analysis.correlation_length(grid, spacings=[1, 4, 16])
    assert found.length == pytest.approx(truth, rel=0.15)
    assert abs(found.length - truth) < 2 * found.length_error


@pytest.mark.parametrize("length", [5, 20])
@pytest.mark.parametrize("period", [1, 2, 6])
def test_a_markov_chain_whether_or_not_it_oscillates(length, period):
    assert_length(chain(length) ^ (np.arange(SITES) % period >= period / 2), length)


@pytest.mark.parametrize("temperature", [3.2, 2.7, 2.5])
def test_isings_exact_length(temperature):
    grid = ising(temperature, 384) > 0
    assert_length(grid, ising_length(temperature))


def test_an_antiferromagnet_and_a_noisy_picture():
    grid, rng = ising(2.7, 256) > 0, np.random.default_rng(0)
    assert_length(grid ^ (np.indices(grid.shape).sum(axis=0) % 2 > 0), ising_length(2.7))
    assert_length(grid ^ (rng.random(grid.shape) < 0.15), ising_length(2.7))


def test_order_that_outgrows_the_box_has_no_length():
    critical = [ising(2.269185, 128, seed) for seed in range(4)]
    for grid in [*critical, np.indices((64, 64)).sum(axis=0) % 2]:
        found = analysis.correlation_length(grid)
        assert found.outgrows
        assert found.length.isnull()


def test_islands_in_a_sea_give_only_a_bound():
    found = analysis.correlation_length(ising(2.0, 256), spacings=[1])
    assert found.length.isnull()
    assert 0.5 < found.at_least < 2.19


def test_order_that_pairs_do_not_show_has_no_length():
    found = analysis.correlation_length(chain(20) ^ sequences.rudin_shapiro(SITES))
    assert found.hidden
    assert found.length.isnull()


@pytest.mark.parametrize("grid", [np.zeros((8, 8)), [0, 1], np.eye(2), np.arange(500) % 250])
def test_what_has_no_peak(grid):
    assert analysis.correlation_length(np.asarray(grid)).length.isnull()
