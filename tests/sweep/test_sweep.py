import re

import numpy as np
import pytest
import xarray as xr

from cidflow import InputError, Sweep
from cidflow.models import Clg, Manna
from cidflow.sweep.presets import preset_names, preset_summary

TEXT = """# Température: a sweep
seed = 4
time = { stop = 1e4, per_decade = 4 }
density = { start = 0.3, stop = 0.9, num = 13 }

[models.manna]
size = 256

[models.ring]
kind = "clg"
size = 1e3
density = [0.5, 0.3]
"""


def load(tmp_path, text, encoding="utf-8"):
    path = tmp_path / "sweep.toml"
    path.write_bytes(text.encode(encoding))
    return Sweep.load(path)


def test_a_file_is_filled_in(tmp_path):
    models = load(tmp_path, TEXT).to_dict()["models"]
    assert models["manna"]["z_max"] == 1
    assert models["manna"]["seed"] == [0, 1, 2, 3]
    assert models["manna"]["density"] == [n / 100 for n in range(30, 91, 5)]
    assert models["manna"]["time"][:6] == [0, 1, 1.778, 3.162, 5.623, 10]
    assert models["manna"]["time"][-2:] == [5623, 10_000]
    assert (models["ring"]["size"], models["ring"]["density"]) == (1000, [0.3, 0.5])


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_files_saved_on_other_systems(tmp_path, encoding, newline):
    assert load(tmp_path, TEXT.replace("\n", newline), encoding) == load(tmp_path, TEXT)


def test_python_gives_the_same_sweep(tmp_path):
    sweep = Sweep(
        {
            "manna": Manna(size=np.int64(256)),
            "ring": {"kind": Clg, "size": 1000, "density": (0.3, 0.5)},
        },
        density=np.linspace(0.3, 0.9, 13),
        time={"stop": 10_000, "per_decade": 4},
        seed=range(4),
    )
    assert sweep == load(tmp_path, TEXT) == Sweep(**sweep.to_dict())
    assert sweep != Sweep.load("demo")


@pytest.mark.parametrize("density", [0.3, 0.1 + 0.2, np.float32([0.3]), xr.DataArray([0.3])])
def test_a_value_names_the_same_run_however_it_was_made(density):
    assert Sweep(Clg(), density=density, time=0).to_dict()["models"]["clg"]["density"] == [0.3]


def test_lists_of_parameters_expand():
    sweep = Sweep({"manna": {"z_max": [1, 2], "size": [8, 16]}}, density=[1], time=[1])
    assert len(sweep.models) == 4
    assert sweep.models["manna-size-16-z_max-1"] == Manna(size=16)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("size = 256", "sise = 256", 'models.manna: unknown key "sise"; did you mean "size"?'),
        ("seed = 4", "seeds = 4", 'unknown key "seeds"; did you mean "seed"?'),
        ("density = [", "densty = [", 'models.ring: unknown key "densty"; did you mean "density"?'),
        ("per_decade", "perdecade", 'time: unknown key "perdecade"; did you mean "per_decade"?'),
        (", num = 13", "", 'density: the key "num" is missing'),
        ("models.manna", "models.mana", 'unknown kind "mana"; did you mean "manna"?'),
        ("0.5, 0.3", "0.5, 1.3", "models.ring: density 1.3 is impossible"),
        ("start = 0.3", "start = -0.3", "models.manna: density -0.3 is impossible"),
        ("0.5, 0.3", "0.5, 0.3, 0.50", "density: 0.5 appears 2 times"),
        ("0.5, 0.3", "0.5, nan", "expected a finite number"),
        ("0.5, 0.3", '"0.5"', "expected a finite number"),
        ("0.5, 0.3", "", "the list is empty"),
        ("seed = 4", "seed = [1, 1]", "seed: 1 appears 2 times"),
        ("seed = 4", "seed = 0", "the number of seeds must be a whole number"),
        ("seed = 4", "seed = [-1]", "a seed must be a whole number"),
        ("seed = 4", "seed = true", "expected a finite number"),
        ("{ stop = 1e4, per_decade = 4 }", "[-1, 5]", "time: -1 is negative"),
        ("time = {", "# {", "no time is given"),
        ("size = 256", "size = 25.6", "size should be a valid integer"),
        ("size = 256", "size = true", "size should not be true or false"),
        ("size = 256", "size = 1e6", "size should be less than or equal to 16384"),
        ("size = 256", "size = [8, 8]", 'the label "manna-size-8" appears twice'),
        ("size = 256", "size = []", "must make 1 to 1000 models"),
        ("size = 256", "temperature = [1]", "manna is swept over density, not temperature"),
        ("seed = 4", "temperature = [1]", "one control axis"),
        ("models.ring", "models.Manna", 'the label "Manna" appears twice'),
        ("models.ring", 'models."../up"', "cannot name a folder"),
        ("models.ring", 'models."zarr.json"', "cannot name a folder"),
        ("models.ring", 'models."a b"', "cannot name a folder"),
        ("seed = 4", "seed = 1000000000000", "too large to plan"),
        ("num = 13", "num = 1e12", "too large to plan"),
        ("seed = 4", "seed = 90000", "too large to plan: 1,170,000 runs"),
        ("seed = 4\ntime = { stop = 1e4", "seed = 9000\ntime = { stop = 1e90", "too large to plan"),
        ("seed = 4", "seed 4", "not valid TOML: Expected '=' after a key"),
    ],
)
def test_mistakes_are_named_and_placed(tmp_path, old, new, message):
    assert old in TEXT
    with pytest.raises(InputError, match=r"sweep\.toml: .*" + re.escape(message)):
        load(tmp_path, TEXT.replace(old, new))


def test_what_is_no_sweep_at_all(tmp_path):
    with pytest.raises(InputError, match="there are no models"):
        load(tmp_path, "")
    with pytest.raises(InputError, match='did you mean "demo"'):
        Sweep.load("dmeo")
    with pytest.raises(InputError, match="No such file"):
        Sweep.load(tmp_path / "absent.toml")
    with pytest.raises(InputError, match='the label "clg" appears twice'):
        Sweep([Clg(size=10), Clg(size=20)], density=[0.5], time=[1])
    with pytest.raises(InputError, match="expected tables"):
        Sweep(Clg, density=[0.5], time=[1])


@pytest.mark.parametrize("name", preset_names())
def test_presets_load_and_describe_themselves(name):
    assert Sweep.load(name).models
    assert preset_summary(name).endswith(".")
