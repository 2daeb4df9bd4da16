"""Stores on disks that fill up, or that several users share."""

import contextlib
import os
import shutil
import stat
import subprocess

import pytest
import xarray as xr

import cidflow
from cidflow import Sweep
from cidflow.models import Clg
from tests.helpers import drive, loaded, toy_table


@pytest.fixture
def small_disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    mount = ["mount", "-t", "tmpfs", "-o", "size=2m,nr_inodes=400", "tmpfs", folder]
    if not shutil.which("mount") or subprocess.run(mount, capture_output=True).returncode:
        pytest.skip("this user cannot mount a small file system")
    yield folder
    subprocess.run(["umount", "--lazy", folder], check=True)


def fill(folder, resource):
    with contextlib.suppress(OSError):
        if resource == "blocks":
            (folder / "filler").write_bytes(bytes(2**22))
        else:
            for number in range(1000):
                (folder / f"filler{number}").touch()
    with pytest.raises(OSError, match="No space"):
        (folder / "one more").write_text("x")


@pytest.mark.parametrize("resource", ["blocks", "inodes"])
@pytest.mark.parametrize(
    ("arguments", "snapshots_left"), [(["--model", "manna"], 16), (["--keep", "last"], 10)]
)
def test_remove_works_on_a_full_disk(
    command, reference, small_disk, resource, arguments, snapshots_left
):
    store = shutil.copytree(reference, small_disk / "store")
    fill(small_disk, resource)
    assert command("remove", store, *arguments, "--yes")[0] == 0
    assert len(list(store.glob("snapshots/*/grid/c.*"))) == snapshots_left
    assert command("status", store, "--verify")[0] == 0
    xr.testing.assert_equal(
        *(loaded(s).cid.sel(model="clg", density=[0.3, 0.6], drop=True) for s in (store, reference))
    )


@contextlib.contextmanager
def umask(mask):
    before = os.umask(mask)
    try:
        yield
    finally:
        os.umask(before)


def sweep(density, time):
    models = {"clg": Clg(size=30), "toy": toy_table("y={density}", parameters={"noise": 1})}
    return Sweep(models, density=density, time=time)


def test_a_strict_umask_does_not_lock_the_group_out_of_a_shared_store(tmp_path):
    with umask(0o002):
        drive(sweep([0.6], [0, 1]), store := tmp_path / "store")
    with umask(0o077):
        drive(sweep([0.6, 0.7], [0, 1, 2]), store)
    assert cidflow.open_results(store).done.all()
    for path in store.rglob("*"):
        needed = stat.S_IRWXG if path.is_dir() else stat.S_IRGRP
        assert path.stat().st_mode & needed == needed, path


def test_a_private_store_stays_private_in_a_shared_folder(tmp_path):
    tmp_path.chmod(0o2775)
    with umask(0o077):
        drive(sweep([0.6], [0, 1]), store := tmp_path / "store")
    assert not any(path.stat().st_mode & 0o077 for path in (store, *store.rglob("*")))
