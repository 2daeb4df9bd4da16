import json
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr

from cidflow import InputError, Job, Sweep, analysis
from cidflow.models import Manna
from cidflow.models.protocol import Dynamics
from cidflow.service.tickets import service_is_running
from cidflow.steering.options import Goal
from tests.helpers import drive, loaded, running_cli, wait_for, write_sweep
from tests.user_models import Fragile, Melt

DOZEN = np.linspace(0.1, 0.9, 12).round(3).tolist()


def outcome(store):
    (found,) = Job(store).status().to_dict()["outcomes"]
    return found


def test_a_step_needs_values_and_the_outcome_is_what_the_analysis_finds(tmp_path):
    sweep = Sweep(Melt(), drive=DOZEN, time=[0])
    drive(sweep, tmp_path, precision=0.002)
    said, found = outcome(tmp_path), analysis.transitions(results := loaded(tmp_path))
    assert said["outcome"] == "reached"
    assert said["critical"] + said["critical_error"] == pytest.approx(
        [found.critical.item(), found.critical_error.item()]
    )
    assert abs(found.critical - 0.437) < 2 * found.critical_error < 0.004
    assert results.sizes["drive"] < 30
    assert results.done.any("time").sum("seed").values.max() == 2
    assert (Job(tmp_path).status().state, drive(sweep, tmp_path, precision=0.002)) == ("done", [])


def test_a_place_that_drifts_needs_time(tmp_path):
    """It is 0.437 + 1 / t."""
    drive(Sweep(Melt(delay=1), drive=DOZEN, time=[0, 10]), tmp_path, precision=0.01)
    said = outcome(tmp_path)
    assert said["outcome"] == "reached"
    assert abs(said["critical"][0] - 0.437) < 2 * said["critical_error"][0]
    assert 300 <= loaded(tmp_path).time[-1] < 4000


def test_it_stops_where_there_is_no_transition(tmp_path):
    drive(Sweep(Melt(step=0), drive=DOZEN, time=[0]), tmp_path, precision=0.001)
    assert outcome(tmp_path)["outcome"] == "no transition"
    assert loaded(tmp_path).done.sum() <= 200


@pytest.fixture
def simulated_clock(monkeypatch):
    """A cycle costs exactly a millisecond and a snapshot two, however fast the machine is."""
    clock = SimpleNamespace(seconds=0.0)
    real_advance, real_snapshot = Dynamics.advance, Dynamics.snapshot

    def advance(self, state, *arguments):
        before = state.clock
        reached = real_advance(self, state, *arguments)
        clock.seconds += 0.001 * (state.clock - before)
        return reached

    def snapshot(self, state):
        clock.seconds += 0.002
        return real_snapshot(self, state)

    monkeypatch.setattr(Dynamics, "advance", advance)
    monkeypatch.setattr(Dynamics, "snapshot", snapshot)
    monkeypatch.setattr("cidflow.engine.tasks.working_time", lambda: clock.seconds)


@pytest.mark.usefixtures("simulated_clock")
def test_a_budget_is_kept_and_can_be_raised(tmp_path):
    sweep = Sweep(Melt(delay=1), drive=DOZEN, time={"stop": 30, "per_decade": 4})
    drive(sweep, tmp_path, precision=1e-5, budget="0.1 s")
    assert "within the sweep itself" in outcome(tmp_path)["message"]
    assert Job(tmp_path).status().state == "incomplete"
    drive(sweep, tmp_path, precision=1e-5, budget="3 s")
    said = outcome(tmp_path)
    assert (said["outcome"], Job(tmp_path).status().state) == ("budget spent", "done")
    assert 0.4 < said["core_hours"] * 3600 < 4
    assert said["critical"] == pytest.approx(analysis.transitions(loaded(tmp_path)).critical.values)
    assert drive(sweep, tmp_path, precision=1e-5, budget="0.1 s") == []


def test_a_whole_number_as_the_control(tmp_path):
    sweep = Sweep(
        Manna(size=32), control="z_max", z_max=range(1, 13), density=4.5, time=[0, 30, 100]
    )
    drive(sweep, tmp_path, precision=0.01)
    assert loaded(tmp_path).z_max.values.tolist() == list(range(1, 13))
    assert outcome(tmp_path)["outcome"] != "reached"


@pytest.mark.slow
def test_through_a_service_that_is_killed(command, tmp_path):
    models = {"melt": {"kind": "tests.user_models:Melt"}}
    file, store = write_sweep(tmp_path, models, drive=DOZEN, time=[0]), tmp_path / "out.zarr"
    with running_cli("serve", "--workers", 1) as service:
        wait_for(service_is_running)
        assert command("submit", file, "--store", store, "--precision", 1e-4, "--budget", 1)[0] == 0
        wait_for(lambda: Job(store).status().to_dict()["runs"]["total"] > 15)
        service.kill()
    assert "outcomes" not in Job(store).status().to_dict()
    with running_cli("serve", "--workers", 1):
        results = Job(store).result(timeout=120, progress=False)
    assert "the precision is reached" in results.attrs["outcome"]
    drive(Sweep.load(file), tmp_path / "calm", precision=1e-4)
    xr.testing.assert_equal(results, loaded(tmp_path / "calm"))
    assert json.loads(command("status", store, "--json")[1])["outcomes"][0]["outcome"] == "reached"
    assert "precision is reached" in command("run", file, "--store", store, "--precision", 1e-4)[1]


@pytest.mark.parametrize(
    ("precision", "budget"), [(0, None), ("fine", None), (True, None), (None, -1), (None, "5 ms")]
)
def test_bad_goals(precision, budget):
    with pytest.raises(InputError, match="must be"):
        Goal.of(precision, budget)


def test_it_adds_nothing_to_runs_that_fail(tmp_path):
    (trigger := tmp_path / "trigger").touch()
    sweep = Sweep(Fragile(trigger=str(trigger)), density=[0.4, 0.5, 0.6], time=[0, 9])
    drive(sweep, tmp_path / "out", precision=0.01)
    assert outcome(tmp_path / "out")["outcome"] == "failed"
    assert loaded(tmp_path / "out").sizes["density"] == 3


def test_one_value_leaves_nothing_to_search(tmp_path):
    with pytest.raises(InputError, match="has only one; give a range"):
        drive(Sweep(Melt(), drive=[0.4], time=[0]), tmp_path, precision=0.01)


def test_a_removed_model_takes_its_outcome_along(command, tmp_path):
    models = {"a": Melt(), "b": Melt(critical=0.6)}
    drive(Sweep(models, drive=DOZEN, time=[0]), tmp_path, precision=0.05)
    command("remove", tmp_path, "--model", "a", "--yes")
    assert outcome(tmp_path)["model"] == "b"
