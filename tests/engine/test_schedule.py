"""The driver and its tasks, one task at a time, so that what is done and redone can be counted."""

import math
import shutil

import pytest

import cidflow
from cidflow import Sweep
from cidflow.engine import tasks
from cidflow.engine.driver import Driver
from cidflow.models import Clg, Manna
from cidflow.sources import slice_context
from cidflow.store.snapshots import Snapshots
from cidflow.sweep import measurements
from tests.helpers import as_if_damaged, assert_same_store, drive


@pytest.fixture
def moves(monkeypatch):
    """The number of moves of each call of the Manna kernel."""
    calls, original = [], Manna.advance

    def counted(self, state, until, budget):
        before = state.moves
        reached = original(self, state, until, budget)
        calls.append(state.moves - before)
        return reached

    monkeypatch.setattr(Manna, "advance", counted)
    return calls


def manna(**axes):
    return Sweep(Manna(size=24), **{"density": [0.9], **axes})


def checkpoints(store):
    return {path.relative_to(store) for path in store.glob("checkpoints/*/*/*")}


def test_slices_change_no_bit_and_leave_one_checkpoint_a_run(small, reference, tmp_path):
    assert len(drive(small, tmp_path, slice_seconds=1e-5)) > 100
    assert_same_store(tmp_path, reference)
    assert checkpoints(tmp_path) == checkpoints(reference)
    assert len(checkpoints(tmp_path)) == 10


@pytest.mark.parametrize("slice_seconds", [1e-4, 60])
def test_extending_in_every_direction_equals_running_at_once(
    small, reference, tmp_path, slice_seconds
):
    drive(manna(time=[10], seed=[1]), tmp_path, slice_seconds)
    drive(Sweep(Clg(size=500), density=[0.6], time=[1, 100]), tmp_path, slice_seconds)
    drive(small, tmp_path, slice_seconds)
    assert_same_store(tmp_path, reference)
    assert checkpoints(tmp_path) == checkpoints(reference)


def test_a_label_and_the_rest_of_the_sweep_change_no_bit(reference, tmp_path):
    drive(Sweep({"other": Manna(size=24)}, density=[0.8], time=[7, 100], seed=[1]), tmp_path)
    point = {"density": 0.8, "time": 100, "seed": 1}
    expected = cidflow.open_snapshots(reference, "manna").grid.sel(point)
    assert cidflow.open_snapshots(tmp_path, "other").grid.sel(point).equals(expected)


def test_an_extension_simulates_only_what_it_must(tmp_path, moves):
    def cost(times, name):
        moves.clear()
        drive(manna(time=times), tmp_path / name)
        return sum(moves)

    to_10, to_100, to_200 = (cost([time], str(time)) for time in (10, 100, 200))
    assert cost([10, 100, 200], "100") == to_10 + (to_200 - to_100)


def test_lost_results_are_recomputed_from_the_snapshots(store, reference, small, moves):
    shutil.rmtree(store / "results")
    drive(small, store)
    assert not moves
    assert_same_store(store, reference)


def test_a_store_without_its_checkpoints_can_still_be_extended(small, reference, tmp_path):
    drive(manna(time=[10]), tmp_path)
    shutil.rmtree(tmp_path / "checkpoints")
    drive(small, tmp_path)
    assert_same_store(tmp_path, reference)


def test_an_absorbed_run_is_neither_simulated_nor_compressed_again(tmp_path, moves, monkeypatch):
    calls, original = [], measurements.estimate
    monkeypatch.setattr(
        measurements, "estimate", lambda *args: calls.append(args) or original(*args)
    )
    drive(manna(density=[0.3], time=[0, *range(1000, 1050)]), tmp_path)
    assert len(moves) == len(calls) == 2
    assert cidflow.open_snapshots(tmp_path, "manna").grid.sel(time=1049).sum() == round(0.3 * 24**2)


def test_every_task_may_run_again_at_any_later_time(small, reference, tmp_path):
    driver, history = Driver(small._plan, tmp_path, 1e-3), []
    while not driver.schedule.finished:
        history.append(task := driver.schedule.next_task())
        task.function(task.spec)  # a twin, whose report is lost
        driver.schedule.on_result(task, task.function(task.spec))
    for task in reversed(history):
        spec = as_if_damaged(task.spec) if task.function is tasks.simulate else task.spec
        assert task.function(spec).error is None
    driver.close()
    assert_same_store(tmp_path, reference)
    assert checkpoints(tmp_path) >= checkpoints(reference)


def test_a_late_task_does_not_write_into_a_new_store_at_the_same_path(small, reference, tmp_path):
    store = tmp_path / "out.zarr"
    stale = drive(manna(density=[2], time=[3]), store)[0]
    shutil.rmtree(store)
    drive(small, store)
    assert stale.function(stale.spec).unfit
    assert_same_store(store, reference)


def test_costly_runs_go_first(tmp_path):
    sweep = Sweep({"manna": {"size": [8, 32]}}, density=[0.3, 0.9], time=[50])
    assert drive(sweep, tmp_path)[0].name == ("simulate-manna-size-32", "0.9 seed=0")


def task_kinds(history):
    return {task.function.__name__ for task in history}


@pytest.mark.parametrize("keep", ["all", "last", "none"])
def test_a_new_snapshot_is_measured_without_being_read_back(tmp_path, monkeypatch, keep):
    monkeypatch.setattr(slice_context, "SLOW_MEASUREMENT_SECONDS", math.inf)
    monkeypatch.delattr(Snapshots, "read")
    assert task_kinds(drive(manna(time=[0, 1, 5], keep=keep), tmp_path)) == {"simulate"}
    assert cidflow.open_results(tmp_path).cid.notnull().all()


def test_slow_measurements_are_left_to_compress_tasks(small, reference, tmp_path, monkeypatch):
    monkeypatch.setattr(slice_context, "SLOW_MEASUREMENT_SECONDS", -1.0)
    assert task_kinds(drive(small, tmp_path)) == {"simulate", "compress"}
    assert_same_store(tmp_path, reference)
    assert checkpoints(tmp_path) == checkpoints(reference)


def test_a_failing_measurement_costs_no_simulation(tmp_path, moves):
    drive(manna(time=[1, 5], measurements={"broken": lambda snapshot: 1 / 0}), tmp_path)
    assert cidflow.Job(tmp_path).status().state == "failed"
    moves.clear()
    drive(manna(time=[1, 5]), tmp_path)
    assert not moves
    assert cidflow.open_results(tmp_path).done.all()
