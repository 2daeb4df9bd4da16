import numba
import numpy as np
from scipy import stats

from cidflow.models import Manna
from cidflow.models.active_list import rounded_up, with_room
from cidflow.models.streams import choose, draw, load, new_stream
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


def test_choose_is_uniform():
    stream = new_stream("choose")
    _, counts = np.unique([choose(6, 3, stream) for _ in range(10_000)], axis=0, return_counts=True)
    assert len(counts) == 20
    assert stats.chisquare(counts).pvalue > 1e-3


def test_a_bound_holds_for_exactly_the_lengths_that_share_it_and_fits_the_buffer():
    bounds = numba.njit(lambda length: rounded_up(np.uint64(length)))
    for length in [*range(1, 600), 4096, 4097, 10**6]:
        bound, span = bounds(length)
        assert length <= bound < len(with_room(np.empty(0), length))
        assert bounds(bound - span + 1)[0] == bounds(bound)[0] == bound
