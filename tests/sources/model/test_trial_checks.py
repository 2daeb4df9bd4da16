"""No silent mixing: changed rules are refused, and harmless changes are not."""

import contextlib
import json
import shutil
import subprocess
import sys
import time
from types import SimpleNamespace

import numba
import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import InputError, Sweep
from cidflow.core.fingerprint import CodeFingerprint
from cidflow.engine.driver import Driver
from cidflow.engine.preflight import validate_against_store
from cidflow.models import Field, Manna
from tests.helpers import assert_same_store, contents, drive, files_of, write_sweep
from tests.user_models import Walkers

MODEL = '''
import numpy as np

import cidflow
import kernels

BIAS = 0.25
CACHE = {}


def chance(noise):
    return CACHE.setdefault(float(noise), BIAS * noise)


class Flips(cidflow.models.CustomModel):
    """Sites flip at random."""

    control = "noise"
    size: int = 12
    shape = property(lambda self: (self.size,))

    def start(self, noise, rng):
        return {"spins": np.zeros(self.size, int), "noise": noise, "age": 0}

    def cycle(self, state, rng):
        # Flip some.
        flips = rng.random(self.size) < self.rate(state)
        state["spins"] = kernels.flipped(state["spins"], flips)
        state["age"] += 1

    def rate(self, state):
        return chance(state["noise"]) if state["age"] < 50 else 0.5

    def observe(self, state):
        return {"grid": state["spins"]}

    def unused(self):
        return 1
'''
KERNELS = """
import numba


@numba.njit
def step():
    return 1


@numba.njit
def flipped(spins, flips):
    return (spins + step() * flips) % 3
"""


class Project:
    def __init__(self, folder):
        self.folder, self.store = folder, folder / "out.zarr"
        self.edit("", "")

    def edit(self, old, new):
        assert old in MODEL + KERNELS
        (self.folder / "flips.py").write_text(MODEL.replace(old, new))
        (self.folder / "kernels.py").write_text(KERNELS.replace(old, new))

    def sweep(self, seed=1):
        models = {"mine": {"kind": "flips:Flips"}}
        return Sweep.load(write_sweep(self.folder, models, noise=[0.4, 1], time=[0, 60], seed=seed))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    project = Project(tmp_path_factory.mktemp("project"))
    drive(project.sweep(), project.store, trial=True)
    return project.store


@pytest.fixture
def project(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copytree(finished, tmp_path / "out.zarr")
    return Project(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "culprit"),
    [
        ("< self.rate", "> self.rate", "cycle"),
        ("else 0.5", "else 0.6", "rate"),  # long after any trial has ended
        ("BIAS * noise", "BIAS + noise", "chance"),
        ("BIAS = 0.25", "BIAS = 0.26", "BIAS"),
        ("% 3", "% 4", "flipped"),
        ("step():\n    return 1", "step():\n    return 2", "step"),
        ('"grid": state["spins"]', '"grid": state["spins"] > 0', "observe"),
    ],
)
def test_changed_rules_are_refused_before_a_byte_changes(project, old, new, culprit):
    assert validate_against_store(project.sweep(), project.store, trial=False)
    project.edit(old, new)
    before = files_of(project.store)
    ways = f"a change in {culprit}\\..*new label.*--replace mine.*--accept-change mine"
    with pytest.raises(InputError, match=f"(?s){ways}"):
        cidflow.run(project.sweep(), project.store)
    assert files_of(project.store) == before


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# Flip some.", "# Flip a few\n\n        # of them."),
        ("Sites flip at random.", "Other words."),
        ("def chance(noise):", 'def chance(noise):\n    """Now with a docstring."""'),
        ("flips", "coins"),
        ("(self.size) < self.rate(state)", "(\n  self.size,\n) < self.rate(\nstate)"),
        ("return 1\n", "return 1\n\n\ndef another():\n    return 2\n"),
        ("unused(self):\n        return 1", "unused(self):\n        return 2"),
    ],
)
def test_harmless_edits_change_nothing(project, old, new):
    project.edit(old, new)
    before = files_of(project.store)
    assert not drive(project.sweep(), project.store)
    assert files_of(project.store) == before


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("None", "0.5"),
        ("[]", "[1]"),
        ("types.SimpleNamespace(p=0)", "types.SimpleNamespace(p=0.5)"),
        ("np.array([1.0, 1.0])", "np.array([1.0, -1.0])"),
        ("fractions.Fraction(1, 3)", "fractions.Fraction(1, 4)"),
        ("xr.DataArray([1, 2])", "xr.DataArray([2, 1])"),
        ("'/data/a.npy'", "'/data/b.npy'"),
    ],
)
def test_a_constant_of_any_kind_counts(one, other):
    def digests(value):
        names = {"np": np, "xr": xr}
        exec(f"import types, fractions\nP = {value}\ndef rule(): return P", names)
        return CodeFingerprint(names["rule"]).digests

    assert digests(one) == digests(one)
    assert digests(one)["P"] != digests(other)["P"]


