"""Folders of a store may be links to other disks, where other people's files lie too."""

import json
import os
import shutil
import tempfile
import zipfile
from pathlib import Path

import numpy as np
import pytest
import zarr

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import Clg
from tests.helpers import assert_one_trajectory, assert_same_store, drive, toy_table

LINKABLE = [
    "checkpoints",
    "checkpoints/clg",
    "checkpoints/clg/0.6_0",
    "snapshots",
    "snapshots/clg",
    "snapshots/clg/grid",
    "sources",
    "sources/toy",
    "sources/toy/0.6_0",
    "results",
    "results/activity",
    "driver",
]
UNRELATED = [
    "notes.txt",
    "analysis.npz",
    "download.partial",
    "lease-agreement.pdf",
    "cancel-order.txt",
    "old_runs/2019/restart/state.bin",
    "later/thesis.tex",
    "toy/thesis.tex",
    "clg/0.6_0/fit.npz",
]


def sweep(times, labels=("clg", "toy")):
    models = {"clg": Clg(size=40), "toy": toy_table(), "later": Clg(size=50)}
    chosen = {label: models[label] for label in labels}
    if "toy" in chosen:
        chosen["toy"]["parameters"] = {"noise": 1}
    return Sweep(chosen, density=[0.6], time=times)


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    drive(sweep([0, 1]), root := tmp_path_factory.mktemp("original"))
    return root


@pytest.fixture
def store(original, tmp_path):
    return shutil.copytree(original, tmp_path / "store")


def link_elsewhere(folder, target):
    shutil.move(folder, target)
    folder.symlink_to(target)


def add_unrelated_files(folder):
    for name in UNRELATED:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text("private")
        os.utime(folder / name, (0, 0))
    array = zarr.create_array(folder / "mine", shape=(1, 1, 1, 1), dtype="int8")
    array[...] = 1
    return [*(folder / name for name in UNRELATED), folder / "mine/zarr.json"]


@pytest.mark.parametrize("linked", LINKABLE)
def test_no_command_deletes_or_packs_unrelated_files(command, store, tmp_path, linked):
    link_elsewhere(store / linked, tmp_path / "scratch")
    unrelated = add_unrelated_files(tmp_path / "scratch")

    drive(sweep([0, 1, 2], ("clg", "toy", "later")), store)
    assert_one_trajectory(store, "toy")
    assert command("status", store, "--verify")[0] == 0

    status, output, _ = command("pack", store, "-o", tmp_path / "out.zip")
    assert status == 0
    assert f"{linked} -> {tmp_path / 'scratch'}" in output
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        assert all(archive.read(name) != b"private" for name in archive.namelist())
        archive.extractall(tmp_path / "unpacked")
    assert_same_store(tmp_path / "unpacked", store)
    assert len(list(tmp_path.glob("unpacked/checkpoints/*/*/*.npz"))) == 2
    assert (tmp_path / "unpacked/sources/toy/0.6_0/2/restart/history.txt").exists()

    assert command("remove", store, "--keep", "last", "--yes")[0] == 0
    assert command("remove", store, "--model", "clg", "--model", "toy", "--yes")[0] == 0
    assert command("status", store, "--verify")[0] == 0
    for label in "clg", "toy":
        assert not list(store.glob(f"snapshots/{label}/grid/c.*"))
        assert not list(store.glob(f"sources/{label}/0.6_0/*/record.json"))
    drive(sweep([0, 1]), store)
    assert all(path.exists() for path in unrelated)


def test_a_pack_leaves_out_a_linked_file_and_says_so(command, store, tmp_path):
    (tmp_path / "key").write_text("private")
    links = ["sources/toy/key", f"checkpoints/clg/0.6_0/{'0' * 24}.npz", "driver/spent.json"]
    for name in links:
        (store / name).symlink_to(tmp_path / "key")
    status, output, _ = command("pack", store, "-o", tmp_path / "out.zip")
    assert status == 0
    with zipfile.ZipFile(tmp_path / "out.zip") as archive:
        assert not set(links) & set(archive.namelist())
    assert all(f"Left out the link {name}" in output for name in links)


def test_a_new_label_never_takes_another_stores_files(store, original, tmp_path):
    other = tmp_path / "other"
    drive(sweep([0], ["clg"]), other)
    shutil.rmtree(other / "checkpoints")
    (other / "sources").symlink_to(store / "sources")
    with pytest.raises(InputError, match="may belong to another store"):
        drive(sweep([0]), other)
    assert json.loads((store / "sources/toy/0.6_0/1/record.json").read_text())["stop"] == 1


def test_a_link_whose_target_is_gone_is_named(store, tmp_path):
    link_elsewhere(store / "checkpoints/clg", tmp_path / "scratch")
    shutil.rmtree(tmp_path / "scratch")
    with pytest.raises(InputError, match=r"checkpoints/clg is a link to .*does not exist"):
        drive(sweep([0, 1, 2]), store)


def test_snapshots_may_lie_on_another_file_system(store):
    if not os.access("/dev/shm", os.W_OK) or Path("/dev/shm").stat().st_dev == store.stat().st_dev:
        pytest.skip("there is no second file system")
    with tempfile.TemporaryDirectory(dir="/dev/shm") as scratch:
        link_elsewhere(store / "snapshots", Path(scratch, "snapshots"))
        drive(sweep([0, 1, 2]), store)
        assert_one_trajectory(store, "toy")
        assert np.isfinite(cidflow.open_results(store).cid).all()
