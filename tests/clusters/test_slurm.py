"""On a real SLURM, which these tests start on loopback."""

import re
import signal
import subprocess
import sys
import time

import pytest

import cidflow
from cidflow import CidflowError, Job
from cidflow.service.tickets import service_is_running
from tests.clusters.slurm_tools import DEPLOY, call, cluster_file, queue
from tests.helpers import (
    assert_same_store,
    assert_undisturbed,
    drive,
    melting_file,
    running_cli,
    sleepy_file,
    snapshots_done,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]


def test_jobs_that_are_cancelled_again_and_again_change_no_bit(tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml", runs=2, stop=1200), tmp_path / "out.zarr"
    sweep.write_text(sweep.read_text() + "\n[models.manna]\nsize = 128\ndensity = [0.7, 0.9]")
    cluster, cancelled = cluster_file(tmp_path, "max_jobs = 2"), 0
    with running_cli("run", sweep, "--store", store, "--cluster", cluster) as driver:
        while cancelled < 6 and driver.poll() is None:
            before = snapshots_done(store)
            wait_for(lambda before=before: snapshots_done(store) > before)
            assert len(queue("--states=PENDING,RUNNING")) <= 2
            if jobs := queue("--states=RUNNING"):
                call("scancel", *jobs)
                cancelled += len(jobs)
                time.sleep(2)
        errors = driver.communicate(timeout=200)[1]
    assert driver.returncode == 0, errors
    assert cancelled >= 6
    assert "Traceback" not in errors
    assert_undisturbed(store, sweep)


def test_lammps_survives_a_cancelled_job(tmp_path):
    sweep, store = melting_file(tmp_path), tmp_path / "out.zarr"
    arguments = ("--store", store, "--cluster", cluster_file(tmp_path), "--slice-seconds", 0.5)
    with running_cli("run", sweep, *arguments) as driver:
        wait_for(lambda: snapshots_done(store) >= 2)
        call("scancel", *queue())
        errors = driver.communicate(timeout=200)[1]
    assert driver.returncode == 0, errors
    drive(cidflow.Sweep.load(sweep), tmp_path / "calm.zarr")
    assert_same_store(store, tmp_path / "calm.zarr")


def test_the_shipped_file_asks_for_no_more_jobs_than_the_work_needs(small, reference, tmp_path):
    cluster = cluster_file(tmp_path, (DEPLOY / "slurm.toml").read_text())
    before, sweep = queue("--states=all"), sleepy_file(tmp_path / "sweep.toml", runs=3, stop=40)
    cidflow.run(sweep, tmp_path / "out.zarr", cluster=cluster)
    assert len(set(queue("--states=all")) - set(before)) == 1
    assert_undisturbed(tmp_path / "out.zarr", sweep)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"queue": "absent"}, "sbatch refused the job: .*invalid partition"),
        ({"prologue": ["echo no such module", "exit 3"]}, "(?s)before a worker.*no such module"),
        ({"python": "/no/python", "max_jobs": 5}, "(?s)before a worker.*/no/python: No such file"),
    ],
)
def test_jobs_that_cannot_work_are_reported(small, tmp_path, cluster_log, table, message):
    with pytest.raises(CidflowError, match=message):
        cidflow.run(small, tmp_path, cluster={"interface": "lo", **table})
    if "queue" in table:
        assert "Could not submit job1: sbatch refused the job" in cluster_log.text
    else:
        ended = r"job\d \(ID \d+\) ended with state FAILED \(reason: NonZeroExitCode\)"
        assert re.search(ended, cluster_log.text)


def test_workers_that_cannot_see_the_store_are_found_before_any_work(small, tmp_path):
    if subprocess.run(["unshare", "--mount", "true"], capture_output=True).returncode:
        pytest.skip("hiding a folder needs a mount namespace")
    store, python = tmp_path / "out.zarr", tmp_path / "python"
    python.write_text(
        f"#!/bin/sh\nexec unshare --mount sh -c "
        f"""'mount -t tmpfs none {store} && exec {sys.executable} "$@"' sh "$@"\n"""
    )
    python.chmod(0o755)
    with pytest.raises(CidflowError, match=f"cannot see or write to {store}"):
        cidflow.run(small, store, cluster={"interface": "lo", "python": str(python)})


def test_waiting_jobs_are_shown_and_cancelled_at_ctrl_c_or_by_the_next_driver(small_file, tmp_path):
    cluster = cluster_file(tmp_path, 'max_jobs = 2\nextra_directives = "--hold"')
    store, left = tmp_path / "out.zarr", set()
    for number in (signal.SIGKILL, signal.SIGINT):
        with running_cli("run", small_file, "--store", store, "--cluster", cluster) as driver:
            wait_for(lambda left=left: len(set(queue()) - left) == 2)
            wait_for(lambda: "2 jobs waiting in the queue (JobHeld" in repr(Job(store)))
            assert not left.intersection(queue())
            left = set(queue())
            driver.send_signal(number)
            assert driver.wait(20) in (-9, 130)


def test_the_service_lets_its_jobs_go_when_idle(small, reference, tmp_path):
    with running_cli("serve", "--cluster", cluster_file(tmp_path)) as service:
        wait_for(service_is_running)
        cidflow.submit(small, tmp_path / "out.zarr").result(timeout=120)
        wait_for(lambda: not queue())
        assert service.poll() is None
    assert_same_store(tmp_path / "out.zarr", reference)


def test_a_fixed_allocation(small_file, reference, tmp_path):
    cluster = cluster_file(tmp_path, (DEPLOY / "allocation.toml").read_text())
    script = (DEPLOY / "allocation.sbatch", small_file, tmp_path / "out.zarr", cluster)
    call("sbatch", "--ntasks=2", "--nodes=2", f"--chdir={tmp_path}", *script)
    wait_for(lambda: not queue())
    assert "Traceback" not in next(tmp_path.glob("slurm-*.out")).read_text()
    assert_same_store(tmp_path / "out.zarr", reference)


def test_the_driver_as_a_job_requeues_itself(tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml", runs=1, stop=800), tmp_path / "out.zarr"
    script = (DEPLOY / "driver.sbatch", sweep, store, cluster_file(tmp_path))
    (job,) = call("sbatch", "--parsable", f"--chdir={tmp_path}", *script)
    wait_for(lambda: snapshots_done(store))
    call("scancel", "--batch", "--signal=USR1", job)  # as SLURM does before the walltime
    wait_for(lambda: queue() == queue("--states=PENDING") == [job])
    assert Job(store).status().state == "incomplete"
    # SLURM would wait two minutes. Within a second or so, its node would refuse the job as revoked.
    time.sleep(5)
    call("scontrol", "update", f"job={job}", "StartTime=now")
    wait_for(lambda: not queue(), 200)
    assert_undisturbed(store, sweep)
