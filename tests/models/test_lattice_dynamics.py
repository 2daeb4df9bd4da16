"""Checks that apply to both rejection-free lattice models."""

import numpy as np
import pytest

import cidflow
from cidflow.models import Clg, Manna
from tests.helpers import advance, start

# CID and activity at t = 0, 100 and 10^4, each measured once by an independent program.
TABLES = [
    (Clg(size=100_000), 0.3, [(0.896, 0.153), (0.663, 0.0), (0.662, 0.0)]),
    (Clg(size=100_000), 0.5, [(0.999, 0.374), (0.439, 0.1), (0.18, 0.033)]),
    (Clg(size=100_000), 0.6, [(0.975, 0.504), (0.583, 0.329), (0.57, 0.333)]),
    (Manna(size=128), 0.6, [(1.49, 0.121), (1.003, 0.003), (0.975, 0.0)]),
    (Manna(size=128), 0.68, [(1.583, 0.148), (1.144, 0.028), (0.913, 0.0)]),
    (Manna(size=128), 0.72, [(1.624, 0.162), (1.294, 0.058), (1.284, 0.058)]),
]


@pytest.mark.parametrize(("model", "density", "table"), TABLES)
def test_reference_values(model, density, table):
    """The tolerances are about three standard deviations of one such measurement."""
    seeds, tolerances = (1, (0.012, 0.005)) if model.kind == "clg" else (4, (0.035, 0.007))
    found = np.zeros((3, 2))
    for seed in range(seeds):
        state = start(model, density, seed)
        for row, moment in enumerate((0, 100, 10_000)):
            snapshot = advance(model, state, moment)
            found[row] += cidflow.cid(snapshot.arrays["grid"]), snapshot.observables["activity"]
    assert (abs(found / seeds - table) < tolerances).all()


@pytest.mark.parametrize("model", [Clg(size=1000), Manna(size=32)])
def test_cost_follows_the_moves_and_not_the_time(model):
    state = start(model, 0.3, 0)
    assert model.advance(state, 1e15, 10_000)
    assert state.absorbed
    assert model.snapshot(state).observables["activity"] == 0
