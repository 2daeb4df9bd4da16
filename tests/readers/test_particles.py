import gzip
import io
import re
from pathlib import Path

import ase
import ase.io
import gsd.hoomd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import cidflow
from cidflow import InputError
from tests.helpers import PROJECT

DATA = Path(__file__).with_name("data")
SAMPLES = PROJECT.parent / "shared/samples"


def histogram(fractions, bins):
    return np.histogramdd(fractions, bins, [(0, 1)] * fractions.shape[1])[0].T


def scaled_by_lammps(name, ndim):
    lines = (DATA / f"{name}-xs.dump").read_text().splitlines()
    return [np.loadtxt(lines[start + 9 : start + 29])[:, 2 : 2 + ndim] % 1 for start in (0, 29, 58)]


@pytest.mark.parametrize("style", ["x", "xs", "xu"])
@pytest.mark.parametrize(("name", "ndim"), [("tilted", 3), ("flat", 2)])
def test_dumps_of_a_box_that_is_offset_and_growing(grids, name, ndim, style):
    expected = [histogram(fractions, 5) for fractions in scaled_by_lammps(name, ndim)]
    assert_array_equal(grids(DATA / f"{name}-{style}.dump", bins=5), expected)


@pytest.mark.parametrize("zipped", [False, True])
def test_a_dump_cut_at_any_byte_gives_its_whole_frames_and_says_so(grids, tmp_path, zipped):
    data, whole = (DATA / "tilted-x.dump").read_bytes(), grids(DATA / "tilted-x.dump", bins=5)
    start, path = data.rindex(b"ITEM: TIMESTEP"), tmp_path / "cut.gz"
    for end in range(start + 1, data.rindex(b" "), 7):
        path.write_bytes(gzip.compress(data[:end])[:-8] if zipped else data[:end])
        with pytest.warns(UserWarning, match="cut.gz: frame 2 is truncated"):
            assert_array_equal(grids(path, bins=5), whole[:2])


def test_a_dump_as_windows_saves_it(grids, text):
    dump = (DATA / "flat-x.dump").read_text()
    saved = text(dump.replace("\n", " \r\n").replace("ITEM: T", "\r\nITEM: T"), encoding="utf-16")
    assert_array_equal(grids(saved), grids(DATA / "flat-x.dump"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("ATOMS\n20", "ATOMS\n99999999999999", "claims 99,999,999,999,999 atoms"),
        ("ATOMS\n20", "ATOMS\n19", "line 29: expected an ITEM"),
        ("ATOMS\n20", "ATOMS\n21", "line 30: expected an atom's 5 values"),
        ("type x y z", "type vx vy vz", "no columns x y"),
    ],
)
def test_a_bad_dump_is_refused_by_line(grids, text, old, new, message):
    with pytest.raises(InputError, match=message):
        grids(text((DATA / "flat-x.dump").read_text().replace(old, new)))


def test_species_have_symbols_of_their_own(grids, text):
    table = text("x,y,type\n0,0,A\n1,0,B\n2,0,A\n2,0,B\n3,0,B\n3,0,A\n4,0,A\n4,0,A\n6,0,B")
    (grid,) = grids(table, species=True, box=(7, 1), bins=(7, 1))
    assert pd.factorize(grid[0])[0].tolist() == [0, 1, 2, 2, 3, 4, 1]
    assert grids(table, box=(7, 1), bin_size=1)[0].tolist() == [[1, 1, 2, 2, 2, 0, 1]]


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


def test_without_a_box_all_frames_share_the_bounding_one_and_its_upper_edge(grids, text):
    xyz = text("2\n\nA 0 0 7\nA 1 1 7\n2\nsecond\nA 4 4 7\nA 1 3 7\n", "plain.xyz")
    assert_array_equal(grids(xyz, bins=2), [[[2, 0], [0, 0]], [[0, 0], [1, 1]]])
    with pytest.raises(InputError, match="outside the box"):
        grids(xyz, box=3)
    assert grids(xyz, box=4, bins=2, periodic=True)[1].tolist() == [[1, 0], [1, 0]]


TABLE = "frame,x,y\n0,0.5,0.25\n0,3.5,1.5\n1,2.5,0.5\n1,4,2\n1,0,0\n"
EXPECTED = [[[1, 0, 0, 0], [0, 0, 0, 1]], [[1, 0, 1, 0], [0, 0, 0, 1]]]
SAVED = {
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(\d)\.(\d+)", r'"\1,\2"', TABLE),
    "tabs": TABLE.replace(",", "\t"),
    "spaces and a commented header": "# " + TABLE.replace(",", "   "),
    "units and padding": TABLE.replace("frame,x,y", " FRAME , X (µm) ,Y [µm]"),
    "titles and blank rows": "Tracks: x, y and frame\n\n" + TABLE.replace("\n1", "\n,,\n\n1"),
    "pandas": pd.read_csv(io.StringIO(TABLE))[["y", "x", "frame"]].iloc[[2, 0, 3, 1, 4]].to_csv(),
    "ImageJ": TABLE.replace("frame,x,y", "Slice,XM,YM"),
    "TrackMate": TABLE.replace("frame,x,y", "FRAME,POSITION_X,POSITION_Y\nFrame,X,Y\n,(µm),(µm)"),
    "a flat z": TABLE.replace("\n", ",0\n").replace("y,0", "y,z"),
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("name", SAVED)
def test_tables_as_people_save_them(grids, text, name, encoding):
    path = text(SAVED[name].replace("\n", "\r\n"), "tracks.csv", encoding)
    assert_array_equal(grids(path, bins=(4, 2)), EXPECTED)


def test_a_frame_column_with_an_unknown_name(grids, text):
    path = text(TABLE.replace("frame", "image"))
    with pytest.warns(UserWarning, match="--frame-column"):
        assert len(grids(path)) == 1
    assert_array_equal(grids(path, bins=(4, 2), frame_column="image"), EXPECTED)
    with pytest.raises(InputError, match="does not name x and y"):
        grids(text(TABLE.replace("frame,x,y", "id,rx,ry")), bins=4)


def test_what_a_table_leaves_out_is_said(grids, text):
    with pytest.warns(UserWarning, match="line 7 is a summary"):
        assert_array_equal(grids(text(TABLE + "Mean,2.1,0.8\n"), bins=(4, 2)), EXPECTED)
    with pytest.warns(UserWarning, match="frame 1 is truncated"):
        assert len(grids(text(TABLE + "1,2."))) == 1


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (TABLE.replace("3.5", ""), 'line 3: expected a finite number, got ""'),
        (TABLE.replace("3.5", "nan"), 'line 3: expected a finite number, got "nan"'),
        (TABLE.replace(".", ","), "line 2 has 5 cells.*decimal commas"),
        (TABLE.replace("3.5", '"1,234"'), "one decimal mark"),
        ("x\ty\n1,234\t5\n7\t8\n", "decimals or thousands"),
        ("x,y\n", "no rows"),
        ("".join(f"{n}.5 {n}.25\n" for n in range(9)), "--format table"),
    ],
)
def test_a_doubtful_table_is_refused(grids, text, content, message):
    with pytest.raises(InputError, match=message):
        grids(text(content))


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
