import itertools
import math
from collections import Counter

import numpy as np
import pytest
from scipy import stats

import cidflow
from cidflow import InputError, Sweep, exact
from cidflow.models import Clg, Ising
from tests.helpers import advance, drive, start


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
