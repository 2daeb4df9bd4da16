import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import InputError, Job, Sweep
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.models import Manna, RandOrg
from cidflow.progress.forecast import forecast
from cidflow.store.maintenance.removal import Removal
from cidflow.store.maintenance.verification import verify
from tests.helpers import drive, files_of, toy_table
from tests.user_models import Walkers

TIMES = [0, 1, 2, 4, 8, 16]


def clock(snapshot):
    return snapshot.time + snapshot.grid.sum()


def sweep(keep, time=TIMES, **more):
    models = {"manna": Manna(size=16), "randorg": RandOrg(size=12), "walkers": Walkers()}
    more = {"estimators": ["lz78"], "measurements": {"clock": clock}, **more}
    return Sweep(models, density=[0.2, 0.8], time=time, seed=2, keep=keep, **more)


def grids(store, label="*"):
    return sorted(store.glob(f"snapshots/{label}/grid/c.*"))


def assert_same_results(store, other):
    found, expected = (
        cidflow.open_results(s).load(scheduler="synchronous") for s in (store, other)
    )
    xr.testing.assert_identical(found, expected)


@pytest.fixture(scope="module")
def full(tmp_path_factory):
    drive(sweep(None), root := tmp_path_factory.mktemp("full"))
    return root


@pytest.mark.parametrize(("keep", "most"), [("last", 12), ("none", 0)])
@pytest.mark.parametrize("slice_seconds", [1e-9, 60])
def test_the_same_results_and_never_more_snapshots(full, tmp_path, keep, most, slice_seconds):
    driver = Driver(
        validate_against_store(sweep(keep), tmp_path, trial=False), tmp_path, slice_seconds
    )
    while task := driver.schedule.next_task():
        report = task.function(task.spec)
        assert len(grids(tmp_path)) <= most
        driver.schedule.on_result(task, report)
    driver.close()
    assert len(grids(tmp_path)) == most
    assert_same_results(tmp_path, full)
    assert (verify(tmp_path)[0], Job(tmp_path).status().state) == ([], "done")
    before = files_of(tmp_path / "snapshots")
    assert drive(sweep(keep), tmp_path) == drive(sweep(None), tmp_path) == []
    assert files_of(tmp_path / "snapshots") == before


def test_reading_says_why_a_snapshot_is_absent(full, tmp_path):
    drive(sweep("last"), tmp_path / "last")
    stack = cidflow.open_snapshots(tmp_path / "last", "randorg")
    assert stack.kept.all(["density", "seed"]).values.tolist() == [False] * 5 + [True]
    expected = cidflow.open_snapshots(full, "randorg").isel(time=-1)
    xr.testing.assert_equal(stack.isel(time=-1).drop_vars("kept"), expected)
    with pytest.raises(InputError, match='let go by keep = "last"'):
        stack.grid.isel(time=0).load()
    drive(sweep("none"), tmp_path / "none")
    for attempt in cidflow.open_snapshots, lambda store, _: cidflow.remeasure(store, scan="raster"):
        with pytest.raises(InputError, match=r'results only.*keep = "none"'):
            attempt(tmp_path / "none", "manna")


def test_an_extension_moves_the_last_snapshot(full, tmp_path):
    drive(sweep("last", [0, 2, 4]), tmp_path)
    drive(sweep("last"), tmp_path)
    assert_same_results(tmp_path, full)
    assert len(grids(tmp_path)) == 12
    assert cidflow.open_snapshots(tmp_path, "manna").kept.sel(time=16).all()
    assert drive(sweep("last", [0, 2, 4]), tmp_path) == []


def test_lost_results_come_from_the_checkpoints_unless_the_measurement_changed(full, tmp_path):
    drive(sweep("none"), tmp_path)
    checkpoints = files_of(tmp_path / "checkpoints")
    for path in tmp_path.glob("results/done/c.*"):
        path.unlink()
    drive(sweep("none"), tmp_path)
    assert files_of(tmp_path / "checkpoints") == checkpoints
    assert_same_results(tmp_path, full)

    other = sweep("none", measurements={"clock": lambda snapshot: snapshot.time})
    with pytest.warns(UserWarning, match="their runs are repeated"):
        drive(other, tmp_path, replace="clock")
    results = cidflow.open_results(tmp_path)
    assert (results.clock == results.time).all()
    assert not grids(tmp_path)


