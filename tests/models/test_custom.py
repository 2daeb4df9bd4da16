import copy
import inspect
import itertools
import re
import subprocess
import sys

import nbclient
import nbformat
import numpy as np
import pydantic
import pytest

import cidflow
from cidflow import InputError, Sweep
from cidflow.models import CustomModel
from cidflow.models.registry import MODELS
from tests.helpers import advance, assert_same_store, cli, code_blocks, drive, start
from tests.user_models import Walkers


@pytest.mark.slow
def test_the_recipe_in_a_notebook_resumes_and_its_store_opens_without_the_class(tmp_path):
    definition, usage = code_blocks("docs/own-model.md", "python")[:2]
    shorter = usage.replace("[0, 10, 100]", "[10]")
    elsewhere = usage.replace('"voter.zarr"', '"sliced.zarr", slice_seconds=1e-3')
    cells = list(map(nbformat.v4.new_code_cell, [definition, shorter, usage, elsewhere]))
    nbclient.execute(nbformat.v4.new_notebook(cells=cells), cwd=tmp_path, timeout=120)
    assert_same_store(tmp_path / "voter.zarr", tmp_path / "sliced.zarr")
    walls = cidflow.open_results(tmp_path / "voter.zarr").walls.sel(noise=0).mean("seed")
    assert (np.diff(walls) < 0).all()


@pytest.mark.slow
def test_the_recipes_sweep_file_and_that_reading_imports_nothing(tmp_path, client):
    (tmp_path / "project").mkdir()
    module = code_blocks("docs/own-model.md", "python")[0]
    (tmp_path / "project/my_models.py").write_text(module)
    (tmp_path / "project/sweep.toml").write_text(code_blocks("docs/own-model.md", "toml")[0])
    assert cli("run", "project/sweep.toml", "--store", "out.zarr", cwd=tmp_path).returncode == 0
    # These workers cannot import the module.
    cidflow.run(tmp_path / "project/sweep.toml", tmp_path / "client.zarr", client)
    assert_same_store(tmp_path / "out.zarr", tmp_path / "client.zarr")

    (tmp_path / "my_models.py").write_text("open('imported', 'w').close()")
    script = "import cidflow; cidflow.open_snapshots('out.zarr', 'voter').load()"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for name in ("status", "plot"):
        assert cli(name, "out.zarr", cwd=tmp_path).returncode == 0
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize(
    ("kind", "message"),
    [
        ("no_such_module:Model", "No module named 'no_such_module'"),
        ("tests.user_models:Absent", "no attribute 'Absent'"),
        ("os:getcwd", "not a subclass"),
        (CustomModel, "must define cycle, observe, shape, start"),
    ],
)
def test_a_kind_that_cannot_be_used(kind, message):
    with pytest.raises(InputError, match=message):
        Sweep({"mine": {"kind": kind}}, density=[0.5], time=[1])


def variant(**members):
    return type(Walkers)("Variant", (Walkers,), {"__module__": __name__, **members})


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"observables": {"cid": "mine"}}, '"cid" cannot name'),
        ({"observables": ["spread"]}, "must map names"),
        ({"control": "seed"}, '"seed" cannot name the control'),
        ({"shape": property(lambda self: 8)}, "shape must be"),
        ({"observe": lambda self, state: np.eye(8)}, "with the keys ['grid', 'spread']"),
        ({"observe": lambda self, state: {"grid": np.eye(7), "spread": 0}}, "shape (7, 7)"),
        ({"observe": lambda self, state: {"grid": np.eye(8) / 2, "spread": 0}}, "quantize"),
        ({"observe": lambda self, state: {"grid": np.eye(8) * 65536, "spread": 0}}, "±32767"),
        ({"cycle": lambda self, state, rng: dict(state)}, "in place"),
        ({"cycle": lambda self, state, rng: state.update(extra={1})}, "state['extra']"),
    ],
)
def test_mistakes_are_named_and_never_stored(members, message):
    def attempt():
        model = variant(**members)()
        advance(model, start(model, 0.5, 0), 1)

    with pytest.raises((TypeError, ValueError), match=re.escape(message)):
        attempt()


