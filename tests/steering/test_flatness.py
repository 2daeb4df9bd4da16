import numpy as np
import pytest

from cidflow.steering.flatness import is_flat, window

TIMES = np.geomspace(10, 100, 11)


def share_flat(curve, seeds=1):
    noise = np.random.default_rng(0).normal(size=(1000, len(TIMES), seeds))
    return np.mean([is_flat(TIMES, np.reshape(curve, (-1, 1)) + samples) for samples in noise])


@pytest.mark.parametrize("seeds", [1, 6])
def test_noise_is_seldom_taken_for_a_change(seeds):
    assert 0.93 < share_flat(0, seeds) < 0.985


@pytest.mark.parametrize(
    "curve",
    [5 * np.log10(TIMES), 10 * np.exp(-(TIMES - 10) / 5), 10 * (TIMES > 95), 10 * (TIMES < 11)],
    ids=["trend", "tail", "last step", "first step"],
)
def test_a_change_of_a_few_times_the_noise(curve):
    assert share_flat(curve) < 0.05


@pytest.mark.parametrize("seeds", [2, 6])
def test_an_oscillation_that_the_seeds_share(seeds):
    assert share_flat(8 * np.sin(TIMES / 3), seeds) < 0.05


def test_one_seed_that_leaves_the_others():
    samples = np.random.default_rng(1).normal(size=(len(TIMES), 40))
    assert is_flat(TIMES, samples)
    samples[-2:, 7] += 15
    assert not is_flat(TIMES, samples)


def test_values_without_noise():
    assert is_flat(TIMES, np.full((11, 2), 0.1) + 1e-17 * TIMES[:, None])
    assert is_flat(TIMES, np.full((11, 1), np.nan))
    assert not is_flat(TIMES, 1 + 1e-6 / TIMES[:, None])


def test_the_window_spans_a_decade_and_eight_times():
    assert window(np.arange(0.0, 10)).size == 0
    dense, sparse = np.arange(0.0, 1001), 10 ** (np.arange(13) / 3)
    assert dense[window(dense)][[0, -1]].tolist() == [100, 1000]
    assert (len(window(dense)), len(window(sparse))) == (12, 8)
