"""A full temporary folder is the fault of one worker, and not of the store or of a run."""

import os
import pickle
import socket
import subprocess
import tempfile

import pytest
from dask.task_spec import Task
from distributed import get_worker

import cidflow
from cidflow import CidflowError, Sweep
from cidflow.clusters import worker_checks
from cidflow.clusters.pool import Pool
from cidflow.core.errors import ScratchSpaceError
from tests.clusters.troubled_models import Spooler
from tests.helpers import assert_same_store, drive, wait_for


@pytest.fixture
def small_scratch(tmp_path):
    folder = tmp_path / "scratch"
    folder.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=128k", "tmpfs", folder]
    if os.getuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk needs the right to mount a tmpfs")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


@pytest.fixture
def move_scratch(client, small_scratch):
    """Give the small temporary folder to some of the client's workers."""

    def use(folder):
        import tempfile

        tempfile.tempdir = folder

    yield lambda workers: client.run(use, str(small_scratch), workers=workers)
    client.run(use, None)


def spooling(style="write"):
    return Sweep(Spooler(style=style), density=[0.5], time=[0, 2, 5], seed=6)


def assert_blames_only_scratch(error, folder, store):
    for text in "TMPDIR", socket.gethostname(), str(folder):
        assert text in str(error), str(error)
    assert "the disk that holds" not in str(error)
    status = cidflow.Job(store).status().to_dict()
    assert status["failures"] == []
    assert "TMPDIR" in status["message"]


def test_the_error_keeps_its_host_when_pickled():
    error = pickle.loads(pickle.dumps(ScratchSpaceError("/scratch", "node7")))
    assert "/scratch on node7" in str(error)


@pytest.mark.parametrize("style", ["write", "numpy", "wrapped", "quota"])
def test_the_other_workers_finish_the_sweep(tmp_path, client, move_scratch, style):
    move_scratch([min(client.nthreads())])
    cidflow.run(spooling(style), tmp_path / "out", client)
    drive(spooling(style), tmp_path / "calm")
    assert_same_store(tmp_path / "out", tmp_path / "calm")
    assert len(client.nthreads()) == 2


def test_a_worker_is_avoided_once_its_scratch_space_is_found_full(client):
    workers, (full, other) = Pool(client), client.nthreads()
    wait_for(lambda: workers.maintain([], 1) == 2)
    workers.health.record_full_scratch(full, None, "no room")
    assert workers.maintain([], 1) == 1
    for number in range(6):
        key = f"where-{number}"
        (future,) = workers.submit({key: Task(key, lambda: get_worker().address)})
        assert future.result() == other


@pytest.mark.parametrize("style", ["write", "numpy"])
def test_with_no_fit_worker_the_error_names_tmpdir_and_the_host(
    tmp_path, client, move_scratch, small_scratch, monkeypatch, style
):
    monkeypatch.setattr(worker_checks, "_SCRATCH_GRACE_SECONDS", 0.5)
    move_scratch(list(client.nthreads()))
    with pytest.raises(CidflowError) as caught:
        cidflow.run(spooling(style), tmp_path / "out", client)
    assert_blames_only_scratch(caught.value, small_scratch, tmp_path / "out")
    subprocess.run(["mount", "-o", "remount,size=10m", small_scratch], check=True)
    assert cidflow.run(spooling(style), tmp_path / "out", client).done.all()


# With few inodes, the keys, the scheduler's folder or a worker's folder is what does not fit.
@pytest.mark.parametrize("inodes", [2, 4, 7, pytest.param(11, marks=pytest.mark.slow)])
def test_a_local_cluster_with_no_room_to_start(small, tmp_path, small_scratch, monkeypatch, inodes):
    subprocess.run(["mount", "-o", f"remount,nr_inodes={inodes}", small_scratch], check=True)
    monkeypatch.setattr(tempfile, "tempdir", str(small_scratch))
    with pytest.raises(CidflowError) as caught:
        cidflow.run(small, tmp_path / "out", workers=1)
    assert_blames_only_scratch(caught.value, small_scratch, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
@pytest.mark.parametrize("full_jobs", ["1", "1000"])
def test_batch_jobs_are_replaced_but_not_for_ever(tmp_path, small_scratch, full_jobs):
    log = tmp_path / "jobs"
    prologue = [f"echo >>{log}", f"(($(wc -l <{log}) > {full_jobs})) || TMPDIR={small_scratch}"]
    cluster = {"interface": "lo", "prologue": [*prologue, "export TMPDIR"]}
    if full_jobs == "1":
        assert cidflow.run(spooling(), tmp_path / "out", cluster=cluster).done.all()
        assert len(log.read_text()) == 2
    else:
        with pytest.raises(CidflowError) as caught:
            cidflow.run(spooling(), tmp_path / "out", cluster=cluster)
        assert_blames_only_scratch(caught.value, small_scratch, tmp_path / "out")


@pytest.mark.slow
@pytest.mark.usefixtures("slurm")
def test_a_batch_job_with_no_room_for_dasks_folder(small, tmp_path, small_scratch):
    subprocess.run(["mount", "-o", "remount,nr_inodes=2", small_scratch], check=True)
    cluster = {"interface": "lo", "prologue": f"export TMPDIR={small_scratch}"}
    with pytest.raises(CidflowError) as caught:
        cidflow.run(small, tmp_path / "out", cluster=cluster)
    assert_blames_only_scratch(caught.value, small_scratch, tmp_path / "out")
