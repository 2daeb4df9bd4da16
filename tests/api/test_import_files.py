import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import InputError, analysis
from tests.helpers import PROJECT, files_of

STACK = np.random.default_rng(0).integers(-1, 2, (7, 16, 24))


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "=stack.npy", STACK)
    return tmp_path / "=stack.npy"


def test_imported_runs_are_a_store_like_any_other(command, path, store, client):
    labels = ("--store", store, "--model", "lab", "--dimensions", 2, "--time", 0.5)
    assert command("measure", path, *labels, "--density", 0.25)[0] == 0
    options = {"model": "lab", "dimensions": 2, "time": 0.5}
    results = cidflow.import_files(
        path, store, density=0.35, seed=7, estimator="context", **options
    )
    point = {"density": 0.35, "seed": 7, "time": 1.5}
    assert results.cid.sel(model="lab", **point) == cidflow.cid(STACK[3])
    assert results.cid_context.sel(model="lab", **point) == cidflow.cid(STACK[3], "context")
    stack = cidflow.open_snapshots(store, "lab")
    np.testing.assert_array_equal(stack.grid.sel(density=0.25, seed=0), STACK)
    assert analysis.transitions(results).verdict.sel(model="lab") == "cannot tell"
    assert cidflow.plots.snapshot(stack.sel(point)).images
    assert cidflow.remeasure(store, client, estimator="context").sel(model="lab").count() == 14
    assert command("status", store, "--verify")[0] == 0

    cidflow.import_files(path, store, density=0.25, **options)  # The same again is harmless.
    np.save(other := path.with_name("other.npy"), STACK[::-1])
    before = files_of(store)
    refused = {"other data": {"density": 0.25}, "quantization": {"density": 0.9, "threshold": 0}}
    for message, more in refused.items():
        with pytest.raises(InputError, match=message):
            cidflow.import_files(other, store, **options, **more)
    assert files_of(store) == before


def test_a_trajectory_brings_its_own_times(tmp_path):
    dump = PROJECT / "tests/readers/data/flat-x.dump"
    results = cidflow.import_files(dump, tmp_path, model="md", temperature=4)
    assert results.time.values.tolist() == [0, 40, 80]


@pytest.mark.filterwarnings("ignore:.*one particle each")
def test_a_missing_frame_leaves_a_gap_and_other_bins_a_warning(tmp_path):
    table, store = tmp_path / "tracks.csv", tmp_path / "out.zarr"
    table.write_text("frame,x,y\n3,0,0\n4,1,1\n9,2,3\n")
    results = cidflow.import_files(table, store, model="m", density=0.1, time=0.5, bins=4)
    assert results.time.values.tolist() == [0, 0.5, 3]
    with pytest.warns(UserWarning, match="CID depends on that"):
        cidflow.import_files(table, store, model="m", density=0.2, time=0.5, bins=4, box=50)


@pytest.mark.parametrize(
    ("data", "times"),
    [
        (STACK, range(7)),
        (list(STACK), range(7)),
        (
            xr.DataArray(STACK, {"time": np.arange(7) / 2}, ("time", "y", "x")).transpose(
                "y", "x", "time"
            ),
            np.arange(7) / 2,
        ),
    ],
)
def test_arrays_are_imported_under_any_control(tmp_path, data, times):
    results = cidflow.import_files(data, tmp_path, model="mine", noise=0.1 + 0.2).squeeze()
    assert (results.noise.item(), results.time.values.tolist()) == (0.3, list(times))
    assert results.cid.values.tolist() == [cidflow.cid(frame) for frame in STACK]


def test_a_control_from_the_command_line_and_a_misspelt_option(command, path, tmp_path):
    labels = ("--store", tmp_path / "out.zarr", "--model", "lab", "--dimensions", 2)
    assert command("measure", path, *labels, "--control", "pH=7.5")[0] == 0
    assert cidflow.open_results(tmp_path / "out.zarr").pH.values.tolist() == [7.5]
    with pytest.raises(InputError, match="give the run's density"):
        cidflow.import_files(STACK, tmp_path / "other.zarr", model="lab", treshold=3)
