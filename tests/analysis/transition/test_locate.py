import itertools
import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cidflow
from cidflow import Sweep, analysis, exact, plots
from cidflow.models import Bernoulli, Clg
from tests.analysis.synthetic import results_of
from tests.helpers import drive, files_of


def above(u, power):
    return np.maximum(u, 0) ** power


SINGULAR = {
    "cusp": (lambda u: 0.2 + 1.5 * abs(u) ** 0.8, "continuous", "minimum"),
    "onset": (lambda u: 0.9 - 0.5 * u - u**2 + 3 * above(u, 0.64), "continuous", "minimum"),
    "kink": (lambda u: 0.6 + 0.7 * u + 1.5 * above(u, 1), "continuous", "kink"),
    "drop": (lambda u: 0.5 + 0.8 * u - 0.5 * u**2 - 0.05 * (u > 0), "discontinuous", "step"),
    "rise": (lambda u: 0.5 + 0.3 * u + 0.1 * (u > 0), "discontinuous", "step"),
    "jump and kink": (lambda u: 0.7 * u + (1.5 * u + 0.05) * (u > 0), "discontinuous", "step"),
}


def findings(curve, points, count, noise=0.003):
    """A row for each of `count` curves, with the true ``place`` of its bend."""
    rng, x = np.random.default_rng(0), np.linspace(0.2, 0.6, points)
    places = rng.uniform(0.33, 0.47, count)
    curves = [
        results_of(lambda x, t, at=at: curve(x - at), x, noise=noise, rng=rng, label=str(at))
        for at in places
    ]
    return analysis.transitions(xr.concat(curves, "model")).to_dataframe().assign(place=places)


@pytest.mark.parametrize("name", SINGULAR)
def test_a_singularity_is_placed_within_its_error_and_classed(name):
    curve, order, feature = SINGULAR[name]
    coarse, fine = (findings(curve, points, 8) for points in (13, 81))
    found = pd.concat([coarse, fine])
    assert (found.verdict == "found").all()
    assert (found.critical_error < 0.04).all()
    assert (abs(found.critical - found.place) < 2 * found.critical_error).mean() >= 0.9
    assert set(found.order) <= {order, ""}
    assert (found.advice[found.order == ""] != "").all()
    assert ((fine.order == order) & (fine.feature == feature)).sum() >= 6


def test_the_error_covers_a_gentle_onset():
    found = findings(lambda u: 0.3 * u + 8 * above(u, 1.5), 25, 20, noise=0.001).dropna()
    assert len(found) >= 18
    assert (abs(found.critical - found.place) < 2 * found.critical_error).mean() >= 0.9


@pytest.mark.parametrize(
    ("curve", "width"),
    [
        (lambda u: 0.2 * np.tanh(u / 0.02), 0.02),
        (lambda u: np.hypot(u, 0.03), 0.03),
        (lambda u: 0.2 * np.exp(-((u / 0.03) ** 2)), 0.03),
    ],
)
def test_a_smooth_bend_is_rounded_and_has_its_place_and_width(curve, width):
    found = findings(curve, 41, 8, noise=0.001)
    assert (found.verdict == "rounded").all()
    assert (abs(found.critical - found.place) < found.critical_error).all()
    assert found.width.median() == pytest.approx(width, rel=0.25)
    assert (found.order == "").all()


def test_every_transition_is_reported_and_the_sharpest_stands_alone():
    x = np.linspace(0, 1, 51)
    two = results_of(lambda x, t: 0.5 * abs(x - 0.31) + 0.2 * (x > 0.71), x, noise=0.001)
    both = xr.concat([two, results_of(lambda x, t: x, x, noise=0.001, label="line")], "model")
    every, one = analysis.transitions(both, every=True), analysis.transitions(both)
    assert every.verdict.values.tolist() == [["found", "found"], ["none found", ""]]
    np.testing.assert_allclose(every.critical[0], [0.31, 0.71], atol=0.01)
    assert one.critical.dims == ("model",)
    assert (one.critical[0], one.bends.values.tolist()) == (every.critical[0, 1], [2, 0])
    assert len(plots.cid_curves(both, "toy", transition=every).patches) == 2


@pytest.mark.parametrize("power", [0.4, 0.5])
def test_corrections_to_scaling_are_no_second_transition_but_a_near_step_is(power):
    def onset(x, t):
        u = x - 0.6833
        wings = 3 * above(u, power) / (1 + above(u, 0.3)) + 0.1 * above(-u, 0.8)
        return 1 - 2.5 * (x - 0.5) ** 2 + wings

    x = np.linspace(0.3, 0.95, 246)
    assert analysis.transitions(results_of(onset, x, noise=0.0005)).bends == 1
    both = results_of(lambda x, t: onset(x, t) + 0.03 * (x > 0.72), x, noise=0.0005)
    places = analysis.transitions(both, every=True).critical
    np.testing.assert_allclose(places[0], [0.6833, 0.72], atol=0.003)


def test_a_parameter_named_width_keeps_its_name():
    results = results_of(lambda x, t: abs(x - 0.52), np.linspace(0, 1, 21), noise=0.001)
    found = analysis.transitions(results.assign_coords(width=("model", [7])))
    assert (found.width.item(), found.width_.item()) == (7, 0)


SMOOTH = {
    "flat": lambda x: 0 * x,
    "Bernoulli": exact.bernoulli_entropy,
    "parabola with a minimum": lambda x: (x - 0.4) ** 2,
    "exponential": lambda x: np.exp(4 * x) / 50,
}


@pytest.mark.parametrize("name", SMOOTH)
def test_a_curve_with_no_bend_has_no_transition(name):
    rng, verdicts = np.random.default_rng(0), []
    for seeds, noise in itertools.product((1, 2, 6), (0, 1e-3, 1e-2)):
        for x in [*(np.linspace(0.01, 0.99, n) for n in (9, 50)), np.sort(rng.uniform(0, 1, 20))]:
            results = results_of(lambda x, t: SMOOTH[name](x), x, seeds=seeds, noise=noise, rng=rng)
            verdicts.append(analysis.transitions(results).verdict.item())
    assert "found" not in verdicts
    assert verdicts.count("none found") >= 22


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
    # Its times diverge as the fourth power of the distance, so the cusp is long in forming.
    assert (code, clg["model"], clg["feature"]) == (0, "clg", "minimum")
    assert clg["verdict"] == "rounded"
    assert "later times" in clg["advice"]
    assert abs(clg["critical"] - 0.5) < clg["critical_error"] < 0.05
    assert (coins["critical"], coins["order"], coins["verdict"]) == (None, None, "none found")
    assert "clg: a rounded minimum at 0." in command("analyze", real)[1]
    start = analysis.transitions(cidflow.open_results(real).sel(time=0))
    assert (start.verdict == "none found").all()


@pytest.mark.slow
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


def test_a_faint_bend_is_not_reported_as_a_transition():
    """As a kink grows out of the noise, it is at first suspected, but not placed."""
    x, verdicts = np.linspace(0.2, 0.6, 21), []
    for slope in np.geomspace(0.03, 1, 25):
        curve = results_of(lambda x, t, s=slope: x + s * above(x - 0.41, 1), x, noise=0.003)
        verdicts.append(analysis.transitions(curve).verdict.item())
    stages = [verdict for verdict, _ in itertools.groupby(verdicts)]
    assert stages[:2] == ["none found", "cannot tell"]
    assert stages[-1] == "found"
