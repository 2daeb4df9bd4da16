"""What every model must do."""

import copy

import numpy as np
import pytest

import cidflow
from cidflow import InputError, Sweep
from cidflow.models.disks import DiskModel
from cidflow.models.protocol import Dynamics
from cidflow.models.registry import MODELS
from cidflow.store.checkpoints import load_checkpoints, save_checkpoint
from tests.helpers import advance, assert_same_store, drive, start
from tests.user_models import Walkers

# A small model, a lively value of its control parameter, and a time by which much has happened.
CASES = {
    "clg": (MODELS["clg"](size=300), 0.6, 50),
    "manna": (MODELS["manna"](size=12), 4, 20),
    "randorg": (MODELS["randorg"](size=14), 0.5, 30),
    "randorg-sequential": (MODELS["randorg"](size=14, update="sequential"), 0.6, 20),
    "abp": (MODELS["abp"](size=14, v0=0.5, nu_r=0.1, dt=0.05), 0.6, 30),
    "ising": (MODELS["ising"](size=10), 2.6, 20),
    "potts": (MODELS["potts"](size=10, q=5), 0.9, 20),
    "vicsek": (MODELS["vicsek"](size=6), 0.4, 20),
    "hard-disks": (MODELS["hard-disks"](size=8), 0.6, 20),
    "bernoulli": (MODELS["bernoulli"](size=6, dimensions=3), 0.3, 10),
    "clg-absorbing": (MODELS["clg-absorbing"](size=100), 0.3, 10),
    "clg-active": (MODELS["clg-active"](size=100), 0.7, 10),
    "deterministic": (MODELS["deterministic"](size=100), 0, 10),
    "custom": (Walkers(size=10), 0.5, 20),
}
NO_PARTICLES = {"ising", "potts", "vicsek", "bernoulli", "deterministic"}
every_model = pytest.mark.parametrize("name", CASES)


def assert_same(one, other):
    assert one.observables == other.observables
    for name, array in one.arrays.items():
        assert array.tobytes() == other.arrays[name].tobytes()


def check_snapshot(name, model, value, snapshot):
    assert snapshot.arrays["grid"].shape == model.shape
    assert snapshot.observables.keys() == model.observables.keys()
    assert np.isfinite(list(snapshot.observables.values())).all()
    grid = snapshot.arrays["grid"]
    capacity = model.size**2 if isinstance(model, DiskModel) else grid.size
    assert name in NO_PARTICLES or grid.sum() == round(value * capacity)
    if isinstance(model, DiskModel):
        positions = snapshot.arrays["positions"]
        assert len(positions) == grid.sum()
        assert ((positions >= 0) & (positions < model._side)).all()


def test_every_registered_model_has_a_case_and_is_public():
    assert set(MODELS) <= {model.kind for model, _, _ in CASES.values()}
    assert {model.__name__ for model in MODELS.values()} <= set(cidflow.models.__all__)


@every_model
@pytest.mark.parametrize("budget", [1, 997])
def test_slicing_observing_and_restarting_change_no_bit(name, budget, tmp_path):
    model, value, until = CASES[name]
    expected = advance(model, start(model, value, 0), until)
    state, calls = start(model, value, 0), 0
    for moment in np.linspace(0, until, 8):
        while not (state.absorbed or model.advance(state, moment, budget)):
            calls += 1
            if calls.bit_count() <= 2:
                path = save_checkpoint(tmp_path / "run", "", state, {}, durable=False)
                state = load_checkpoints(tmp_path / "run", "")[0].state
                path.unlink()
        assert state.clock <= moment * (1 + 1e-12)
        state = copy.deepcopy(state)
        check_snapshot(name, model, value, Dynamics(model).snapshot(state))
    assert_same(Dynamics(model).snapshot(state), expected)


@every_model
def test_seeds_differ_and_dynamics_move(name):
    model, value, until = CASES[name]
    state = start(model, value, 0)
    first = copy.deepcopy(advance(model, state, 0).arrays["grid"])
    assert (advance(model, state, until).arrays["grid"] == first).all() == state.absorbed
    other = advance(model, start(model, value, 1), 0).arrays["grid"]
    assert (other == first).all() == (name == "deterministic")


@every_model
def test_a_store_that_is_extended_in_slices_equals_one_run_at_once(name, tmp_path):
    model, value, until = CASES[name]

    def sweep(*times):
        return Sweep({name: model}, time=times, **{model.control: [value]})

    drive(sweep(0, until / 4, until / 2, until), tmp_path / "at once")
    for times in ([until / 2], [0, until / 4, until / 2, until]):
        drive(sweep(*times), tmp_path / "extended", slice_seconds=1e-4)
    assert_same_store(tmp_path / "extended", tmp_path / "at once")
    stack = cidflow.open_snapshots(tmp_path / "extended", name)
    expected = advance(model, start(model, value, 0), until).arrays["grid"]
    np.testing.assert_array_equal(stack.grid[0, -1, 0], expected)


@every_model
def test_edge_cases_work_or_are_refused_by_name(name):
    """Empty, one particle and full, in the smallest boxes, some of fewer than three cells."""
    template, worked, refusals = CASES[name][0], 0, []
    for size in range(8):
        for value in (0, 1 / max(size, 1) ** len(template.shape), 0.5, 0.8, 1):
            table = {**template.model_dump(exclude={"bins"}), "kind": type(template), "size": size}
            try:
                sweep = Sweep({name: table}, time=[5], **{template.control: [value]})
            except InputError as error:
                refusals.append(str(error))
                continue
            model = sweep.models[name]
            check_snapshot(name, model, value, advance(model, start(model, value, 0), 5))
            worked += 1
    assert worked >= 8
    assert all(
        any(word in text for word in ("size", "shape", template.control)) for text in refusals
    )
