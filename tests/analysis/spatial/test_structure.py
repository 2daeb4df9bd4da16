import itertools
import tracemalloc

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import Sweep, analysis, exact
from cidflow.models import Bernoulli, Ising, Potts
from tests.helpers import advance, drive, start


@pytest.mark.parametrize("shape", [(11,), (6, 9), (4, 5, 6)])
def test_against_direct_sums(shape):
    grid = np.random.default_rng(0).poisson(0.7, shape)
    stack, axes = xr.DataArray(grid, dims=("z", "y", "x")[-len(shape) :]), range(len(shape))
    offsets = np.array(list(itertools.product(*(range(-(n // 2), (n + 1) // 2) for n in shape))))

    products = (
        np.array([(grid * np.roll(grid, r, axes)).mean() for r in offsets]) - grid.mean() ** 2
    )
    shells, g = np.linalg.norm(offsets, axis=1), analysis.pair_correlation(stack)
    np.testing.assert_allclose(g, [products[shells == r].mean() for r in g.r.values], atol=1e-12)

    k, sites = 2 * np.pi * offsets / shape, np.argwhere(grid >= 0)
    power = abs(np.exp(-1j * k @ sites.T) @ grid.ravel()) ** 2 / grid.sum()
    radii = np.linalg.norm(offsets * (min(shape) / np.array(shape)), axis=1)
    expected = [
        power[(radii >= n - 0.5 - (n == 1) * 0.49) & (radii < n + 0.5)].mean()
        for n in range(1, min(shape) // 2 + 1)
    ]
    np.testing.assert_allclose(analysis.structure_factor(stack), expected)


def test_nearest_neighbours_of_a_checkerboard_and_of_isings_model():
    board = analysis.pair_correlation(np.indices((16, 16)).sum(axis=0) % 2)
    np.testing.assert_allclose(board[:4], [0.25, -0.25, 0.25, -0.25])
    model = Ising(size=256)
    spins = np.where(advance(model, start(model, 3.0, 0), 0).arrays["grid"] > 0, 1, -1)
    assert analysis.pair_correlation(spins)[1] == pytest.approx(
        -exact.ising_energy(3.0) / 2, abs=0.01
    )


@pytest.mark.parametrize("shape", [(256,), (32, 32)])
def test_the_number_variance_of_coins_up_to_the_largest_window(shape):
    coins = np.random.default_rng(0).random((1500, *shape)) < 0.3
    stack = xr.DataArray(coins, dims=("seed", *"yx"[-len(shape) :]))
    variance = analysis.number_variance(stack).mean("seed")
    np.testing.assert_allclose(variance / variance.window ** len(shape), 0.21, rtol=0.04)


@pytest.mark.parametrize("name", ["structure_factor", "pair_correlation", "number_variance"])
def test_potts_states_are_only_labels(name, tmp_path):
    drive(Sweep(Potts(size=16, q=3), temperature=[1.1], time=[10]), tmp_path)
    stack, function = cidflow.open_snapshots(tmp_path, "potts").squeeze(), getattr(analysis, name)
    renamed = np.array([5, 0, 2])[stack.grid.values]
    np.testing.assert_allclose(function(stack), function(renamed, labels=True))


def test_an_ideal_gas_and_a_crystal():
    gas = xr.DataArray(
        np.random.default_rng(0).poisson(0.5, (8, 128, 128)), dims=("seed", "y", "x")
    )
    assert analysis.structure_factor(gas).mean() == pytest.approx(1, abs=0.03)
    variance = analysis.number_variance(gas).mean("seed")
    np.testing.assert_allclose(variance / variance.window**2, 0.5, rtol=0.15)
    crystal = xr.DataArray(np.arange(64) % 2, dims="x")
    np.testing.assert_allclose(
        analysis.number_variance(crystal, windows=[2, 3]), [0, 0.25], atol=1e-12
    )
    assert analysis.structure_factor(crystal).idxmax() == pytest.approx(np.pi)


def test_memory_does_not_grow_with_the_store(tmp_path):
    drive(Sweep(Bernoulli(size=256, dimensions=2), density=[0.3], time=range(300)), tmp_path)
    stack = cidflow.open_snapshots(tmp_path, "bernoulli")
    lazy = [
        analysis.pair_correlation(stack),
        analysis.structure_factor(stack),
        analysis.number_variance(stack, windows=[4]),
        cidflow.cid(stack, dims=("y", "x")),
    ]
    assert all(result.chunks for result in lazy)
    for result in lazy:
        result.isel(time=0).compute()
        tracemalloc.start()
        result.mean("time").compute(scheduler="synchronous")
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < stack.grid.nbytes / 2
