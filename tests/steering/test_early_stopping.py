import json

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import InputError, Job, Sweep, analysis, plots
from cidflow.engine.preflight import validate_against_store
from cidflow.models import Manna
from cidflow.steering.options import create_driver
from cidflow.store.maintenance.verification import verify
from cidflow.store.status_files import FAILURES
from tests.helpers import assert_one_trajectory, drive, loaded, toy_table
from tests.user_models import Fragile, Melt

TIMES = {"stop": 1e4, "per_decade": 8}


def manna(**more):
    return Sweep(Manna(size=48), density=np.linspace(0.5, 0.9, 11), time=TIMES, seed=2, **more)


@pytest.fixture(scope="module")
def stores(tmp_path_factory):
    folder = tmp_path_factory.mktemp("settling")
    drive(manna(keep="last"), folder / "full")
    drive(manna(keep="last", until="settled"), folder / "settled")
    return folder / "full", folder / "settled"


def test_every_value_is_that_of_the_full_run_and_none_is_invented(stores):
    full, settled = map(loaded, stores)
    assert settled.stopped.count() >= 14
    assert (settled.done == ~(settled.time > settled.stopped)).all()
    xr.testing.assert_equal(settled.cid.drop_vars("stopped"), full.cid.where(settled.done.values))
    assert "stopped" not in full.coords
    assert (Job(stores[1]).status().state, verify(stores[1])[0]) == ("done", [])
    assert drive(manna(keep="last", until="settled"), stores[1]) == []
    kept = cidflow.open_snapshots(stores[1], "manna").kept
    assert (kept == (kept.time == settled.stopped[0].fillna(1e4))).all()


def test_holding_the_last_values_changes_no_conclusion(tmp_path):
    times, drives = {"stop": 1000, "per_decade": 6}, np.linspace(0.1, 0.9, 24)
    drive(Sweep({"a": Melt(delay=1)}, drive=drives, time=times, until="settled"), tmp_path)
    drive(Sweep({"later": Melt()}, drive=[0.1], time=[3000]), tmp_path)
    results = loaded(tmp_path).sel(model=["a"])
    assert results.stopped.count() > 12
    held = analysis.hold_last(results)
    xr.testing.assert_equal(analysis.transitions(held), analysis.transitions(results))


def test_the_analysis_takes_the_last_values(stores):
    full, settled = map(loaded, stores)
    ours, theirs = analysis.transitions(settled), analysis.transitions(full)
    assert abs(ours.critical - theirs.critical) < theirs.critical_error / 2
    last = analysis.hold_last(settled).cid.sel(time=1e4)
    assert (last == settled.cid.sel(time=settled.stopped.fillna(1e4))).all()
    assert (abs(last - full.cid.sel(time=1e4)) < 0.1).all()
    (curve,) = plots.cid_curves(settled, times=[1e4]).lines
    np.testing.assert_allclose(curve.get_ydata(), last.mean("seed")[0])
    (curve,) = plots.relaxation_curves(settled.sel(density=[0.9])).lines
    assert max(curve.get_xdata()) == settled.stopped.sel(density=0.9).max()
    with pytest.warns(UserWarning, match="stopped before the selected times"):
        analysis.transitions(settled.sel(time=1e4))


def test_commands_and_exports(command, stores, tmp_path):
    for name in "out.nc", "out.zarr", "out.csv":
        assert command("export", stores[1], "-o", tmp_path / name)[0] == 0
    assert command("pack", stores[1], "-o", tmp_path / "out.zip")[0] == 0
    expected = command("analyze", stores[1])[1]
    for name in "out.nc", "out.zarr", "out.zip":
        assert json.loads(command("status", tmp_path / name, "--json")[1])["state"] == "done"
        assert command("analyze", tmp_path / name)[1] == expected
    assert "stopped" in (tmp_path / "out.csv").read_text().partition("\n")[0]
    assert command("plot", stores[1], "-o", tmp_path / "out.png")[0] == 0


def test_kills_slices_and_workers_change_nothing_and_it_can_go_on(stores, tmp_path, client):
    sweep = manna(keep="last", until="settled")
    for tasks in 5, 60, 90:
        driver = create_driver(
            validate_against_store(sweep, tmp_path, trial=False), tmp_path, 0.003, None
        )
        for _ in range(tasks):
            task = driver.schedule.next_task()
            driver.schedule.on_result(task, task.function(task.spec))
            driver.advance_round()
        driver._store.release()  # with nothing saved
        assert Job(tmp_path).status().state == "incomplete"
    xr.testing.assert_identical(
        cidflow.run(sweep, tmp_path, client, progress=False), loaded(stores[1])
    )
    drive(manna(keep="last"), tmp_path)
    xr.testing.assert_identical(loaded(tmp_path), loaded(stores[0]))
    assert len(list(tmp_path.glob("snapshots/manna/grid/c.*"))) == 22


def test_a_metastable_plateau_beside_a_transition(tmp_path):
    """At 0.45 nothing happens until t = 3,077, and at 0.5 until t = 635."""
    drive_values = np.linspace(0.1, 0.9, 17)
    sweep = Sweep(Melt(delay=40), drive=drive_values, time=TIMES, until="settled", least_time=200)
    drive(sweep, tmp_path)
    results = loaded(tmp_path)
    assert results.stopped.min() >= 200
    assert results.stopped.sel(drive=slice(0.3)).max() < 3000
    assert results.stopped.sel(drive=[0.4, 0.45]).isnull().all()
    assert 0.4 < analysis.transitions(results).critical < 0.45


def test_a_failed_run_holds_up_no_other(tmp_path):
    (trigger := tmp_path / "trigger").touch()
    times = {"stop": 300, "per_decade": 8}
    sweep = Sweep(Fragile(trigger=str(trigger)), density=[0.4, 0.5], time=times, until="settled")
    drive(sweep, tmp_path / "out")
    assert [failure.value for failure in FAILURES.read(tmp_path / "out")] == [0.5]
    assert loaded(tmp_path / "out").done.sel(density=0.4).all()
    trigger.unlink()
    drive(sweep, tmp_path / "out")
    assert Job(tmp_path / "out").status().state == "done"


def test_a_program_that_never_settles(tmp_path):
    keys = {"noise": [0.1], "time": range(12), "until": "settled"}
    drive(Sweep({"toy": toy_table()}, control="noise", **keys), tmp_path)
    assert_one_trajectory(tmp_path, "toy")


def test_the_keys(tmp_path):
    sweep = manna(until="settled", least_time=50)
    assert Sweep(**sweep.to_dict()) == sweep != manna()
    with pytest.raises(InputError, match='until: unknown choice "setled"; did you mean'):
        manna(until="setled")
    with pytest.raises(InputError, match="least_time: -1 is negative"):
        manna(until="settled", least_time=-1)
    with pytest.warns(UserWarning, match="too few times"):
        drive(Sweep(Manna(size=8), density=[0.5], time=[0, 10, 100], until="settled"), tmp_path)
