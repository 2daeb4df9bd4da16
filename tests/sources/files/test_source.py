"""A tree of runs as a source."""

import os
import warnings

import numpy as np
import pytest
import xarray as xr
from PIL import Image

import cidflow
from cidflow import CidflowError, InputError, Sweep
from tests.helpers import assert_same_store, contents, drive, files_of, write_sweep

PATTERN = "runs/eta{noise}/seed{seed}.dump"


def write_dump(path, times, seed=0, atoms=60, side=8, mode="w"):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open(mode) as file:
        for time in times:
            rows = np.random.default_rng([seed, time]).random((atoms, 3)) * [side, side, 6.28]
            file.write(f"ITEM: TIMESTEP\n{time}\nITEM: NUMBER OF ATOMS\n{atoms}\n")
            file.write(
                f"ITEM: BOX BOUNDS pp pp pp\n-1 {side - 1}\n0 {side}\n0 1\nITEM: ATOMS x y q\n"
            )
            np.savetxt(file, rows, "%.5f")
    return path


def lab(folder, pattern=PATTERN, measurements=None, **keys):
    table = {"kind": "files", "pattern": pattern, "read": {"bins": 8}, "folder": folder, **keys}
    return Sweep({"lab": table}, control="noise", measurements=measurements)


@pytest.fixture
def tree(tmp_path):
    for number, (noise, seed) in enumerate([("0.2", 1), ("0.2", 2), ("0.40", 1)]):
        path = tmp_path / f"runs/eta{noise}/seed{seed}.dump"
        write_dump(path, [0, 100, 200][: number + 1], number, atoms=50 + 10 * number)
    return tmp_path


def assert_equals_measure(store, tree, **options):
    results = cidflow.open_results(store).sel(model="lab").load()
    frames = 0
    for path in tree.glob("runs/*/*.dump"):
        own = cidflow.measure_files(path, progress=False, **{"bins": 8, **options})
        point = {"noise": float(path.parent.name[3:]), "seed": int(path.stem[4:])}
        np.testing.assert_array_equal(results.cid.sel(**point, time=own.time.values), own.cid)
        frames += own.sizes["frame"]
    assert results.cid.count() == results.done.sum() == frames


def test_a_tree_becomes_one_dataset_on_a_cluster(tree, client, command):
    table = {"kind": "files", "pattern": PATTERN, "read": {"bins": 8}}
    control = {"name": "noise", "description": "noise η", "unit": "rad"}
    sweep = write_sweep(tree, {"lab": table}, control=control, time=[5])
    results = cidflow.run(sweep, tree / "out.zarr", client)
    assert dict(results.sizes) == {"model": 1, "noise": 2, "time": 3, "seed": 2}
    assert results.noise.attrs["units"] == "rad"
    assert results.quantization.item() == "8 × 8 bins"
    assert_equals_measure(tree / "out.zarr", tree)
    assert command("status", tree / "out.zarr", "--verify")[0] == 0
    before = files_of(tree / "out.zarr")
    assert not drive(Sweep.load(sweep), tree / "out.zarr")
    assert files_of(tree / "out.zarr") == before

    finer = cidflow.remeasure(tree / "out.zarr", client, bins=16).sel(
        model="lab", noise=0.4, seed=1
    )
    expected = cidflow.measure_files(tree / "runs/eta0.40/seed1.dump", bins=16, progress=False)
    np.testing.assert_array_equal(finer, expected.cid)
    plain = xr.open_zarr(tree / "out.zarr", group="snapshots/lab", consolidated=False)
    assert (
        plain.positions.sel(noise=0.4, seed=1, time=0).count() == 2 * plain.sizes["particle"] == 140
    )


def test_new_grown_and_touched_files_cost_only_what_is_new(tree):
    sweep, store = lab(tree), tree / "out.zarr"
    drive(sweep, store)
    write_dump(tree / "runs/eta0.3/seed7.dump", [50], 9, atoms=3000)
    write_dump(tree / "runs/eta0.2/seed2.dump", [100, 300], 1, mode="a")  # from a restart at 100
    os.utime(tree / "runs/eta0.40/seed1.dump")
    tasks = drive(sweep, store)
    assert sorted(
        t for task in tasks if "simulate" in task.name[0] for t in task.spec.request.times
    ) == [
        50,
        100,
        300,
    ]
    drive(sweep, tree / "fresh.zarr")
    assert_same_store(store, tree / "fresh.zarr")
    stack = cidflow.open_snapshots(store, "lab").sel(noise=0.3, seed=7, time=50)
    assert stack.positions.count() == 6000  # more than a chunk holds


def test_a_changed_file_is_named_and_replaces_all_its_results(tree, command):
    store, path = tree / "out.zarr", tree / "runs/eta0.40/seed1.dump"
    drive(lab(tree, measurements={"total": lambda s: s.positions.sum()}), store)
    times = path.stat().st_atime_ns, path.stat().st_mtime_ns
    os.utime(write_dump(path, [0, 150], seed=77), ns=times)
    with pytest.warns(UserWarning, match="have changed.*eta0.40/seed1.dump"):
        drive(lab(tree), store)
    assert_equals_measure(store, tree)
    assert cidflow.open_results(store).total.sel(noise=0.4).isnull().all()
    status, output, _ = command("status", store)
    assert status == 0
    assert "eta0.40/seed1.dump" in output

    before = contents(store)["results"]
    path.unlink()
    drive(lab(tree), store)
    assert contents(store)["results"].identical(before)