def test_a_change_of_mind_deletes_nothing_unasked_and_can_fetch_back(full, tmp_path):
    drive(sweep(None, [0, 1, 2]), tmp_path)
    with pytest.warns(UserWarning, match="12 snapshots from before.*cidflow remove --keep none"):
        drive(sweep("none"), tmp_path)
    assert len(grids(tmp_path, "manna")) == 12
    drive(sweep("all"), tmp_path)
    for label in "manna", "randorg":
        xr.testing.assert_identical(*(cidflow.open_snapshots(s, label) for s in (tmp_path, full)))


@pytest.mark.parametrize("before", [None, "none"])
def test_it_may_change_between_a_slice_and_its_report(full, tmp_path, before):
    driver = Driver(validate_against_store(sweep(before), tmp_path, trial=False), tmp_path)
    for _ in range(5):
        task = driver.schedule.next_task()
        task.function(task.spec)
    driver.close()
    drive(sweep("none" if before is None else None), tmp_path)
    assert_same_results(tmp_path, full)
    assert (len(grids(tmp_path)), verify(tmp_path)[0]) == (72 if before else 0, [])


def test_remeasuring_takes_what_is_left(tmp_path, client):
    drive(sweep("last"), tmp_path)
    with pytest.warns(UserWarning, match="were let go"):
        raster = cidflow.remeasure(tmp_path, client, scan="raster", progress=False)
    assert raster.notnull().all(["model", "density", "seed"]).values.tolist() == [0] * 5 + [1]


def test_a_program(tmp_path):
    def toy(times):
        table = toy_table(f"calls={tmp_path / 'calls'}")
        return Sweep({"toy": table}, control="noise", noise=[0.1], time=times, keep="last")

    store = tmp_path / "out"
    drive(toy([0, 1, 2]), store)
    (store / "results/done/c.0.0.0.0").unlink()
    drive(toy([0, 1, 2, 3, 4]), store)
    assert len((tmp_path / "calls").read_text().splitlines()) == 5
    assert (len(grids(store)), verify(store)[0]) == (1, [])
    last = cidflow.open_snapshots(store, "toy").grid[0, -1, 0].values
    earlier = [np.where(np.arange(12)[:, None] <= time, last, 0) for time in range(5)]
    assert cidflow.open_results(store).cid.values.ravel().tolist() == list(
        map(cidflow.cid, earlier)
    )


def test_files(tmp_path):
    frames = np.random.default_rng(0).integers(2, size=(4, 16, 16))
    np.save(tmp_path / "1.npy", frames)
    table = {"kind": "files", "pattern": str(tmp_path / "{noise}.npy"), "read": {"dimensions": 2}}
    drive(Sweep({"lab": table}, control="noise", keep="none"), tmp_path / "out")
    found = cidflow.open_results(tmp_path / "out").cid.values.ravel().tolist()
    assert (found, grids(tmp_path / "out")) == (list(map(cidflow.cid, frames)), [])


def test_the_key(command, small_file, tmp_path):
    class Hoarder(Walkers):
        keep: float = 0.1

    assert Sweep(Hoarder(), density=[0.5], time=[1], keep=0.3).models["hoarder"].keep == 0.3
    with pytest.raises(InputError, match='keep: unknown choice "lats"; did you mean "last"'):
        sweep("lats")
    assert Sweep(**sweep("last", measurements=None).to_dict()).to_dict()["keep"] == "last"
    (tmp_path / "none.toml").write_text('keep = "none"' + small_file.read_text())
    outputs = [
        command("run", file, "--dry-run")[1] for file in (small_file, tmp_path / "none.toml")
    ]
    assert ["246 kB" in outputs[0], "82 kB" in outputs[1]] == [True, True]  # 60 and 20 blocks


def noisy(time, **more):
    return Sweep({"toy": toy_table()}, control="noise", noise=[0.1], time=time, **more)


