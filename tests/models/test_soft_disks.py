import numpy as np
import pytest

from cidflow.models.soft_disks import energy_and_forces
from tests.references import all_pairs_forces, separations


@pytest.mark.parametrize(("side", "count"), [(6.0, 12), (10.7, 2), (10.7, 90), (40.0, 500)])
def test_soft_forces_agree_with_all_pairs(side, count):
    positions = side * np.random.default_rng(0).random((count, 2))
    energy, forces = energy_and_forces(positions, side)
    np.testing.assert_allclose(forces, all_pairs_forces(positions, side), atol=1e-12)
    overlaps = np.maximum(2 - separations(positions, side)[1], 0)
    assert energy == pytest.approx((overlaps**2).sum() / 4)