def test_caches_do_not_count_and_a_web_of_objects_is_walked_once():
    class Site:
        pass

    sites = [Site() for _ in range(400)]
    for number, site in enumerate(sites):
        site.neighbours = [sites[number - step] for step in (1, 20, 380, 399)]
    names = {"SITES": sites, "A": {}, "B": {}, "C": None}
    exec("def rule(n):\n global C\n A[n] = C = B.setdefault(n, len(SITES))\n return C", names)
    before = CodeFingerprint(names["rule"]).digests
    names["rule"](3)
    assert CodeFingerprint(names["rule"]).digests == before
    assert "SITES" in before


def test_a_wider_grid_or_a_run_that_has_only_begun_is_a_clash(tmp_path):
    def model(dtype):
        fields = {"snapshot_fields": lambda self: {"grid": Field.grid((8, 8), "", dtype)}}
        return type(Walkers)("Typed", (Walkers,), {"__module__": __name__, **fields})()

    with contextlib.closing(
        Driver(Sweep(model("int16"), density=[1], time=[1e9])._plan, tmp_path, 0.01)
    ) as driver:
        task = driver.schedule.next_task()
        task.function(task.spec)
    with pytest.raises(InputError, match=r"int16.* there and .*int32"):
        drive(Sweep(model("int32"), density=[1], time=[1]), tmp_path)


def test_the_ways_on(project, tmp_path):
    old = contents(project.store)["mine"]
    project.edit("BIAS = 0.25", "BIAS = 0.9")
    kept = shutil.copytree(project.store, tmp_path / "kept.zarr")
    drive(project.sweep(seed=2), kept, accept="mine")
    assert not drive(project.sweep(seed=2), kept)
    assert contents(kept)["mine"].sel(seed=[0]).identical(old)

    drive(project.sweep(seed=2), project.store, replace="mine")
    drive(project.sweep(seed=2), tmp_path / "fresh.zarr")
    assert_same_store(project.store, tmp_path / "fresh.zarr")
    with pytest.warns(UserWarning, match="is not replaced"):  # as when resuming
        assert not drive(project.sweep(seed=2), project.store, replace="mine")


def test_replacing_leaves_the_other_models_and_a_store_that_xarray_opens(store, reference):
    drive(Sweep({"manna": Walkers()}, density=[0.5], time=[1]), store, replace=["manna"])
    assert contents(store)["clg"].identical(contents(reference)["clg"])
    assert cidflow.open_results(store).done.values.sum() == 16 + 1
    drive(Sweep({"third": Walkers(size=4)}, density=[0.5], time=[1]), store)
    plain = xr.open_zarr(store, group="results", consolidated=False)
    assert "z_max" not in plain.coords
    assert plain.activity.sel(model="manna").isnull().all()
    assert cidflow.Job(store).status().state == "done"


def test_a_changed_data_file_shows_in_the_trial_but_another_processor_does_not(project):
    data = project.folder / "bias.txt"
    project.edit(
        "CACHE.setdefault(float(noise), BIAS * noise)", f"np.loadtxt({str(data)!r}) * noise"
    )
    data.write_text("0.25")
    drive(project.sweep(), project.store, replace="mine", trial=True)
    data.write_text("0.75")
    with pytest.raises(InputError, match="trial run comes out otherwise"):
        validate_against_store(project.sweep(), project.store)
    with pytest.MonkeyPatch.context() as patch:  # There, a difference may be only of rounding.
        patch.setenv("NUMBA_CPU_NAME", "generic")
        assert validate_against_store(project.sweep(), project.store)


