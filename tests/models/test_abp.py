import math

import numpy as np
import pytest
from scipy import stats

from cidflow import InputError
from cidflow.models import Abp
from tests.helpers import advance, start
from tests.models.helpers import centres, nearest_image
from tests.references import all_pairs_forces, separations


@pytest.mark.parametrize("size", [6, 16])
def test_abp_follows_all_pairs_euler_steps_through_many_lists(size):
    model = Abp(size=size, v0=0.4, mu=0.5, k=3, nu_r=0, dt=0.05)
    state = start(model, 0.6, 0)
    positions = centres(model, state, 0)
    angles = math.tau * state.arrays["headings"][np.argsort(state.arrays["ids"])]
    for _ in range(300):
        drift = 0.4 * np.column_stack([np.cos(angles), np.sin(angles)])
        positions = positions + 0.05 * (drift + 1.5 * all_pairs_forces(positions, model._side))
    error = nearest_image(centres(model, state, 15) - positions, model._side)
    assert abs(error).max() < 1e-9


def test_the_quench_removes_all_overlap_below_jamming():
    model = Abp(size=20)
    assert separations(centres(model, start(model, 0.7, 0), 0), model._side)[1].min() > 2 - 1e-4


def test_free_active_particles_have_the_exact_mean_square_displacement():
    model = Abp(size=200, v0=0.5, k=1e-12, nu_r=0.2, dt=0.02)
    state = start(model, 0.1, 0)
    origin = centres(model, state, 0)
    for t in (1, 5, 40):
        squares = (nearest_image(centres(model, state, t) - origin, model._side) ** 2).sum(axis=1)
        exact = 2 * (0.5 / 0.2) ** 2 * (0.2 * t - 1 + math.exp(-0.2 * t))
        assert squares.mean() == pytest.approx(exact, abs=3 * stats.sem(squares) + 2e-3 * exact)


@pytest.mark.parametrize("parameters", [{"dt": 0.3}, {"k": 100}, {"mu": 30}, {"v0": 50}])
def test_an_unstable_time_step_is_refused(parameters):
    with pytest.raises(InputError, match=r"dt = .* is too large to be stable"):
        Abp(**parameters)


def test_a_run_that_blows_up_fails_loudly():
    stable = Abp(size=12)
    state = start(stable, 0.9, 0)
    advance(stable, state, 0)
    with pytest.raises(FloatingPointError, match="blew up"):
        advance(stable.model_copy(update={"k": 500.0}), state, 100)
    state = start(stable, 0.5, 0)
    advance(stable, state, 0)
    state.arrays["headings"][3] = np.nan
    with pytest.raises(FloatingPointError, match="blew up"):
        advance(stable, state, 0.01)
