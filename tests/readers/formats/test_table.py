"""Tables of particles, as people save them."""

import io
import re

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError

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
