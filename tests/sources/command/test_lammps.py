"""The real LAMMPS, from the sweep file of the notebook."""

import sys
from pathlib import Path

import pytest
import xarray as xr

import cidflow
from tests.helpers import (
    cli,
    contents,
    drive,
    melting_file,
    running_cli,
    snapshots_done,
    wait_for,
)


@pytest.mark.slow
def test_a_killed_sweep_resumes_and_equals_measure_of_the_same_dump(tmp_path):
    sweep, store = melting_file(tmp_path), tmp_path / "out.zarr"
    arguments = ("run", sweep, "--store", store, "--slice-seconds", 0.5)
    with running_cli(*arguments) as driver:
        wait_for(lambda: len(list(store.glob("snapshots/*/grid/c.*"))) >= 3)
        driver.kill()
    assert snapshots_done(store) < 12
    assert cli(*arguments).returncode == 0

    # Once more without a kill, keeping each dump. On one processor, LAMMPS repeats its bits.
    lmp, kept = Path(sys.executable).with_name("lmp"), tmp_path / "kept"
    wrapper = f'["sh", "-c", "{lmp} \\"$@\\" && cp last.dump {kept}/$0", "{{density}}_{{stop}}",'
    kept.mkdir()
    sweep.write_text(sweep.read_text().replace('[\n    "lmp",', wrapper))
    drive(cidflow.Sweep.load(sweep), tmp_path / "calm.zarr")
    # The attribute bin_size is that of whichever density's first frame was read first.
    for name, calm in contents(tmp_path / "calm.zarr").items():
        xr.testing.assert_equal(contents(store)[name], calm)
    cid = cidflow.open_results(store).cid.load().squeeze()
    assert len(list(kept.iterdir())) == cid.count() == 12
    for dump in kept.iterdir():
        density, time = map(float, dump.name.split("_"))
        frames = cidflow.measure_files(dump, bins=128, progress=False)
        assert (frames.time.item(), frames.cid.item()) == (
            time,
            cid.sel(density=density, time=time),
        )
    assert cid.sel(density=1.05)[-1] < cid.sel(density=0.7)[-1] - 0.05
