import math

import numpy as np
import pytest
from scipy import stats

from cidflow.models import Vicsek
from tests.helpers import advance, start


def mean_directions(shown, side):
    offsets = (shown["positions"][:, None] - shown["positions"] + side / 2) % side - side / 2
    return np.angle(((offsets**2).sum(axis=2) < 1) @ np.exp(1j * shown["headings"]))


@pytest.mark.parametrize(("size", "density", "speed"), [(3, 5, 2.9), (4, 0.5, 0.5), (11, 3, 0.1)])
def test_against_a_sum_over_all_pairs(size, density, speed):
    model = Vicsek(size=size, density=density, speed=speed)
    state = start(model, 0, 0)
    for time in range(4):
        before, after = (advance(model, state, t).arrays for t in (time, time + 1))
        expected = np.exp(1j * mean_directions(before, size))
        np.testing.assert_allclose(np.exp(1j * after["headings"]), expected, atol=1e-9)
        step = speed * np.column_stack([expected.real, expected.imag])
        np.testing.assert_allclose(
            after["positions"], (before["positions"] + step) % size, atol=1e-9
        )


def test_the_noise_is_uniform_over_its_share_of_a_turn():
    model = Vicsek(size=24)
    state = start(model, 0.3, 0)
    before, after = (advance(model, state, t).arrays for t in (5, 6))
    turns = np.angle(np.exp(1j * (after["headings"] - mean_directions(before, 24))))
    assert stats.kstest(turns, stats.uniform(-0.3 * math.pi, 0.6 * math.pi).cdf).pvalue > 0.01


def test_it_flocks_at_low_noise_only():
    model = Vicsek(size=16)
    low, high = (advance(model, start(model, noise, 0), 400).observables for noise in (0.1, 1))
    assert low["polarization"] > 0.9
    assert high["polarization"] < 3 / math.sqrt(512)
