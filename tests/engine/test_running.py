"""Whole sweeps on real clusters."""

import subprocess
import sys

import nbclient
import nbformat
import psutil
import pytest
import xarray as xr
from distributed import get_task_stream
from distributed.utils import key_split

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import Manna
from tests.clusters.processes import is_alive
from tests.helpers import (
    assert_same_store,
    cli,
    drive,
    snapshots_done,
    start_cli,
    wait_for,
)


@pytest.mark.parametrize(("workers", "slice_seconds"), [(1, 60), (2, 1e-4)])
def test_workers_and_slices_change_no_bit(small, reference, tmp_path, workers, slice_seconds):
    children = set(psutil.Process().children())
    results = cidflow.run(small, tmp_path, workers=workers, slice_seconds=slice_seconds)
    assert set(psutil.Process().children()) <= children
    assert_same_store(tmp_path, reference)
    xr.testing.assert_identical(results, cidflow.open_results(reference).load())


def test_on_the_users_client_with_readable_task_names(small, reference, tmp_path, client):
    cidflow.run(Sweep(Manna(size=24), density=[0.9], time=[10], seed=[1]), tmp_path, client)
    with get_task_stream(client) as stream:
        cidflow.run(small, tmp_path, client)
    assert_same_store(tmp_path, reference)
    names = {key_split(task["key"]) for task in stream.data}
    assert names >= {"simulate-clg", "simulate-manna"}
    assert client.submit(abs, -1).result() == 1


@pytest.mark.slow
def test_a_killed_driver_takes_its_workers_along_and_its_rerun_finishes(tmp_path):
    sweep, store = tmp_path / "sweep.toml", tmp_path / "out.zarr"
    sweep.write_text(
        "seed = 4\ntime = {stop = 2e4, per_decade = 2}\ndensity = [0.6, 0.8, 0.9]\n"
        "[models.manna]\nsize = 96"
    )
    arguments = ("run", sweep, "--store", store, "--slice-seconds", 0.1, "--workers", 2)
    with start_cli(*arguments) as driver:
        wait_for(lambda: snapshots_done(store))
        workers = psutil.Process(driver.pid).children(recursive=True)
        driver.kill()
    assert len(workers) > 2
    wait_for(lambda: not any(map(is_alive, workers)), 10)
    assert cli("status", store).returncode == 1
    assert cli(*arguments).returncode == 0
    drive(Sweep.load(sweep), tmp_path / "calm.zarr")
    assert_same_store(store, tmp_path / "calm.zarr")


def test_a_script_needs_no_main_guard_and_prints_only_progress(small_file, tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        f"import cidflow\nprint('once')\n"
        f"print(int(cidflow.run({str(small_file)!r}, 'out.zarr').done.sum()))"
    )
    result = subprocess.run(
        [sys.executable, "-W", "default", script],
        cwd=tmp_path,
        capture_output=True,
        text=True,
    )
    assert result.stdout == "once\n40\n"
    assert all("snapshots" in line for line in result.stderr.splitlines()), result.stderr
    assert result.stderr.endswith("40/40 snapshots, 10/10 runs\n")


def test_in_jupyter_progress_is_one_html_bar(small_file, tmp_path):
    cell = nbformat.v4.new_code_cell(
        f"import cidflow\nresults = cidflow.run({str(small_file)!r}, {str(tmp_path)!r})"
    )
    nbclient.execute(nbformat.v4.new_notebook(cells=[cell]), timeout=120)
    (output,) = cell.outputs
    assert '<progress value="40" max="40">' in output.data["text/html"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"workers": 0}, "workers must be"),
        ({"slice_seconds": 0}, "slice_seconds must be"),
        ({"client": "tcp://127.0.0.1:8786"}, "distributed.Client"),
    ],
)
def test_bad_options_create_nothing(small, tmp_path, options, message):
    with pytest.raises(InputError, match=message):
        cidflow.run(small, tmp_path / "out.zarr", **options)
    assert not list(tmp_path.iterdir())
