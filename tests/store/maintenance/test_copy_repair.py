"""A store that is copied while it runs is a mixture of older and newer files."""

import json
import random
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import InputError, Job, Sweep
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.models import Clg, Manna
from cidflow.store.format.chunks import DamagedChunkError
from cidflow.store.maintenance.removal import Removal
from cidflow.store.maintenance.verification import verify
from cidflow.store.status_files import FAILURES
from tests.helpers import (
    assert_one_trajectory,
    assert_same_store,
    drive,
    running_cli,
    sleepy_file,
    snapshots_done,
    toy_table,
    wait_for,
)
from tests.user_models import Swarm


def history(sweeps, root, slice_seconds=1e-9, **changes):
    """Every file of the store after each task, as the sweeps are run one after another."""
    moments = []
    for sweep in sweeps:
        driver = Driver(
            validate_against_store(sweep, root, trial=False, **changes), root, slice_seconds
        )
        while not driver.schedule.finished:
            task = driver.schedule.next_task()
            driver.schedule.on_result(task, task.function(task.spec))
            driver.save(driver.schedule.progress())
            files = (path for path in root.rglob("*") if path.is_file())
            moments.append({path.relative_to(root): path.read_bytes() for path in files})
        driver.close()
    return moments


def mixture(moments, rng, target):
    """Each file from a moment of its own, or each folder; the copy has some driver's lease."""
    depth, chosen = rng.choice([1, 2, 9]), {}
    for name in sorted({name for moment in moments for name in moment}):
        group = name.parts[:1] if name.parts[0] == "driver" else name.parts[:depth]
        if (data := chosen.setdefault(group, rng.choice(moments)).get(name)) is not None:
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (target / name).write_bytes(data)
    return target


def test_done_copied_later_than_the_values(command, small, reference, tmp_path):
    moments = history([small], tmp_path / "original", 60)
    store = shutil.copytree(reference, tmp_path / "copy")
    for name, data in moments[-6].items():
        if name.parts[:2] == ("results", "cid"):
            (store / name).write_bytes(data)
    results = cidflow.open_results(store).load()
    assert 0 < results.done.sum() == results.cid.count() < 40
    assert Job(store).status().state == "incomplete"
    assert "older than the record" in command("status", store, "--verify")[1]
    drive(small, store)
    assert_same_store(store, reference)


@pytest.mark.filterwarnings("ignore:.*were let go")
@pytest.mark.parametrize("keep", [None, "last"])
def test_any_mixture_is_made_whole(tmp_path, keep):
    def sweep(**axes):
        return Sweep(Swarm(), **axes, **({"keep": keep} if keep else {}))

    def read(store):
        stack = cidflow.open_snapshots(store, "swarm").drop_vars("kept", errors="ignore")
        return cidflow.open_results(store), stack.isel(time=[-1]) if keep else stack

    first = sweep(stretch=[1, 2], time=[0, 4])
    second = sweep(stretch=[0.5, 1, 2], time=[0, 2, 4, 9], seed=2, estimators=["lz78"])
    moments, rng = history([first, second], tmp_path / "original"), random.Random(1)
    for number in range(6):
        store = mixture(moments, rng, tmp_path / str(number))
        drive(second, store)
        assert verify(store)[0] == []
        assert Job(store).status().state == "done"
        for pair in zip(read(store), read(tmp_path / "original"), strict=True):
            xr.testing.assert_identical(*(data.load(scheduler="synchronous") for data in pair))


def test_newer_files_are_not_taken_for_the_points_of_another_extension(tmp_path):
    def sweep(density, time, **more):
        return Sweep({"clg": Clg(size=200), **more}, density=density, time=time)

    store = tmp_path / "copy"
    drive(sweep([0.6], [0]), store)
    manifest = (store / "zarr.json").read_bytes()
    drive(sweep([0.6, 0.7], [0, 9], other=Manna(size=8)), store)
    (store / "zarr.json").write_bytes(manifest)
    other = sweep([0.4, 0.6], [0, 3, 9], other=Manna(size=8, z_max=2))
    for root in store, tmp_path / "fresh":
        drive(other, root)
    assert_same_store(store, tmp_path / "fresh")


