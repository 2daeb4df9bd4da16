"""Columns of particles, put on the grid in sectors or levels."""

import json

import gsd.hoomd
import numpy as np
import pandas as pd
import pytest

import cidflow
from cidflow import InputError
from cidflow.readers.series import Series

RNG = np.random.default_rng(1)
POINTS = RNG.uniform(-4, 4, (200, 2)).astype(np.float32)
ANGLES, ZEROS = RNG.uniform(-3, 3, 200), np.zeros(200)
TABLE = pd.DataFrame({"x": POINTS[:, 0], "y": POINTS[:, 1], "z": ZEROS, "c_q[1]": ANGLES})
TABLE = TABLE.assign(vx=np.cos(ANGLES), vy=np.sin(ANGLES), vz=ZEROS)
BOX = [(-4, 4)] * 2


def write(path):
    rows = TABLE.to_csv(sep=" ", header=False, index=False)
    if path.suffix == ".csv":
        TABLE.to_csv(path, index=False)
    elif path.suffix == ".dump":
        head = "ITEM: NUMBER OF ATOMS\n200\nITEM: BOX BOUNDS\n-4 4\n-4 4\n-1 1\nITEM: ATOMS "
        path.write_text(f"{head}{' '.join(TABLE)}\n{rows}")
    elif path.suffix == ".xyz":
        path.write_text(f"200\nProperties=pos:R:3:q:R:1:velo:R:3\n{rows}")
    else:
        frame = gsd.hoomd.Frame()
        frame.configuration.box, frame.particles.N = [8, 8, 0, 0, 0, 0], 200
        frame.particles.position = TABLE[["x", "y", "z"]].to_numpy()
        frame.particles.orientation = np.array(
            [np.cos(ANGLES / 2), ZEROS, ZEROS, np.sin(ANGLES / 2)]
        ).T
        frame.log["particles/q"] = ANGLES
        with gsd.hoomd.open(path, "w") as file:
            file.append(frame)
    return path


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
            item.grid, cidflow.quantize(POINTS, BOX, 8, values=ANGLES, **grading)
        )
    with pytest.raises(InputError, match='unknown column "spin"'):
        cidflow.measure_files(path, values="spin", sectors=4)


def test_from_the_command_line_and_in_degrees(tmp_path, command):
    TABLE.assign(angle=np.degrees(ANGLES)).to_csv(path := tmp_path / "a.csv", index=False)
    arguments = ("measure", path, "--json", "--bins", 8, "--sectors", 4, "--values")
    (by_vector,) = json.loads(command(*arguments, "vx,vy")[1])
    assert by_vector["quantization"].startswith("8 × 8 bins, by vx, vy in 4 sectors")
    assert "for degrees, give --limits" in command(*arguments, "angle")[2]
    assert (
        json.loads(command(*arguments, "angle", "--limits", "0,360")[1])[0]["cid"]
        == by_vector["cid"]
    )
