import shutil

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import CidflowError, InputError, Sweep
from cidflow.models import Clg, Manna, RandOrg
from tests.helpers import drive, files_of


def test_another_scan_becomes_a_variable_with_nothing_simulated(command, store, reference, client):
    shutil.rmtree(store / "checkpoints")
    snapshots = files_of(store / "snapshots")
    arguments = ("--scan", "raster", "--scheduler", client.scheduler.address)
    assert "40 values of cid_raster" in command("remeasure", store, *arguments)[1]
    assert files_of(store / "snapshots") == snapshots
    results = cidflow.open_results(store).load()
    xr.testing.assert_identical(
        results.drop_vars("cid_raster"), cidflow.open_results(reference).load()
    )
    expected = cidflow.cid(cidflow.open_snapshots(store, "manna"), scan="raster", dims=("y", "x"))
    np.testing.assert_array_equal(
        results.cid_raster.sel(model="manna", density=expected.density), expected
    )
    assert xr.open_zarr(store, group="results", consolidated=False).cid_raster.scan == "raster"

    drive(Sweep(Manna(size=24), density=[0.7], time=[1]), store)
    assert cidflow.open_results(store).cid_raster.count() == 40
    assert cidflow.remeasure(store, client, scan="raster").count() == 41
    assert command("status", store, "--verify")[0] == 0


def test_other_bins_equal_a_sweep_that_had_them(tmp_path, client):
    models = {"fine": RandOrg(size=12), "coarse": RandOrg(size=12, bins=8), "clg": Clg(size=9)}
    drive(Sweep(models, density=[0.3, 0.5], time=[0, 5]), tmp_path)
    again = cidflow.remeasure(tmp_path, client, bins=8)
    assert again.name == "cid_bins8"
    assert again.sel(model="clg").isnull().all()
    np.testing.assert_array_equal(
        again.sel(model="fine"), cidflow.open_results(tmp_path).cid.sel(model="coarse")
    )


def test_damage_is_reported_and_left_for_the_sweep_to_rebuild(store, small, client):
    (store / "snapshots/clg/grid/c.0.0.0.0").write_bytes(b"")
    with pytest.raises(CidflowError, match="is empty"):
        cidflow.remeasure(store, client, scan="raster")
    drive(small, store)
    assert cidflow.remeasure(store, client, scan="raster").count() == 40
    (store / "results/cid_raster/c.0.0.0.0").write_bytes(b"")
    assert cidflow.remeasure(store, client, scan="raster").count() == 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "own cid"),
        ({"bins": 16}, "only to models of disks"),
        ({"bins": 1}, "at least 2"),
        ({"scan": "raster", "models": "mana"}, 'did you mean "manna"'),
    ],
)
def test_refusals_change_nothing(store, options, message):
    before = files_of(store)
    with pytest.raises(InputError, match=message):
        cidflow.remeasure(store, **options)
    assert files_of(store) == before
