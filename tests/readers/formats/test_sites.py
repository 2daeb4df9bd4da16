"""Lattices written as lists of sites."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from tests.readers.examples import SPINS, lines


def site_rows(frame, start=0):
    return [[i + start, j + start, frame[i, j]] for i, j in np.ndindex(frame.shape)]


def test_site_lists(grids, text):
    assert_array_equal(grids(text(lines(site_rows(SPINS[0], 1)))), SPINS[:1])
    assert_array_equal(grids(text("\n".join(lines(site_rows(f)) for f in SPINS))), SPINS)
    timed = [[t, *row] for t, frame in enumerate(SPINS) for row in site_rows(frame)]
    assert_array_equal(grids(text(lines(timed)), dimensions=2), SPINS)
    assert_array_equal(grids(text(lines(timed)), dimensions=3), [SPINS])
    table = pd.DataFrame(timed, columns=["t", "y", "x", "spin"])
    shuffled = table.assign(x=table.x * 0.3 - 1, energy=0.5).sample(frac=1, random_state=0)
    assert_array_equal(grids(text(shuffled.to_csv())), SPINS)
    words = table.replace({"spin": {1: "up", -1: "down"}}).rename(columns={"y": "i", "x": "j"})
    assert_array_equal(np.array(grids(text(words.to_csv(index=False)))) == "up", SPINS > 0)


def test_a_site_list_with_gaps_or_several_states(grids, text):
    table = pd.DataFrame(site_rows(SPINS[0]), columns=["y", "x", "spin"])
    path = text(table.drop(index=17).to_csv(index=False))
    with pytest.warns(UserWarning, match="give --format sites --columns x,y,spin"):
        grids(path)
    with pytest.warns(UserWarning, match="not listed"):
        (grid,) = grids(path, format="sites", columns="x,y,spin")
    assert np.flatnonzero(grid != SPINS[0]).tolist() == [17]
    with pytest.warns(UserWarning, match='"b" is left out'):
        grids(text(table.rename(columns={"spin": "a"}).assign(b=1).to_csv(index=False)))
