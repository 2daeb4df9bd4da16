import numpy as np
import pytest

import cidflow
from cidflow.measure.normalization import code_length, coin_code_length
from tests.references import brute_force_lengths


def test_the_denominator_matches_independent_measurements():
    for sites, mean in {2**14: 1.398, 2**16: 1.353, 10**5: 1.342, 2**20: 1.292}.items():
        assert coin_code_length(sites) == pytest.approx(mean, rel=1e-3)


def test_the_denominator_never_changes():
    found = [coin_code_length(sites) for sites in (2, 100, 10**5, 2**20, 2**30)]
    assert found == [1.0, 1.912083316, 1.341957276, 1.292083, 1.209646]


def test_the_denominator_is_exact_for_short_sequences():
    counts = [len(brute_force_lengths(f"{number:09b}")) for number in range(2**9)]
    mean = np.mean([code_length(count, 9) for count in counts])
    assert coin_code_length(9) == pytest.approx(mean, abs=1e-6)


@pytest.mark.parametrize("sites", [70, 1111, 90_000, 3_000_000])
def test_fair_coins_have_a_cid_of_one_between_the_tabulated_lengths(sites):
    rng = np.random.default_rng(sites)
    values = [
        cidflow.cid(rng.random(sites) < 0.5) for _ in range(1 + min(4 * 10**6 // sites, 20_000))
    ]
    assert np.mean(values) == pytest.approx(1, abs=1e-3)