def test_last_spares_a_single_snapshot_that_was_kept_on_purpose(tmp_path):
    drive(noisy([0, 5]), tmp_path / "program")
    with pytest.warns(UserWarning, match="1 snapshot from before"):
        drive(noisy([0, 5], keep="last"), tmp_path / "program")
    assert len(grids(tmp_path / "program")) == 2

    def manna(time, keep):
        return Sweep(Manna(size=8), density=[0.9], time=time, keep=keep)

    drive(manna([0, 5, 10], "last"), store := tmp_path / "fetched")
    assert (
        forecast(validate_against_store(manna([5], "all"), store, trial=False), store)[0].runs == 1
    )
    drive(manna([5], "all"), store)
    with pytest.warns(UserWarning, match="1 snapshot from before"):
        drive(manna([0, 5, 10], "last"), store)
    assert len(grids(store)) == 2


def test_a_sweep_that_was_too_long_is_cut_short(tmp_path):
    Driver(
        validate_against_store(noisy([0, 1, 1000], keep="last"), tmp_path, trial=False), tmp_path
    ).close()
    drive(noisy([0, 1], keep="last"), tmp_path)
    assert [path.name for path in grids(tmp_path)] == ["c.0.1.0.0.0"]


def test_thinning_an_unfinished_extension_leaves_a_snapshot(tmp_path):
    drive(noisy([0, 5], keep="last"), tmp_path)
    driver = Driver(
        validate_against_store(noisy([0, 5, 6, 7], keep="last"), tmp_path, trial=False),
        tmp_path,
        1e-9,
    )
    while driver.schedule.progress().snapshots_done < 3:
        task = driver.schedule.next_task()
        driver.schedule.on_result(task, task.function(task.spec))
    driver.close()
    Removal.plan(tmp_path, [], "last").carry_out()
    assert [path.name for path in grids(tmp_path)] == ["c.0.1.0.0.0"]


def test_values_of_absent_snapshots_are_safe(tmp_path, client):
    drive(noisy([0, 1, 2], estimators=["lz78"]), tmp_path)
    Removal.plan(tmp_path, [], "last").carry_out()
    with pytest.raises(InputError, match="could not be measured again"):
        cidflow.remeasure(tmp_path, client, estimator="lz78", replace=True)
    with pytest.warns(UserWarning, match="a program cannot make them again"):
        drive(noisy([0, 1, 2, 3], estimators=["lz78", "context"]), tmp_path)
    assert Job(tmp_path).status().state == "done"
    assert cidflow.open_results(tmp_path).cid_lz78.count() == 4


def test_an_import_knows_its_data_without_their_snapshot(tmp_path, client):
    def take(share):
        np.save(tmp_path / "a.npy", np.random.default_rng(0).random((16, 16)) < share)
        options = {"model": "lab", "density": 0.5, "client": client, "progress": False}
        cidflow.import_files(tmp_path / "a.npy", tmp_path / "out", **options)

    take(0.5)
    Removal.plan(tmp_path / "out", [], "none").carry_out()
    take(0.5)
    assert not grids(tmp_path / "out")
    with pytest.raises(InputError, match="already has other data"):
        take(0.1)


def manna_alone(time, **more):
    return Sweep(Manna(size=8), density=[0.9], time=time, **more)


def kept_times(store):
    """From the files on disk. The times of these sweeps equal their indices."""
    return [int(path.name.split(".")[2]) for path in grids(store)]


@pytest.mark.filterwarnings("ignore:.*from before")
@pytest.mark.parametrize("make_sweep", [noisy, manna_alone])
@pytest.mark.parametrize(("keep", "times"), [("all", [2, 3]), (None, [2, 3]), ("all", [2])])
def test_last_never_deletes_what_another_sweep_kept(tmp_path, make_sweep, keep, times):
    drive(make_sweep([0, 1, 2], keep="last"), tmp_path)
    drive(make_sweep(times, keep=keep), tmp_path)
    drive(make_sweep([0, 1, 2, 3, 4], keep="last"), tmp_path)
    drive(make_sweep([0, 1, 2, 3, 4, 5], keep="last"), tmp_path)
    assert kept_times(tmp_path) == [*times, 5]


@pytest.mark.parametrize("make_sweep", [noisy, manna_alone])
def test_the_last_snapshot_stays_until_its_successor_exists(tmp_path, make_sweep):
    drive(make_sweep([0, 1], keep="last"), tmp_path)
    extension = make_sweep([0, 1, 2, 3], keep="last")
    Driver(validate_against_store(extension, tmp_path, trial=False), tmp_path).close()
    assert kept_times(tmp_path) == [1]
    drive(extension, tmp_path)
    assert kept_times(tmp_path) == [3]
