"""Putting particles, their species and their values on a grid."""

import json

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cidflow
from cidflow import InputError
from cidflow.readers.series import Series

RNG = np.random.default_rng(1)
POSITIONS = RNG.uniform(-4, 4, (200, 2)).astype(np.float32)
ANGLES, ZEROS = RNG.uniform(-3, 3, 200), np.zeros(200)
COLUMNS = pd.DataFrame({"x": POSITIONS[:, 0], "y": POSITIONS[:, 1], "z": ZEROS, "c_q[1]": ANGLES})
COLUMNS = COLUMNS.assign(vx=np.cos(ANGLES), vy=np.sin(ANGLES), vz=ZEROS)
BOX = [(-4, 4)] * 2


def write(path):
    rows = COLUMNS.to_csv(sep=" ", header=False, index=False)
    if path.suffix == ".csv":
        COLUMNS.to_csv(path, index=False)
    elif path.suffix == ".dump":
        head = "ITEM: NUMBER OF ATOMS\n200\nITEM: BOX BOUNDS\n-4 4\n-4 4\n-1 1\nITEM: ATOMS "
        path.write_text(f"{head}{' '.join(COLUMNS)}\n{rows}")
    elif path.suffix == ".xyz":
        path.write_text(f"200\nProperties=pos:R:3:q:R:1:velo:R:3\n{rows}")
    else:
        frame = gsd.hoomd.Frame()
        frame.configuration.box, frame.particles.N = [8, 8, 0, 0, 0, 0], 200
        frame.particles.position = COLUMNS[["x", "y", "z"]].to_numpy()
        frame.particles.orientation = np.array(
            [np.cos(ANGLES / 2), ZEROS, ZEROS, np.sin(ANGLES / 2)]
        ).T
        frame.log["particles/q"] = ANGLES
        with gsd.hoomd.open(path, "w") as file:
            file.append(frame)
    return path


def test_species_have_symbols_of_their_own(grids, text):
    table = text("x,y,type\n0,0,A\n1,0,B\n2,0,A\n2,0,B\n3,0,B\n3,0,A\n4,0,A\n4,0,A\n6,0,B")
    (grid,) = grids(table, species=True, box=(7, 1), bins=(7, 1))
    assert pd.factorize(grid[0])[0].tolist() == [0, 1, 2, 2, 3, 4, 1]
    assert grids(table, box=(7, 1), bin_size=1)[0].tolist() == [[1, 1, 2, 2, 2, 0, 1]]


def test_without_a_box_all_frames_share_the_bounding_one_and_its_upper_edge(grids, text):
    xyz = text("2\n\nA 0 0 7\nA 1 1 7\n2\nsecond\nA 4 4 7\nA 1 3 7\n", "plain.xyz")
    assert_array_equal(grids(xyz, bins=2), [[[2, 0], [0, 0]], [[0, 0], [1, 1]]])
    with pytest.raises(InputError, match="outside the box"):
        grids(xyz, box=3)
    assert grids(xyz, box=4, bins=2, periodic=True)[1].tolist() == [[1, 0], [1, 0]]


@pytest.mark.parametrize(
    ("name", "number", "vector"),
    [
        ("a.csv", "c_q[1]", ["VX", "vy"]),
        ("a.dump", "c_q[1]", ["vx", "vy", "vz"]),
        ("a.xyz", "q", "velo"),
        ("a.gsd", "q", "orientation"),
    ],
)
def test_columns_give_the_grid_that_quantize_does(tmp_path, name, number, vector):
    path = write(tmp_path / name)
    for values, grading in (
        (number, {"sectors": 5}),
        (vector, {"sectors": 5}),
        (number, {"levels": 3}),
    ):
        (item,) = Series(path, {"bins": 8, "box": [-4, 4, -4, 4], "values": values, **grading})
        np.testing.assert_array_equal(
            item.grid, cidflow.quantize(POSITIONS, BOX, 8, values=ANGLES, **grading)
        )
    with pytest.raises(InputError, match='unknown column "spin"'):
        cidflow.measure_files(path, values="spin", sectors=4)


def test_from_the_command_line_and_in_degrees(tmp_path, command):
    COLUMNS.assign(angle=np.degrees(ANGLES)).to_csv(path := tmp_path / "a.csv", index=False)
    arguments = ("measure", path, "--json", "--bins", 8, "--sectors", 4, "--values")
    (by_vector,) = json.loads(command(*arguments, "vx,vy")[1])
    assert by_vector["quantization"].startswith("8 × 8 bins, by vx, vy in 4 sectors")
    assert "for degrees, give --limits" in command(*arguments, "angle")[2]
    assert (
        json.loads(command(*arguments, "angle", "--limits", "0,360")[1])[0]["cid"]
        == by_vector["cid"]
    )
