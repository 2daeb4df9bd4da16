"""Any control, and parameters that take what an axis takes."""

import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import cidflow
from cidflow import InputError, Sweep, analysis, plots
from cidflow.models import Abp, Ising, Manna, RandOrg, Vicsek
from tests.helpers import contents, drive, write_sweep
from tests.user_models import Swarm, Walkers


def test_a_control_keeps_its_name_and_words_everywhere(tmp_path, command):
    store = tmp_path / "out.zarr"
    drive(Sweep(Swarm(), stretch=[-1, 0, 2], density=[1, 2], time=[0, 3], seed=2), store)
    results = cidflow.open_results(store).load()
    assert results.cid.dims == ("model", "stretch", "time", "seed")
    assert results.density.dims == ("model",)
    assert results.time.units == "steps"
    ax = plots.cid_curves(results, "swarm-density-1.0")
    assert ax.get_xlabel() == r"stretch <λ> (\$m\$)"
    assert (
        analysis.transitions(results.swap_dims(model="density")).critical.long_name
        == "critical stretch"
    )
    assert analysis.relaxation_times(results).tau.dims == ("model", "stretch")
    stack = cidflow.open_snapshots(store, "swarm-density-1.0")
    assert analysis.relative_cid(stack.isel(time=0)).dims == ("stretch", "seed")
    with pytest.raises(InputError, match="this is a stack"):
        cidflow.cid(stack.grid.isel(time=0, seed=0))
    assert command("export", store, "-o", tmp_path / "out.csv")[0] == 0
    assert set(pd.read_csv(tmp_path / "out.csv").stretch) == {-1, 0, 2}
    for arguments in (["analyze"], ["status"], ["plot", "-o", tmp_path / "a.png"]):
        assert command(arguments[0], store, *arguments[1:])[0] == 0
    with pytest.raises(InputError, match="swept over stretch, not density"):
        drive(Sweep(Manna(size=4), density=[1], time=[1]), store)


@pytest.mark.parametrize("name", ["amplitude", "delta", "tau", "lambda", "method"])
def test_a_control_may_share_its_name_with_a_word_of_the_analysis(tmp_path, name):
    model = type(Walkers)("Named", (Walkers,), {"__module__": __name__, "control": name})()
    drive(Sweep(model, time=range(9), **{name: [0.5, 1]}), tmp_path)
    results = cidflow.open_results(tmp_path)
    fits = analysis.relaxation_times(results)
    assert fits[name].values.tolist() == [0.5, 1]
    assert analysis.critical_exponents(fits, 0.7).status.size == 2
    assert plots.relaxation_curves(results, fits=fits).get_legend().get_title().get_text() == name


def test_any_parameter_can_be_the_control_and_gives_the_same_runs(tmp_path):
    model, time = Abp(size=6, dt=0.1), [2]
    drive(Sweep(model, control="v0", v0=[0.1, 0.3], density=0.4, time=time), tmp_path / "turned")
    drive(Sweep(model, v0=[0.1, 0.3], density=[0.4], time=time), tmp_path / "usual")
    turned, usual = contents(tmp_path / "turned"), contents(tmp_path / "usual")
    assert turned["results"].density.item() == 0.4
    for v0 in (0.1, 0.3):
        ours, theirs = turned["abp"].sel(v0=[v0]), usual[f"abp-v0-{v0}"]
        np.testing.assert_array_equal(ours.positions, theirs.positions)


@pytest.mark.parametrize(
    "values",
    [
        np.linspace(0.05, 0.2, 4),
        np.linspace(0.05, 0.2, 4, dtype=np.float32),
        {"start": 0.05, "stop": 0.2, "num": 4},
        xr.DataArray(np.linspace(0.05, 0.2, 4)),
        pd.Series(np.linspace(0.05, 0.2, 4)),
        (0.05 * n for n in range(1, 5)),
    ],
)
def test_a_parameter_takes_what_an_axis_takes(values):
    sweep = Sweep({"abp": {"v0": values}}, density=[0.5], time=[1])
    expected = {f"abp-v0-{v0}": Abp(v0=v0) for v0 in (0.05, 0.1, 0.15, 0.2)}
    assert sweep.models == expected
    assert [part.label for part in sweep._refresh().parts] == list(expected)


def test_rounding_reaches_files_objects_and_zero_but_no_default(tmp_path):
    models = {"manna": {"size": {"start": 8, "stop": 16, "num": 2}}, "randorg": {"step": 1 / 3}}
    sweep = Sweep.load(write_sweep(tmp_path, models, density=[0.5], time=[1]))
    assert sweep.models == {
        "manna-size-8": Manna(size=8),
        "manna-size-16": Manna(size=16),
        "randorg": RandOrg(),
    }
    assert Sweep(Abp(v0=0.1 + 0.2), density=[0.5], time=[1]).models["abp"].v0 == 0.3
    table = Sweep(Swarm(), stretch=np.linspace(-0.7, 0.2, 10), time=[1]).to_dict()
    assert table["models"]["swarm"]["stretch"][7] == 0


@pytest.mark.parametrize(
    ("models", "keys", "message"),
    [
        (Vicsek(), {"nosie": [1]}, 'unknown key "nosie"; did you mean "noise"?'),
        (Vicsek(), {"density": [1]}, "no noise is given"),
        (Vicsek(size=8), {"noise": [1], "size": [4, 5]}, "size has no effect"),
        ([Vicsek(), Ising()], {"noise": [1]}, "noise and temperature cannot be mixed"),
        (Manna(), {"control": "noise", "noise": [1]}, "has no parameter noise"),
        (Manna(), {"control": "size", "size": [4, 8], "density": 1}, "changes the form"),
        (Abp(), {"control": "v0", "v0": [0.1]}, "give density a value"),
        (Manna(), {"control": "a b"}, "cannot name the control"),
        ({"a": {"kind": "command"}}, {"noise": [1]}, 'as in control = "noise"'),
    ],
)
def test_mistakes(models, keys, message):
    with pytest.raises(InputError, match=re.escape(message)):
        Sweep(models, time=[1], **keys)
