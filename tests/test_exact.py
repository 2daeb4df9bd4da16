import math

import numpy as np
import pytest
import xarray as xr
from scipy import stats

from cidflow import exact


def test_ring_entropies_count_the_rings():
    size, particles = 100_000, 30_000
    bits = math.log2(math.comb(size - particles, particles)) / size
    assert exact.clg_absorbing_entropy(0.3) == pytest.approx(bits, abs=2e-4)
    assert exact.clg_active_entropy(0.7) == pytest.approx(bits, abs=2e-4)
    np.testing.assert_array_equal(exact.clg_absorbing_entropy([0, 0.5, 0.6]), [0, 0, np.nan])
    np.testing.assert_allclose(exact.clg_activity([0, 0.5, 0.75, 1]), [0, 0, 2 / 3, 1])
    assert exact.bernoulli_entropy(0.1) == pytest.approx(stats.entropy([0.1, 0.9], base=2))


def test_onsagers_results():
    critical, catalan = 2 / math.log(1 + math.sqrt(2)), 0.915965594177219
    assert exact.ising_energy(critical) == pytest.approx(-math.sqrt(2))
    nats = math.log(2) / 2 + 2 * catalan / math.pi - math.sqrt(2) / critical
    assert exact.ising_entropy(critical) == pytest.approx(nats / math.log(2))
    found = exact.ising_entropy([0.001, 2, 3, 1e6])
    np.testing.assert_allclose(found, [0, 0.2208, 0.784, 1], atol=1e-4)
    temperature = xr.DataArray([2.0], {"temperature": [2.0]})
    assert exact.ising_entropy(temperature).sel(temperature=2) == found[1]