def test_strays_and_rivals_are_named(tree):
    for name in ("eta0.2/seed3.dump.bak", "etaX/seed1.dump", ".hidden"):
        write_dump(tree / "runs" / name, [0])
    with pytest.warns(UserWarning, match=r"left out: \S*etaX/seed1.dump, \S*seed3.dump.bak$"):
        drive(lab(tree), tree / "out.zarr")
    write_dump(tree / "runs/eta0.4/seed01.dump", [0])
    with pytest.raises(InputError, match=r"eta0.4/seed01.dump and .*eta0.40/seed1.dump both claim"):
        lab(tree)
    with pytest.raises(InputError, match=r"no file in .*runs matches eta.*it has eta0.2/"):
        lab(tree, "runs/eta{noise}/run{seed}.dump")


def test_a_bad_file_fails_alone(tree, client):
    store, bad = tree / "out.zarr", tree / "runs/eta0.1/seed1.dump"
    write_dump(bad, [0], mode="a")
    write_dump(bad, [0], seed=5, mode="a")
    (tree / "runs/eta0.1/seed0.dump").touch()
    with pytest.raises(CidflowError, match=r"(?s)2 runs failed.*seed0.dump: the file is empty"):
        cidflow.run(lab(tree), store, client)
    status = cidflow.Job(store).status().to_dict()
    assert status["state"] == "failed"
    assert "frames 0 and 1 differ, and both are of time 0" in status["failures"][1]["traceback"]
    for path in bad.parent.iterdir():
        path.unlink()
    drive(lab(tree), store)
    assert cidflow.Job(store).status().state == "done"
    assert_equals_measure(store, tree)


@pytest.mark.filterwarnings("ignore:.*has one symbol")
def test_all_runs_are_quantized_alike_now_and_later(tmp_path):
    def picture(name, low, high, seed):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        values = np.random.default_rng(seed).integers(low, high, (16, 16), np.uint8)
        Image.fromarray(values).save(tmp_path / name)
        return values

    picture("runs/wet/n0.1_t0.png", 0, 90, 0)
    picture("runs/wet/n0.1_t2.5.png", 20, 120, 1)
    picture("runs/dry/n0.2_t0.png", 100, 255, 2)
    sweep = lab(tmp_path, "runs/{state}/n{noise}_t{time}.png", read={})
    drive(sweep, tmp_path / "out.zarr")
    together = cidflow.measure_files(tmp_path / "runs/*/*", progress=False).quantization.values[0]
    later = picture("runs/new/n-0.3_t1e2.png", 100, 140, 3)
    drive(sweep, tmp_path / "out.zarr")
    results = cidflow.open_results(tmp_path / "out.zarr")
    assert results.model.values.tolist() == [f"lab-state-{s}" for s in ("dry", "new", "wet")]
    assert set(results.quantization.values) == {together.removesuffix(" (Otsu)")}
    expected = cidflow.cid(later > float(together.split()[1]))
    assert results.cid.sel(model="lab-state-new", noise=-0.3, time=100) == expected
    with pytest.raises(InputError, match="has read = "):
        drive(
            lab(tmp_path, "runs/{state}/n{noise}_t{time}.png", read={"threshold": 5}),
            tmp_path / "out.zarr",
        )


def test_values_choices_and_a_measurement_of_what_was_kept(tree):
    read = {"bins": 8, "values": "q", "sectors": 4}
    again = {"cid_again": {"field": "values", "sectors": 4}}
    drive(lab(tree, read=read, measurements=again), tree / "out.zarr")
    assert_equals_measure(tree / "out.zarr", tree, **read)
    results = cidflow.open_results(tree / "out.zarr")
    np.testing.assert_array_equal(results.cid_again, results.cid)

    drive(lab(tree, time=[100], seed=[2], positions=False), tree / "some.zarr")
    assert cidflow.open_results(tree / "some.zarr").done.sum() == 1
    assert list(cidflow.open_snapshots(tree / "some.zarr", "lab")) == ["grid"]
    with pytest.raises(InputError, match=r"put \{noise\} in the pattern"):
        lab(tree, "runs/eta0.2/seed{seed}.dump")
    assert lab(tree, "runs/eta0.2/seed{seed}.dump", noise=0.2).models


def test_another_file_does_not_take_a_stored_point_and_stray_values_are_named(tmp_path):
    for name, shift in (("a1", 0), ("b1", 1), ("a2", 50)):
        np.save(tmp_path / name, np.random.default_rng(0).random((8, 8)) + shift)
    store, read = tmp_path / "out.zarr", {"levels": 4}
    with warnings.catch_warnings(record=True, action="always") as caught:
        drive(lab(tmp_path, "a{noise}.npy", read=read, noise=[1]), store)
        before = contents(store)["results"]
        drive(lab(tmp_path, "b{noise}.npy", read=read), store)
        assert contents(store)["results"].identical(before)
        (failure,) = cidflow.Job(store).status().to_dict()["failures"]
        drive(lab(tmp_path, "a{noise}.npy", read=read), store)
    assert "b1.npy claims a point that the store has from a1.npy" in failure["traceback"]
    assert "every site of a frame of a2.npy has one symbol" in str(caught[-1].message)
