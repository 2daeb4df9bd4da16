import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import cidflow
from cidflow import InputError, analysis
from tests.helpers import PROJECT, files_of

STACK = np.random.default_rng(0).integers(-1, 2, (7, 16, 24))


@pytest.fixture
def path(tmp_path):
    np.save(tmp_path / "=stack.npy", STACK)
    return tmp_path / "=stack.npy"


def test_frames_are_measured_alike_here_and_on_clusters(path, client):
    frames = cidflow.measure_files(path, dimensions=2)
    assert frames.cid.values.tolist() == [cidflow.cid(frame) for frame in STACK]
    for where in ({"client": client}, {"workers": 2}):
        xr.testing.assert_identical(cidflow.measure_files(path, dimensions=2, **where), frames)


def test_every_output_holds_the_same(command, path, monkeypatch):
    monkeypatch.chdir(path.parent)
    arguments = ("measure", path.name, "--dimensions", 2)
    records = json.loads(command(*arguments, "--json")[1])
    factors = len(cidflow.factorize(cidflow.flatten(STACK[3])))
    wanted = {"file": path.name, "frame": 3, "shape": [16, 24], "factors": factors}
    assert {key: records[3][key] for key in wanted} == wanted
    for name in ("out.json", "out.csv", "out.nc", "out.zarr"):
        assert command(*arguments, "-o", name)[0] == 0
    assert json.loads(path.with_name("out.json").read_text()) == records
    assert pd.read_csv("out.csv").file[0] == "'=stack.npy"
    for table in (
        pd.read_csv("out.csv"),
        xr.load_dataset("out.nc"),
        xr.open_zarr("out.zarr", consolidated=False),
    ):
        np.testing.assert_allclose(table.cid, [record["cid"] for record in records], rtol=1e-14)
    assert command(*arguments, "-o", "out.zarr")[0] == 2
    assert "factors" not in json.loads(command(*arguments, "--json", "--estimator", "zstd")[1])[0]
    assert "Quantization: values as they are" in command(*arguments)[1]
    assert "warning: =stack.npy: shape (7, 16, 24) is taken as one" in command(*arguments[:2])[2]


def test_a_preview_is_drawn_and_never_over_an_input(command, tmp_path):
    for name in ("a.png", "b.png"):
        Image.fromarray((100 * STACK[0] + 100).astype(np.uint8)).save(tmp_path / name)
    before = files_of(tmp_path)
    assert command("measure", "--preview", tmp_path / "a.png", tmp_path / "b.png")[0] == 2
    assert files_of(tmp_path) == before
    for source in (tmp_path / "a.png", PROJECT / "tests/readers/data/tilted-x.dump"):
        assert command("measure", source, "--preview", tmp_path / "preview.png")[0] == 0
    left, right, _ = cidflow.plots.preview(tmp_path / "a.png", threshold=150).axes
    assert right.get_title() == "threshold 150"
    np.testing.assert_array_equal(right.images[0].get_array(), left.images[0].get_array() > 150)


def test_memory_does_not_grow_with_a_trajectory(tmp_path):
    atoms = "".join(f"{x:.6f} {y:.6f}\n" for x, y in np.random.default_rng(0).random((1000, 2)))
    frame = (
        f"ITEM: NUMBER OF ATOMS\n1000\nITEM: BOX BOUNDS\n0 1\n0 1\n0 1\nITEM: ATOMS x y\n{atoms}"
    )
    peaks = []
    for frames in (1, 10, 200):
        (tmp_path / "run.dump").write_text(frame * frames)
        tracemalloc.start()
        assert cidflow.measure_files(tmp_path / "run.dump").sizes == {"frame": frames}
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 190 * 16_000 / 4  # A frame's positions take 16 kB.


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


def test_an_unknown_option(path):
    with pytest.raises(InputError, match='did you mean "bin_size"'):
        cidflow.measure_files(path, binsize=3)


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
