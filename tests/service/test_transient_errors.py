"""File systems that fail for a moment. Permissions bind these processes, even under root."""

import contextlib
import errno
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import cidflow
from cidflow import InputError, Job
from cidflow.core.lease import Lease, live_lease
from cidflow.service.tickets import service_is_running
from tests.helpers import (
    assert_same_store,
    assert_undisturbed,
    sleepy_file,
    snapshots_done,
    wait_for,
)

BOUND = ["setpriv", "--bounding-set=-dac_override,-dac_read_search"] if not os.getuid() else []


@contextlib.contextmanager
def serving(tmp_path, prelude=""):
    script = f"{prelude}\nfrom cidflow.cli import main\nmain()"
    command = [*BOUND, sys.executable, "-c", script, "serve", "--workers=2"]
    with (tmp_path / "log").open("w") as log, subprocess.Popen(command, stderr=log) as service:
        try:
            wait_for(service_is_running)
            yield service
            assert service.poll() is None
        finally:
            service.terminate()
    assert "Traceback" not in (tmp_path / "log").read_text()


@contextlib.contextmanager
def unwritable(folder):
    subprocess.run(["chmod", "-R", "a-w", folder], capture_output=True)
    yield
    subprocess.run(["chmod", "-R", "u+w", folder], capture_output=True)


@contextlib.contextmanager
def unreadable(folder):
    folder.chmod(0)
    yield
    folder.chmod(0o700)


@contextlib.contextmanager
def moved(folder):
    away = folder.rename(folder.with_name("away"))
    yield
    away.rename(folder)


@pytest.mark.slow
def test_a_served_sweep_outlasts_one_trouble_after_another(tmp_path, home):
    sweep, store = sleepy_file(tmp_path / "sweep.toml", stop=1500), tmp_path / "out.zarr"
    with serving(tmp_path):
        job = cidflow.submit(sweep, store, slice_seconds=0.3)
        for trouble, seconds in (
            (unwritable(store), 4),
            (moved(store), 2),
            (unreadable(store), 2),
            (unreadable(home), 2),
            (moved(home), 1),
        ):
            before = snapshots_done(store)
            wait_for(lambda before=before: snapshots_done(store) > before, 30)
            with trouble:
                time.sleep(seconds)
        assert job.result(timeout=60).done.all()
    assert_undisturbed(store, sweep)


def test_a_store_that_stays_unwritable_is_let_go_and_can_be_cancelled(tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml"), tmp_path / "out.zarr"
    prelude = "from cidflow.engine import dispatcher\ndispatcher._MAX_STALL_SECONDS = 1"
    with serving(tmp_path, prelude):
        job = cidflow.submit(sweep, store, slice_seconds=0.3)
        wait_for(lambda: snapshots_done(store))
        with unwritable(store):
            wait_for(lambda: "tried again" in (tmp_path / "log").read_text(), 20)
        assert job.cancel()
        assert job.status().state == "cancelled"


def test_a_moved_store_is_free_and_a_new_one_may_take_its_path(small, reference, tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml"), tmp_path / "out.zarr"
    with serving(tmp_path):
        cidflow.submit(sweep, store)
        wait_for(lambda: snapshots_done(store))
        elsewhere = store.rename(tmp_path / "elsewhere")
        cidflow.submit(small, store).result(timeout=60)
        assert Job(elsewhere).status().state == "incomplete"
        assert not Job(elsewhere).cancel()

        shutil.rmtree(store)  # A deleted store's sweep must not come back into the next one.
        cidflow.submit(sweep, store)
        wait_for(lambda: snapshots_done(store))
        store.rename(tmp_path / "deleted")
        wait_for(lambda: (tmp_path / "log").read_text().count("tried again") >= 2)
        shutil.copytree(reference, store)
        wait_for(lambda: "its sweep is dropped" in (tmp_path / "log").read_text())
    assert_same_store(store, reference)


STALE = """
import errno, pathlib
real, seen = pathlib.Path.read_bytes, set()
def read_bytes(path):
    if path not in seen:
        seen.add(path)
        raise OSError(errno.ESTALE, "Stale file handle")
    return real(path)
pathlib.Path.read_bytes = lambda path: read_bytes(path) if "out.zarr" in str(path) else real(path)
"""


def test_stale_handles_end_neither_a_ticket_nor_a_wait(small, reference, tmp_path, monkeypatch):
    real, until = Path.read_bytes, time.monotonic()

    def read_bytes(path):
        if path.name in ("live.json", "zarr.json") and time.monotonic() < until:
            raise OSError(errno.ESTALE, "Stale file handle")
        return real(path)

    with serving(tmp_path, STALE):
        job, until = cidflow.submit(small, tmp_path / "out.zarr"), time.monotonic() + 3
        monkeypatch.setattr(Path, "read_bytes", read_bytes)
        with pytest.raises(InputError, match="Stale file handle"):
            cidflow.open_results(job.store)
        job.result(timeout=60)
    assert_same_store(job.store, reference)


def test_a_lease_that_could_not_be_removed_is_void_and_goes_later(tmp_path):
    lease = Lease(tmp_path / "driver", "in use")
    with moved(tmp_path / "driver"):
        lease.release()
        assert live_lease(tmp_path / "away") is None
    wait_for(lambda: not lease.path.exists(), 5)


def test_hanging_up_cleans_up(tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml"), tmp_path / "out.zarr"
    script = f"import cidflow; cidflow.run({str(sweep)!r}, {str(store)!r}, workers=1)"
    default = ["env", "--default-signal=HUP"]
    for arguments in ("-m", "cidflow", "run", sweep, "--store", store), ("-c", script):
        before = snapshots_done(store)
        with subprocess.Popen(
            [*default, sys.executable, *arguments], stderr=subprocess.PIPE
        ) as run:
            wait_for(lambda before=before: snapshots_done(store) > before)
            run.stderr.close()
            run.send_signal(1)
            assert run.wait(20) in (129, 120)  # Python's own, if it cannot flush.
        assert not list(store.glob("driver/lease-*"))
