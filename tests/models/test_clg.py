import numpy as np
import pytest

from cidflow.models import Clg
from tests.helpers import advance, start
from tests.models.helpers import assert_same_means
from tests.references import textbook_clg


@pytest.mark.parametrize("density", [0.45, 0.65])
def test_clg_agrees_with_a_random_site_simulator(density):
    def summary(ring, origin):
        return [(ring * np.roll(ring, r)).mean() for r in (1, 2, 3)] + [(ring != origin).mean()]

    model, rng, ours, theirs = Clg(size=1000), np.random.default_rng(0), [], []
    for seed in range(150):
        state = start(model, density, seed)
        origin = advance(model, state, 0).arrays["grid"]
        ours.append(summary(advance(model, state, 3).arrays["grid"], origin))
        theirs.append(summary(textbook_clg(origin, 3, rng), origin))
    assert_same_means(ours, theirs)


@pytest.mark.parametrize("density", [0.5, 0.9])
def test_each_clg_move_is_a_legal_hop_across_the_seam_too(density):
    model = Clg(size=10)
    for seed in range(20):
        state = start(model, density, seed)
        before = model.snapshot(state).arrays["grid"]
        while not state.absorbed and state.moves < 60:
            model.advance(state, np.inf, 1)
            after = model.snapshot(state).arrays["grid"]
            (source,), (target,) = np.flatnonzero(before > after), np.flatnonzero(after > before)
            assert (target - source) % 10 in (1, 9)
            assert before[(2 * source - target) % 10] == 1
            before = after


@pytest.mark.parametrize("density", [0.55, 0.7, 0.9])
def test_clg_reaches_the_exact_steady_activity(density):
    """On a ring that is small enough to relax, with the exact 1/L correction to (2ρ - 1) / ρ."""
    model, particles = Clg(size=200), round(200 * density)
    state, holes = start(model, density, 0), 200 - particles
    activity = [advance(model, state, t).observables["activity"] for t in range(10**4, 10**5, 30)]
    exact = (particles - holes * (holes - 1) / (particles - 1)) / 200
    assert np.mean(activity) == pytest.approx(exact, abs=0.001)
    assert np.mean(activity) == pytest.approx((2 * density - 1) / density, abs=0.003)