def test_a_copy_across_a_replacement_mixes_no_old_values_in(tmp_path):
    old, new = (Sweep(Manna(size=8, z_max=z), density=[0.9], time=[0, 5]) for z in (1, 2))
    drive(old, tmp_path / "original")
    store = shutil.copytree(tmp_path / "original", tmp_path / "copy")
    for name, data in history([new], tmp_path / "original", 60, replace="manna")[-1].items():
        if name.parts[0] in ("driver", "zarr.json"):
            (store / name).write_bytes(data)
    with pytest.warns(UserWarning, match="begun afresh"):
        drive(new, store)
    assert_same_store(store, tmp_path / "original")


def assert_results_follow_one_history(store, noise, original):
    """The toy program's last snapshot implies all the earlier ones, even those that were lost."""
    results = cidflow.open_results(store).cid.sel(noise=noise).values.ravel().tolist()
    try:
        last = cidflow.open_snapshots(store, "toy").grid.sel(noise=noise)[-1, 0].values
    except DamagedChunkError:  # Then the run was not continued, and is still the original's.
        last = cidflow.open_snapshots(original, "toy").grid.sel(noise=noise)[-1, 0].values
    grids = [np.where(np.arange(12)[:, None] <= time, last, 0) for time in range(4)]
    assert results == list(map(cidflow.cid, grids))


def test_a_programs_runs_keep_one_trajectory_in_any_mixture(tmp_path):
    first, second = (
        Sweep({"toy": toy_table()}, control="noise", noise=[0.1, 0.2], time=times)
        for times in ([0, 1], [0, 1, 2, 3])
    )
    moments, rng, said = history([first, second], tmp_path / "original"), random.Random(2), []
    for number in range(8):
        store = mixture(moments, rng, tmp_path / str(number))
        with warnings.catch_warnings(record=True, action="always") as caught:
            drive(second, store)
        said += [str(warning.message) for warning in caught]
        if FAILURES.read(store):
            Removal.plan(store, [], None, broken_runs=True).carry_out()
            drive(second, store)
        assert Job(store).status().state == "done"
        assert all(damage.final for damage in verify(store)[0])
        for noise in 0.1, 0.2:
            assert_results_follow_one_history(store, noise, tmp_path / "original")
    assert said
    assert all("copied while it ran" in remark for remark in said)


def test_files_are_taken_in_again(tmp_path):
    for noise in 1, 2:
        np.save(tmp_path / f"{noise}.npy", np.random.default_rng(noise).integers(2, size=(3, 8, 8)))
    table = {"kind": "files", "pattern": str(tmp_path / "{noise}.npy"), "read": {"dimensions": 2}}
    sweep = Sweep({"lab": table}, control="noise")
    moments, rng = history([sweep], tmp_path / "original"), random.Random(3)
    for number in range(6):
        drive(sweep, store := mixture(moments, rng, tmp_path / str(number)))
        assert_same_store(store, tmp_path / "original")


@pytest.mark.slow
def test_a_copy_is_not_running_on_the_originals_lease(tmp_path):
    sweep, store = sleepy_file(tmp_path / "sweep.toml"), tmp_path / "out.zarr"
    with running_cli("run", sweep, "--store", store, "--workers", 1):
        wait_for(lambda: snapshots_done(store))
        copy = tmp_path / "copy"
        for name in "driver", "results":
            shutil.copytree(store / name, copy / name, ignore=shutil.ignore_patterns("*.partial"))
        shutil.copy(store / "zarr.json", copy)
        assert (Job(store).status().state, Job(copy).status().state) == ("running", "incomplete")
        (lease,) = copy.glob("driver/lease-*")  # And as another machine would see it:
        lease.write_text(json.dumps({**json.loads(lease.read_text()), "machine": "another"}))
        assert Job(copy).status().state == "incomplete"
        assert Path(store, "driver", lease.name).exists()


def toy(times, *options):
    return Sweep({"toy": toy_table(*options)}, control="noise", noise=[0.1], time=times)


def spread(moment, target, wanted=lambda name: True):
    for name in filter(wanted, moment):
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        (target / name).write_bytes(moment[name])
    return target


def test_only_a_sweep_that_can_run_them_again_takes_runs_back(tmp_path):
    store = spread(history([toy([0, 1, 2])], tmp_path / "original")[-1], tmp_path / "copy")
    (store / "snapshots/toy/grid/c.0.1.0.0.0").unlink()
    drive(Sweep({"other": toy_table("nap=0")}, control="noise", noise=[0.2], time=[0]), store)
    Removal.plan(store, ["toy"], "last").carry_out()
    assert drive(toy([0, 1, 2]), store) == []
    assert cidflow.open_results(store).done.sel(model="toy").sum() == 3


