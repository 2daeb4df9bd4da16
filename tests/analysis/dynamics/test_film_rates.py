"""The two measures of order in time, against exact rates."""

import math
import warnings

import numpy as np
import pytest
import xarray as xr

from benchmarks import films
from benchmarks.films import ring, ring_rate
from cidflow import InputError, plots
from cidflow.analysis import entropy_production, entropy_rate
from cidflow.measure.lz77 import cross_lengths, suffix_array
from cidflow.measure.temporal import samples

RING = 0.25 * math.log(2)
H = -0.1 * math.log2(0.1) - 0.9 * math.log2(0.9)


@pytest.fixture
def rng():
    return np.random.default_rng(2024)


def phrases(y, x):
    lengths, start = [], 0
    while start < len(y):
        length = 1
        while start + length < len(y) and y[start : start + length + 1] in x:
            length += 1
        lengths.append(length)
        start += length
    return lengths


def test_the_cross_parse_is_that_of_brute_force(rng):
    assert len(phrases(b"abcabba", b"abbcab")) == 4
    for _ in range(300):
        symbols, period = rng.choice([1, 2, 3, 4, 16, 200]), rng.choice([3, 37, 10**4])
        pattern = np.resize(rng.integers(symbols, size=period), 3000)
        x, y = (
            np.where(rng.random(n) < 0.02, rng.integers(symbols, size=n), pattern[:n]).astype("u1")
            for n in rng.integers(1, 3000, 2) // rng.choice([1, 100]) + 1
        )
        expected = phrases(y.tobytes(), x.tobytes())
        assert cross_lengths(y, x, symbols).tolist() == expected
        joined, none = np.r_[x, symbols, y].astype("u1"), np.empty((0, 2), np.int32)
        assert suffix_array.parse(joined, none, 0, len(x) + 1) == len(expected)


@pytest.mark.parametrize(
    ("states", "on", "back", "seen_as", "exact", "tolerance"),
    [
        (3, 0.6, 0.1, None, ring_rate(0.6, 0.1), 0.01),
        (256, 0.6, 0.15, None, ring_rate(0.6, 0.15), 0.01),
        (4, 0.6, 0.1, [0, 1, 2, 2], 0.895880, 0.01),
        (6, 0.8, 0.05, [0, 0, 1, 0, 1, 1], 0.397, 0.1),
    ],
)
def test_driven_rings(rng, states, on, back, seen_as, exact, tolerance):
    series = ring(states, on, back, 10**6, rng)
    found = entropy_production(np.take(seen_as, series) if seen_as else series)
    assert abs(found.rate - exact) < min(tolerance * exact, 3 * found.error)


@pytest.mark.parametrize("driven", [False, True])
def test_the_error_covers_the_truth(rng, driven):
    scores = []
    for _ in range(40):
        weights = rng.random((size := rng.integers(3, 7), size)) + 0.1
        weights = weights if driven else weights + weights.T
        matrix = weights / weights.sum(axis=1, keepdims=True)
        found = entropy_production(films.chain(matrix, 20_000, rng))
        scores.append(abs(found.rate - films.chain_rate(matrix)) / found.error)
    assert np.mean(np.less(scores, 2)) >= 0.9
    assert np.mean(scores) > 0.2


@pytest.mark.parametrize(("states", "on", "back"), [(3, 0.34, 0.32), (4, 0.9, 0.003)])
def test_the_error_of_a_faint_drive_and_of_a_harsh_one(rng, states, on, back):
    found = [entropy_production(ring(states, on, back, 40_000, rng)) for _ in range(15)]
    scores = [(one.rate - ring_rate(on, back)) / one.error for one in found]
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.5


def test_cross_parsing_is_the_formula_of_the_literature(rng):
    series = ring(3, 0.5, 0.25, 4000, rng).astype("u1")
    x, y = series[:2000].tobytes(), series[2000:].tobytes()
    expected = math.log(2000) / 2000 * (len(phrases(y[::-1], x)) - len(phrases(y, x)))
    assert entropy_production(series, method="cross-parsing").rate == pytest.approx(expected)


