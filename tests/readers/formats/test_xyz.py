"""Plain and extended XYZ files."""

import ase
import ase.build
import ase.io
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cidflow.readers.series import Series
from tests.readers.examples import POINTS, histogram, lines, positions


@pytest.mark.parametrize(
    ("comment", "edges"),
    [
        ("step:7 columns:name,pos cell:8.0,6.0,4.0", np.diag([8, 6, 4])),
        ("step:7 columns:name,pos cell:8.0,6.0", np.diag([8, 6])),
        ("ioformat=2 timeStepIndex=7 boxLengths=8,6,4 columns=type,x,y,z", np.diag([8, 6, 4])),
        (
            "timeStepIndex=7 sim_box=LeesEdwardsSimulationBox,8,6,4,2,0.1",
            [[8, 0, 0], [2, 6, 0], [0, 0, 4]],
        ),
        (
            'Lattice=[[8,0,0],[2,6,0],[0,0,4]] Origin="-5 -3 -2" Time=7',
            [[8, 0, 0], [2, 6, 0], [0, 0, 4]],
        ),
    ],
)
def test_boxes_in_xyz_comments(text, comment, edges):
    points = POINTS[0, :, : len(edges)]
    (item,) = Series(text(f"30\n{comment}\n" + lines(["A", *p] for p in points)), {})
    assert_array_equal(item.frame.positions, points)
    assert_array_equal(item.frame.box.edges, edges)
    assert_array_equal(item.frame.box.origin, -np.sum(edges, axis=0) / 2)
    assert item.frame.time == 7


@pytest.mark.filterwarnings("ignore:.*no header names")
@pytest.mark.parametrize("row", ["{x} {y} {z} 0.5", "Ar {n} {x} {y} {z}"])
def test_other_rows_of_xyz(text, row):
    atoms = (row.format(n=n, x=x, y=y, z=z) for n, (x, y, z) in enumerate(POINTS[0], 1))
    path = text("30\nsquare lattice = 4x5\n" + "\n".join(atoms) + "\n", "a.xyz")
    assert_array_equal(positions(path), POINTS[:1])


def test_extended_xyz(grids, tmp_path):
    rng, cell = np.random.default_rng(0), [[5, 0.5, 0], [1, 4, 0], [0.3, -1, 6]]
    frames = [
        ase.Atoms(
            f"Ar{n}", scaled_positions=rng.random((n, 3)) * [3, 1, 1], cell=cell, pbc=[1, 1, 0]
        )
        for n in (30, 20)
    ]
    ase.io.write(tmp_path / "run.extxyz", frames)
    expected = [histogram(frame.get_scaled_positions(), 3) for frame in frames]
    assert_array_equal(grids(tmp_path / "run.extxyz", bins=3), expected)
    (tmp_path / "cut.xyz").write_bytes((tmp_path / "run.extxyz").read_bytes()[:-100])
    with pytest.warns(UserWarning, match="frame 1 is truncated"):
        assert len(grids(tmp_path / "cut.xyz")) == 1
