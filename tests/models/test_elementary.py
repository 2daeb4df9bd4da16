import math

import numba
import numpy as np
import pytest
from scipy import stats

from cidflow.models.elementary import LANES, direction, fill_normal
from cidflow.models.streams import new_stream, raw_words


def test_direction_is_the_cosine_and_sine():
    compiled = numba.njit(lambda turns: direction(turns))
    for turns in np.linspace(-3, 3, 1201):
        expected = math.cos(math.tau * turns), math.sin(math.tau * turns)
        assert compiled(turns) == pytest.approx(expected, abs=2e-13)


def test_noise_is_box_and_muller_on_numpys_streams():
    lanes, noise = raw_words(4 * LANES, new_stream()), np.empty((4000, 2, LANES), np.float32)
    generator = np.random.SFC64()
    generator.state = {**generator.state, "state": {"state": lanes[5::LANES].copy()}}
    fill_normal(lanes, noise.ravel())
    bits = generator.random_raw(4000)
    radius = np.sqrt(-2 * np.log(((bits >> 33) + 0.5) / 2**31))
    expected = radius * np.exp(1j * math.tau * (bits % 2**32) / 2**32)
    np.testing.assert_allclose(noise[:, 0, 5] + 1j * noise[:, 1, 5], expected, atol=2e-5)
    assert stats.kstest(noise.ravel(), "norm").pvalue > 1e-3
