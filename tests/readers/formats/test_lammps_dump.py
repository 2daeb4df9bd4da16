"""LAMMPS text dumps."""

import gzip

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError
from tests.helpers import PROJECT
from tests.readers.examples import histogram

DATA = PROJECT / "tests/readers/data"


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
