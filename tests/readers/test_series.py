"""Reading files from end to end."""

import json

import numpy as np
import pytest

import cidflow
from tests.helpers import PROJECT
from tests.readers.examples import dump

SAMPLES = PROJECT.parent / "shared/samples"


def test_the_output_says_how_a_file_was_read(command, text):
    path = text((dump(0) + dump(5)).replace("ATOMS x y z", "ATOMS x y spin"))
    output = command("measure", path)[1]
    assert "Read as lammps: 2 frames in 1 file; x, y (not spin)" in output
    assert "Box: [0, 8] × [0, 8], periodic in x, y, the file's box" in output
    assert json.loads(command("measure", path, "--json")[1])[0]["format"] == "lammps"
    caption = cidflow.plots.preview(path).get_supxlabel()
    assert caption.startswith("Read as lammps; 2 frames; x, y (not spin); [0, 8]")


@pytest.mark.skipif(not SAMPLES.is_dir(), reason="the real samples are not part of the project")
def test_real_files(grids):
    for name in ("2ddump.u.atom", "2ddump.s.atom"):
        frames = cidflow.measure_files(SAMPLES / name, bins=64)
        assert frames.factors.values.tolist() == [274, 274, 278, 275, 271, 279, 268, 271, 274, 265]
    assert [(grid.ndim, grid.sum()) for grid in grids(SAMPLES / "lj.gsd")] == [(3, 1000)] * 10
    tracked = grids(SAMPLES / "trackpy_features.csv")
    assert (len(tracked), np.sum(tracked)) == (5, 1881)
    for name, shape in {"bulk_water_000.png": (424, 640), "bf_0000.png": (500, 500)}.items():
        assert [grid.shape for grid in grids(SAMPLES / name)] == [shape]
