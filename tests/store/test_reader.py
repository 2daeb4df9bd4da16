import json
import warnings

import numpy as np
import pytest
import xarray as xr
import zarr

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import Clg, Manna
from cidflow.store.writer import StoreWriter
from tests.helpers import advance, drive, start


def test_results_are_lazy_and_labelled(reference):
    results = cidflow.open_results(reference)
    assert set(results) == {"cid", "cid_raw", "factors", "activity", "done"}
    for variable in results.values():
        assert variable.dims == ("model", "density", "time", "seed")
        assert variable.chunks is not None
    assert all("long_name" in variable.attrs for variable in results.variables.values())
    assert (results.time.units, results.cid_raw.units) == ("cycles", "bits/site")
    assert results.swap_dims(model="size").sel(size=24).kind == "manna"
    np.testing.assert_array_equal(results.z_max, [np.nan, 1])


def test_points_that_a_model_lacks_are_nan(reference):
    results = cidflow.open_results(reference).load()
    assert results.done.any(["time", "seed"]).values.tolist() == [[1, 1, 0, 0], [0, 1, 1, 1]]
    assert (results.cid.notnull() == results.done).all()


def test_the_store_holds_what_the_model_gives(reference):
    model = Manna(size=24)
    snapshot, point = (
        advance(model, start(model, 0.8, 1), 10),
        {"density": 0.8, "time": 10, "seed": 1},
    )
    grid = cidflow.open_snapshots(reference, "manna").grid
    assert grid.dims == ("density", "time", "seed", "y", "x")
    assert grid.dtype.kind == "i"
    np.testing.assert_array_equal(grid.sel(point), snapshot.arrays["grid"])
    found = cidflow.open_results(reference).sel(point).sel(model="manna").load()
    assert found.activity == snapshot.observables["activity"]
    assert found.cid == cidflow.cid(snapshot.arrays["grid"])
    assert found.cid_raw == cidflow.cid(snapshot.arrays["grid"], normalize=False)
    assert found.factors == len(cidflow.factorize(cidflow.flatten(snapshot.arrays["grid"])))


def test_results_follow_from_the_snapshots_on_a_cluster(reference, client):
    cid = cidflow.cid(cidflow.open_snapshots(reference, "clg").grid, dims="x")
    expected = cidflow.open_results(reference).cid.sel(model="clg", density=cid.density)
    np.testing.assert_array_equal(cid.compute(scheduler=client), expected.compute(scheduler=client))


def test_plain_xarray_and_zarr_read_the_same(reference):
    plain = xr.open_zarr(reference, group="results", consolidated=False)
    ours = cidflow.open_results(reference)
    xr.testing.assert_equal(plain.sortby("density").load(), ours.load())
    plain = xr.open_zarr(reference, group="snapshots/manna", consolidated=False)
    xr.testing.assert_equal(
        plain.grid.load(), cidflow.open_snapshots(reference, "manna").grid.drop_vars("done").load()
    )
    with warnings.catch_warnings(action="error"):
        assert "results/cid" in dict(zarr.open_group(reference, mode="r").members(max_depth=None))


def test_the_root_holds_the_sweep_with_its_defaults(reference, small):
    attrs = zarr.open_group(reference, mode="r").attrs
    assert attrs["cidflow_format"] == 2
    assert Sweep(**attrs["sweep"]) == small
    assert attrs["sweep"]["models"]["manna"]["z_max"] == 1
    assert attrs["versions"][0]["cidflow"] == cidflow.__version__


def test_an_unwritten_snapshot_is_nan_and_an_empty_lattice_is_not(tmp_path):
    drive(Sweep(Clg(size=10), density=[0], time=[0]), tmp_path)
    StoreWriter(tmp_path, Sweep(Clg(size=10), density=[0], time=[0, 1])._plan.request()).close()
    ours = cidflow.open_snapshots(tmp_path, "clg")
    assert ours.done.values.ravel().tolist() == [True, False]
    for stack in ours, xr.open_zarr(tmp_path, group="snapshots/clg", consolidated=False):
        assert (stack.grid.sel(time=0) == 0).all()
        assert stack.grid.sel(time=1).isnull().all()


def test_axes_are_sorted_and_an_open_dataset_survives_an_extension(tmp_path):
    drive(Sweep({"clg": {"size": [100]}}, density=[0.7], time=[5], seed=[3]), tmp_path)
    lazy = cidflow.open_results(tmp_path), cidflow.open_snapshots(tmp_path, "clg-size-100")
    before = [dataset.compute() for dataset in lazy]
    drive(Sweep({"clg": {"size": [20, 100]}}, density=[0.6, 0.7], time=[1, 5], seed=4), tmp_path)
    for dataset, expected in zip(lazy, before, strict=True):
        xr.testing.assert_identical(dataset.compute(), expected)
    results = cidflow.open_results(tmp_path)
    assert results["size"].values.tolist() == [20, 100]
    assert all(results.indexes[dim].is_monotonic_increasing for dim in ("density", "time", "seed"))


def test_only_the_selected_chunks_are_read_and_a_lost_one_is_an_error(store):
    (store / "snapshots/manna/grid/c.0.0.0.0.0").unlink()
    grid = cidflow.open_snapshots(store, "manna").grid
    assert cidflow.cid(grid.sel(seed=1), dims=("y", "x")).notnull().all()
    with pytest.raises(cidflow.CidflowError, match=r"c\.0\.0\.0\.0\.0 is missing"):
        grid.sel(seed=0).load()


def test_a_lost_chunk_of_results_is_an_error(store):
    (store / "results/cid/c.1.0.0.0").write_bytes(b"")
    with pytest.raises(cidflow.CidflowError, match="is empty"):
        cidflow.open_results(store).load()


def test_what_cannot_be_opened(store, tmp_path):
    with pytest.raises(InputError, match='did you mean "manna"'):
        cidflow.open_snapshots(store, "mana")
    with pytest.raises(InputError, match="no such store"):
        cidflow.open_results(tmp_path / "absent")
    with pytest.raises(InputError, match="not a cidflow store"):
        cidflow.open_results(store / "results")
    with pytest.raises(InputError, match="not known"):
        cidflow.open_results("nonsense://bucket/out.zarr")
    root = json.loads((store / "zarr.json").read_text())
    root["attributes"]["cidflow_format"] = 7
    (store / "zarr.json").write_text(json.dumps(root))
    with pytest.raises(InputError, match=r"store format 7.*upgrade"):
        cidflow.open_results(store)
