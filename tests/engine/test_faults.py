import contextlib
import dataclasses
import errno
import json
import os
import shlex
import shutil
import signal
import subprocess
import sys
import time

import psutil
import pytest
from distributed import Client, LocalCluster

import cidflow
from cidflow import CidflowError, Sweep
from cidflow.clusters import pool
from cidflow.engine.driver import Driver
from cidflow.engine.tasks import simulate
from tests.clusters.processes import is_alive
from tests.helpers import (
    PROJECT,
    assert_same_store,
    assert_undisturbed,
    cli,
    drive,
    files_of,
    running_cli,
    sleepy_file,
    snapshots_done,
    wait_for,
)
from tests.user_models import Sleeper


@pytest.mark.parametrize(
    ("fatal", "attempts", "message"),
    [("false", 3, "ZeroDivisionError: <b>on purpose</b>"), ("true", 8, "worker died 8 times")],
)
def test_a_failing_run_is_recorded_while_the_others_finish(tmp_path, fatal, attempts, message):
    sweep, store, trigger = tmp_path / "sweep.toml", tmp_path / "out.zarr", tmp_path / "trigger"
    trigger.touch()
    sweep.write_text(
        "density = [0.25, 0.5, 0.75]\ntime = [0, 2, 9]\n[models.fragile]\n"
        f'kind = "tests.user_models:Fragile"\ntrigger = "{trigger}"\nfatal = {fatal}'
    )
    result = cli("run", sweep, "--store", store)
    assert result.returncode == 1
    assert message in result.stderr
    assert len(trigger.read_text()) >= attempts
    status = cidflow.Job(store).status().to_dict()
    assert (status["state"], status["runs"]["done"], status["runs"]["failed"]) == ("failed", 2, 1)
    assert status["failures"][0]["density"] == 0.5
    assert message in status["failures"][0]["traceback"]
    with pytest.raises(CidflowError, match="1 run failed"):
        cidflow.Job(store).result()

    trigger.unlink()
    drive(Sweep.load(sweep), store)
    assert cidflow.Job(store).status().to_dict()["failures"] == []
    assert_undisturbed(store, sweep)


def test_deaths_shorten_slices_and_never_fail_a_run_that_gets_on(tmp_path):
    driver = Driver(Sweep(Sleeper(nap=0.05), density=[0.5], time=[12])._plan, tmp_path)
    schedule, deaths = driver.schedule, 0
    while not schedule.finished:
        task = wait_for(schedule.next_task)
        if (
            task.function is simulate and task.spec.request.seconds > 0.06
        ):  # No worker lives longer.
            schedule.on_death(task, 1)
            deaths += 1
        else:
            schedule.on_result(task, task.function(task.spec))
    driver.close()
    assert deaths >= 8
    assert cidflow.Job(tmp_path).status().state == "done"


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 130), (signal.SIGTERM, 143)])
def test_a_signal_stops_promptly_and_keeps_the_slices_in_progress(tmp_path, number, status):
    sweep, store = sleepy_file(tmp_path / "my sweep.toml", stop=2000), tmp_path / "out.zarr"
    arguments = ["run", str(sweep), "--store", str(store)]
    with running_cli(*arguments) as process:
        wait_for(lambda: snapshots_done(store))
        time.sleep(1)
        workers, saved = (
            psutil.Process(process.pid).children(recursive=True),
            set(store.glob("checkpoints/**/*.npz")),
        )
        process.send_signal(number)
        errors = process.communicate(timeout=15)[1]
    assert process.returncode == status
    assert shlex.split(errors.splitlines()[-1]) == ["cidflow", *arguments]
    assert "Traceback" not in errors
    wait_for(lambda: not any(map(is_alive, workers)), 10)
    assert set(store.glob("checkpoints/**/*.npz")) - saved
    assert cidflow.Job(store).status().state == "incomplete"


@pytest.fixture
def small_disk(tmp_path):
    disk = tmp_path / "disk"
    disk.mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=260k", "tmpfs", disk]
    if os.getuid() or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("a small disk needs the right to mount a tmpfs")
    yield disk
    subprocess.run(["umount", "--lazy", disk], check=True)


def test_a_full_disk_stops_the_sweep_and_it_resumes(small, reference, small_disk, client):
    store = small_disk / "out.zarr"
    for _ in range(2):  # while it runs, and at the start
        with pytest.raises(CidflowError, match="is full"):
            cidflow.run(small, store, client)
    assert list(store.glob("snapshots/*/grid/c.*"))
    subprocess.run(["mount", "-o", "remount,size=10m", small_disk], check=True)
    cidflow.run(small, store, client)
    assert_same_store(store, reference)


def flip_a_bit(path):
    data = bytearray(path.read_bytes())
    data[-5] ^= 1
    path.write_bytes(data)


