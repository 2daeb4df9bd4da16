"""Fields, and the measurements that are made of them."""

import math

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import CidflowError, InputError, Sweep
from cidflow.models import Abp, Manna, Vicsek
from tests.helpers import drive, files_of
from tests.user_models import Swarm

TIMES = [0, 1, 7, 20]


@pytest.fixture
def swarm(tmp_path):
    measurements = {
        "cid_velocities": {"field": "velocities", "sectors": 6},
        "cid_charges": {"field": "charges", "levels": 3, "limits": [0, 4], "bins": 2},
        "cid_phases": {"field": "phases", "sectors": 4},
        "charge": lambda snapshot: snapshot.charges.sum() * snapshot.stretch,
    }
    drive(Sweep(Swarm(), stretch=[1, 3], time=TIMES, measurements=measurements), tmp_path)
    return tmp_path


def test_any_number_of_particles_is_kept_and_plain_xarray_agrees(swarm):
    stack = cidflow.open_snapshots(swarm, "swarm").load()
    assert (stack.charges.count("particle") == 5 + stack.time).all()
    assert stack.sizes["particle"] == 25
    assert (stack.active.sum("particle") == (stack.charges > 2).sum("particle")).all()
    plain = xr.open_zarr(swarm, group="snapshots/swarm", consolidated=False)
    xr.testing.assert_equal(plain.load(), stack.drop_vars("done"))
    ax = cidflow.plots.snapshot(stack.isel(stretch=1, time=-1, seed=0))
    assert ax.get_xlim() == (0, 9)
    red = (ax.collections[0].get_facecolor()[:, 0] > 0.5).sum()
    assert red == (stack.charges.isel(stretch=1, time=-1) > 2).sum()
    for field in ("velocities", "charges", "phases"):
        assert cidflow.plots.snapshot(stack.isel(stretch=0, time=0, seed=0), field=field)


def test_a_lost_chunk_of_particles_is_found_and_rebuilt(swarm, command):
    path = swarm / "snapshots/swarm/charges/c.0.3.0.4"
    sound = path.read_bytes()
    path.unlink()
    assert str(path) in command("status", swarm, "--verify")[1]
    drive(Sweep(Swarm(), stretch=[1, 3], time=TIMES), swarm)
    assert path.read_bytes() == sound


def test_a_sweeps_measurements_equal_those_made_by_hand(swarm):
    results = cidflow.open_results(swarm).squeeze("model").load()
    stack = cidflow.open_snapshots(swarm, "swarm")
    by_hand = {
        "cid_velocities": {"bins": (6, 4), "values": stack.velocities, "sectors": 6},
        "cid_charges": {"bins": 2, "values": stack.charges, "levels": 3, "limits": (0, 4)},
    }
    for name, options in by_hand.items():
        grids = cidflow.quantize(stack.positions, stack.box, **options)
        np.testing.assert_array_equal(cidflow.cid(grids, dims=("y", "x")), results[name])
    sectors = np.rint(stack.phases / (math.pi / 2)) % 4
    np.testing.assert_array_equal(
        cidflow.cid(sectors, dims=stack.phases.dims[3:]), results.cid_phases
    )
    np.testing.assert_allclose(stack.charges.sum("particle") * stack.stretch, results.charge)


def test_abp_keeps_the_headings_that_it_moves_along(tmp_path, client, command):
    model = Abp(size=20, v0=0.2, nu_r=0, dt=0.1)
    drive(Sweep({"abp": model, "manna": Manna(size=4)}, density=[0.005], time=[0, 0.1]), tmp_path)
    stack = cidflow.open_snapshots(tmp_path, "abp").load().squeeze()
    along = np.column_stack([np.cos(stack.headings[0]), np.sin(stack.headings[0])])
    np.testing.assert_allclose(stack.positions.diff("time")[0], 0.02 * along, atol=1e-6)
    flags = ("--field", "headings", "--sectors", 4, "--scheduler", client.scheduler.address)
    assert "2 values of cid_headings_sectors4" in command("remeasure", tmp_path, *flags)[1]


def test_given_the_occupancy_random_headings_have_their_exact_entropy(tmp_path):
    table = {"field": "headings", "sectors": 4, "estimator": "context", "given_occupancy": True}
    model = Vicsek(size=256, density=0.7)
    drive(Sweep(model, noise=[1], time=[0], measurements={"bits": table}), tmp_path)
    assert cidflow.open_results(tmp_path).bits.values.item() == pytest.approx(2, rel=0.01)


def test_a_function_runs_once_a_snapshot_and_resumes(store, client, tmp_path):
    log, trigger = tmp_path / "log", tmp_path / "trigger"
    trigger.touch()
    with pytest.raises(CidflowError, match="must return one number, and gave None"):
        cidflow.remeasure(store, client, function=lambda s: None, name="highest")

    def highest(snapshot):
        if snapshot.density == 0.8 and trigger.exists():
            raise ZeroDivisionError("on purpose")
        with log.open("a") as file:
            file.write("x")
        return snapshot.grid.max() if snapshot.attrs["kind"] == "manna" else math.nan

    with pytest.raises(CidflowError, match=r"(?s)2 runs failed.*on purpose"):
        cidflow.remeasure(store, client, function=highest)
    trigger.unlink()
    for _ in range(2):  # A NaN that it returned is an answer too.
        found = cidflow.remeasure(store, client, function=highest)
        assert len(log.read_text()) == 40
    expected = cidflow.open_snapshots(store, "manna").grid.max(["y", "x"])
    np.testing.assert_array_equal(found.sel(model="manna", density=expected.density), expected)

    before, lowest = files_of(store), {"function": lambda s: s.grid.min(), "name": "highest"}
    with pytest.raises(InputError, match='"highest" was measured with another code'):
        cidflow.remeasure(store, client, **lowest)
    assert files_of(store) == before
    assert cidflow.remeasure(store, client, **lowest, replace=True).count() == 40
    assert cidflow.open_results(store).highest.max() == 0


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"field": "charge", "sectors": 4}, 'did you mean "charges"'),
        ({"field": "charges"}, "give sectors or levels"),
        ({"field": "charges", "levels": 3}, "levels need limits"),
        ({"field": "velocities", "levels": 3, "limits": (0, 1)}, "holds vectors"),
        ({"scan": "raster", "replace": ["cid_phases"]}, "True or False"),
        ({"sectors": 4}, "name the field"),
        ({"function": lambda s: 1}, "has no name"),
        ({"function": len, "bins": 4}, "a function takes no bins"),
        ({"function": len, "name": "temperature"}, "is an observable"),
        ({"function": len, "name": "density"}, "is a parameter"),
        ({"function": len, "name": "stretch"}, "is the control"),
        ({"function": len, "name": "../up"}, "cannot name a measurement"),
        ({"scan": "raster", "name": "cid_phases"}, "was measured with another scan"),
    ],
)
def test_refusals_change_nothing(swarm, options, message):
    before = files_of(swarm)
    with pytest.raises(InputError, match=message):
        cidflow.remeasure(swarm, **options)
    assert files_of(swarm) == before
