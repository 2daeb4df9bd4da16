import json
import subprocess
import sys

import matplotlib.image
import pytest

import cidflow
from cidflow.models import Clg
from cidflow.store.writer import StoreWriter
from tests.helpers import assert_same_store, cli


def test_run_prints_a_summary_and_no_warning(small_file, reference, tmp_path):
    store = tmp_path / "a b [1]; $(x).zarr"
    result = cli("run", small_file, "--store", store, "--workers", 2)
    assert result.returncode == 0
    assert [line.split()[:3] for line in result.stdout.splitlines()[1:3]] == [
        ["clg", "4", "16"],
        ["manna", "6", "24"],
    ]
    assert all("snapshots" in line for line in result.stderr.splitlines()), result.stderr
    assert_same_store(store, reference)


def test_a_dry_run_counts_what_is_left_and_writes_nothing(command, small_file, store, tmp_path):
    code, output, _ = command("run", small_file, "--store", tmp_path / "new.zarr", "--dry-run")
    assert code == 0
    assert output.splitlines()[3].split()[:3] == ["total", "10", "40"]
    assert "kB" in output
    assert not (tmp_path / "new.zarr").exists()
    output = command("run", small_file, "--store", store, "--dry-run")[1]
    assert output.splitlines()[3].split()[:3] == ["total", "0", "0"]


def test_status_counts_only_the_points_that_were_asked_for(command, store):
    assert command("status", store)[0] == 0
    StoreWriter(
        store, cidflow.Sweep(Clg(size=500), density=[0.7], time=[5, 6], seed=[9])._plan.request()
    ).close()
    code, output, _ = command("status", store, "--json")
    status = json.loads(output)
    assert (code, status["state"]) == (1, "incomplete")
    assert status["runs"] == {"total": 11, "done": 10, "running": 0, "failed": 0, "remaining": 1}
    assert status["snapshots"] == {"total": 42, "done": 40}
    assert "10 done, 0 running, 0 failed, 1 remaining" in command("status", store)[1]


def test_plot_draws_a_panel_a_model(command, reference, tmp_path):
    assert command("plot", reference, "-o", tmp_path / "new/figure.png")[0] == 0
    assert matplotlib.image.imread(tmp_path / "new/figure.png").shape[:2] == (540, 1830)


def test_a_printed_preset_is_a_sweep_file(command, tmp_path):
    assert "demo  " in command("presets")[1]
    (tmp_path / "mine.toml").write_text(command("presets", "demo")[1])
    assert cidflow.Sweep.load(tmp_path / "mine.toml") == cidflow.Sweep.load("demo")


def test_version(command):
    assert command("--version") == (0, f"cidflow {cidflow.__version__}\n", "")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "demo"], "--store"),
        (["run", "dmeo", "--store", "x"], 'did you mean "demo"'),
        (["run", "demo", "--store", "x", "--workers", "0"], "--workers"),
        (["status", "absent"], "no such store"),
        (["plot", "absent", "-o", "figure.doc"], ".png"),
        (["presets", "dmeo"], 'did you mean "demo"'),
    ],
)
def test_bad_input_exits_with_2(command, monkeypatch, tmp_path, arguments, message):
    monkeypatch.chdir(tmp_path)
    code, output, errors = command(*arguments)
    assert (code, output) == (2, "")
    assert message in errors
    assert not list(tmp_path.iterdir())


def test_importing_and_help_load_nothing_heavy():
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "cidflow", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    loaded = {line.split("|")[-1].strip() for line in result.stderr.splitlines()}
    assert "cidflow.cli" in loaded
    assert not loaded & {"numpy", "numba", "dask", "xarray", "zarr", "pydantic", "matplotlib"}