def test_a_store_that_knows_no_rules_is_compared_by_its_snapshots(project):
    manifest = json.loads((project.store / "zarr.json").read_text())
    del manifest["attributes"]["layout"]["models"]["mine"]["rules"]
    (project.store / "zarr.json").write_text(json.dumps(manifest))
    assert validate_against_store(project.sweep(), project.store)
    project.edit("else 0.5", "else 0.1")
    with pytest.raises(InputError, match="do not give its first snapshots again"):
        validate_against_store(project.sweep(), project.store)


def test_workers_get_the_modules_beside_a_model(project):
    """They cannot import either module, and must not if an edit is to leave them alone."""
    code = "import pickle, sys; m = pickle.load(sys.stdin.buffer)[0]; s = m.start(1, None); "
    code += "import numpy; m.cycle(s, numpy.random.default_rng(0)); print(s['age'])"
    packed = project.sweep()._plan.parts[0].source.pickled
    assert subprocess.check_output([sys.executable, "-c", code], input=packed) == b"1\n"


@numba.njit
def _kick(sites):
    sites[0, 0] += np.random.randint(100)  # noqa: NPY002


class Numbered(Walkers):
    def cycle(self, state, rng):
        _kick(state["sites"])


class Clocked(Walkers):
    def cycle(self, state, rng):
        state["sites"] += time.perf_counter_ns() % 1000


class Rare(Walkers):
    def cycle(self, state, rng):
        if state["cycles"] > 10**6:
            state["sites"] += np.random.randint(2)  # noqa: NPY002


class Crashing(Walkers):
    def cycle(self, state, rng):
        __import__("os").abort()


def test_models_that_are_not_pure_get_a_warning(tmp_path):
    sweep = Sweep([Walkers(), Numbered(), Clocked(), Rare(), Crashing()], density=[0.5], time=[1])
    with pytest.warns(UserWarning, match="not a pure function") as caught:
        validate_against_store(sweep, tmp_path)
    assert [str(w.message).split('"')[1] for w in caught] == ["numbered", "clocked", "rare"]
    assert "numpy.random.randint" in str(caught[0].message)


class Viewed(Walkers):
    def start(self, density, rng):
        state = super().start(density, rng)
        return {**state, "flat": state["sites"].ravel()}


def test_a_view_in_the_state_gets_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="sites and flat share memory"):
        validate_against_store(Sweep(Viewed(), density=[0.5], time=[1]), tmp_path)


def test_the_same_model_under_another_label_gets_a_warning(store):
    sweep = Sweep({"manna": {"size": [12, 24]}}, density=[0.6, 0.7], time=[100], seed=2)
    with pytest.warns(UserWarning, match='"manna-size-24" is the same model as "manna", so 2 of'):
        drive(sweep, store)
    drive(sweep, store)
    with pytest.warns(UserWarning, match='"a" is the same model as "b"'):
        validate_against_store(
            Sweep({"a": Manna(size=4), "b": Manna(size=4)}, density=[1], time=[1]), store
        )


def test_compiling_is_no_part_of_an_estimate(tmp_path, monkeypatch):
    """The first cycle and the fourth each compile for a time that dwarfs the whole run's."""
    # Processor time, unlike wall time, does not jump when other processes take the core.
    monkeypatch.setattr("cidflow.core.clock.time", SimpleNamespace(monotonic=time.thread_time))
    kernels = [numba.njit(lambda x, n=n: np.sort(x.ravel())[n]) for n in range(2)]

    class Compiled(Walkers):
        def cycle(self, state, rng):
            state["cycles"] += 1
            kernels[int(state["cycles"] > 3)](state["sites"])

    driver, reports = (
        Driver(Sweep(Compiled(), density=[0.5], time=[1000])._plan, tmp_path, 1e-3),
        [],
    )
    started = time.thread_time()
    while not driver.schedule.finished:
        task = driver.schedule.next_task()
        reports.append(task.function(task.spec))
        driver.schedule.on_result(task, reports[-1])
        assert driver.schedule.progress().core_seconds_left < 10 * (time.thread_time() - started)
    driver.close()
    assert len(reports) > 3