@pytest.mark.parametrize("method", ["context", "cross-parsing"])
def test_never_a_silent_zero(rng, method):
    weak = np.array(
        [[0.1, 0.5, 0.39, 0.01], [0.2, 0.2, 0.6, 0], [0.6, 0.2, 0.1, 0.1], [0, 0, 1, 0]]
    )
    cases = {
        "too few frames": ring(3, 0.5, 0.25, 50, rng),
        "too many symbols": ring(3, 0.5, 0.25, (3000, 6), rng) @ 3 ** np.arange(6),
        "never seen backwards": films.chain(weak, 10**5, rng),
        "not steady": np.r_[np.zeros(2000, int), ring(3, 0.3, 0.3, 10**4, rng)],
    }
    for doubt, series in cases.items():
        with pytest.warns(UserWarning, match=doubt):
            found = entropy_production(series, method=method)
        assert (doubt in found.doubt.item(), found.reliable.item()) == (True, False)


def test_a_velocity_changes_sign(rng):
    """A particle that keeps its heading is in equilibrium, once the heading is reversed too."""
    heading = np.where(np.cumsum(rng.random(10**5) < 0.2) % 2, 1, -1)
    place = (np.cumsum(heading) - (heading + 1) // 2) % 5
    bonds = heading * (place + 1)
    with pytest.warns(UserWarning, match="never seen backwards"):
        assert entropy_production(bonds).rate > 3
    found = entropy_production(bonds, reverse={n: -n for n in range(1, 6)})
    assert abs(found.rate) < 2 * found.error < 0.005


def test_a_whole_lattice(rng):
    for film, exact in [
        (ring(3, 0.5, 0.25, (100, 40, 50), rng), 2000 * RING),
        (ring(3, 0.5, 0.25, (2000, 10, 10), rng) * rng.choice([1, 2], (10, 10)) % 3, 100 * RING),
        (films.plaquettes(np.ones((1, 1), bool), 10**5, rng), RING),
    ]:
        found = entropy_production(film)
        assert abs(found.rate - exact) < 3 * found.error < 0.1 * exact
    with pytest.warns(UserWarning, match="too few frames"):
        found = entropy_production(ring(3, 0.3, 0.3, (6, 9000), rng))
    assert abs(found.rate) < 3 * found.error < 100


def test_a_current_that_may_count_at_several_sites_is_in_doubt(rng):
    with pytest.warns(UserWarning, match="sites change together"):
        found = entropy_production(films.plaquettes(np.ones((6, 6), bool), 3000, rng))
    assert abs(found.rate - 36 * RING) < 3 * found.error < 3.6 * RING
    for film, dissipated in films.hopping((64,), 4000, 0.1, 0.04, rng), films.shaken(64, 4000, rng):
        with pytest.warns(UserWarning, match="sites change together"):
            assert not entropy_production(film).reliable
        with warnings.catch_warnings(action="ignore"):
            windows = entropy_production(film, window=2)
        assert 0 < windows.rate.mean() < dissipated
    undriven = entropy_production(films.hopping((64,), 4000, 0.07, 0.07, rng)[0])
    assert abs(undriven.rate) < 3 * undriven.error


@pytest.mark.parametrize("corner", [20, 70])
def test_a_large_film_is_sampled_everywhere(rng, corner, monkeypatch):
    monkeypatch.setattr(samples, "MAX_SAMPLES", 2**19)
    film = np.zeros((600, 128, 128), np.uint8)
    film[:, corner : corner + 30, corner : corner + 30] = ring(3, 0.5, 0.25, (600, 30, 30), rng)
    with warnings.catch_warnings(action="ignore"):
        production, rate = entropy_production(film), entropy_rate(film)
    assert abs(production.rate - 900 * RING) < 3 * production.error < 900 * RING
    assert rate.rate == pytest.approx(1.5 * 900 / 128**2, rel=0.15)


def test_a_long_memory_is_followed_or_doubted(rng):
    """The times for which a signal dwells walk round a ring."""

    def signal(dwells):
        turns = ring(3, 0.7, 0.3, 20_000, rng)
        return np.repeat(np.arange(len(turns)) % 2, np.take(dwells, turns))

    found = entropy_production(signal([5, 10, 15]))
    assert abs(found.rate - ring_rate(0.7, 0.3) / 10) < 3 * found.error < 0.005
    with pytest.warns(UserWarning, match="remember further back"):
        entropy_production(signal([30, 40, 50])[:200_000])


def test_a_small_frame_is_also_taken_site_by_site(rng):
    found = entropy_rate(ring(3, 0.5, 0.25, (20_000, 2, 2), rng))
    assert found.rate == pytest.approx(1.5, abs=0.01)


def test_the_map_of_plaquettes(rng):
    driven = np.array([[1, 0, 0], [1, 1, 0]], bool)
    found = entropy_production(film := films.plaquettes(driven, 10**5, rng), window=2)
    assert (abs(found.rate - RING * driven) < 3 * found.error).all()
    assert found.error.max() < 0.005
    assert (found.rate.dims, found.x.values.tolist()) == (("y", "x"), [0.5, 2.5, 4.5])
    ax = plots.local_map(found)
    np.testing.assert_allclose(ax.images[0].get_array(), film.mean(axis=0))
    assert ax.collections[0].get_coordinates()[-1, -1].tolist() == [5.5, 3.5]


@pytest.mark.parametrize("rule", films.RULES)
@pytest.mark.parametrize("drift", [(0, 0), (-6, 4)])
def test_noisy_automata(rng, rule, drift):
    side, frames = (1024, 512) if films.RULES[rule][0] == 1 else (64, 128)
    found = entropy_rate(films.automaton(rule, side, frames, drift, rng))
    assert abs(found.rate - H) < min(0.015 * H, 4 * found.error)


def test_the_reach_and_small_films(rng):
    film = films.automaton("rule 90", 256, 400, (20,), rng)
    assert entropy_rate(film).rate > 0.99
    assert entropy_rate(film, reach=24).rate == pytest.approx(H, rel=0.03)
    flips = (rng.random((50_000, 2)) < 0.1).cumsum(axis=0) % 2
    for series in flips, flips[:, 0], "".join(map(str, flips[:, 0])):
        assert entropy_rate(series).rate == pytest.approx(H, rel=0.03)
    assert entropy_rate(np.tile(flips[:200, 0], (9, 1))).rate == 0


def test_a_stack_stays_lazy(rng):
    values = np.stack([ring(3, on, 0.25, (3000, 4), rng) for on in (0.25, 0.5)], axis=1).astype(
        float
    )
    stack = xr.DataArray(np.insert(values, 2, np.nan, 1), dims=("time", "density", "x")).chunk(
        time=500
    )
    for window in None, 1:
        found = entropy_production(stack, window=window)
        assert found.rate.chunks is not None
        found = found.compute(scheduler="synchronous")
        np.testing.assert_array_equal(
            found.rate[1], entropy_production(values[:, 1], window=window).rate
        )
        assert "not computed" in found.doubt.values[2:].flat[0]


@pytest.mark.parametrize(
    ("film", "options", "message"),
    [
        (np.linspace(0, 1, 500), {}, "quantize first"),
        (np.zeros(500, int), {"window": 2}, "no room for a window"),
        (np.zeros((500, 3), int), {"window": 4}, "from 1 to 3"),
        (np.zeros(500, int), {"reverse": [1, 2, 0]}, "must restore every symbol"),
        (np.zeros(500, int), {"method": "cross"}, "unknown method"),
        (np.zeros((1, 50), int), {}, "at least 2 frames"),
        (xr.DataArray(np.zeros(4, int), {"time": [0, 1, 10, 100]}), {}, "even steps"),
    ],
)
def test_bad_input(film, options, message):
    with pytest.raises(InputError, match=message):
        entropy_production(film, **options)
