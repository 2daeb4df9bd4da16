import contextlib
import itertools
import json
import os
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from unittest import mock

import pytest
import xarray as xr
import zarr

import cidflow
from cidflow import InputError, Sweep
from cidflow.core import lease
from cidflow.core.version import code_identifier
from cidflow.models import Abp, Clg, Manna
from cidflow.store.format.manifest import Manifest
from cidflow.store.writer import StoreWriter
from tests.helpers import assert_same_store, drive, files_of


def assert_refused(sweep, store, message):
    before = files_of(store.parent)
    with pytest.raises(InputError, match=message):
        cidflow.run(sweep, store)
    assert files_of(store.parent) == before


@pytest.mark.parametrize(
    ("models", "message"),
    [
        (Manna(size=25), '"manna" has size = 24 there and 25 here'),
        (Manna(size=24, z_max=2), "z_max = 1 there and 2 here"),
        ({"manna": Clg(size=24)}, "kind = 'manna' there and 'clg' here"),
        ({"MANNA": Manna(size=24)}, "label"),
    ],
)
def test_a_contradiction_changes_no_byte(store, models, message):
    assert_refused(Sweep(models, density=[0.5], time=[1]), store, message)


def test_a_second_driver_changes_no_byte(store, small):
    with contextlib.closing(StoreWriter(store, small._plan.request())) as first:
        first.lease._released.set()  # Stop the heartbeat, which would count as a change.
        assert_refused(small, store, f"another driver is running .process {os.getpid()}")


def test_other_peoples_folders_are_never_written_into(tmp_path, small):
    (tmp_path / "thesis/driver").mkdir(parents=True)
    (tmp_path / "thesis/driver/notes.tex").write_text("precious")
    zarr.create_group(tmp_path / "other.zarr")
    (tmp_path / "file").write_text("precious")
    for name in ("thesis", "other.zarr", "file"):
        assert_refused(small, tmp_path / name, "not a cidflow store")
    assert_refused(small, tmp_path / "file/below", "below")


def test_a_newer_format_is_not_written_into(store, small):
    text = (store / "zarr.json").read_text()
    (store / "zarr.json").write_text(text.replace('"cidflow_format": 2', '"cidflow_format": 3'))
    assert_refused(small, store, "store format 3")


def test_a_finished_sweep_changes_no_file(store, small):
    before = files_of(store)
    assert cidflow.run(small, store).done.sum() == 40
    assert files_of(store) == before


class Killed(BaseException):
    pass


@pytest.mark.parametrize("extending", [False, True])
def test_a_stop_at_any_write_leaves_a_store_that_resumes(tmp_path, monkeypatch, extending):
    first = Sweep(Clg(size=30), density=[0.7], time=[2])
    second = Sweep(Clg(size=30), density=[0.6, 0.7], time=[1, 2])
    drive(second, tmp_path / "whole")
    (tmp_path / "start").mkdir()
    if extending:
        drive(first, tmp_path / "start")
    replace = Path.replace
    for writes in itertools.count():
        store, budget = (
            shutil.copytree(tmp_path / "start", tmp_path / str(writes)),
            iter(range(writes)),
        )

        def limited(path, target, budget=budget):
            if next(budget, None) is None:
                raise Killed
            return replace(path, target)

        with monkeypatch.context() as patch, contextlib.suppress(Killed):
            patch.setattr(Path, "replace", limited)
            drive(second, store)
            break
        if extending:
            assert cidflow.open_results(store).cid.sel(density=0.7, time=2).notnull().all()
        drive(second, store)
        assert_same_store(store, tmp_path / "whole")
        assert xr.open_zarr(store, group="results", consolidated=False).cid.notnull().all()
    assert writes > 15


def test_an_extension_that_was_never_committed_is_undone(store, reference, small, monkeypatch):
    with monkeypatch.context() as patch, contextlib.suppress(Killed):
        patch.setattr(Manifest, "write", mock.Mock(side_effect=Killed))
        drive(Sweep(Abp(size=6), density=[0.5], time=[0]), store)
    assert (store / "results/nu_r").exists()
    drive(small, store)
    assert {p.relative_to(store) for p in files_of(store)} == {
        p.relative_to(reference) for p in files_of(reference)
    }
    assert xr.open_zarr(store, group="results", consolidated=False).sizes["model"] == 2


def test_deleting_one_models_snapshots_does_not_cost_its_results(store):
    shutil.rmtree(store / "snapshots/clg")
    drive(Sweep(Manna(size=24), density=[0.7], time=[1]), store)
    assert cidflow.open_results(store).cid.sel(model="clg").count() == 16


def test_of_simultaneous_contenders_one_gets_the_lease(tmp_path):
    barrier = threading.Barrier(6)

    def contend(_):
        barrier.wait()
        with contextlib.suppress(InputError):
            return lease.Lease(tmp_path, "in use")

    for _ in range(10):
        with ThreadPoolExecutor(6) as pool:
            (winner,) = filter(None, pool.map(contend, range(6)))
        winner.release()


def test_a_lease_from_another_machine_lasts_as_long_as_its_heartbeat(tmp_path, monkeypatch):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)
    monkeypatch.setattr(lease, "SILENCE_SECONDS", 1.0)
    first = lease.Lease(tmp_path, "in use")
    first.path.write_text(json.dumps({"host": "node7", "machine": "elsewhere", "pid": 1}))
    with pytest.raises(InputError, match="process 1 on node7"):
        lease.Lease(tmp_path, "in use")
    first._released.set()
    with pytest.raises(InputError, match="in use"):
        [lease.Lease(tmp_path, "in use") for _ in range(2)]
    assert not first.held


@pytest.mark.parametrize("seconds_ahead", [180, -180, 9 * 3600, 400 * 86400])
def test_a_wrong_clock_does_not_evict_a_live_driver(tmp_path, monkeypatch, seconds_ahead):
    monkeypatch.setattr(lease, "HEARTBEAT_SECONDS", 0.05)
    first = lease.Lease(tmp_path, "in use")
    first.path.write_text(json.dumps({"host": "node7", "machine": "elsewhere", "pid": 1}))
    real_time = time.time
    monkeypatch.setattr(time, "time", lambda: real_time() + seconds_ahead)
    monkeypatch.setattr(lease, "_BRIEF_BEATS", 100)  # The heartbeat may be late under load.
    assert lease.live_lease(tmp_path) == first.path
    with pytest.raises(InputError, match="process 1 on node7"):
        lease.Lease(tmp_path, "in use")
    assert first.held
    first.release()


def test_a_driver_that_lost_its_lease_writes_no_more(store, small):
    with contextlib.closing(StoreWriter(store, small._plan.request())) as writer:
        writer.results.forget((0, 0, 0, 0))
        writer.lease.path.unlink()
        with pytest.raises(cidflow.CidflowError, match="taken over"):
            writer.flush()
    assert cidflow.open_results(store).done.sum() == 40


def test_a_store_records_the_code_that_wrote_it(store):
    (versions,) = Manifest.read(store).versions
    assert versions["cidflow_code"] == code_identifier()
