"""Movies, compared with what OpenCV reads from them."""

import cv2
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError
from cidflow.readers.series import Series
from tests.readers.examples import values

RNG = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("name", "codec"), [("a.mp4", "mp4v"), ("a.mov", "mp4v"), ("a.avi", "MJPG"), ("a.mkv", "FFV1")]
)
def test_movies_that_opencv_writes_and_reads(tmp_path, name, codec):
    bits = np.kron(RNG.integers(0, 2, (6, 4, 6)), np.ones((16, 16))) > 0
    writer = cv2.VideoWriter(tmp_path / name, cv2.VideoWriter.fourcc(*codec), 20, (96, 64))
    for frame in bits:
        writer.write(np.dstack([np.uint8(60 + 120 * frame)] * 3))
    writer.release()
    capture = cv2.VideoCapture(tmp_path / name)
    theirs = [cv2.cvtColor(capture.read()[1], cv2.COLOR_BGR2GRAY) for _ in bits]
    capture.release()
    items = list(Series(tmp_path / name, {"threshold": 120}))
    assert_array_equal([item.grid for item in items], bits)
    assert abs(np.subtract([item.frame.values for item in items], theirs, dtype=int)).max() <= 3
    assert [item.frame.time for item in items] == pytest.approx(np.arange(6) / 20)
    data = (tmp_path / name).read_bytes()
    (tmp_path / "cut").write_bytes(data[: data.rfind(b"idx1") - 50 if name == "a.avi" else -900])
    if name == "a.avi":
        with pytest.warns(UserWarning, match="frame 5 is truncated"):
            assert len(values(tmp_path / "cut")) == 5
    elif name != "a.mkv":
        with pytest.raises(InputError, match="cut short|no video|ends before|damaged"):  # noqa: RUF043
            values(tmp_path / "cut")
