import numba
import numpy as np

from cidflow.models.active_list import padded_copy, pick_bound


def test_a_bound_holds_for_exactly_the_lengths_that_share_it_and_fits_the_buffer():
    bounds = numba.njit(lambda length: pick_bound(np.uint64(length)))
    for length in [*range(1, 600), 4096, 4097, 10**6]:
        bound, span = bounds(length)
        assert length <= bound < len(padded_copy(np.empty(0), length))
        assert bounds(bound - span + 1)[0] == bounds(bound)[0] == bound
