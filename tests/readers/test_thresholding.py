"""Turning grey values and colours into symbols."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image

from tests.readers.examples import BINARY, BITS, STACK


def test_one_threshold_for_many_files_in_natural_order(grids, tmp_path):
    for number, frame in zip((1, 2, 10, 11, 100), STACK, strict=True):
        Image.fromarray(frame).convert("RGBA").save(tmp_path / f"frame{number}.png")
    for files in (tmp_path, tmp_path / "*.png", sorted(tmp_path.iterdir())):
        assert_array_equal(grids(files), BINARY)
    with pytest.warns(UserWarning, match="frame100.png has one symbol"):
        assert_array_equal(grids(tmp_path, threshold=99), STACK > 99)
    assert_array_equal(grids(tmp_path, as_is=True, channel=0), STACK)
    levels = np.ceil((STACK - STACK.min()) / np.ptp(STACK) * 4).clip(1) - 1
    assert_array_equal(grids(tmp_path, levels=4), levels)


def test_colours_of_one_brightness_stay_apart_as_they_are(grids, tmp_path):
    Image.fromarray(np.uint8([[255, 0, 0], [0, 130, 0]])[BITS]).save(tmp_path / "labels.png")
    assert len(np.unique(grids(tmp_path / "labels.png", as_is=True))) == 2
