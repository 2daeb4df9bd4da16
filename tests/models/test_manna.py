import numpy as np
import pytest

from cidflow.models import Manna
from tests.helpers import advance, start
from tests.models.helpers import assert_same_means
from tests.references import textbook_manna


@pytest.mark.parametrize(("z_max", "density"), [(1, 0.65), (1, 1.5), (3, 2.6), (1, 9)])
def test_manna_agrees_with_a_random_site_simulator(z_max, density):
    def summary(heights, origin):
        pairs = [(heights * np.roll(origin, r, axis)).mean() for axis in (0, 1) for r in (1, -1, 2)]
        edges = [heights[0].mean(), heights[:, -1].mean()]
        return [(heights > z_max).mean(), (heights == 0).mean(), heights.var(), *pairs, *edges]

    model, rng, ours, theirs = Manna(size=30, z_max=z_max), np.random.default_rng(0), [], []
    for seed in range(80):
        state = start(model, density, seed)
        origin = advance(model, state, 0).arrays["grid"]
        ours.append(summary(advance(model, state, 3).arrays["grid"], origin))
        theirs.append(summary(textbook_manna(origin, z_max, 3, rng), origin))
    assert_same_means(ours, theirs)


@pytest.mark.parametrize("size", [2, 3, 7])
def test_each_manna_move_empties_an_active_site_onto_its_neighbours(size):
    model = Manna(size=size)
    state = start(model, 3, 0)
    for _ in range(300):
        before = model.snapshot(state).arrays["grid"]
        model.advance(state, np.inf, 1)
        after = model.snapshot(state)
        change = after.arrays["grid"] - before
        (site,) = np.argwhere(change < 0)
        assert before[*site] == -change[*site] == change[change > 0].sum() > 1
        offsets = abs(np.argwhere(change > 0) - site)
        assert (np.minimum(offsets, size - offsets).sum(axis=1) == 1).all()
        assert after.observables["activity"] == (after.arrays["grid"] > 1).mean()
