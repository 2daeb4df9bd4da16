import json
import re
import shutil

import nbclient
import nbformat
import pytest
import xarray as xr

import cidflow
from cidflow import CidflowError, InputError, Job, Sweep
from cidflow.service.tickets import service_is_running
from tests.helpers import (
    PROJECT,
    assert_same_store,
    cli,
    code_blocks,
    running_cli,
    sleepy_file,
    snapshots_done,
    wait_for,
)
from tests.user_models import Walkers


def serving(workers=1):
    return running_cli("serve", "--workers", workers)


def test_a_small_sweep_passes_a_huge_one_which_can_be_watched_and_cancelled(
    command, small, reference, tmp_path
):
    huge = sleepy_file(tmp_path / "huge.toml", runs=50, stop=10_000)
    with serving() as service:
        wait_for(service_is_running)
        assert cli("submit", huge, "--store", "huge.zarr", cwd=tmp_path).returncode == 0
        job = Job(tmp_path / "huge.zarr")
        wait_for(lambda: job.status().to_dict()["seconds_left"])
        status = json.loads(command("status", job.store, "--json")[1])
        assert (status["state"], status["workers"]) == ("running", 1)
        assert 2000 < status["seconds_left"] < 10_000  # 50 runs of 100 s
        assert "core-hours, or" in command("status", job.store)[1]
        wait_for(lambda: snapshots_done(job.store))

        for attempt in (cidflow.submit, cidflow.run):
            with pytest.raises(InputError, match="in use"):
                attempt(small, job.store)
        assert "already running" in command("serve")[2]
        results = cidflow.submit(small, tmp_path / "small.zarr").result(timeout=90)
        xr.testing.assert_identical(results, cidflow.open_results(reference).load())
        with pytest.raises(TimeoutError):
            job.result(timeout=0.2)

        assert command("cancel", job.store)[1] == "Cancelled.\n"
        assert job.status().state == "cancelled"
        with pytest.raises(CidflowError, match="cancelled"):
            job.result()
        assert not job.cancel()
        service.terminate()
        assert service.wait(20) == 143
        assert "Traceback" not in service.stderr.read()


@pytest.mark.slow
def test_a_notebooks_sweep_outlives_its_kernel_and_a_killed_service(tmp_path):
    cells = [
        code_blocks("docs/own-model.md", "python")[0],
        "import time\n"
        "class Slow(Voter):\n"
        "    def cycle(self, state, rng):\n"
        "        time.sleep(0.02)\n"
        "        return super().cycle(state, rng)\n"
        "sweep = cidflow.Sweep(Slow(size=32), noise=[0.5], time=range(0, 500, 5))\n"
        "job = cidflow.submit(sweep, 'out.zarr', slice_seconds=0.2)\njob",
        "while not job.status().to_dict()['snapshots']['done']:\n    time.sleep(0.1)",
        "time.sleep(2)",
    ]
    notebook = nbformat.v4.new_notebook(cells=list(map(nbformat.v4.new_code_cell, cells)))
    with serving() as service:
        wait_for(service_is_running)
        nbclient.execute(notebook, cwd=tmp_path, timeout=120)
        service.kill()
    shown = notebook.cells[1].outputs[0].data["text/html"]
    assert 0 < int(re.search(r'<progress value="(\d+)" max="100">', shown)[1]) < 100

    job = Job(tmp_path / "out.zarr")
    assert job.status().state == "queued"
    assert "cidflow serve" in job.status().to_dict()["message"]
    with serving():
        assert job.result(timeout=120).done.all()


def test_with_a_client_the_sweep_runs_in_the_background(small, reference, tmp_path, client):
    job = cidflow.submit(sleepy_file(tmp_path / "slow.toml"), tmp_path / "slow.zarr", client)
    assert job.status().state == "running"
    wait_for(lambda: snapshots_done(job.store))
    assert job.cancel()
    wait_for(lambda: not any(client.processing().values()), 10)
    cidflow.submit(small, tmp_path / "small.zarr", client).result()
    assert_same_store(tmp_path / "small.zarr", reference)


def test_a_job_ends_with_its_own_sweep_though_the_store_lacks_more(tmp_path, client):
    cidflow.submit(sleepy_file(tmp_path / "slow.toml"), tmp_path / "out.zarr", client).cancel()
    job = cidflow.submit(Sweep(Walkers(), density=[0.5], time=[1]), tmp_path / "out.zarr", client)
    assert job.result().done.sel(model="walkers").sum() == 1
    assert job.status().state == "incomplete"


def test_without_a_service_or_a_client(command, small_file, reference, tmp_path):
    code, _, errors = command("submit", small_file, "--store", tmp_path / "out.zarr")
    assert code == 2
    assert "cidflow serve" in errors
    assert not list(tmp_path.iterdir())
    job = cidflow.submit(small_file, tmp_path / "out.zarr")  # From Python, on this machine.
    assert job.status().state == "running"
    job.result(timeout=120)
    assert_same_store(job.store, reference)


def test_an_interrupt_in_a_notebook_is_one_line(tmp_path):
    sweep = sleepy_file(tmp_path / "sweep.toml")
    cell = (
        "import cidflow, os, signal, threading\nfrom tests.helpers import *\n"
        "press = lambda: wait_for(lambda: snapshots_done('out')) and os.kill(os.getpid(), 2)\n"
        f"threading.Thread(target=press).start()\ncidflow.run('{sweep}', 'out', workers=1)"
    )
    notebook = nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(cell)])
    nbclient.execute(notebook, cwd=tmp_path, timeout=120, allow_errors=True)
    (error,) = (output for output in notebook.cells[0].outputs if output.output_type == "error")
    assert error.traceback == [
        "Stopped. What was finished is safe. To resume, make the same call again."
    ]


def test_a_folder_that_others_can_write_to_is_refused(command, home):
    (home / "service").mkdir(parents=True)
    (home / "service").chmod(0o777)
    assert "open to other users" in command("serve")[2]


def test_a_service_with_other_code_is_not_given_a_sweep(small, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(PROJECT / "cidflow", tmp_path / "edited/cidflow", ignore=ignored)
    with (package / "models/manna.py").open("a") as source:
        source.write("# edited\n")
    with running_cli("serve", "--workers", 1, cwd=package.parent):
        wait_for(service_is_running)
        with pytest.raises(InputError, match=r"the service runs cidflow \S+, and this is"):
            cidflow.submit(small, tmp_path / "out.zarr")
    assert not (tmp_path / "out.zarr").exists()
