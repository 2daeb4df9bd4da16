"""What real sites do to a driver: on a real SLURM, behind scripts where it cannot be made to."""

import os
import shutil
import time

import psutil
import pytest
import xarray as xr
from distributed import Client, default_client

import cidflow
from cidflow import CidflowError, Job, Sweep, analysis
from cidflow.service.tickets import service_is_running
from tests.clusters.slurm_tools import call, cluster_file, queue
from tests.helpers import (
    assert_same_store,
    assert_undisturbed,
    running_cli,
    sleepy_file,
    snapshots_done,
    wait_for,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("slurm")]


@pytest.fixture
def wrap(tmp_path, monkeypatch):
    """Put a script before a command. In it, $REAL is the command, and $N counts the calls."""
    (folder := tmp_path / "bin").mkdir()

    def write(name, body):
        head = f'REAL={shutil.which(name)}\necho "$@" >>"$0.log"\nN=$(wc -l <"$0.log")'
        (folder / name).write_text(f'#!/bin/bash\n{head}\n{body}\nexec $REAL "$@"\n')
        (folder / name).chmod(0o755)
        return folder / f"{name}.log"

    monkeypatch.setenv("PATH", f"{folder}:{os.environ['PATH']}")
    return write


def short_sweep(folder):
    return sleepy_file(folder / "sweep.toml", runs=1, stop=200)


def test_a_hidden_partition(tmp_path, wrap):
    """Root sees every partition, so squeue asks as an ordinary user, about root's jobs."""
    wrap("squeue", 'exec setpriv --reuid=65534 --regid=65534 --clear-groups $REAL "$@"')
    submissions, cluster = wrap("sbatch", ""), {"interface": "lo", "queue": "hidden"}
    cidflow.run(short_sweep(tmp_path), tmp_path / "out", cluster=cluster)
    assert len(submissions.read_text().splitlines()) == 1


def test_another_cluster_and_a_set_pace(tmp_path, wrap):
    """Several clusters need accounting, so these scripts play one named "far"."""
    far = '[[ $* == *--clusters=far* ]] || exit 0\nset -- $(sed s/--clusters=far// <<<"$*")\n'
    wrap("sbatch", 'sed -i /--clusters/d "${@: -1}"\necho "$($REAL "$@") on cluster far"\nexit')
    polls = wrap("squeue", far + 'echo "CLUSTER: far"')
    wrap("scancel", far)
    cluster = {"interface": "lo", "extra_directives": "--clusters=far", "poll_seconds": 600}
    cidflow.run(short_sweep(tmp_path), tmp_path / "out", cluster=cluster)
    assert len(polls.read_text().splitlines()) == 2  # once it is submitted, and at the end


def test_time_outs_lose_no_job_and_fail_no_sweep(tmp_path, wrap):
    mute = 'echo "error: Socket timed out on send/recv operation" >&2; exit 1'
    # The first is lost, and the second is carried out all the same.
    submissions = wrap("sbatch", f'((N == 2)) && $REAL "$@" >/dev/null\n((N < 3)) && {{ {mute}; }}')
    cancels = wrap("scancel", f"((N < 4)) && {{ {mute}; }}")
    sweep = short_sweep(tmp_path)
    cidflow.run(sweep, tmp_path / "out.zarr", cluster={"interface": "lo"})
    assert len(submissions.read_text().splitlines()) == 2
    assert len(cancels.read_text().splitlines()) >= 4
    assert_undisturbed(tmp_path / "out.zarr", sweep)


def test_running_out_of_memory_is_said_and_stops_the_sweep(tmp_path, wrap):
    submissions = wrap("sbatch", "")
    sweep = Sweep({"glutton": {"kind": "tests.user_models:Glutton"}}, density=[0.5], time=[50])
    with pytest.raises(CidflowError, match=r"ran out of its 700MB of memory.*Raise `memory`"):
        cidflow.run(sweep, tmp_path / "out", cluster={"interface": "lo", "memory": "700MB"})
    assert len(submissions.read_text().splitlines()) == 2


def test_a_sites_port_and_a_suspended_job(tmp_path):
    options = '[options]\nworker_extra_args = ["--worker-port 31200:31299"]'
    sweep, store = sleepy_file(tmp_path / "sweep.toml", runs=1, stop=3000), tmp_path / "out.zarr"
    arguments = "--store", store, "--cluster", cluster_file(tmp_path, options)
    with running_cli("run", sweep, *arguments) as driver:
        wait_for(lambda: snapshots_done(store))
        peers = [c.raddr.port for c in psutil.Process(driver.pid).net_connections() if c.raddr]
        assert any(31200 <= port <= 31299 for port in peers)
        call("scontrol", "suspend", *queue())
        wait_for(lambda: "no workers yet (a job is suspended)" in repr(Job(store)), 30)
        call("scontrol", "resume", *queue())
        wait_for(lambda: "1 worker" in repr(Job(store)), 30)


def test_deleting_one_served_store_costs_the_others_no_job(tmp_path):
    sweep = sleepy_file(tmp_path / "sweep.toml", runs=40, stop=20)
    with running_cli("serve", "--cluster", cluster_file(tmp_path, "cores = 2")):
        wait_for(service_is_running)
        kept, doomed = (cidflow.submit(sweep, tmp_path / name) for name in ("kept", "doomed"))
        wait_for(lambda: snapshots_done(kept.store) and snapshots_done(doomed.store))
        jobs = queue()
        shutil.rmtree(doomed.store, ignore_errors=True)
        kept.result(timeout=60)
        assert queue("--states=RUNNING") == jobs


def test_lazy_analysis_leaves_the_login_node(reference, small, tmp_path, home):
    stack = cidflow.open_snapshots(reference, "manna")
    with cidflow.cluster(cluster_file(tmp_path)) as client:
        assert type(client) is Client
        assert client.scheduler.address.startswith("tls://")
        (job,) = queue("--states=RUNNING")
        assert client.submit(os.getenv, "SLURM_JOB_ID").result() == job
        found = analysis.structure_factor(stack).mean("seed").compute()
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) > 24
        call("scancel", job)
        time.sleep(1)
        cidflow.run(small, tmp_path / "out.zarr", client)  # on the job that replaces it
    with pytest.raises(ValueError, match="No clients found"):
        default_client()
    assert not list(home.rglob("*.pem"))
    xr.testing.assert_allclose(found, analysis.structure_factor(stack).mean("seed").compute())
    assert_same_store(tmp_path / "out.zarr", reference)
    with pytest.raises(CidflowError, match="invalid partition"):
        cidflow.cluster({"interface": "lo", "queue": "absent"})
