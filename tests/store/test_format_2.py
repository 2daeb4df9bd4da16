"""Stores of format 2. Never write them again.

``format-2.zarr`` came from `PLAIN`, by the first release of that format. The other store came
from `ADDED`, and has snapshots that were let go, runs that were stopped early, and films.
"""

import shutil
from pathlib import Path

import pytest
import xarray as xr

import cidflow
from cidflow import Sweep
from cidflow.models.protocol import Dynamics
from cidflow.store.maintenance.verification import verify
from tests.helpers import drive

PLAIN = {
    "models": {"vicsek": {"size": 3}},
    "control": {"name": "noise", "unit": "turns"},
    "noise": [0.3],
    "time": [0, 20],
    "measurements": {"cid_headings": {"field": "headings", "sectors": 4}},
}
ADDED = {
    "models": {"manna": {"size": 8}},
    "density": [0.2],
    "time": {"stop": 1000, "per_decade": 5},
    "film": {"frames": 4},
    "keep": "last",
    "until": "settled",
}


@pytest.mark.parametrize(("name", "keys"), [("format-2", PLAIN), ("format-2-additions", ADDED)])
def test_it_opens_whole_and_extends_from_its_checkpoints(tmp_path, monkeypatch, name, keys):
    old = shutil.copytree(Path(__file__).with_name(f"{name}.zarr"), tmp_path / "old")
    fresh, (label,) = tmp_path / "fresh", keys["models"]

    def assert_alike():
        assert (verify(old)[0], cidflow.Job(old).status().state) == ([], "done")
        found, expected = (
            cidflow.open_results(s).load(scheduler="synchronous") for s in (old, fresh)
        )
        xr.testing.assert_allclose(found, expected, rtol=1e-14)
        last = float(found.time.where(found.done).max())
        stacks = (cidflow.open_snapshots(store, label).sel(time=last) for store in (old, fresh))
        xr.testing.assert_identical(*(stack.load(scheduler="synchronous") for stack in stacks))

    drive(Sweep(**keys), fresh)
    assert_alike()
    assert drive(Sweep(**keys), old) == []
    longer = Sweep(**{**keys, "time": [1000, 1200], "until": "end"})
    drive(longer, fresh)
    monkeypatch.delattr(Dynamics, "start")
    drive(longer, old)
    assert_alike()
