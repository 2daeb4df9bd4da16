import json

import numpy as np
import pytest

import cidflow
from benchmarks.zoo.entropies import CASES
from cidflow import Sweep, exact
from cidflow.models import Bernoulli
from tests.helpers import drive


@pytest.mark.parametrize(
    ("name", "side"),
    [
        ("Hard squares", 256),
        ("Square ice", 256),
        ("A crystal of spacing 4", 256),
        ("A ring with no `11`", 256),
    ],
)
def test_exact_entropies(name, side):
    draw, truth = CASES[name]
    h = cidflow.entropy(draw(side, np.random.default_rng(1)))
    assert h.value == pytest.approx(truth, rel=0.02)
    assert abs(h.value - truth) < 2.5 * h.error


@pytest.mark.parametrize(
    ("name", "side"), [("Running sums of 64 symbols", 128), ("A tile of 16, 1% flipped", 64)]
)
def test_what_it_cannot_learn_is_flagged(name, side):
    draw, truth = CASES[name]
    h = cidflow.entropy(draw(side, np.random.default_rng(1)))
    assert h.value > 1.03 * truth
    assert not h.reliable


@pytest.mark.parametrize("shape", [(30000,), (32, 32, 32), (13, 13, 13, 13), (7, 4000)])
def test_three_symbols_in_any_shape(shape):
    grid = np.random.default_rng(0).choice(3, shape, p=[0.5, 0.25, 0.25])
    assert cidflow.entropy(grid)[::2] == (pytest.approx(1.5, rel=0.01), True)


def test_a_sweep_a_stack_and_measure_agree(command, tmp_path):
    model, store = Bernoulli(size=192, dimensions=2), tmp_path / "out.zarr"
    drive(Sweep(model, density=[0.002, 0.3], estimators=["entropy"]), store)
    results = cidflow.open_results(store).squeeze()
    assert results.cid_entropy[1] == pytest.approx(exact.bernoulli_entropy(0.3), rel=0.01)
    assert results.cid_entropy_reliable.values.tolist() == [0, 1]
    stack = cidflow.open_snapshots(store, "bernoulli").squeeze()
    lazy = cidflow.entropy(stack)
    assert lazy["value"].chunks
    for name, suffix in {"value": "", "error": "_error", "reliable": "_reliable"}.items():
        np.testing.assert_array_equal(lazy[name], results[f"cid_entropy{suffix}"])

    np.save(path := tmp_path / "grid.npy", stack.grid[1])
    (record,) = json.loads(command("measure", path, "--estimator", "entropy", "--json")[1])
    h = cidflow.entropy(stack.grid[1].values)
    assert (record["cid"], record["error"], record["reliable"]) == h
    assert "yes" in command("measure", path, "--estimator", "entropy")[1]
    imported = cidflow.import_files(path, store, model="file", density=0.3, estimator="entropy")
    assert imported.cid_entropy_error.sel(model="file").max() == h.error


def test_the_error_is_replaced_with_its_value(store, client):
    options = {"estimator": "entropy", "name": "h", "models": ["manna"], "progress": False}
    cidflow.remeasure(store, client, **options)
    before = cidflow.open_results(store).h_error.load()
    cidflow.remeasure(store, client, field="grid", levels=2, limits=(0, 1), replace=True, **options)
    after = cidflow.open_results(store).h_error
    assert after.count() == before.count() == 24
    assert not after.equals(before)
