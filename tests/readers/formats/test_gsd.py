"""HOOMD-blue's GSD trajectories."""

import gsd.hoomd
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from tests.readers.examples import histogram


@pytest.mark.parametrize(
    ("box", "ndim"),
    [([8, 6, 5, 0.3, -0.2, 0.1], 3), ([8, 6, 0, 0.5, 0, 0], 2), ([8, 6, 1, 0, 0, 0], 2)],
)
def test_gsd(grids, tmp_path, box, ndim):
    rng, expected = np.random.default_rng(0), []
    with gsd.hoomd.open(tmp_path / "run.gsd", "w") as trajectory:
        for count in (50, 40):
            fractions, frame = rng.random((count, 3)), gsd.hoomd.Frame()
            fractions[:, ndim:] = 0.5
            x, y, z = ((fractions - 0.5) * box[:3]).T
            frame.particles.N, frame.configuration.box = count, box
            frame.particles.position = np.c_[x + box[3] * y + box[4] * z, y + box[5] * z, z]
            trajectory.append(frame)
            expected.append(histogram(fractions[:, :ndim], 4))
    assert_array_equal(grids(tmp_path / "run.gsd", bins=4), expected)
    (tmp_path / "cut.gsd").write_bytes((tmp_path / "run.gsd").read_bytes()[:-100])
    with pytest.warns(UserWarning, match="frame 1 is truncated"):
        assert_array_equal(grids(tmp_path / "cut.gsd", bins=4), expected[:1])
