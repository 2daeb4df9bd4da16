import json

import numpy as np
import pytest
import xarray as xr

import cidflow
from benchmarks.zoo.dynamic import DirectedPercolation
from benchmarks.zoo.systems import SITE_DP_POINT
from cidflow import InputError, Sweep, analysis
from tests.analysis.synthetic import results_of
from tests.helpers import drive

TIMES = np.geomspace(1, 1e5, 41)


def relaxing(tau):
    return lambda x, t: 0.8 * t**-0.3 * np.exp(-t / tau(x)) + 0.4 + 0 * x


@pytest.mark.parametrize("method", ["tail", "paper"])
def test_an_exact_curve_is_recovered(method):
    results = results_of(relaxing(lambda x: 700), [0.5], TIMES)
    fit = analysis.relaxation_times(results, method=method).squeeze()
    found = [fit[name].item() for name in ("tau", "delta", "amplitude", "plateau")]
    assert found == pytest.approx([700, 0.3, 0.8, 0.4], rel=1e-5)


@pytest.mark.parametrize("seeds", [1, 5])
def test_the_error_of_tau_is_that_of_its_scatter(seeds):
    results = results_of(relaxing(lambda x: 700), np.arange(40), TIMES, seeds=seeds, noise=0.004)
    fits = analysis.relaxation_times(results)
    assert (fits.status == "ok").mean() >= 0.9
    assert 0.6 < ((fits.tau - 700) / fits.tau_error).std() < 1.2


@pytest.mark.parametrize("noise", [1e-5, 1e-3])
@pytest.mark.parametrize("power", [0.16, 0.5, 1, 2])
def test_a_power_law_has_no_tau(power, noise):
    results = results_of(lambda x, t: (1 + t / 100) ** -power, np.arange(4), TIMES, noise=noise)
    assert analysis.relaxation_times(results).tau.isnull().all()


def contact_process(rate, t):
    """The solution of dρ/dt = rate ρ − ρ² from 1, whose true τ is 1 / |rate|."""
    fall = np.exp(-np.minimum(abs(rate) * t, 500))
    return rate / np.where(rate > 0, 1 + (rate - 1) * fall, (rate - 1 + fall) / fall)


def test_the_mean_field_contact_process_has_the_right_times_or_none():
    rates = np.outer([-1, 1], np.geomspace(1e-3, 0.03, 6)).ravel()
    times = analysis.relaxation_times(results_of(contact_process, rates, TIMES, noise=1e-5))
    assert times.tau.count() >= 4
    assert not (abs(times.tau - 1 / abs(times.density)) > 2 * times.tau_error).any()


@pytest.mark.slow
def test_directed_percolation(command, tmp_path):
    p = SITE_DP_POINT - np.array([0.1, 0.07, 0.05, 0.035, 0.025, 0.018, 0, -0.02, -0.04, -0.07])
    time = {"stop": 3000, "per_decade": 8}
    drive(Sweep(DirectedPercolation(size=8192), p=p, time=time, seed=4), tmp_path)
    times = analysis.relaxation_times(cidflow.open_results(tmp_path), "activity")
    assert times.tau.sel(p=SITE_DP_POINT).isnull()
    fit = analysis.critical_exponents(times, SITE_DP_POINT).sel(side="below")
    assert 1.3 < fit.nu_low < 1.7338 < fit.nu_high < 2.1
    (report,) = json.loads(command("analyze", tmp_path, "--json")[1])
    assert set(report["exponents"]) == {"cid", "activity"}


@pytest.mark.parametrize(
    ("curve", "times", "status"),
    [
        (relaxing(lambda x: 1e9), TIMES, "not relaxed"),
        (relaxing(lambda x: 6e4), TIMES, "not relaxed"),
        (lambda x, t: 0.5 + 0 * t, TIMES, "no decay"),
        (lambda x, t: np.exp(-t / 1.5), TIMES, "too fast"),
        (relaxing(lambda x: 10), TIMES[::10], "too few times"),
    ],
)
def test_what_cannot_be_fitted_is_flagged_and_gives_no_number(curve, times, status):
    fits = analysis.relaxation_times(results_of(curve, np.arange(8), times, noise=1e-3))
    assert fits.tau.isnull().all()
    assert (fits.status == status).sum() >= 6


def test_runs_that_are_behind_do_not_bend_the_mean():
    results = results_of(relaxing(lambda x: 700), [0.5], TIMES)
    results.cid[..., 0] += 0.3
    results.cid[..., 20:, 0] = np.nan
    assert analysis.relaxation_times(results).tau.item() == pytest.approx(700, rel=1e-4)


def diverging(x):
    return np.where(x < 0.5, 2 * abs(x - 0.5) ** -1.3, 5 * abs(x - 0.5) ** -1.0)


DENSITIES = np.sort(0.5 + np.outer([-1, 1], np.geomspace(0.005, 0.1, 9)).ravel())


def test_exponents_from_end_to_end_despite_an_outlier():
    times = analysis.relaxation_times(results_of(relaxing(diverging), DENSITIES, TIMES, noise=1e-3))
    times.tau[0, 1] *= 20
    fits = analysis.critical_exponents(times, 0.5, window=(0.005, 0.1)).squeeze()
    np.testing.assert_allclose(fits.nu, [1.3, 1.0], atol=0.04)
    np.testing.assert_allclose(fits.prefactor, [2, 5], rtol=0.15)
    np.testing.assert_allclose([fits.nearest, fits.farthest], [[0.005] * 2, [0.1] * 2])


def taus(values, density=DENSITIES):
    return xr.Dataset(
        {"tau": (("model", "density"), [values])}, {"model": ["toy"], "density": density}
    )


@pytest.mark.parametrize("error", [0, 0.001])
def test_the_interval_covers_the_true_exponent(error):
    rng, covered, widths = np.random.default_rng(0), [], []
    for _ in range(50):
        times = taus(diverging(DENSITIES) * rng.lognormal(0, 0.1, len(DENSITIES)))
        place = {"critical": rng.normal(0.5, error), "critical_error": error, "order": "continuous"}
        fits = analysis.critical_exponents(times, xr.Dataset(place), window=(0.002, 0.2)).squeeze()
        covered += list((fits.nu_low.values < [1.3, 1]) & (fits.nu_high.values > [1.3, 1]))
        widths += list((fits.nu_high - fits.nu_low).values)
    assert np.mean(covered) >= 0.92
    assert np.median(widths) < 0.4


def test_no_exponent_without_points_a_divergence_or_a_continuous_transition():
    times, jump = (
        taus(diverging(DENSITIES)),
        {"critical": 0.5, "critical_error": 0, "order": "discontinuous"},
    )
    cases = {
        "too few points": analysis.critical_exponents(times, 0.5, window=(0.05, 0.1)),
        "no divergence": analysis.critical_exponents(taus(1 + 0 * DENSITIES), 0.5),
        "no continuous transition": analysis.critical_exponents(times, xr.Dataset(jump)),
    }
    for status, fits in cases.items():
        assert (fits.status == status).all()
        assert fits.nu.isnull().all()
    with pytest.raises(InputError, match="window"):
        analysis.critical_exponents(times, 0.5, window=(0.1, 0.01))