def test_a_backup_that_was_brought_up_to_date_is_whole(tmp_path):
    drive(toy([0, 1]), original := tmp_path / "original")
    new = toy([0, 1, 2], "nap=0")
    backup = spread(history([new], original, replace="toy")[0], tmp_path / "backup")
    shutil.copytree(original, backup, dirs_exist_ok=True)
    assert drive(new, backup) == []


def test_verifying_finds_a_programs_copy_that_has_no_lease(tmp_path):
    moments, store = history([toy([0, 1, 2, 3])], tmp_path / "original"), tmp_path / "copy"
    spread(moments[2], store, lambda name: name.parts[0] not in ("driver", "sources"))
    shutil.copytree(tmp_path / "original/sources", store / "sources")
    drive(toy([0, 1, 2, 3]), store)
    assert "--broken-runs" in FAILURES.read(store)[0].traceback
    assert "must go back" in verify(store)[0][0].problem
    Removal.plan(store, [], None, broken_runs=True).carry_out()
    drive(toy([0, 1, 2, 3]), store)
    assert_one_trajectory(store, "toy")


def copy_with_lease(tmp_path, sweeps, **changes):
    """A copy of a finished store whose driver was killed before it gave up its lease."""
    return spread(history(sweeps, tmp_path / "original", **changes)[-1], tmp_path / "copy")


def cids(store):
    return cidflow.open_results(store).cid.values.ravel().tolist()


@pytest.mark.parametrize(
    "lost",
    ["snapshots/toy/grid/c.0.0.0.0.0", "sources/toy/0.1_0/2/restart/history.txt", "sources/toy"],
)
def test_running_a_copy_keeps_a_programs_finished_results(tmp_path, lost):
    store = copy_with_lease(tmp_path, [toy([0, 1, 2])])
    shutil.move(store / lost, tmp_path / "lost")
    assert drive(toy([0, 1, 2]), store) == []
    assert cids(store) == cids(tmp_path / "original")


def test_a_run_goes_on_without_an_old_snapshot(tmp_path):
    store = copy_with_lease(tmp_path, [toy([0, 1, 2])])
    (store / "snapshots/toy/grid/c.0.0.0.0.0").unlink()
    assert len(drive(toy([0, 1, 2, 3]), store)) > 0
    assert cids(store)[:3] == cids(tmp_path / "original")
    assert Job(store).status().state == "done"


@pytest.mark.parametrize("lost", ["restart/history.txt", "record.json"])
def test_a_run_that_cannot_go_on_is_taken_back_only_on_request(command, tmp_path, lost):
    store = copy_with_lease(tmp_path, [toy([0, 1, 2])])
    (store / "sources/toy/0.1_0/2" / lost).unlink()
    drive(toy([0, 1, 2, 3]), store)
    assert "--broken-runs" in FAILURES.read(store)[0].traceback
    assert cids(store)[:3] == cids(tmp_path / "original")

    status, output, _ = command("remove", store, "--broken-runs", "--yes")
    assert (status, output.splitlines()[2].split()[:3]) == (0, ["toy", "3", "3"])
    drive(toy([0, 1, 2, 3]), store)
    assert_one_trajectory(store, "toy")
    assert "nothing to delete" in command("remove", store, "--broken-runs", "--yes")[1]


@pytest.mark.parametrize("flag", ["accept", "replace"])
def test_a_copy_made_after_a_program_was_replaced_asks_first(tmp_path, flag):
    drive(toy([0, 1]), tmp_path / "original")
    new = toy([0, 1], "nap=0")
    store = copy_with_lease(tmp_path, [new], replace="toy")
    for _ in range(2):
        with pytest.raises(InputError, match=r"--replace toy.*--accept-change toy"):
            drive(new, store)
    assert cids(store) == cids(tmp_path / "original")
    with warnings.catch_warnings(record=True, action="always") as caught:
        tasks = drive(new, store, **{flag: "toy"})
    assert bool(tasks) == (flag == "replace")
    assert all("begun afresh" in str(warning.message) for warning in caught)
    assert_one_trajectory(store, "toy")
