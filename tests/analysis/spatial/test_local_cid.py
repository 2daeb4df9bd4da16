import numpy as np
import pytest

import cidflow
from cidflow import analysis

RNG = np.random.default_rng(0)


def test_a_map_shows_where_the_order_is():
    grid = np.hstack([RNG.random((64, 64)) < 0.5, np.zeros((64, 70))])
    tiles = analysis.local_cid(grid, 32)
    assert tiles.x.values.tolist() == [15.5, 47.5, 79.5, 111.5]
    assert tiles[:, :2].min() > 0.9 > 0.1 > tiles[:, 2:].max()
    assert analysis.local_cid(grid, 32, step=8)[3, 5] == cidflow.cid(grid[24:56, 40:72])
    with pytest.raises(cidflow.InputError, match="from 2 to 64"):
        analysis.local_cid(grid, 65)


def test_maps_of_a_stack_are_lazy(reference):
    stack = cidflow.open_snapshots(reference, "manna")
    maps = analysis.local_cid(stack, 12)
    assert maps.chunks
    assert maps[1, 2, 1, 0, 1] == cidflow.cid(stack.grid.values[1, 2, 1, :12, 12:])


@pytest.mark.parametrize("density", [0.05, 0.5])
def test_a_shuffled_copy_takes_the_density_away(density):
    grid = RNG.random((128, 128)) < density
    assert analysis.relative_cid(grid) == pytest.approx(1, abs=0.03)
    assert analysis.relative_cid(np.kron(grid[:32, :32], np.ones((4, 4)))) < 0.4
    assert analysis.correlation_length(grid).length.isnull()
