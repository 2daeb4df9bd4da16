import av
import numpy as np
import pytest
from PIL import Image

import cidflow
from cidflow import InputError, plots


def test_a_movie(command, reference, tmp_path):
    run = cidflow.open_snapshots(reference, "manna").sel(density=0.8, seed=0)
    with av.open(plots.movie(run, tmp_path / "run.mp4")) as video:
        frames = [frame.to_ndarray(format="rgb24").astype(int) for frame in video.decode()]
    options = "--model", "manna", "--at", 0.8
    assert command("plot", reference, "-o", tmp_path / "run.gif", *options)[0] == 0
    with Image.open(tmp_path / "run.gif") as gif:
        assert gif.n_frames == len(frames) == 4
        gif.seek(3)
        gaps = [abs(np.asarray(gif.convert("RGB")) - frame).mean() for frame in frames]
    assert gaps[3] < min(gaps[:3]) / 3
    assert "give --model" in command("plot", reference, "-o", tmp_path / "run.gif")[2]
    with pytest.raises(InputError, match="several along density, seed"):
        plots.movie(cidflow.open_snapshots(reference, "manna"), tmp_path / "all.gif")


def test_a_movie_of_a_value_that_was_not_run(command, reference, tmp_path):
    options = "--model", "manna", "--at", 7, "-o", tmp_path / "run.gif"
    assert "no run is near density 7" in command("plot", reference, *options)[2]
