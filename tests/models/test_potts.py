import itertools
import math

import numpy as np
import pytest
from scipy import sparse

from cidflow import exact
from cidflow.models import Potts
from tests.helpers import advance, start


def samples(model, temperature, cycles, skip=30):
    state = start(model, temperature, 0)
    shown = [advance(model, state, t).observables for t in range(skip, skip + cycles)]
    return {name: np.array([s[name] for s in shown]) for name in model.observables}


def assert_near(values, expected, allowance=0):
    """Within four standard errors, from the means of twenty blocks."""
    blocks = values.reshape(20, -1).mean(axis=1)
    assert abs(blocks.mean() - expected) < 4 * blocks.std(ddof=1) / math.sqrt(20) + allowance


def energy(spins):
    return -sum((spins == np.roll(spins, 1, axis)).mean(axis=(-1, -2)) for axis in (-1, -2))


@pytest.mark.parametrize(("size", "q", "temperature"), [(2, 5, 1.1), (3, 3, 1.0), (3, 4, 1.6)])
def test_against_a_sum_over_all_states(size, q, temperature):
    every = np.array(list(itertools.product(range(q), repeat=size**2))).reshape(-1, size, size)
    expected = np.average(energy(every), weights=np.exp(-energy(every) * size**2 / temperature))
    assert_near(samples(Potts(size=size, q=q), temperature, 6000)["energy"], expected)


def test_against_the_textbook_cycle():
    """How many sites keep a neighbour's company through one cycle depends on every cluster."""
    rng, model, ours, theirs = np.random.default_rng(0), Potts(size=24, q=3), [], []
    sites = np.arange(24**2).reshape(24, 24)
    for seed in range(300):
        state = start(model, 1.0, seed)
        spins = advance(model, state, 0).arrays["grid"]
        ours.append(energy(advance(model, state, 2).arrays["grid"]))
        for _ in range(2):
            pairs = np.hstack([[sites.ravel(), np.roll(sites, 1, axis).ravel()] for axis in (0, 1)])
            equal = spins.flat[pairs[0]] == spins.flat[pairs[1]]
            bonds = pairs[:, equal & (rng.random(len(equal)) < 1 - math.exp(-1))]
            graph = sparse.coo_array((np.ones(bonds.shape[1]), bonds), (sites.size,) * 2)
            count, labels = sparse.csgraph.connected_components(graph, directed=False)
            spins = rng.integers(3, size=count)[labels].reshape(24, 24)
        theirs.append(energy(spins))
    assert_near(np.subtract(ours, theirs), 0)


@pytest.mark.parametrize("temperature", [0.9, 1.5])
def test_two_states_are_onsagers_model(temperature):
    expected = exact.ising_energy(2 * temperature) / 2 - 1
    assert_near(samples(Potts(size=48, q=2), temperature, 400)["energy"], expected)


def test_the_energy_at_the_exact_critical_point():
    """It is −(1 + 1/√q). At a side L it is off by a term in L^−0.8, which two sizes take out."""
    small, large = (
        samples(Potts(size=size, q=3), 1 / math.log(1 + 3**0.5), 8000)["energy"]
        for size in (12, 48)
    )
    assert_near(large + (large - small) / (4**0.8 - 1), -1 - 3**-0.5)


@pytest.mark.parametrize(("factor", "ordered"), [(0.99, True), (1.01, False)])
def test_eight_states_change_phase_within_one_per_cent_of_the_exact_point(factor, ordered):
    found = samples(Potts(size=96, q=8), factor / math.log(1 + 8**0.5), 20, skip=1500)
    assert found["magnetization"].mean() > 0.75 if ordered else found["magnetization"].mean() < 0.2
