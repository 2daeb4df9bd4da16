"""Workers that stop responding, outlive their driver, or all leave."""

import contextlib
import os
import signal
import sys
import warnings
from pathlib import Path

import psutil
import pytest
from distributed import Client, LocalCluster

import cidflow
from cidflow import Sweep
from cidflow.clusters import local, pool
from tests.clusters.processes import is_alive
from tests.clusters.slurm_tools import SCANCEL, call, cluster_file, queue
from tests.clusters.troubled_models import Forker
from tests.helpers import assert_undisturbed, running_cli, sleepy_file, snapshots_done, wait_for

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}


@contextlib.contextmanager
def sweep_holding_the_gil(folder, *options):
    """Yield the driver and its worker, once that worker holds the GIL."""
    (folder / "trigger").touch()
    (folder / "sweep.toml").write_text(
        "density = [0.5]\ntime = [0, 3]\n[models.holder]\n"
        f'kind = "tests.clusters.troubled_models:GilHolder"\ntrigger = "{folder}/trigger"'
    )
    with running_cli("run", folder / "sweep.toml", "--store", folder / "out", *options) as driver:
        wait_for((folder / "pid").exists)
        worker = psutil.Process(int((folder / "pid").read_text()))
        try:
            yield driver, worker
        finally:
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.kill()


def test_a_local_worker_that_holds_the_gil_is_replaced(tmp_path, monkeypatch):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "5s")
    with sweep_holding_the_gil(tmp_path) as (driver, worker):
        assert driver.wait(90) == 0
        assert not is_alive(worker)
    assert_undisturbed(tmp_path / "out", tmp_path / "sweep.toml")


@pytest.mark.parametrize("with_nanny", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_local_worker_that_holds_the_gil_dies_with_a_killed_driver(tmp_path, with_nanny):
    if with_nanny and sys.platform != "linux":
        pytest.skip("only Linux can kill a process when its parent dies")
    with sweep_holding_the_gil(tmp_path) as (driver, worker):
        descendants = psutil.Process(driver.pid).children(recursive=True)
        maps = worker.memory_maps() if sys.platform == "linux" else []
        semaphores = [Path(entry.path) for entry in maps if "/sem." in entry.path]
        if with_nanny:
            driver.send_signal(signal.SIGSTOP)
            worker.parent().kill()
        driver.kill()
        wait_for(lambda: not any(map(is_alive, descendants)), 30)
    assert not any(path.exists() for path in semaphores)


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_batch_job_that_holds_the_gil_ends_with_a_killed_driver(tmp_path):
    with sweep_holding_the_gil(tmp_path, "--cluster", cluster_file(tmp_path)) as (driver, worker):
        driver.kill()
        wait_for(lambda: not is_alive(worker) and not queue(), 60)


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
@pytest.mark.parametrize("nanny", ["--nanny", "--no-nanny"])
@pytest.mark.parametrize("scheduler", ["slurm", "srun"])
def test_a_worker_under_slurm_that_holds_the_gil_is_replaced(
    tmp_path, monkeypatch, scheduler, nanny
):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL", "5s")
    if scheduler == "srun":
        monkeypatch.setenv("SLURM_JOB_ID", allocate())
    options = f'[options]\ndeath_timeout = 20\nworker_extra_args = ["{nanny}"]'
    file = cluster_file(tmp_path, f'scheduler = "{scheduler}"\n{options}')
    try:
        with sweep_holding_the_gil(tmp_path, "--cluster", file) as (driver, worker):
            assert driver.wait(120) == 0
            if nanny == "--nanny":  # Without cgroups, this SLURM loses track of orphans.
                wait_for(lambda: not is_alive(worker), 60)
    finally:
        if scheduler == "srun":
            call(SCANCEL, os.environ["SLURM_JOB_ID"])
    assert_undisturbed(tmp_path / "out", tmp_path / "sweep.toml")


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_an_srun_worker_that_holds_the_gil_ends_with_a_killed_driver(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", allocate())
    file = cluster_file(tmp_path, 'scheduler = "srun"')
    try:
        with sweep_holding_the_gil(tmp_path, "--cluster", file) as (driver, worker):
            driver.kill()
            wait_for(lambda: not is_alive(worker), 60)
    finally:
        call(SCANCEL, os.environ["SLURM_JOB_ID"])


def allocate():
    call("salloc", "--no-shell", "--quiet", "--ntasks=1")
    (job,) = queue()
    return job


def test_a_local_worker_that_closes_itself_is_replaced():
    def close(dask_worker):
        dask_worker.loop.add_callback(dask_worker.close)

    with contextlib.closing(local.LocalPool(2)) as workers:
        wait_for(lambda: workers.maintain([], 2) == 2)
        leaving = min(workers.client.nthreads())
        workers.client.run(close, workers=[leaving], on_error="ignore")
        wait_for(lambda: workers.maintain([], 2) == 2 and leaving not in workers.health.verified)


@pytest.mark.skipif(sys.platform != "linux" or sys.version_info >= (3, 14), reason="needs fork")
def test_a_model_can_start_processes_on_a_local_worker(tmp_path):
    assert cidflow.run(Sweep(Forker(), density=[0.5], time=[2]), tmp_path).done.all()


def test_a_users_cluster_that_loses_all_its_workers_says_so_and_can_recover(tmp_path, monkeypatch):
    monkeypatch.setattr(pool, "_WARN_AFTER_SECONDS", 0.5)
    sweep, store = sleepy_file(tmp_path / "sweep.toml", runs=1, stop=300), tmp_path / "out.zarr"
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **LOOPBACK) as cluster,
        Client(cluster, set_as_default=False) as client,
        warnings.catch_warnings(record=True, action="always") as caught,
    ):
        job = cidflow.submit(sweep, store, client, slice_seconds=0.2)
        wait_for(lambda: job.status().to_dict()["workers"] == 0)
        assert "lost" not in repr(job)  # An adaptive cluster starts like this.
        cluster.scale(1)
        wait_for(lambda: snapshots_done(store))
        cluster.scale(0)
        wait_for(lambda: "lost all its workers" in job.status().to_dict()["message"], 20)
        wait_for(lambda: any("lost all" in str(warning.message) for warning in caught))
        cluster.scale(1)
        job.result(timeout=90)
    assert sum("lost all" in str(warning.message) for warning in caught) == 1
    assert_undisturbed(store, sweep)
