import json

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import Sweep, analysis, exact
from cidflow.models import Bernoulli, Clg
from tests.analysis.synthetic import results_of
from tests.helpers import drive, files_of


def above(u, power):
    return np.maximum(u, 0) ** power


SINGULAR = {
    "cusp": (lambda u: 0.2 + 1.5 * abs(u) ** 0.8, "continuous", {"minimum"}),
    "onset": (lambda u: 0.9 - 0.5 * u - u**2 + 3 * above(u, 0.64), "continuous", {"minimum"}),
    "kink": (lambda u: 0.6 + 0.7 * u + 1.5 * above(u, 1), "continuous", {"kink"}),
    "drop": (lambda u: 0.5 + 0.8 * u - 0.5 * u**2 - 0.05 * (u > 0), "discontinuous", {"step"}),
    "rise": (lambda u: 0.5 + 0.3 * u + 0.1 * (u > 0), "discontinuous", {"step"}),
}


@pytest.mark.parametrize("points", [13, 41])
@pytest.mark.parametrize("name", SINGULAR)
def test_a_singularity_is_placed_within_its_error_and_classed(name, points):
    (curve, order, features), rng = SINGULAR[name], np.random.default_rng(0)
    x, orders, deviations = np.linspace(0.2, 0.6, points), [], []
    for place in rng.uniform(0.33, 0.47, 25):
        results = results_of(lambda x, t, place=place: curve(x - place), x, noise=0.003, rng=rng)
        found = analysis.transitions(results).squeeze()
        assert found.verdict == "found"
        assert found.critical_error < 0.04
        orders.append((found.order.item(), found.feature.item()))
        deviations.append(abs(found.critical - place) / found.critical_error)
    assert max(deviations) < 3
    assert {o for o, _ in orders} <= {order, ""}
    assert sum(o == order and feature in features for o, feature in orders) >= 20


SMOOTH = {
    "flat": lambda x: 0 * x,
    "Bernoulli": exact.bernoulli_entropy,
    "parabola with a minimum": lambda x: (x - 0.4) ** 2,
    "exponential": lambda x: np.exp(4 * x) / 50,
}


@pytest.mark.parametrize("seeds", [1, 2, 6])
@pytest.mark.parametrize("name", SMOOTH)
def test_a_smooth_curve_has_no_transition(name, seeds):
    rng, verdicts = np.random.default_rng(0), []
    for noise in (0, 1e-5, 1e-3, 1e-2):
        grids = [np.linspace(0.01, 0.99, n) for n in (9, 25, 99)]
        for x in [*grids, *np.sort(rng.uniform(0.05, 0.95, (7, 20)))]:
            results = results_of(lambda x, t: SMOOTH[name](x), x, seeds=seeds, noise=noise, rng=rng)
            found = analysis.transitions(results).squeeze()
            verdicts.append(found.verdict.item())
            assert np.isnan(found.critical)
    assert verdicts.count("none found") >= 32  # The rest cannot tell.


def test_runs_that_are_not_done_are_skipped_and_too_few_cannot_tell():
    results = results_of(
        lambda x, t: abs(x - 0.5) * t, np.linspace(0.3, 0.7, 21), [0, 1], noise=1e-3
    )
    results.cid[0, ::4, 1] = results.cid[0, 9, 1, :3] = np.nan
    both = xr.concat([results, results.assign_coords(model=["blank"]) * np.nan], "model")
    found = analysis.transitions(both)
    assert found.verdict.values.tolist() == ["found", "cannot tell"]
    assert found.critical[0] == pytest.approx(0.5, abs=0.01)
    assert analysis.transitions(results.isel(density=slice(6))).verdict == "cannot tell"


def test_one_run_that_is_ahead_does_not_set_the_last_time():
    results = results_of(
        lambda x, t: abs(x - 0.5) + 0 * t, np.linspace(0.3, 0.7, 9), [1, 2], noise=1e-3
    )
    results.cid[0, 1:, 1] = np.nan
    assert analysis.transitions(results).verdict == "found"


@pytest.fixture(scope="module")
def real(tmp_path_factory):
    store = tmp_path_factory.mktemp("real") / "out.zarr"
    models = {"clg": Clg(size=6000), "coins": Bernoulli(size=6000)}
    density, time = {"start": 0.3, "stop": 0.7, "num": 21}, {"stop": 4000, "per_decade": 4}
    drive(Sweep(models, density=density, time=time, seed=3), store)
    return store


def test_the_lattice_gas_has_a_transition_and_its_start_and_coins_have_none(command, real):
    code, output, _ = command("analyze", real, "--json")
    clg, coins = json.loads(output)
    assert (code, clg["model"], clg["order"]) == (0, "clg", "continuous")
    assert abs(clg["critical"] - 0.5) < clg["critical_error"] < 0.03
    assert set(clg["exponents"]) == {"cid", "activity"}
    assert (coins["critical"], coins["order"], coins["verdict"]) == (None, None, "none found")
    assert "clg: a minimum at 0." in command("analyze", real)[1]
    start = analysis.transitions(cidflow.open_results(real).sel(time=0))
    assert (start.verdict == "none found").all()


def test_refining_adds_densities_near_the_transition_and_repeats_itself(command, tmp_path):
    sweep, store = tmp_path / "sweep.toml", tmp_path / "out.zarr"
    sweep.write_text(
        "seed = 3\ntime = [1000]\ndensity = {start = 0.22, stop = 0.77, num = 12}\n"
        "[models.clg]\nsize = 4000\n[models.bernoulli]\nsize = 4000"
    )
    assert command("run", sweep, "--store", store, "--refine", 2)[0] == 0
    results = cidflow.open_results(store).load()
    added = results.density[~results.done.sel(model="bernoulli").any(["time", "seed"])]
    assert len(added) == 6
    assert (abs(added - 0.5) < 0.08).all()
    before = files_of(store)
    assert command("run", sweep, "--store", store, "--refine", 2)[0] == 0
    assert files_of(store) == before