HARMS = {
    "missing": lambda path: path.unlink(),
    "empty": lambda path: path.write_bytes(b""),
    "truncated": lambda path: path.write_bytes(path.read_bytes()[:-9]),
    "corrupt": flip_a_bit,
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize(
    "pattern",
    [
        "snapshots/manna/grid/c.1.2.0.0.0",
        "snapshots/clg/grid/c.0.3.1.0",
        "results/activity/c.1.0.0.0",
        "checkpoints/manna/0.9_1/*.npz",
    ],
)
def test_verify_finds_damage_and_the_next_run_rebuilds_it(
    command, store, reference, small, pattern, harm
):
    (path,) = store.glob(pattern)
    sound = path.read_bytes()
    HARMS[harm](path)
    code, output, _ = command("status", store, "--verify", "--json")
    (damage,) = json.loads(output)["damage"]
    assert code == 1
    assert harm in damage["problem"]
    assert str(path).startswith(damage["path"])
    drive(small, store)
    assert command("status", store, "--verify")[0] == 0
    assert_same_store(store, reference)
    assert pattern.startswith("checkpoints") or path.read_bytes() == sound
    assert list(store.glob(pattern))


@pytest.mark.parametrize(
    "name", ["results/done/c.0.0.0.0", "results/time/c.0", "snapshots/clg/grid/zarr.json"]
)
def test_damaged_bookkeeping_is_found_and_rebuilt(command, store, reference, small, name):
    (store / name).write_bytes(b"")
    code, output, _ = command("status", store, "--verify")
    assert code == 1
    assert f"Damaged: {store / name}" in output
    drive(small, store)
    assert (store / name).read_bytes() == (reference / name).read_bytes()
    assert_same_store(store, reference)


def test_verifying_a_sound_store_changes_nothing(command, store):
    before = files_of(store)
    assert "sound" in command("status", store, "--verify")[1]
    assert files_of(store) == before


def test_a_missing_snapshot_is_rebuilt_without_verifying(store, reference, small):
    (store / "snapshots/manna/grid/c.2.1.1.0.0").unlink()
    drive(small, store)
    assert_same_store(store, reference)


def test_a_worker_with_other_code_of_the_same_version_does_no_work(small, tmp_path):
    ignored = shutil.ignore_patterns("__pycache__")
    package = shutil.copytree(PROJECT / "cidflow", tmp_path / "edited/cidflow", ignore=ignored)
    with (package / "models/manna.py").open("a") as source:
        source.write("# edited\n")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster) as client:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address]
        command += ["--no-nanny", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        with subprocess.Popen(command, cwd=package.parent) as worker:
            try:
                with pytest.raises(CidflowError, match=r"has cidflow \S+\+\w+, and this is"):
                    cidflow.run(small, tmp_path / "out", client)
            finally:
                worker.kill()
    assert not list(tmp_path.glob("out/snapshots/*/grid/c.*"))


def test_a_task_from_a_driver_with_other_code_is_refused(small, tmp_path):
    with contextlib.closing(Driver(small._plan, tmp_path)) as driver:
        task = driver.schedule.next_task()
        order = dataclasses.replace(task.spec, code=f"{cidflow.__version__}+0123456789abcdef")
        assert "it has cidflow" in task.function(order).unfit
    assert not list(tmp_path.glob("snapshots/*/grid/c.*"))


def test_a_worker_whose_disk_goes_bad_fails_no_run(tmp_path, client):
    def break_disk(broken):
        from cidflow.core import filesystem
        from cidflow.store.format import chunks

        def refuse(*arguments, **options):
            raise OSError(errno.EIO, "Input/output error")

        chunks.atomic_write = refuse if broken else filesystem.atomic_write

    sweep, store = sleepy_file(tmp_path / "sweep.toml", runs=20, stop=100), tmp_path / "out.zarr"
    client.run(break_disk, True, workers=[min(client.nthreads())])
    try:
        with pytest.raises(CidflowError, match=r"can no longer use .* Input/output error"):
            cidflow.run(sweep, store, client)
    finally:
        client.run(break_disk, False)
    assert cidflow.Job(store).status().to_dict()["failures"] == []


def test_a_worker_that_cannot_be_probed_is_an_error_and_no_hang(
    small, tmp_path, client, monkeypatch
):
    monkeypatch.setattr(pool, "make_probe", lambda: lambda leases: 1 / 0)
    with pytest.raises(CidflowError, match="cannot be reached or used: ZeroDivisionError"):
        cidflow.run(small, tmp_path, client)


def test_slices_fit_in_a_workers_lifetime(client):
    client.run(lambda dask_worker: setattr(dask_worker, "lifetime", 40))
    try:
        workers = pool.Pool(client)
        wait_for(lambda: workers.maintain([], 1))
    finally:
        client.run(lambda dask_worker: setattr(dask_worker, "lifetime", None))
    assert workers.longest_slice == 10


def test_a_lost_scheduler_is_an_error_and_no_hang(tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml"), tmp_path / "out.zarr"
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp://"}
    with LocalCluster(n_workers=0, **options) as cluster, Client(cluster):
        job = cidflow.submit(sweep, store)  # on the default client
        wait_for(lambda: job.status().to_dict()["workers"] == 0)
        assert "no workers yet" in repr(job)
    with pytest.raises(CidflowError, match="lost the Dask scheduler"):
        job.result(timeout=60)
