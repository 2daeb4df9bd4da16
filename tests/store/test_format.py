"""A store of format 1, as the first release wrote it. Never write it again.

``format-1.zarr`` came from `SWEEP`, stopped in the middle of its last run; then an imported run.
Every release must open it whole, resume it and extend it, to the bits of a fresh store.
"""

import hashlib
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import cidflow
from cidflow import Sweep
from cidflow.models.protocol import Dynamics
from cidflow.models.registry import MODELS
from cidflow.store.maintenance.verification import verify
from tests.helpers import advance, contents, drive, start

FIXTURE = Path(__file__).with_name("format-1.zarr")
SWEEP = {
    "models": {"clg": {"size": 40}, "randorg": {"size": 5}, "manna": {"size": 8, "density": [0.9]}},
    "density": [0.6],
    "time": [0, 200],
    "estimators": ["context"],
}
IMPORTED = np.arange(24).reshape(2, 3, 4) % 3


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FIXTURE, tmp_path / "old.zarr")


def test_it_opens_whole(old):
    found = contents(old)
    results = found["results"]
    assert results.done.sum(["density", "time", "seed"]).values.tolist() == [2, 2, 1, 2]
    assert verify(old)[0] == []
    np.testing.assert_array_equal(found["lab"].grid.squeeze(), IMPORTED)
    for label in results.model.values:
        grid = found[label].grid
        own = results.sel(model=label, density=grid.density, time=grid.time)
        np.testing.assert_allclose(cidflow.cid(grid, dims=grid.dims[3:]), own.cid, rtol=1e-14)
    plain = xr.open_zarr(old, group="results", consolidated=False)
    assert plain.cid.count() == results.cid.count() == 7


def test_it_resumes_and_extends_from_its_checkpoints(old, tmp_path, monkeypatch):
    longer = Sweep(**{**SWEEP, "time": [0, 200, 300]})
    larger = Sweep(**{**SWEEP, "time": [0, 7, 200, 300], "seed": 2})
    with monkeypatch.context() as patch:
        patch.delattr(Dynamics, "start")
        drive(Sweep(**SWEEP), old)
        assert cidflow.Job(old).status().state == "done"
        drive(longer, old)
    drive(larger, old)
    drive(larger, tmp_path / "fresh.zarr")
    found, fresh = contents(old), contents(tmp_path / "fresh.zarr")
    for label in larger.models:
        xr.testing.assert_identical(found[label], fresh[label])
    expected = fresh["results"].reset_coords(drop=True)
    xr.testing.assert_allclose(
        found["results"].reset_coords(drop=True).sel(expected.coords), expected, rtol=1e-14
    )


# The first snapshots of each model. A change here would break the extension of every store.
PINNED = {
    "clg": ({"size": 500}, 0.6, "cbba97a7a79873c0"),
    "manna": ({"size": 24}, 0.9, "380c5b1cb89cfb6c"),
    "manna tall": ({"size": 8, "z_max": 3}, 9, "96e5a60d0ed04989"),
    "ising": ({"size": 16}, 2.4, "c75283aaa2f6c9ba"),
    "bernoulli": ({"size": 20, "dimensions": 2}, 0.3, "e1ca3b428be2999e"),
    "clg-absorbing": ({"size": 200}, 0.3, "544975af49e18349"),
    "clg-active": ({"size": 200}, 0.7, "a5e527d39162665e"),
    "deterministic": ({"size": 200}, 0, "879ebe38579e90d7"),
    "randorg": ({"size": 12}, 0.5, "fc2952b846748afb"),
    "randorg sequential": ({"size": 12, "update": "sequential"}, 0.5, "9a54904a83401b0d"),
    "abp": ({"size": 12, "dt": 0.1, "v0": 0.5, "nu_r": 0.1}, 0.5, "c8055b1fbe0b1d74"),
    "hard-disks": ({"size": 8}, 0.3, "63fd44a4c272115f"),
    "potts": ({"size": 16, "q": 5}, 0.85, "7ecd6ef06dff6af2"),
    "vicsek": ({"size": 8}, 0.4, "3ddce20a3bd9a2ac"),
}


@pytest.mark.parametrize("name", PINNED)
def test_random_streams_never_change(name):
    parameters, value, digest = PINNED[name]
    assert fingerprint(name.partition(" ")[0], parameters, value) == digest


def test_every_model_is_pinned():
    assert set(MODELS) <= set(PINNED)


def fingerprint(kind, parameters, value):
    model, digest = MODELS[kind](**parameters), hashlib.sha256()
    state = start(model, value, 1)
    for time in (0, 1, 10):
        digest.update(advance(model, state, time).arrays["grid"].astype("<i2").tobytes())
    return digest.hexdigest()[:16]


@pytest.mark.parametrize("v0", [np.linspace(0.05, 0.2, 4)[2:3], [0.15]])
def test_an_unrounded_parameter_resumes_with_its_bits(tmp_path, v0):
    """The store and the digest of its extension both came from the first release."""
    store = shutil.copytree(FIXTURE.with_name("format-1-unrounded.zarr"), tmp_path / "old.zarr")
    sweep = Sweep({"abp": {"size": 6, "dt": 0.1, "v0": v0}}, density=[0.5], time=[5, 9], seed=2)
    drive(sweep, store)
    (label,) = cidflow.open_results(store).model.values
    assert list(sweep.models) == [label] == ["abp-v0-0.15000000000000002"]
    stack = cidflow.open_snapshots(store, label)
    assert hashlib.sha256(stack.grid.values.tobytes()).hexdigest()[:16] == "47522d683559554c"
    assert list(stack) == ["grid", "positions"]
    assert verify(store)[0] == []


def test_a_field_that_an_old_store_lacks_is_said_to_be_missing(tmp_path):
    store = shutil.copytree(FIXTURE.with_name("format-1-unrounded.zarr"), tmp_path / "old.zarr")
    given = {"time": [5], "measurements": {"turns": {"field": "headings", "sectors": 4}}}
    with pytest.warns(UserWarning, match='turns is not measured .* unknown field "headings"'):
        drive(Sweep({"abp": {"size": 6, "dt": 0.1, "v0": [0.15]}}, density=[0.5], **given), store)
