import numba
import numpy as np
from scipy import stats

from cidflow.models import Manna
from cidflow.models.streams import draw, load, new_stream, random_mask
from tests.helpers import start


@numba.njit
def raw(stream, count):
    words, out = load(stream), np.empty(count, np.uint64)
    for i in range(count):
        out[i], words = draw(words)
    return out


def test_the_stream_is_numpys_sfc64():
    generator = np.random.SFC64(7)
    stream = generator.state["state"]["state"].copy()
    assert (raw(stream, 1000) == generator.random_raw(1000)).all()


def test_every_part_of_a_runs_identity_changes_its_stream():
    starts = [
        start(Manna(size=4), 0.0, 0),
        start(Manna(size=4), 0.0, 1),
        start(Manna(size=4), 0.001, 0),
        start(Manna(size=5), 0.0, 0),
        start(Manna(size=4, z_max=2), 0.0, 0),
    ]
    assert len({word for state in starts for word in state.stream.tolist()}) == 20


def test_random_mask_is_uniform():
    stream = new_stream("choose")
    _, counts = np.unique(
        [random_mask(6, 3, stream) for _ in range(10_000)], axis=0, return_counts=True
    )
    assert len(counts) == 20
    assert stats.chisquare(counts).pvalue > 1e-3
