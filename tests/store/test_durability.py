"""The order in which a store's files reach the disk, which decides what a power loss can do."""

import os
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from cidflow import Sweep
from cidflow.models import Clg
from tests.helpers import drive, toy_table


@pytest.fixture
def events(monkeypatch):
    """Each synced inode, and each rename with its target and whether its data had been synced."""
    log, synced = [], set()
    real_fsync = os.fsync

    def fsync(descriptor):
        real_fsync(descriptor)
        status = os.fstat(descriptor)
        synced.add((status.st_ino, status.st_size))
        log.append(("sync", status.st_ino, True))

    def recording(real):
        def rename(source, target):
            status = Path(source).stat()
            log.append(("rename", Path(target), (status.st_ino, status.st_size) in synced))
            synced.discard((status.st_ino, status.st_size))
            return real(source, target)

        return rename

    monkeypatch.setattr(os, "fsync", fsync)
    for name in "replace", "rename":
        monkeypatch.setattr(Path, name, recording(getattr(Path, name)))
    return log


def were_synced(events, pattern):
    return {synced for kind, path, synced in events if kind == "rename" and path.match(pattern)}


def test_what_cannot_be_rebuilt_is_synced_before_it_is_renamed(events, tmp_path):
    store = tmp_path / "store"
    drive(Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=[0, 1]), store)
    for pattern in (
        "store/zarr.json",
        "results/*/c.*.*",
        "record.json",
        "restart/history.txt",
        "snapshot/snapshots/toy/grid/c.*",
    ):
        assert were_synced(events, pattern) == {True}, pattern


def test_a_commit_is_synced_before_anything_relies_on_it(events, tmp_path):
    store = tmp_path / "store"
    drive(Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=[0, 1]), store)
    for target in store / "zarr.json", store / "sources/toy/0.1_0/1":
        position = max(i for i, event in enumerate(events) if event[:2] == ("rename", target))
        assert events[position + 1][:2] == ("sync", target.parent.stat().st_ino)


def test_a_checkpoint_that_was_costly_is_synced(events, tmp_path, monkeypatch):
    monkeypatch.setattr("cidflow.sources.model.slice_runner._DURABLE_SECONDS", -1.0)
    drive(Sweep(Clg(size=30), density=[0.7], time=[2]), tmp_path)
    assert were_synced(events, "*.npz") == {True}


def test_done_is_never_written_before_the_values(tmp_path, monkeypatch):
    """Plain xarray looks, since cidflow's own reader would hide such a point."""
    replace, counts = Path.replace, []

    def replace_and_look(source, target):
        replace(source, target)
        if target.match("results/*/c.*.*"):
            results = xr.open_zarr(tmp_path, group="results", consolidated=False, chunks=None)
            for name in "cid", "cid_raw", "factors", "activity":
                assert np.isfinite(results[name].values[results.done.values]).all()
            counts.append(int(results.done.sum()))

    monkeypatch.setattr(Path, "replace", replace_and_look)
    drive(Sweep(Clg(size=30), density=[0.7], time=[1, 2]), tmp_path)
    assert (counts[0], counts[-1]) == (0, 2)
