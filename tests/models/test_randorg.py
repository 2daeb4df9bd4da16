import math

import numpy as np
import pytest
from scipy import stats

import cidflow
from cidflow.models import RandOrg
from tests.helpers import advance, start
from tests.models.helpers import centres, nearest_image
from tests.references import separations


@pytest.mark.parametrize(("size", "density"), [(4, 0.5), (5, 1), (20, 0.3), (20, 0.8)])
@pytest.mark.parametrize("update", ["parallel", "sequential"])
def test_randorg_moves_just_the_disks_that_all_pairs_finds_overlapping(update, size, density):
    model = RandOrg(size=size, update=update)
    state = start(model, density, 0)
    while not state.absorbed and state.moves < (8000 if update == "parallel" else 200):
        before = state.arrays["positions"].copy()
        active = separations(before, model._side)[1].min(axis=1) < 1
        assert model.snapshot(state).observables["activity"] == active.mean()
        model.advance(state, 1e9, 1)
        steps = np.linalg.norm(
            nearest_image(state.arrays["positions"] - before, model._side), axis=1
        )
        np.testing.assert_allclose(steps[steps > 0], 1 / 3, rtol=1e-10)
        assert active[steps > 0].all()
        assert (steps > 0).sum() == (active.sum() if update == "parallel" else 1)
    positions = centres(model, state, state.clock + 30)  # and after many moves on the same cells
    active = np.flatnonzero(separations(positions, model._side)[1].min(axis=1) < 1)
    assert sorted(state.arrays["active"]) == active.tolist()


def test_randorg_steps_are_isotropic_and_uncorrelated():
    model = RandOrg(size=60)
    state = start(model, 1, 0)
    steps = nearest_image(
        np.diff([centres(model, state, t) for t in range(6)], axis=0), model._side
    )
    steps = steps @ [3, 3j]
    assert stats.kstest(np.angle(steps[steps != 0]), "uniform", (-math.pi, math.tau)).pvalue > 1e-3
    for one, other in (steps[1:], steps[:-1]), (steps[:, 1:], steps[:, :-1]):
        assert abs(np.mean(one * other.conj())) < 3 / math.sqrt(one.size)


@pytest.mark.parametrize(
    ("update", "absorbs", "lives"), [("parallel", 0.34, 0.39), ("sequential", 0.385, 0.44)]
)
def test_the_update_order_moves_the_transition(update, absorbs, lives):
    model = RandOrg(size=60, update=update)
    assert advance(model, start(model, absorbs, 0), 20_000).observables["activity"] == 0
    assert advance(model, start(model, lives, 0), 3000).observables["activity"] > 0.15


@pytest.mark.parametrize(("density", "cid"), [(0.3, 0.553), (0.35, 0.594), (0.38, 0.656)])
def test_randorg_reference_values(density, cid):
    grid = advance(RandOrg(), start(RandOrg(), density, 0), 3000).arrays["grid"]
    assert cidflow.cid(grid) == pytest.approx(cid, abs=0.012)
