"""How the rows of a table are divided into frames."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cidflow.readers.series import Series
from tests.readers.examples import POINTS, TRACKS, lines, positions

RNG = np.random.default_rng(0)


def test_blocks_of_a_table(text):
    frames = [POINTS[0], POINTS[1, :20], POINTS[2]]
    for gap in "# step {}\n", "x y z\n":
        content = "x y z\n" * (gap[0] == "#") + "".join(
            gap.format(n) + lines(f) for n, f in enumerate(frames)
        )
        assert list(map(len, positions(text(content)))) == [30, 20, 30]
    path = text("x y z\n" + "\n".join(map(lines, frames)))
    with pytest.warns(UserWarning, match="--frame-column blocks"):
        assert len(positions(path)) == 1
    assert list(map(len, positions(path, frame_column="blocks"))) == [30, 20, 30]
    path = text("x y z\n" + "\n".join(map(lines, POINTS)))
    with pytest.warns(UserWarning, match="--frame-column none"):
        assert_array_equal(positions(path), POINTS)
    assert len(positions(path, frame_column="none")) == 1


def test_what_merges_frames_is_said(text):
    for name, column in ("lap", TRACKS.frame), ("Label", TRACKS.frame.map("a.tif:{}".format)):
        path = text(TRACKS.drop(columns="frame").assign(**{name: column}).to_csv())
        with pytest.warns(UserWarning, match=f'if "{name}" counts frames'):
            positions(path)
        assert_array_equal(positions(path, frame_column=name), POINTS)
    with pytest.warns(UserWarning, match="several runs"):
        positions(text(pd.concat([TRACKS, TRACKS]).to_csv()))
    with pytest.warns(UserWarning, match="one particle each"):
        positions(text(TRACKS.assign(frame=range(90)).to_csv()))
    assert (
        len(positions(text(TRACKS.assign(frame=RNG.random(90)).to_csv().replace("frame", "T"))))
        == 1
    )


@pytest.mark.filterwarnings("ignore:.*there is no header")
@pytest.mark.parametrize("heading", ["# t = {}\n", "Time {}\n", "# step {}\n"])
@pytest.mark.parametrize("ndim", [2, 3])
def test_a_frames_heading_is_no_header(text, heading, ndim):
    content = "".join(heading.format(5 * n) + lines(f[:, :ndim]) for n, f in enumerate(POINTS))
    items = list(Series(text(content), {"bins": 4}))
    assert_array_equal([item.frame.positions for item in items], POINTS[..., :ndim])
    assert [item.frame.time for item in items] == [0, 5, 10]
