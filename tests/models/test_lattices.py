import numpy as np
import pytest

import cidflow
from cidflow.models import Clg, Manna
from tests.helpers import advance, start
from tests.references import textbook_clg, textbook_manna


def assert_same_means(ours, theirs):
    ours, theirs = np.array(ours, float), np.array(theirs, float)
    error = np.sqrt((ours.var(axis=0) + theirs.var(axis=0)) / len(ours))
    assert (abs(ours.mean(axis=0) - theirs.mean(axis=0)) <= 4 * error).all()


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


@pytest.mark.parametrize("density", [0.55, 0.7, 0.9])
def test_clg_reaches_the_exact_steady_activity(density):
    """On a ring that is small enough to relax, with the exact 1/L correction to (2ρ - 1) / ρ."""
    model, particles = Clg(size=200), round(200 * density)
    state, holes = start(model, density, 0), 200 - particles
    activity = [advance(model, state, t).observables["activity"] for t in range(10**4, 10**5, 30)]
    exact = (particles - holes * (holes - 1) / (particles - 1)) / 200
    assert np.mean(activity) == pytest.approx(exact, abs=0.001)
    assert np.mean(activity) == pytest.approx((2 * density - 1) / density, abs=0.003)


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
