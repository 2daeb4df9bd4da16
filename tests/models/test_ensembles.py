from collections import Counter

import numpy as np
import pytest
from scipy import stats

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import Bernoulli, ClgAbsorbing, ClgActive
from tests.helpers import advance, drive, start


def sample(model, value, seed=0):
    return advance(model, start(model, value, seed), 0).arrays["grid"]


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
