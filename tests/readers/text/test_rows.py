"""Parsing the rows of a table, in bulk and line by line."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from cidflow import InputError
from cidflow.readers.series import Series
from cidflow.readers.text import rows
from tests.readers.examples import POINTS, TRACKS, positions

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("style", [{}, {"sep": " "}, {"sep": ";", "decimal": ","}, {"quoting": 1}])
def test_the_bulk_parser_misses_nothing_that_the_careful_one_sees(text, monkeypatch, style):
    monkeypatch.setattr(rows, "_BLOCK_SIZE", 3000)
    table = pd.concat([TRACKS.assign(frame=TRACKS.frame + 3 * n) for n in range(10)])
    table = table.assign(name="p", type=["A", "B"] * 450)[["name", "x", "y", "z", "frame", "type"]]
    clean = table.to_csv(index=False, **style).splitlines(keepends=True)
    gap, expected = style.get("sep", ","), np.tile(POINTS, (10, 1, 1))

    def with_line(line):
        return text("".join([*clean[:700], line, *clean[700:]]))

    for line in "", "\n", "# a note\n", clean[0], gap * 5 + "\n":
        items = list(Series(with_line(line), {"species": True}))
        assert_array_equal([item.frame.positions for item in items], expected)
        assert items[-1].frame.species.tolist() == ["A", "B"] * 15
    with pytest.warns(UserWarning, match="line 701 is a summary"):
        assert_array_equal(positions(with_line(clean[700].replace("p", "Mean"))), expected)
    for cells in "p 1 nan 1 23 A", "p 1 1 1 1 23 A", "p 1 1", "p 1 inf 1 23 A", "p 1 1x 1 23 A":
        with pytest.raises(InputError, match="line 701"):
            positions(with_line(cells.replace(" ", gap) + "\n"))


def test_numbered_species_beyond_the_first_rows(text):
    table = pd.DataFrame(RNG.uniform(0, 8, (500, 2)), columns=["x", "y"]).assign(type=[1, 2] * 250)
    (item,) = Series(text(table.to_csv(index=False)), {"species": True, "bins": 8})
    assert item.frame.species.tolist() == ["1", "2"] * 250
