import json

import numpy as np
import pytest
import xarray as xr

from cidflow import InputError, Sweep, analysis, plots
from cidflow.models import Ising
from tests.analysis.synthetic import results_of
from tests.helpers import drive

SIZES = [16, 32, 64, 128]


def family(width, label="toy"):
    """A step that is off 0.5 by as much as its size widens it, on a bias that falls with size."""

    def curve(size):
        return lambda x, t: np.tanh((x - 0.5 - 1 / size) / np.hypot(width, 1 / size)) + x / size

    rng, x = np.random.default_rng(0), np.linspace(0.2, 0.8, 31)
    models = [
        results_of(curve(size), x, noise=0.01, rng=rng, label=f"{label}-size-{size}")
        for size in SIZES
    ]
    return xr.concat(models, "model").assign_coords(
        size=("model", SIZES), field=("model", [width] * 4)
    )


def test_a_bend_that_sharpens_is_told_from_one_that_does_not():
    limits = analysis.scaling(xr.concat([family(0, "sharp"), family(0.04, "blunt")], "model"))
    assert limits.model.values.tolist() == ["sharp", "blunt"]
    assert limits.verdict.values.tolist() == ["transition", "crossover"]
    assert (abs(limits.critical - 0.5) < 2 * limits.critical_error).all()
    assert limits.critical_error[0] < 0.01
    assert limits.width[1] == pytest.approx(0.04, rel=0.3)
    each, limit = (bars[0].get_xydata() for bars in plots.scaling(limits, "blunt").containers)
    assert (abs(each[:, 1] - 0.5 - each[:, 0]) < limits.bend_error[1]).all()
    assert limit.tolist() == [[0, limits.critical[1]]]


def test_too_few_sizes_or_none():
    limit = analysis.scaling(family(0).isel(model=[0, 1]))
    assert (limit.verdict.item(), limit.advice.item()[:9]) == ("cannot tell", "add sizes")
    with pytest.raises(InputError, match="several sizes"):
        analysis.scaling(family(0).drop_vars("size"))
    with pytest.raises(InputError, match="2 models have the label"):
        analysis.scaling(family(0).isel(model=[0, 1, 1, 2]))


def test_analyze_finds_isings_critical_point(command, tmp_path):
    temperature = {"start": 1.9, "stop": 2.7, "num": 17}
    drive(
        Sweep(Ising(), size=[24, 48, 96], temperature=temperature, time=[0, 3, 6, 9], seed=3),
        tmp_path,
    )
    *others, limit = (
        r["scaling"] for r in json.loads(command("analyze", tmp_path, "--json", "--since", 0)[1])
    )
    assert (others, limit["verdict"], limit["sizes"]) == ([None] * 2, "transition", [24, 48, 96])
    assert abs(limit["critical"] - 2.269185) < 2 * limit["critical_error"] < 0.1
    assert (
        "ising, over sizes 24 to 96: a transition at 2."
        in command("analyze", tmp_path, "--since", 0)[1]
    )


def test_a_chance_bend_in_a_smooth_family_is_no_transition():
    """This noise happens to favour a bend, by odds that are suggestive but not convincing."""
    rng, x, sizes = np.random.default_rng(45), np.linspace(0.2, 0.8, 13), SIZES[:3]
    models = [
        results_of(lambda x, t: np.sin(3 * x), x, noise=0.01, seeds=2, rng=rng, label=f"toy-{size}")
        for size in sizes
    ]
    limit = analysis.scaling(xr.concat(models, "model").assign_coords(size=("model", sizes)))
    assert limit.verdict.item() in ("none found", "cannot tell")
