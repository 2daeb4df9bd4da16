import json
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import cidflow
from cidflow import InputError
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


def test_an_unknown_option(path):
    with pytest.raises(InputError, match='did you mean "bin_size"'):
        cidflow.measure_files(path, binsize=3)


@pytest.mark.parametrize("name", ["no", "empty.npy"])
def test_an_error_in_choosing_the_bins_names_its_file(tmp_path, monkeypatch, name):
    """The first name is also the first word of the message."""
    monkeypatch.chdir(tmp_path)
    with (tmp_path / name).open("wb") as file:
        np.save(file, np.full((5, 2), np.nan))
    with pytest.raises(InputError, match=f"^{name}: no frame has any particles$"):
        cidflow.measure_files(name, bins=4)


def test_a_file_that_fails_while_the_threshold_is_chosen_is_named_once(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.save("1.npy", STACK[0] / 2)
    (tmp_path / "2.npy").touch()
    with pytest.raises(InputError, match=r"^2\.npy: the file is empty$"):
        cidflow.measure_files("*.npy")
