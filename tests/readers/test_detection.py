"""Files that fit no format, and options that do not fit a file's format."""

import numpy as np
import pytest
from PIL import Image

import cidflow
from cidflow import InputError
from tests.readers.examples import PLANE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1 2 3 4\n1 2 3 4\n1 2 3 4\n1 2 3 4 5\n", "line 4 has 5 values"),
        ("0.5 1 2 3\n1 nan 2 3\n", "line 2"),
        ("n/a,1,2,3\n0,1,1,0\n1,0,1,0\n1,1,1,0\n", 'line 1: expected a finite number, got "n/a"'),
        ("", "empty"),
        ("\n\n", "no data"),
        ("ab\0\1\2cd", "neither text nor"),
    ],
)
def test_what_is_no_lattice(grids, text, content, message):
    with pytest.raises(InputError, match=message):
        grids(text(content))


def test_an_option_with_no_effect_is_said(tmp_path):
    Image.fromarray(PLANE).save(tmp_path / "a.png")
    np.save(tmp_path / "a.npy", PLANE)
    for name, option in (
        ("a.png", {"key": "x"}),
        ("a.png", {"columns": "x,y"}),
        ("a.npy", {"channel": 0}),
    ):
        with pytest.warns(UserWarning, match=f"--{min(option)} has no effect"):
            cidflow.measure_files(tmp_path / name, **option)
    with pytest.raises(InputError, match="2 dimensions"):
        cidflow.measure_files(tmp_path / "a.png", dimensions=3)
