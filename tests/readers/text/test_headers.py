"""Which columns of a table are its coordinates and frames."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from skimage import measure

from cidflow import InputError
from tests.readers.examples import POINTS, TRACKS, lines, positions


@pytest.mark.parametrize(
    "header",
    [
        "Location_Center_X,Location_Center_Y,Location_Center_Z,ImageNumber",
        "AreaShape_Center_X,AreaShape_Center_Y,AreaShape_Center_Z,ImageNumber",
        "axis-3,axis-2,axis-1,axis-0",
        "centroid-2,centroid-1,centroid-0,mcs",
    ],
)
def test_other_programs_headers(text, header):
    assert_array_equal(positions(text(TRACKS.to_csv().replace("x,y,z,frame", header))), POINTS)


def test_scikit_images_own_table(grids, text):
    picture = np.zeros((6, 10), int)
    picture[[0, 5, 2, 3], [0, 9, 7, 1]] = [1, 2, 3, 4]
    table = pd.DataFrame(measure.regionprops_table(picture, properties=["label", "centroid"]))
    assert_array_equal(grids(text(table.to_csv()), box=(10, 6), bin_size=1), [picture > 0])


def test_columns_by_name_or_number_as_the_messages_advise(text):
    named = text(TRACKS.to_csv(index=False).replace("x,y,z,frame", "ra,rb,rc,frame"))
    with pytest.raises(InputError, match="--columns"):
        positions(named)
    assert_array_equal(positions(named, columns="rb,ra"), POINTS[..., 1::-1])
    bare = text(TRACKS.to_csv(header=False, sep=" "))
    assert_array_equal(positions(bare, columns=[2, 3, 4], frame_column=5), POINTS)
    xyz = text("30\n\n" + lines([n + 1, 2, *point] for n, point in enumerate(POINTS[0])), "a.xyz")
    with pytest.warns(UserWarning, match="--columns 3,4,5"):
        assert_array_equal(positions(xyz), POINTS[:1])
    assert_array_equal(positions(xyz, columns="4,5"), POINTS[:1, :, 1:])


def test_tables_of_fortran_and_r(text):
    r = '"x" "y" "z" "frame"\n' + lines([f'"{n + 1}"', *row] for n, row in enumerate(TRACKS.values))
    fortran = "x y z frame\n" + lines(TRACKS.values * [1, -1, -1, 1], "{:11.4E}", "").replace(
        "E", "D"
    )
    assert_array_equal(positions(text(r)), POINTS)
    assert_array_equal(positions(text(fortran)), POINTS * [1, -1, -1])
    assert positions(text("x y\n0.25-100 1\n1 2\n"))[0][0, 0] == 0.25e-100
