"""The Ising model and the lattice ensembles, against enumeration and exact results."""

import itertools
import math
from collections import Counter

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import cidflow
from cidflow import InputError, Sweep, exact
from cidflow.models import Bernoulli, Clg, ClgAbsorbing, ClgActive, Ising
from tests.helpers import advance, drive, start


def sample(model, value, seed=0):
    return advance(model, start(model, value, seed), 0).arrays["grid"]


@pytest.mark.parametrize("temperature", [1.0, 2.0, 2.6, 5.0])
def test_ising_agrees_with_onsager(temperature):
    model = Ising(size=96)
    state = start(model, temperature, 0)
    records = [advance(model, state, t).observables for t in range(0, 800, 2)]
    energy = np.mean([record["energy"] for record in records])
    assert energy == pytest.approx(exact.ising_energy(temperature), abs=0.005)
    if temperature < 2.2:
        magnetization = np.mean([record["magnetization"] for record in records])
        assert magnetization == pytest.approx(
            (1 - math.sinh(2 / temperature) ** -4) ** 0.125, abs=0.003
        )


def test_ising_samples_the_boltzmann_weights_of_a_small_lattice():
    """Cycles that ended at a count of flipped spins would fail this."""
    spins = np.array(list(itertools.product([1, -1], repeat=9))).reshape(-1, 3, 3)
    energies = -sum((spins * np.roll(spins, 1, axis)).sum(axis=(1, 2)) for axis in (1, 2))
    levels, weights = np.unique(energies, return_counts=True)
    weights = weights * np.exp(-levels / 4)
    model = Ising(size=3)
    state = start(model, 4, 0)
    seen = Counter(
        round(9 * advance(model, state, 6 * t).observables["energy"]) for t in range(6000)
    )
    test = stats.chisquare([seen[level] for level in levels], 6000 * weights / weights.sum())
    assert test.pvalue > 1e-3


def test_ising_is_swept_over_temperature(tmp_path):
    drive(Sweep(Ising(size=8), temperature=[1, 3], time=[0]), tmp_path)
    assert cidflow.open_results(tmp_path).energy.dims == ("model", "temperature", "time", "seed")
    with pytest.raises(InputError, match="swept over temperature"):
        drive(Sweep(Clg(size=8), density=[0.5], time=[0]), tmp_path)


@pytest.mark.parametrize(
    ("model", "particles", "banned"),
    [
        (ClgAbsorbing(size=9), 3, "11"),
        (ClgAbsorbing(size=8), 4, "11"),
        (ClgActive(size=8), 6, "00"),
    ],
)
def test_ring_samplers_are_uniform(model, particles, banned):
    rings = (f"{number:0{model.size}b}" for number in range(2**model.size))
    allowed = {r for r in rings if r.count("1") == particles and banned not in r + r[0]}
    draws = (sample(model, particles / model.size, seed) for seed in range(4000))
    seen = Counter("".join(map(str, ring)) for ring in draws)
    assert set(seen) == allowed
    assert stats.chisquare(list(seen.values())).pvalue > 1e-3


def test_bernoulli_sites_are_independent():
    patterns = sample(Bernoulli(size=2**16), 0.3).reshape(-1, 4) @ [1, 2, 4, 8]
    ones = np.bitwise_count(np.arange(16))
    expected = len(patterns) * 0.3**ones * 0.7 ** (4 - ones)
    assert stats.chisquare(np.bincount(patterns), expected).pvalue > 1e-3


@pytest.mark.parametrize(("density", "cid"), [(0.3, 0.892), (0.1, 0.51), (0.01, 0.106)])
def test_the_documented_bias(density, cid):
    assert cidflow.cid(sample(Bernoulli(dimensions=2), density)) == pytest.approx(cid, abs=0.003)


def test_ensembles_sit_beside_the_dynamics(tmp_path):
    models = {"clg": {"size": 100}, "clg-absorbing": {"size": 100}}
    with pytest.raises(InputError, match="a density axis of its own"):
        Sweep(models, density=[0.4, 0.6], time=[0, 5])
    models["clg-absorbing"]["density"] = [0.4]
    drive(Sweep(models, density=[0.4, 0.6], time=[0, 5]), tmp_path)
    assert cidflow.open_results(tmp_path).done.sum(["density", "time", "seed"]).values.tolist() == [
        4,
        2,
    ]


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