def test_a_class_that_changed_its_observables_contradicts_its_store(tmp_path):
    drive(Sweep(variant()(), density=[0.5], time=[1]), tmp_path)
    with pytest.raises(InputError, match="observables"):
        drive(Sweep(variant(observables={})(), density=[0.5], time=[1]), tmp_path)


BODY = """
class Mine(CustomModel):
    {}
    shape = (4, 4)
    start = lambda self, value, rng: {{}}
    cycle = lambda self, state, rng: None
    observe = lambda self, state: {{"grid": np.eye(4)}}
"""


@pytest.mark.parametrize(
    ("line", "call", "message"),
    [
        ("size = 64", "", "the parameter size needs its type; write `size: int = 64`"),
        ("steps = [1, 2]", "", "steps cannot be a parameter"),
        ('contol = "noise"', "", 'did you mean "control"?'),
        ("kernel: np.ndarray = np.eye(2)", "", "kernel has the type ndarray"),
        ("steps: list = [1]", "", "must be a number, a string or a boolean"),
        ('size: "Size" = 3', "", "the type of a parameter is not defined"),
        ("density: float = 1", "", "density is the control"),
        ("size: int", "", 'the key "size" is missing'),
        ("size: int = 1", "8", "parameters by name: size"),
        ("size: int = 1", "size=[8, 16]", "Sweep(Mine(), size=[...])"),
        ("def __init__(self): self.size = 3", "", "cannot set size"),
        ("snapshot_fields = lambda self: ['positions']", "", "dict from names to Fields"),
        ("snapshot_fields = lambda self: {'q': Field.per_particle('')}", "", 'declare "positions"'),
    ],
)
def test_mistakes_in_a_class_get_our_own_words(line, call, message):
    names = {"CustomModel": CustomModel, "Field": cidflow.models.Field, "np": np, "Sweep": Sweep}
    with pytest.raises(InputError, match=re.escape(message)) as caught:
        exec(f"{BODY.format(line)}\nSweep(Mine({call}), density=[1], time=[1])", names)
    assert "pydantic" not in str(caught.value).lower()


def test_a_class_may_use_the_names_of_the_protocol_for_its_own_ends(tmp_path):
    class Older(Walkers):
        initial_state: str = "random"
        time_unit: float = 0.5
        miniature: bool = True

        def advance(self, state, rng):
            super().cycle(state, rng)

        def snapshot(self):
            return self.size

        def cycle(self, state, rng):
            self.advance(state, rng)

        def mark_active(self, sites):
            return sites > 0

    class Derived(Older):
        disorder: int = pydantic.Field(default_factory=itertools.count().__next__)

        def observe(self, state):
            self.mark_active(state["sites"])
            return super().observe(state)

    sweep = Sweep(model := Derived(), density=[0.5], time=[3])
    drive(sweep, tmp_path)
    assert copy.deepcopy(sweep).models == {"derived": model}
    results = cidflow.open_results(tmp_path)
    assert (results.time.units, results.initial_state.item()) == ("cycles", "random")
    assert results.spread.values.item() > 0


@pytest.mark.parametrize("name", ["potts", "vicsek"])
def test_a_user_could_have_written_it(name, tmp_path):
    """A copy of the built-in's file, outside the package, gives the same stack."""
    text = inspect.getsource(MODELS[name])
    assert not re.search(r"(self|cls)\._|def _", text)
    names = {**vars(sys.modules[MODELS[name].__module__]), "__name__": "elsewhere"}
    exec(text, names)
    for label, kind in (("ours", MODELS[name]), ("theirs", names[name.title()])):
        drive(Sweep({name: kind(size=6)}, time=[3], **{kind.control: [0.5]}), tmp_path / label)
    assert_same_store(tmp_path / "ours", tmp_path / "theirs")
